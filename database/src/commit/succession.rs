//! What an install does to the relations that users name, and to the stored facts.

use tidelog_dataflow::{Difference, Error, Reader, Tally, Writer};

use super::migrate::heir;
use crate::api::Op;
use crate::state::Live;
use crate::version::{Audience, Delta, Event, Heading};

/// In the order in which subscribers get them: the relations that end, those that stay, those that begin.
#[derive(Default)]
pub(super) struct Succession {
    relations: Vec<(Heading, Option<Difference>)>,
    /// The first facts of the base relations that are new.
    fresh: Vec<Delta>,
}

impl Succession {
    /// Compares the two programs' relations as `reader` sees them. A relation also ends or begins for bare
    /// subscriptions, if they stop or start following it.
    pub(super) fn new(reader: &Reader, old: &Live, new: &Live) -> Result<Self, Error> {
        let (mut relations, mut created) = (Vec::new(), Vec::new());
        for id in old.catalog.maintained() {
            let mut heading = old.catalog.heading(id, Event::Dropped);
            match new.catalog.counterpart(&old.catalog, id) {
                None => {}
                Some(kept) if old.catalog.is_output(id) && !new.catalog.is_output(kept) => {
                    heading.audience = Audience::Bare;
                }
                Some(_) => continue,
            }
            relations.push((heading, Some(Difference::new(reader, Some((&old.views, id)), None)?)));
        }
        for id in new.catalog.maintained() {
            let (mut heading, rows) =
                (new.catalog.heading(id, Event::Created), Some((&new.views, id)));
            let is_output = new.catalog.is_output(id);
            if let Some(before) = old.catalog.counterpart(&new.catalog, id) {
                let was_output = old.catalog.is_output(before);
                let audience = Audience::of(was_output && is_output);
                let difference = Difference::new(reader, Some((&old.views, before)), rows)?;
                relations.push((
                    Heading { audience, event: Event::Changed, ..heading.clone() },
                    Some(difference),
                ));
                if was_output || !is_output {
                    continue;
                }
                heading.audience = Audience::Bare;
            }
            // The history leaves a new relation's rows out, so only bare subscriptions need them.
            created.push((
                heading,
                is_output.then(|| Difference::new(reader, None, rows)).transpose()?,
            ));
        }
        relations.append(&mut created);
        let fresh =
            new.catalog.bases().filter(|&id| heir(&new.catalog, id, &old.catalog).is_none()).map(
                |id| {
                    let heading = new.catalog.heading(id, Event::Created);
                    Ok(Delta::one_sided(heading, Op::Insert, reader.stored(&new.views, id)?))
                },
            );
        Ok(Self { relations, fresh: fresh.collect::<Result<_, Error>>()? })
    }

    pub(super) fn advance(&mut self, reader: &Reader) -> Result<(), Error> {
        let mut differences = self.relations.iter_mut().flat_map(|(_, difference)| difference);
        differences.try_for_each(|difference| difference.advance(reader))
    }

    /// The deltas of the relations, and those of the stored facts. The writer has just made the install's
    /// changes to those, of which `tallies` are the sum, and `before` sees the old program's last version.
    pub(super) fn finish(
        self,
        (before, writer): (&Reader, &Writer),
        (old, new): (&Live, &Live),
        tallies: &[Tally],
    ) -> Result<[Vec<Delta>; 2], Error> {
        let mut deltas = Vec::new();
        for (heading, difference) in self.relations {
            let delta = match difference {
                Some(difference) => Delta::new(heading, difference.finish(before, writer)?),
                None => Delta::empty(heading),
            };
            deltas.extend(
                (delta.heading.event != Event::Changed || delta.rows() > 0).then_some(delta),
            );
        }
        let gone = old.catalog.bases().filter(|&id| heir(&old.catalog, id, &new.catalog).is_none());
        let mut stored: Vec<_> =
            gone.map(|id| Delta::empty(old.catalog.heading(id, Event::Dropped))).collect();
        stored.extend(self.fresh);
        for &Tally { relation, .. } in tallies {
            let heading = new.catalog.heading(relation, Event::Changed);
            stored.push(Delta::new(heading, writer.stored_delta(&new.views, relation)?));
        }
        Ok([deltas, stored])
    }
}

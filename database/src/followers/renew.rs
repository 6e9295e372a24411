//! Carries the subscribed goals over an install: each is evaluated on the new views beside the
//! transactions, and its subscribers get the difference. Those of one that cannot be are interrupted.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tidelog_dataflow::{Cancel, Difference, Editor, Error, Reader, Views, Writer};
use tidelog_lang::RelationId;

use super::prepared::{Identity, Prepared};
use super::{Dataflow, Followers, Instance};
use crate::api::ApiError;
use crate::hub::Interruption;
use crate::state::{Live, Session, Snapshot};
use crate::version::Delta;

/// How long all goals together may delay an install, and how long one may.
const ALL: Duration = Duration::from_secs(20);
const EACH: Duration = Duration::from_secs(5);

/// A dataflow as it was when an install began.
pub(crate) struct Listed {
    key: Arc<str>,
    answers: (Views, RelationId),
    instances: Vec<Instance>,
}

/// By the key of each dataflow: its successor, and how their answers differ.
#[derive(Default)]
pub(crate) struct Renewals(HashMap<Arc<str>, (Prepared, Difference)>);

/// The successors that have caught up, and what the install does to their answers.
#[derive(Default)]
pub(crate) struct Successors(Vec<(Identity, Dataflow, Difference)>);

impl Followers {
    pub(crate) fn list(&self) -> Vec<Listed> {
        let copy = |instance: &Instance| Instance {
            wanted: instance.wanted.clone(),
            mailboxes: Vec::new(),
            ..*instance
        };
        let list = |dataflow: &Dataflow| Listed {
            key: dataflow.key.clone(),
            answers: (dataflow.rules.views.clone(), dataflow.rules.answer),
            instances: dataflow.instances.values().map(copy).collect(),
        };
        self.dataflows.values().map(list).collect()
    }

    /// Puts the successors in place of all dataflows. The writer has just made the install's changes to
    /// the stored facts, and `before` is the last version of the old program. Gives the goals' deltas.
    pub(crate) fn succeed(
        &mut self,
        Successors(successors): Successors,
        writer: &mut Writer,
        before: &Arc<Snapshot>,
    ) -> Vec<Delta> {
        let old = self.dataflows.drain().map(|(_, dataflow)| (dataflow.key.clone(), dataflow));
        let (mut old, mut deltas): (HashMap<_, _>, _) = (old.collect(), Vec::new());
        for (identity, mut new, difference) in successors {
            let Some(old) = old.get_mut(&new.key).filter(|_| !self.has(&identity)) else {
                continue;
            };
            let Ok(delta) = new.take_over(writer, &before.reader, difference, self.budget()) else {
                continue;
            };
            deltas.extend(delta);
            for (text, instance) in &mut new.instances {
                // One that has left and come again has another number.
                if let Some(own) =
                    old.instances.get_mut(text).filter(|own| own.number == instance.number)
                {
                    instance.mailboxes = std::mem::take(&mut own.mailboxes);
                }
            }
            self.dataflows.insert(identity, new);
        }
        let left = old.values().flat_map(|dataflow| dataflow.instances.values());
        if left.clone().any(Instance::is_wanted) {
            left.for_each(|instance| instance.interrupt(&Interruption::after(before)));
            self.keep_snapshot(before);
        }
        self.recount();
        deltas
    }
}

impl Dataflow {
    fn take_over(
        &mut self,
        writer: &mut Writer,
        before: &Reader,
        difference: Difference,
        budget: Duration,
    ) -> Result<Option<Delta>, Error> {
        writer.update(&mut self.follower, &Cancel::after(budget))?;
        let warnings = self.rules.warnings.current(writer, &self.rules.views)?;
        if self.rules.parameters.is_some() && !warnings.is_empty() {
            return Err(Error::Cancelled);
        }
        Ok(self.rules.delta(&self.key, difference.finish(before, writer)?, warnings))
    }
}

impl Renewals {
    /// `reader` is no older than the list, and sees the views of `new`.
    pub(crate) fn new(
        listed: Vec<Listed>,
        place: (&Session, &Live, &Reader),
        cancel: &Cancel,
    ) -> Self {
        let cancel = cancel.within(ALL);
        let renew = |listed: Listed| {
            Some((listed.key.clone(), renew(listed, place, &cancel.within(EACH)).ok()??))
        };
        Self(listed.into_iter().filter_map(renew).collect())
    }

    /// `budget` is for all of them.
    pub(crate) fn advance(&mut self, reader: &Reader, budget: Option<Duration>) {
        let cancel = Cancel::after(budget.unwrap_or(EACH));
        self.0.retain(|_, (prepared, difference)| {
            prepared
                .branch
                .advance(reader, &cancel)
                .and_then(|()| difference.advance(reader))
                .is_ok()
        });
    }

    /// Call it once the new views are merged.
    pub(crate) fn follow(self, editor: &mut Editor) -> Result<Successors, Error> {
        let follow = |(key, (Prepared { identity, rules, branch, instances }, difference))| {
            Ok((
                identity,
                Dataflow { key, rules, follower: editor.follow(branch)?, instances },
                difference,
            ))
        };
        self.0.into_iter().map(follow).collect::<Result<_, Error>>().map(Successors)
    }
}

/// `None` if its answers would have other columns.
fn renew(
    Listed { answers: (views, answer), mut instances, .. }: Listed,
    (session, new, reader): (&Session, &Live, &Reader),
    cancel: &Cancel,
) -> Result<Option<(Prepared, Difference)>, ApiError> {
    // The new program may read a constant as another type.
    instances.retain_mut(|instance| {
        let lift = || instance.wanted.in_template(&new.catalog).ok().flatten();
        !instance.wanted.is_instance() || lift().map(|wanted| instance.wanted = wanted).is_some()
    });
    let Some(wanted) = instances.first().map(|instance| instance.wanted.clone()) else {
        return Ok(None);
    };
    instances.retain(|instance| instance.wanted.identity == wanted.identity);
    let prepared = Prepared::of_instances(&wanted, instances, (session, new, reader), cancel)?;
    if prepared.rules.arity() != views.program().relations[answer].arity() {
        return Ok(None);
    }
    let renewed = Some((&prepared.rules.views, prepared.rules.answer));
    let difference = Difference::new(&reader.until(cancel), Some((&views, answer)), renewed)?;
    Ok(Some((prepared, difference)))
}

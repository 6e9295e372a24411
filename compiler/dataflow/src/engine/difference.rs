//! How a relation of one program differs from one of another. It is found once, from all their rows, and
//! then kept up from their changes.

use tidelog_lang::RelationId;

use super::reader::Reader;
use super::snapshot::Delta;
use super::views::Views;
use crate::arrangement::{BARE, Groups, Shape};
use crate::rows::{Flat, Word};
use crate::{Error, Filter, Rows};

pub struct Difference {
    /// The old relation and the new, each with the reader at which it was last compared. One that is
    /// missing has no rows.
    sides: [Option<(Views, RelationId, Reader<'static>)>; 2],
    /// `None` between `eqrel`s, whose members are few beside their pairs, and are compared at the end.
    delta: Option<Delta>,
    arity: usize,
}

fn shape(arity: usize, meta: usize) -> Shape {
    Shape { key: arity.min(1), value: arity - arity.min(1), meta }
}

impl Difference {
    /// From `old` to `new` as `reader` sees them. There is at least one, and their arities are equal.
    pub fn new(
        reader: &Reader,
        old: Option<(&Views, RelationId)>,
        new: Option<(&Views, RelationId)>,
    ) -> Result<Self, Error> {
        let placed = || old.iter().chain(&new).map(|(views, relation)| views.relation(*relation));
        let arity = placed().map(|placed| placed.visible.spec.arity).max().unwrap_or(0);
        let empty = || Rows::new(Flat::new(arity), reader.snapshot.dictionary());
        let rows = |side: Option<(&Views, RelationId)>| {
            side.map_or_else(
                || Ok(empty()),
                |(views, id)| reader.rows(views, id, &Filter::default()),
            )
        };
        let tables: Vec<_> = placed().map(|placed| placed.visible.id).collect();
        let delta = match tables[..] {
            [old, new] if old == new => Some(Delta { inserted: empty(), retracted: empty() }),
            _ if placed().all(|placed| placed.classes.is_some()) => None,
            [_, _] => Some(compare(reader, &rows(old)?.flat(), &rows(new)?.flat())?),
            _ => Some(Delta { inserted: rows(new)?, retracted: rows(old)? }),
        };
        let side = |(views, relation): (&Views, _)| (views.clone(), relation, reader.snapshot());
        Ok(Self { sides: [old.map(side), new.map(side)], delta, arity })
    }

    /// Goes on to the relations as `reader`, which is no earlier, sees them.
    pub fn advance(&mut self, reader: &Reader) -> Result<(), Error> {
        if let [Some(old), Some(new)] = &mut self.sides
            && old.0.relation(old.1).visible.id == new.0.relation(new.1).visible.id
        {
            (old.2, new.2) = (reader.snapshot(), reader.snapshot());
            return Ok(());
        }
        self.advance_each([reader; 2])
    }

    /// The rows that the new relation has for `new` and the old lacks for `old`, and the reverse.
    pub fn finish(mut self, old: &Reader, new: &Reader) -> Result<Delta, Error> {
        self.advance(old)?;
        self.advance_each([old, new])?;
        if let Some(delta) = self.delta {
            return Ok(delta);
        }
        let classes = self.sides.each_ref().map(|side| {
            let (views, relation, reader) = side.as_ref()?;
            Some((views.relation(*relation).classes.as_ref()?, &reader.snapshot))
        });
        super::classes::difference(&new.snapshot, classes)
    }

    fn advance_each(&mut self, readers: [&Reader; 2]) -> Result<(), Error> {
        // For each row that has changed, by how much the new relation's lead over the old has grown.
        let (mut leads, shape) = (Groups::default(), shape(self.arity, 1));
        let mut add = |rows: &Rows, change: i32| {
            for row in rows.flat().iter() {
                let lead = &mut leads.insert(shape, row).0[0];
                *lead = lead.wrapping_add_signed(change);
            }
        };
        // These keep the words of the rows that have gone.
        let mut changes = Vec::new();
        for ((side, reader), sign) in self.sides.iter_mut().zip(readers).zip([-1, 1]) {
            let Some((views, relation, earlier)) = side else { continue };
            if self.delta.is_some() {
                let delta = reader.changes_since(earlier, views, *relation)?;
                add(&delta.inserted, sign);
                add(&delta.retracted, -sign);
                changes.push(delta);
            }
            *earlier = reader.snapshot();
        }
        let Some(delta) = self.delta.as_mut().filter(|_| leads.keys() > 0) else { return Ok(()) };
        let mut sides = [(&delta.inserted, 1), (&delta.retracted, -1)].map(|(rows, sign)| {
            let mut rows = rows.flat().into_owned();
            rows.retain(|row| {
                let lead = leads.get_mut(shape, row);
                lead.map(|lead| lead[0] = lead[0].wrapping_add_signed(sign)).is_none()
            });
            rows
        });
        leads.visit_all(shape, |key, values, lead: &[Word]| {
            if lead[0] != 0 {
                sides[usize::from(lead[0] != 1)].push(key.iter().chain(values).copied());
            }
        });
        let [inserted, retracted] =
            sides.map(|rows| Rows::new(rows, readers[1].snapshot.dictionary()));
        *delta = Delta { inserted, retracted };
        Ok(())
    }
}

fn compare(reader: &Reader, old: &Flat, new: &Flat) -> Result<Delta, Error> {
    let (mut before, shape) = (Groups::default(), shape(old.width, BARE));
    let [mut inserted, mut retracted] = [(); 2].map(|()| Flat::new(old.width));
    for (index, row) in old.iter().chain(new.iter()).enumerate() {
        if index < old.len {
            before.insert(shape, row);
        } else if !before.remove(shape, row) {
            inserted.push(row.iter().copied());
        }
        if index % (1 << 16) == 0 && !reader.snapshot.may_go_on() {
            return Err(Error::Cancelled);
        }
    }
    before.visit_all(shape, |key, values, _| retracted.push(key.iter().chain(values).copied()));
    let [inserted, retracted] =
        [inserted, retracted].map(|rows| Rows::new(rows, reader.snapshot.dictionary()));
    Ok(Delta { inserted, retracted })
}

//! What one transaction did.

use std::sync::Arc;

use tidelog_lang::RelationId;

use super::reader::{Reader, RuleFailure};
use super::snapshot::Delta;
use super::table::TableInfo;
use super::views::Views;
use crate::Error;
use crate::arrangement::Stamp;
use crate::node::Part;

/// How many rows one relation gained and lost, net.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tally {
    pub relation: RelationId,
    pub inserted: u64,
    pub retracted: u64,
}

/// A transaction that was applied, alone or together with others.
pub struct Applied {
    /// Keeps the changes after it.
    pub(super) before: Reader<'static>,
    pub(super) after: Reader<'static>,
    pub(super) stored: Vec<Tally>,
    /// The relations of the views that it was applied to that its series may have changed.
    pub(super) reached: Arc<[RelationId]>,
}

impl Applied {
    fn since(&self) -> Stamp {
        self.before.snapshot.stamp()
    }

    pub(super) fn tally(&self, relation: RelationId, table: &TableInfo) -> Option<Tally> {
        let size = table.size_between(self.since(), self.after.snapshot.stamp())?;
        (size.changes() > 0).then_some(Tally {
            relation,
            inserted: size.gained,
            retracted: size.lost,
        })
    }

    /// Sees the state after it.
    pub fn reader(&self) -> &Reader<'static> {
        &self.after
    }

    /// The net change of the stored facts: empty if it changed nothing.
    pub fn stored(&self) -> &[Tally] {
        &self.stored
    }

    /// What it did to a base relation's stored facts: this is what to persist.
    pub fn stored_delta(&self, views: &Views, relation: RelationId) -> Result<Delta, Error> {
        self.after.snapshot.changes(views.stored(relation), self.since())
    }

    pub fn delta(&self, views: &Views, relation: RelationId) -> Result<Delta, Error> {
        self.after.changes_since(&self.before, views, relation)
    }

    /// In order, what it did to each relation that is `wanted` and that it changed. `views` are those that
    /// it was applied to.
    pub fn deltas(
        &self,
        views: &Views,
        wanted: impl Fn(RelationId) -> bool,
    ) -> Result<Vec<(RelationId, Delta)>, Error> {
        let mut deltas = Vec::new();
        for &id in &*self.reached {
            if wanted(id) && self.tally(id, &views.relation(id).visible).is_some() {
                let delta = self.delta(views, id)?;
                deltas.extend(
                    (delta.inserted.len() + delta.retracted.len() > 0).then_some((id, delta)),
                );
            }
        }
        Ok(deltas)
    }

    pub(super) fn changed(&self, views: &Views) -> Vec<Tally> {
        let tally = |relation| {
            let placed = views.relation(relation);
            let of_table = self.tally(relation, &placed.visible)?;
            if placed.classes.is_none() {
                return Some(of_table);
            }
            // A failure breaks the engine, and the next call reports that.
            let Delta { inserted, retracted } = self.delta(views, relation).ok()?;
            let [inserted, retracted] = [inserted, retracted].map(|rows| rows.len() as u64);
            (inserted + retracted > 0).then_some(Tally { relation, inserted, retracted })
        };
        (0..views.0.relations.len()).filter_map(tally).collect()
    }

    /// What it added to [`Reader::failures_from`].
    pub fn new_failures(&self, views: &Views, first_file: u32) -> Result<Vec<RuleFailure>, Error> {
        self.after.read_failures(views, first_file, Part::Gained(self.since()))
    }
}

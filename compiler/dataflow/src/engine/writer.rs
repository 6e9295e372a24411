//! Applies transactions, and tells what they changed.

use std::sync::Arc;

use hashbrown::HashSet;
use parking_lot::RwLockWriteGuard;
use tidelog_lang::RelationId;

use super::catalog::{Catalog, FEWEST_INDEXED};
use super::changes::{Change, Delta, Filter, resolve};
use super::nodes::Nodes;
use super::propagate::Touched;
use super::reader::{Reader, RuleFailure};
use super::views::{PlacedRelation, TableInfo, Views};
use crate::arrangement::{BARE, Groups, Shape};
use crate::job::{Assignment, Control};
use crate::node::Part;
use crate::rows::Flat;
use crate::{Error, Limits, Rows};

/// How many rows one relation gained and lost, net.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tally {
    pub relation: RelationId,
    pub inserted: u64,
    pub retracted: u64,
}

impl Tally {
    fn of(relation: RelationId, table: &TableInfo) -> Option<Self> {
        let size = table.size();
        (size.changes() > 0).then_some(Self {
            relation,
            inserted: size.gained,
            retracted: size.lost,
        })
    }
}

/// Dereferences to a [`Reader`] that sees the changes made so far.
pub struct Writer<'a> {
    reader: Reader<'a>,
    nodes: &'a Nodes,
    catalog: &'a mut Catalog,
    gate: Option<RwLockWriteGuard<'a, u64>>,
    touched: Touched,
    /// The tables of stored facts that the last `apply` was given changes for.
    assigned: Vec<Arc<TableInfo>>,
    /// The positions of the units that it froze.
    frozen: Vec<usize>,
}

impl<'a> std::ops::Deref for Writer<'a> {
    type Target = Reader<'a>;

    fn deref(&self) -> &Reader<'a> {
        &self.reader
    }
}

impl<'a> Writer<'a> {
    pub(super) fn new(
        nodes: &'a Nodes,
        catalog: &'a mut Catalog,
        gate: RwLockWriteGuard<'a, u64>,
    ) -> Self {
        let (touched, assigned, frozen) = Default::default();
        Self {
            reader: Reader::unguarded(nodes, *gate),
            nodes,
            catalog,
            gate: Some(gate),
            touched,
            assigned,
            frozen,
        }
    }

    /// Applies one transaction, in order, and brings every maintained [`Views`] up to date. Gives
    /// the net change of the stored facts: empty if the transaction changed nothing.
    pub fn apply(&mut self, views: &Views, changes: Vec<Change>) -> Result<Vec<Tally>, Error> {
        self.frozen.clear();
        self.transact(views, changes)
    }

    /// As [`Self::apply`] on `views[0]`, for an install: strata that only other [`Views`] hold stay
    /// as they were, for good unless this is undone.
    pub fn apply_within(
        &mut self,
        views: &[&Views],
        changes: Vec<Change>,
    ) -> Result<Vec<Tally>, Error> {
        let kept: HashSet<_> =
            views.iter().flat_map(|views| &views.0.units).map(|unit| unit.tables.first).collect();
        let units = &mut self.catalog.units;
        self.frozen = (0..units.len())
            .filter(|&position| {
                !units[position].frozen && !kept.contains(&units[position].tables.first)
            })
            .collect();
        self.frozen.iter().for_each(|&position| units[position].frozen = true);
        self.transact(views[0], changes)
    }

    /// Builds and keeps an index for [`Change::RetractMatching`] with `filter`, if that would test many
    /// rows, and says whether it did. What the last `apply` changed can no longer be asked, or undone.
    pub fn index_retraction(
        &mut self,
        views: &Views,
        relation: RelationId,
        filter: &Filter,
    ) -> Result<bool, Error> {
        let (nodes, table) = (self.nodes, views.stored(relation));
        nodes.guard(|| {
            if table.scanned(nodes, filter)? < FEWEST_INDEXED {
                return Ok(false);
            }
            self.catalog.settle(&mut self.touched)?;
            self.catalog.pin(table.index(&filter.columns())).map(|()| true)
        })
    }

    fn transact(&mut self, views: &Views, changes: Vec<Change>) -> Result<Vec<Tally>, Error> {
        let nodes = self.nodes;
        nodes.guard(|| {
            self.catalog.settle(&mut self.touched)?;
            let lists = resolve(nodes, views, changes)?;
            let relations: Vec<_> = lists.keys().copied().collect();
            let lists = lists
                .into_iter()
                .map(|(relation, list)| (Arc::clone(views.stored(relation)), list));
            self.evaluate(lists.collect(), Control::new(&self.catalog.limits, None))?;
            Ok(relations.into_iter().filter_map(|id| Tally::of(id, views.stored(id))).collect())
        })
    }

    fn evaluate(
        &mut self,
        lists: Vec<(Arc<TableInfo>, Vec<Assignment>)>,
        control: Control,
    ) -> Result<(), Error> {
        let control = Arc::new(control);
        self.assigned = lists.iter().map(|(table, _)| Arc::clone(table)).collect();
        self.touched.tables.clone_from(&self.assigned);
        let assigned = lists
            .into_iter()
            .try_for_each(|(table, list)| self.catalog.assign(&table, list, false, &control));
        assigned.and_then(|()| self.catalog.propagate(&mut self.touched, &control)).inspect_err(
            |_| {
                self.nodes.local.fault.set("a transaction was stopped half-way".to_owned());
            },
        )
    }

    /// Takes the last `apply` back.
    pub fn undo(&mut self) -> Result<(), Error> {
        let nodes = self.nodes;
        nodes.guard(|| {
            // Settling may collect the dictionary, and the rows that were lost are in no table.
            let mut inverses = Vec::new();
            for table in std::mem::take(&mut self.assigned) {
                inverses.push((self.changes(&table)?, table));
            }
            self.catalog.settle(&mut self.touched)?;
            let inverse = |(delta, table): &(Delta, Arc<TableInfo>)| {
                let sides = [(&delta.inserted, false), (&delta.retracted, true)];
                (
                    Arc::clone(table),
                    sides
                        .map(|(rows, present)| Assignment {
                            rows: rows.flat().into_owned(),
                            present,
                        })
                        .into(),
                )
            };
            // It restores a state that was within the limits, so it needs none.
            let unlimited = Control::new(&Limits { rounds: None, memory: None, time: None }, None);
            self.evaluate(inverses.iter().map(inverse).collect(), unlimited)?;
            self.assigned.clear();
            self.frozen.drain(..).for_each(|position| self.catalog.units[position].frozen = false);
            self.catalog.settle(&mut self.touched)
        })
    }

    fn changes(&self, table: &TableInfo) -> Result<Delta, Error> {
        let size = table.size();
        let part = |part, rows| match rows {
            0 => Ok(Rows::new(Flat::new(table.spec.arity), self.nodes.dictionary())),
            _ => self.nodes.rows(&table.whole(part)),
        };
        Ok(Delta {
            inserted: part(Part::Gained, size.gained)?,
            retracted: part(Part::Lost, size.lost)?,
        })
    }

    /// What the last `apply` did to a base relation's stored facts: this is what to persist.
    pub fn stored_delta(&self, views: &Views, relation: RelationId) -> Result<Delta, Error> {
        self.changes(views.stored(relation))
    }

    /// The relations of `views`, of any role, whose rows the last `apply` changed.
    pub fn changed(&self, views: &Views) -> Vec<Tally> {
        let tally = |(relation, placed): (RelationId, &PlacedRelation)| {
            let Some(classes) = &placed.classes else {
                return Tally::of(relation, &placed.visible);
            };
            // A failure breaks the engine, and the next call reports that.
            let Delta { inserted, retracted } = classes.changes(self.nodes).ok()?;
            let [inserted, retracted] = [inserted, retracted].map(|rows| rows.len() as u64);
            (inserted + retracted > 0).then_some(Tally { relation, inserted, retracted })
        };
        views.0.relations.iter().enumerate().filter_map(tally).collect()
    }

    /// What the last `apply` added to [`Reader::failures_from`].
    pub fn new_failures(&self, views: &Views, first_file: u32) -> Result<Vec<RuleFailure>, Error> {
        self.read_failures(views, first_file, Part::Gained)
    }

    pub fn delta(&self, views: &Views, relation: RelationId) -> Result<Delta, Error> {
        let placed = views.relation(relation);
        match &placed.classes {
            Some(classes) => classes.changes(self.nodes),
            None => self.changes(&placed.visible),
        }
    }

    /// From `old` before this writer's last `apply`, if any, to `new` now. The arities are equal.
    pub fn difference(
        &self,
        old: (&Views, RelationId),
        new: (&Views, RelationId),
    ) -> Result<Delta, Error> {
        let tables = [old, new].map(|(views, relation)| &views.relation(relation).visible);
        let changed = self.delta(old.0, old.1)?;
        if tables[0].id == tables[1].id {
            return Ok(changed);
        }
        if let [Some(old), Some(new)] =
            [old, new].map(|(views, relation)| &views.relation(relation).classes)
        {
            return old.difference(self.nodes, new);
        }
        let rows = |(views, relation)| self.rows(views, relation, &Filter::default());
        let (arity, key) = (tables[0].spec.arity, tables[0].spec.arity.min(1));
        let (mut before, shape) =
            (Groups::default(), Shape { key, value: arity - key, meta: BARE });
        for rows in [rows(old)?.flat(), changed.retracted.flat()] {
            rows.iter().for_each(|row| _ = before.insert(shape, row));
        }
        changed.inserted.flat().iter().for_each(|row| _ = before.remove(shape, row));
        let [mut inserted, mut retracted] = [(); 2].map(|()| Flat::new(arity));
        for row in rows(new)?.flat().iter().filter(|row| !before.remove(shape, row)) {
            inserted.push(row.iter().copied());
        }
        before.visit_all(shape, |key, values, _| retracted.push(key.iter().chain(values).copied()));
        let [inserted, retracted] =
            [inserted, retracted].map(|rows| Rows::new(rows, self.nodes.dictionary()));
        Ok(Delta { inserted, retracted })
    }

    /// Sets what [`Reader::version`] gives from now on.
    pub fn set_version(&mut self, version: u64) {
        self.reader.version = version;
        self.catalog.version = version.saturating_add(1);
    }
}

impl Drop for Writer<'_> {
    fn drop(&mut self) {
        if let Some(mut gate) = self.gate.take() {
            *gate = self.reader.version;
        }
        // Readers are let in first: none of this changes a row. A failure breaks the engine.
        _ = self.nodes.guard(|| {
            self.catalog.settle(&mut self.touched)?;
            self.catalog.refit(&self.touched.outgrown)?;
            self.catalog.sweep()
        });
    }
}

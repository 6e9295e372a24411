//! Applies transactions, and tells what they changed.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use hashbrown::HashSet;
use tidelog_lang::RelationId;

use super::catalog::{Catalog, FEWEST_INDEXED};
use super::changes::{Change, resolve};
use super::difference::Difference;
use super::filter::Filter;
use super::propagate::{Assignments, Touched};
use super::reader::{Reader, RuleFailure};
use super::replan::Replanner;
use super::snapshot::Delta;
use super::table::TableInfo;
use super::views::{PlacedRelation, Tables, Views};
use crate::node::Part;
use crate::{Cancel, Error};

/// Tables that are kept up in step with the transactions.
pub(super) struct Maintained {
    pub catalog: Catalog,
    pub replanner: Replanner,
}

impl Maintained {
    pub(super) fn new(catalog: Catalog) -> Self {
        Self { catalog, replanner: Replanner::default() }
    }

    /// Frees what dropped [`Views`] held, if there may be any.
    pub(super) fn sweep(&mut self) -> Result<(), Error> {
        if self.catalog.common.needs_sweep.swap(false, SeqCst) {
            self.catalog.sweep()
        } else {
            Ok(())
        }
    }
}

/// Views that no transaction depends on. They see only the transactions that [`Writer::update`] shows
/// them, which must be all that stand. If one is too much for them, they alone are lost.
pub struct Follower(pub(super) Maintained);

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
    /// Sees the state before the last `apply`.
    before: Reader<'a>,
    main: &'a mut Maintained,
    touched: Touched,
    /// The tables of stored facts that the last `apply` was given changes for.
    assigned: Vec<Arc<TableInfo>>,
    /// The units that it froze.
    frozen: Vec<Arc<Tables>>,
}

impl<'a> std::ops::Deref for Writer<'a> {
    type Target = Reader<'a>;

    fn deref(&self) -> &Reader<'a> {
        &self.reader
    }
}

impl<'a> Writer<'a> {
    pub(super) fn new(main: &'a mut Maintained) -> Self {
        let ((touched, assigned, frozen), reader) =
            (Default::default(), Reader::latest(&main.catalog.common));
        Self { before: reader.clone(), reader, main, touched, assigned, frozen }
    }

    /// Runs `work` unless the engine is broken, and breaks it if `work` panics.
    fn guard<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T, Error>) -> Result<T, Error> {
        Arc::clone(&self.main.catalog.common).nodes.guard(|| work(self))
    }

    /// Applies one transaction, in order, and brings every maintained [`Views`] up to date. Gives
    /// the net change of the stored facts: empty if the transaction changed nothing. One that passes a
    /// limit is taken back.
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
        let units = self.main.catalog.units.iter().map(|unit| &unit.tables);
        let left = units.filter(|tables| !kept.contains(&tables.first));
        self.frozen = left.filter(|tables| !tables.is_frozen.swap(true, SeqCst)).cloned().collect();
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
        let table = views.stored(relation);
        self.guard(|this| {
            if this.snapshot.scanned(table, filter)? < FEWEST_INDEXED {
                return Ok(false);
            }
            let catalog = &this.main.catalog;
            catalog.settle(&mut this.touched)?;
            catalog.pin(&table.index(&filter.columns()), &catalog.control(None)).map(|()| true)
        })
    }

    /// Ends the last transaction, and gives the next its stamp.
    fn begin(&mut self, rows: u64) -> Result<(), Error> {
        let Maintained { catalog, replanner } = &mut *self.main;
        self.before = self.reader.clone();
        self.assigned.clear();
        catalog.settle(&mut self.touched)?;
        replanner.start(catalog, &self.reader, &std::mem::take(&mut self.touched.outgrown))?;
        replanner.finish(catalog, &self.reader, rows)?;
        catalog.stamp += 1;
        Ok(())
    }

    /// Lets the reader see the catalog's stamp, whose changes take about `bytes`.
    fn show(&mut self, bytes: u64) {
        let catalog = &self.main.catalog;
        self.reader.snapshot.hold = catalog.common.stamps.hold(catalog.stamp, bytes);
    }

    fn transact(&mut self, views: &Views, changes: Vec<Change>) -> Result<Vec<Tally>, Error> {
        self.guard(|this| {
            this.begin(changes.iter().map(Change::rows).sum())?;
            let lists = resolve(&this.snapshot, views, changes)?;
            let relations: Vec<_> = lists.keys().copied().collect();
            let lists = lists.into_iter().map(|(id, list)| (Arc::clone(views.stored(id)), list));
            let (catalog, touched) = (&this.main.catalog, &mut this.touched);
            let control = catalog.control(None);
            let evaluated = catalog
                .assign_all(lists.collect(), touched, &mut this.assigned, &control)
                .and_then(|()| catalog.propagate(touched, None, &control));
            if let Err(error) = evaluated {
                return this.take_back().and(Err(error));
            }
            this.show(this.touched.bytes());
            Ok(relations.into_iter().filter_map(|id| Tally::of(id, views.stored(id))).collect())
        })
    }

    /// Takes the last `apply` back. No [`Follower`] may have seen it.
    pub fn undo(&mut self) -> Result<(), Error> {
        self.guard(Self::take_back)
    }

    fn take_back(&mut self) -> Result<(), Error> {
        let (bytes, assigned) = (self.touched.bytes(), std::mem::take(&mut self.assigned));
        let outgrown = std::mem::take(&mut self.touched.outgrown);
        let undone =
            self.main.catalog.take_back(&mut self.touched, &assigned, &self.before.snapshot);
        undone.inspect_err(|error| {
            self.main.catalog.common.nodes.local.fault.set(error.to_string())
        })?;
        self.touched.outgrown = outgrown;
        self.frozen.drain(..).for_each(|tables| tables.is_frozen.store(false, SeqCst));
        self.show(bytes);
        self.before = self.reader.clone();
        Ok(())
    }

    /// Brings `follower` up to date with the last `apply`, and says whether any of its tables changed.
    /// After an error it can only be dropped.
    pub fn update(&mut self, follower: &mut Follower, cancel: &Cancel) -> Result<bool, Error> {
        self.guard(|this| this.advance(follower, Vec::new(), cancel))
    }

    /// As [`Self::apply`] and then [`Self::update`], for base relations that only `follower`'s `views` have.
    pub fn apply_to(
        &mut self,
        (follower, views): (&mut Follower, &Views),
        changes: Vec<Change>,
        cancel: &Cancel,
    ) -> Result<(), Error> {
        self.guard(|this| {
            this.begin(0)?;
            let lists = resolve(&this.snapshot, views, changes)?.into_iter();
            let lists = lists.map(|(id, list)| (Arc::clone(views.stored(id)), list)).collect();
            this.show(0);
            this.advance(follower, lists, cancel).map(drop)
        })
    }

    fn advance(
        &mut self,
        follower: &mut Follower,
        lists: Assignments,
        cancel: &Cancel,
    ) -> Result<bool, Error> {
        let (Maintained { catalog, replanner }, mut touched) =
            (&mut follower.0, Touched::default());
        (catalog.stamp, catalog.version) = (self.main.catalog.stamp, self.main.catalog.version);
        let control = catalog.control(Some(cancel));
        catalog.assign_all(lists, &mut touched, &mut Vec::new(), &control)?;
        catalog.propagate(&mut touched, None, &control)?;
        let has_changed = !touched.tables.is_empty();
        self.touched.tables.append(&mut touched.tables);
        if replanner.is_busy() || !touched.outgrown.is_empty() {
            replanner.start(catalog, &self.reader, &touched.outgrown)?;
            replanner.finish(catalog, &self.reader, 0)?;
            catalog.sweep()?;
        }
        Ok(has_changed)
    }

    /// What the last `apply` did to a base relation's stored facts: this is what to persist.
    pub fn stored_delta(&self, views: &Views, relation: RelationId) -> Result<Delta, Error> {
        self.snapshot.changes(views.stored(relation), None)
    }

    /// The relations of `views`, of any role, whose rows the last `apply` changed.
    pub fn changed(&self, views: &Views) -> Vec<Tally> {
        let tally = |(relation, placed): (RelationId, &PlacedRelation)| {
            let Some(classes) = &placed.classes else {
                return Tally::of(relation, &placed.visible);
            };
            // A failure breaks the engine, and the next call reports that.
            let Delta { inserted, retracted } = classes.changes(&self.snapshot, None).ok()?;
            let [inserted, retracted] = [inserted, retracted].map(|rows| rows.len() as u64);
            (inserted + retracted > 0).then_some(Tally { relation, inserted, retracted })
        };
        views.0.relations.iter().enumerate().filter_map(tally).collect()
    }

    /// What the last `apply` added to [`Reader::failures_from`].
    pub fn new_failures(&self, views: &Views, first_file: u32) -> Result<Vec<RuleFailure>, Error> {
        self.read_failures(views, first_file, Part::Gained(None))
    }

    pub fn delta(&self, views: &Views, relation: RelationId) -> Result<Delta, Error> {
        self.changes(views, relation, None)
    }

    /// From `old` before this writer's last `apply`, if any, to `new` now. The arities are equal.
    pub fn difference(
        &self,
        old: (&Views, RelationId),
        new: (&Views, RelationId),
    ) -> Result<Delta, Error> {
        Difference::new(&self.before, Some(old), Some(new))?.finish(&self.before, &self.reader)
    }

    /// Sets what [`Reader::version`] gives from now on.
    pub fn set_version(&mut self, version: u64) {
        self.reader.version = version;
        self.main.catalog.version = version.saturating_add(1);
    }
}

impl Drop for Writer<'_> {
    fn drop(&mut self) {
        // After a fault, the tables may be half-way.
        _ = self.guard(|this| {
            let Maintained { catalog, replanner } = &mut *this.main;
            catalog
                .common
                .stamps
                .set_latest(Arc::clone(&this.reader.snapshot.hold), this.reader.version);
            this.before = this.reader.clone();
            this.frozen.clear();
            catalog.settle(&mut this.touched)?;
            replanner.start(catalog, &this.reader, &this.touched.outgrown)?;
            this.main.sweep()
        });
    }
}

//! Applies transactions, and tells what they changed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use hashbrown::HashSet;
use tidelog_lang::RelationId;

use super::applied::{Applied, Tally};
use super::catalog::{Catalog, FEWEST_INDEXED};
use super::changes::{Change, resolve};
use super::difference::Difference;
use super::filter::Filter;
use super::propagate::{Assignments, Touched};
use super::reader::Reader;
use super::replan::Replanner;
use super::snapshot::Delta;
use super::table::TableInfo;
use super::views::{Tables, Views};
use crate::job::Interval;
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

/// Dereferences to a [`Reader`] that sees the changes made so far.
pub struct Writer<'a> {
    reader: Reader<'a>,
    /// Sees the state before the last `apply`, or series.
    before: Reader<'a>,
    main: &'a mut Maintained,
    touched: Touched,
    /// The tables of stored facts that the last `apply` changed.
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
        Ok(self.apply_all(views, vec![changes])?.remove(0).stored)
    }

    /// As [`Self::apply`] for each of some transactions, which pass through each dataflow together. That saves
    /// much of the time of small ones. They are undone, taken back and followed as one, and only the first may
    /// have a [`Change::RetractMatching`].
    ///
    /// # Panics
    /// If a later one has.
    pub fn apply_all(
        &mut self,
        views: &Views,
        transactions: Vec<Vec<Change>>,
    ) -> Result<Vec<Applied>, Error> {
        let mut later = transactions.iter().skip(1).flatten();
        assert!(
            !later.any(|change| matches!(change, Change::RetractMatching(..))),
            "a pattern comes first"
        );
        self.frozen.clear();
        self.transact(views, transactions)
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
        Ok(self.transact(views[0], vec![changes])?.remove(0).stored)
    }

    /// Builds and keeps an index for [`Change::RetractMatching`] with `filter`, if that would test many
    /// rows, and says whether it did.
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

    /// Ends the last transaction, and gives `transactions` their stamps. Gives what they are to assign, and
    /// the base relations of each.
    fn begin(
        &mut self,
        views: &Views,
        transactions: Vec<Vec<Change>>,
    ) -> Result<(Assignments, Vec<Vec<RelationId>>), Error> {
        let Maintained { catalog, replanner } = &mut *self.main;
        self.before = self.reader.clone();
        self.assigned.clear();
        catalog.settle(&mut self.touched)?;
        replanner.start(catalog, &self.reader, &std::mem::take(&mut self.touched.outgrown))?;
        replanner.finish(
            catalog,
            &self.reader,
            transactions.iter().flatten().map(Change::rows).sum(),
        )?;
        let (mut steps, mut relations) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for changes in transactions {
            catalog.stamp += 1;
            let lists = resolve(&self.reader.snapshot, views, changes)?;
            relations.push(lists.keys().copied().collect());
            lists
                .into_iter()
                .for_each(|(id, list)| steps.entry(id).or_default().push((catalog.stamp, list)));
        }
        Ok((
            steps.into_iter().map(|(id, steps)| (Arc::clone(views.stored(id)), steps)).collect(),
            relations,
        ))
    }

    /// The stamps of the last `apply`, or series.
    fn interval(&self) -> Interval {
        Interval { from: self.before.snapshot.stamp(), to: self.main.catalog.stamp }
    }

    /// Lets the reader see `stamp`, whose changes take about `bytes`.
    fn show(&mut self, stamp: u64, bytes: u64) {
        self.reader.snapshot.hold = self.main.catalog.common.stamps.hold(stamp, bytes);
    }

    fn transact(
        &mut self,
        views: &Views,
        transactions: Vec<Vec<Change>>,
    ) -> Result<Vec<Applied>, Error> {
        self.guard(|this| {
            let (lists, relations) = this.begin(views, transactions)?;
            let (interval, catalog, touched) =
                (this.interval(), &this.main.catalog, &mut this.touched);
            let control = catalog.control(None);
            let evaluated = catalog
                .assign((interval.from, lists), touched, &mut this.assigned, &control)
                .and_then(|()| catalog.propagate(interval.from, touched, None, &control));
            if let Err(error) = evaluated {
                return this.take_back().and(Err(error));
            }
            let bytes = this.touched.bytes(interval) / relations.len().max(1) as u64;
            let is_reached =
                |&id: &RelationId| views.relation(id).visible.has_run_after(interval.from);
            let reached: Arc<[_]> = (0..views.0.relations.len()).filter(is_reached).collect();
            let applied =
                relations.into_iter().zip(interval.from + 1..).map(|(assigned, stamp)| {
                    let before = this.reader.snapshot();
                    this.show(stamp, bytes);
                    let mut applied = Applied {
                        before,
                        after: this.reader.snapshot(),
                        stored: Vec::new(),
                        reached: Arc::clone(&reached),
                    };
                    applied.stored = assigned
                        .into_iter()
                        .filter_map(|id| applied.tally(id, views.stored(id)))
                        .collect();
                    applied
                });
            Ok(applied.collect())
        })
    }

    /// What the last `apply` did.
    fn last(&self) -> Applied {
        let (stored, reached) = Default::default();
        Applied { before: self.before.snapshot(), after: self.reader.snapshot(), stored, reached }
    }

    /// Takes the last `apply` back. No [`Follower`] may have seen it.
    pub fn undo(&mut self) -> Result<(), Error> {
        self.guard(Self::take_back)
    }

    fn take_back(&mut self) -> Result<(), Error> {
        let (bytes, assigned) =
            (self.touched.bytes(self.interval()), std::mem::take(&mut self.assigned));
        let outgrown = std::mem::take(&mut self.touched.outgrown);
        let undone =
            self.main.catalog.take_back(&mut self.touched, &assigned, &self.before.snapshot);
        undone.inspect_err(|error| {
            self.main.catalog.common.nodes.local.fault.set(error.to_string())
        })?;
        self.touched.outgrown = outgrown;
        self.frozen.drain(..).for_each(|tables| tables.is_frozen.store(false, SeqCst));
        self.show(self.main.catalog.stamp, 2 * bytes);
        self.before = self.reader.clone();
        Ok(())
    }

    /// Brings `follower` up to date with the last `apply`, and says whether any of its own tables changed.
    /// After an error it can only be dropped.
    pub fn update(&mut self, follower: &mut Follower, cancel: &Cancel) -> Result<bool, Error> {
        self.guard(|this| this.advance(follower, Vec::new(), cancel))
    }

    /// Whether the last `apply` may have changed a relation. One of a [`Follower`] that has the rules of a
    /// maintained relation has that one's table.
    pub fn has_reached(&self, views: &Views, relation: RelationId) -> bool {
        views.relation(relation).visible.has_run_after(self.interval().from)
    }

    /// As [`Self::apply`] and then [`Self::update`], for base relations that only `follower`'s `views` have.
    pub fn apply_to(
        &mut self,
        (follower, views): (&mut Follower, &Views),
        changes: Vec<Change>,
        cancel: &Cancel,
    ) -> Result<Applied, Error> {
        self.guard(|this| {
            let (lists, _) = this.begin(views, vec![changes])?;
            this.show(this.main.catalog.stamp, 0);
            this.advance(follower, lists, cancel).map(|_| this.last())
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
        let (control, since) = (catalog.control(Some(cancel)), self.interval().from);
        catalog.assign((since, lists), &mut touched, &mut Vec::new(), &control)?;
        catalog.propagate(since, &mut touched, None, &control)?;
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
        self.last().stored_delta(views, relation)
    }

    /// The relations of `views`, of any role, whose rows the last `apply` changed.
    pub fn changed(&self, views: &Views) -> Vec<Tally> {
        self.last().changed(views)
    }

    pub fn delta(&self, views: &Views, relation: RelationId) -> Result<Delta, Error> {
        self.last().delta(views, relation)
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

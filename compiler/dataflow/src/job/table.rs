//! A process's part of a table.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{Mutex, RwLock};
use tidelog_lang::plan::{Index, Policy, TableId, TableSpec, Upkeep};

use super::{Interval, Pending, Router};
use crate::arrangement::{Arrangement, BARE, COUNTED, Changes, Meter, Stamp, TIMED, net};
use crate::reduce::Reducer;

/// What the jobs that are not yet settled did to a shard, in order.
type Unsettled = Vec<(Interval, Changes)>;

pub(crate) struct Table {
    pub spec: TableSpec,
    pub primary: Arc<Arrangement>,
    pub indexes: RwLock<Vec<Arc<Arrangement>>>,
    /// One for each shard.
    changes: Box<[RwLock<Unsettled>]>,
    /// One for each shard.
    pub reducers: Box<[Mutex<Reducer>]>,
    /// By origin, the work of the component that this table is the first member of.
    pub meters: Mutex<BTreeMap<usize, Arc<Meter>>>,
    /// What is left of that component's first evaluation, while it pauses.
    pub pending: Mutex<Option<Arc<Pending>>>,
}

impl Table {
    pub(crate) fn new(
        id: TableId,
        spec: TableSpec,
        upkeep: Upkeep,
        recursive: bool,
        router: &Router,
    ) -> Self {
        let meta = match (&spec.policy, upkeep) {
            (Policy::Stored, _) => BARE,
            (Policy::All, Upkeep::Once) if recursive => TIMED,
            (Policy::All, Upkeep::Once) => BARE,
            _ => COUNTED,
        };
        let (index, shards) = (Index::hashed(id, spec.key.clone()), router.shards);
        let primary =
            Arc::new(Arrangement::new(&index, (spec.arity, meta), shards, &router.dictionary));
        let is_maintained = upkeep == Upkeep::Maintained;
        let reducer =
            |_| Mutex::new(Reducer::new(&spec.policy, &primary, is_maintained, &router.dictionary));
        Self {
            indexes: RwLock::default(),
            changes: (0..shards).map(|_| RwLock::default()).collect(),
            reducers: (0..shards).map(reducer).collect(),
            meters: Mutex::default(),
            pending: Mutex::default(),
            primary,
            spec,
        }
    }

    /// Goes on counting the work of the table that it replaces.
    pub(crate) fn keep_meters(&self, replaced: &Self) {
        self.meters.lock().clone_from(&replaced.meters.lock());
        self.primary.meter.nanos.store(replaced.primary.meter.nanos.load(Relaxed), Relaxed);
    }

    pub(crate) fn new_index(&self, index: &Index, router: &Router) -> Arc<Arrangement> {
        let meta = if index.rounds { TIMED } else { BARE };
        Arc::new(Arrangement::new(
            index,
            (self.spec.arity, meta),
            router.shards,
            &router.dictionary,
        ))
    }

    /// The primary arrangement if it has this key, else the secondary one that is exactly `index`.
    pub(crate) fn arrangement(&self, index: &Index) -> Arc<Arrangement> {
        if index.is_primary(&self.spec) {
            return Arc::clone(&self.primary);
        }
        let indexes = self.indexes.read();
        Arc::clone(
            indexes
                .iter()
                .find(|built| is(built, index))
                .expect("an index is built before it is used"),
        )
    }

    pub(crate) fn remove_index(&self, index: &Index) -> Option<Arc<Arrangement>> {
        self.indexes.write().extract_if(.., |built| is(built, index)).next()
    }

    /// What `interval` did to a shard, if anything.
    pub(crate) fn changes(&self, shard: usize, interval: Interval) -> Option<Changes> {
        let kept = self.changes[shard].read();
        let position = kept.partition_point(|(own, _)| own.to < interval.to);
        if let Some((_, changes)) = kept.get(position).filter(|(own, _)| *own == interval) {
            return Some(changes.clone());
        }
        drop(kept);
        let (batches, shape) = (
            self.primary.histories[shard].lock().between(interval.from, interval.to),
            self.primary.shape,
        );
        (!batches.is_empty())
            .then(|| Changes::consolidate(shape, [net(shape, &batches)].iter(), false))
    }

    pub(crate) fn keep_changes(&self, shard: usize, interval: Interval, changes: Changes) {
        self.changes[shard].write().push((interval, changes));
    }

    fn forget_changes(&self) {
        self.changes.iter().for_each(|changes| changes.write().clear());
    }

    /// Forgets the transaction, which has this stamp.
    pub(crate) fn settle(&self, stamp: Stamp) {
        self.forget_changes();
        self.indexes.read().iter().chain([&self.primary]).for_each(|index| index.settle(stamp));
    }

    /// The arrangements that may hold words which no other does. Traces still hold rows that have
    /// gone, and in a cluster a row's copy in an index can lie in another process than the row.
    pub(crate) fn holders(&self, router: &Router) -> Vec<Arc<Arrangement>> {
        let indexes = self.indexes.read();
        let holding = indexes.iter().filter(|index| index.order.is_some() || router.is_cluster());
        holding.chain([&self.primary]).cloned().collect()
    }

    /// Takes back what `interval`, which was stopped, did to its rows. Unless it holds stored facts, it cannot
    /// be maintained until it has [adopted](Self::adopt) new counts.
    pub(crate) fn revert(&self, interval: Interval, router: &Router) {
        self.forget_changes();
        for reducer in &self.reducers {
            let empty = Reducer::new(&self.spec.policy, &self.primary, true, &router.dictionary);
            let _void = std::mem::replace(&mut *reducer.lock(), empty);
        }
        self.indexes
            .read()
            .iter()
            .chain([&self.primary])
            .for_each(|index| index.revert(interval.from, interval.to));
    }

    /// Exchanges all that it knows of its rows' derivations with a table that has the same rows.
    pub(crate) fn adopt(&self, other: &Self) {
        for (own, other) in self.reducers.iter().zip(&other.reducers) {
            std::mem::swap(&mut *own.lock(), &mut *other.lock());
        }
        for (own, other) in self.primary.shards.iter().zip(&other.primary.shards) {
            let (mut own, mut other) = (own.write(), other.write());
            assert_eq!(own.present, other.present, "the same facts give the same rows");
            std::mem::swap(&mut own.rows, &mut other.rows);
            std::mem::swap(&mut own.support, &mut other.support);
        }
    }
}

fn is(arrangement: &Arrangement, index: &Index) -> bool {
    arrangement.key() == index.key
        && arrangement.order == index.order
        && (arrangement.shape.meta != BARE) == index.rounds
}

//! A process's part of a table.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use tidelog_lang::plan::{Index, Policy, Seed, Source, TableId, TableSpec, Upkeep};

use super::Router;
use crate::arrangement::{Arrangement, BARE, COUNTED, Changes, Meter, TIMED, Updates};
use crate::reduce::{Picker, Rivals, Totals};
use crate::rows::{Dictionary, Marks};

pub(crate) struct Table {
    pub spec: TableSpec,
    maintained: bool,
    pub primary: Arc<Arrangement>,
    pub indexes: RwLock<Vec<Arc<Arrangement>>>,
    /// For each shard, what the current version did to it.
    changes: Box<[RwLock<Option<Changes>>]>,
    /// For each shard, the aggregates over this table.
    pub totals: Box<[Mutex<Totals>]>,
    /// For each shard, the rows in order, if something is picked from them.
    pub pickers: Box<[Mutex<Picker>]>,
    pub rivals: Box<[Mutex<Rivals>]>,
    /// By origin, the work of the component that this table is the first member of.
    pub meters: Mutex<BTreeMap<usize, Arc<Meter>>>,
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
        let maintained = upkeep == Upkeep::Maintained;
        Self {
            maintained,
            indexes: RwLock::default(),
            changes: (0..shards).map(|_| RwLock::default()).collect(),
            totals: (0..shards).map(|_| Mutex::default()).collect(),
            pickers: (0..shards).map(|_| Mutex::default()).collect(),
            rivals: (0..shards)
                .map(|_| Mutex::new(Rivals::new(&spec.policy, &primary, maintained)))
                .collect(),
            meters: Mutex::default(),
            primary,
            spec,
        }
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
            indexes.iter().find(|it| is(it, index)).expect("an index is built before it is used"),
        )
    }

    pub(crate) fn drop_index(&self, index: &Index) {
        self.indexes.write().retain(|it| !is(it, index));
    }

    pub(crate) fn changes(&self, shard: usize) -> Option<Changes> {
        self.changes[shard].read().clone()
    }

    pub(crate) fn set_changes(&self, shard: usize, changes: Changes) {
        *self.changes[shard].write() = Some(changes);
    }

    /// The updates that start the chains of `seed`, given those of this table. At a first evaluation,
    /// `updates` hold all the rows of each key that they mention.
    pub(crate) fn reduce(
        &self,
        seed: &Seed,
        shard: usize,
        updates: Updates,
        dictionary: &Arc<Dictionary>,
    ) -> Updates {
        fn with<S: Default, T>(
            state: &Mutex<S>,
            is_kept: bool,
            work: impl FnOnce(&mut S) -> T,
        ) -> T {
            if is_kept { work(&mut state.lock()) } else { work(&mut S::default()) }
        }
        let (rows, is_kept) = (&*self.primary, self.maintained);
        let is_new = matches!(seed.source, Source::Rows(_));
        Arc::new(match (seed.reduce, seed.pick) {
            (Some(reduce), _) => with(&self.totals[shard], is_kept, |it| {
                it.update(rows, reduce, &updates, dictionary)
            }),
            (_, Some(pick)) => with(&self.pickers[shard], is_kept, |it| {
                it.update(rows, pick, (&updates, is_new), dictionary)
            }),
            _ => return updates,
        })
    }

    /// Marks the words that it holds. Traces still hold rows that have gone, and in a cluster a row's
    /// copy in an index can lie in another process than the row.
    pub(crate) fn mark(&self, marks: &mut Marks, router: &Router) {
        self.primary.mark(marks);
        self.pickers.iter().for_each(|picker| picker.lock().mark(marks));
        let indexes = self.indexes.read();
        let holding = indexes.iter().filter(|it| it.order.is_some() || router.is_cluster());
        holding.for_each(|index| index.mark(marks));
    }

    /// Forgets the transaction.
    pub(crate) fn settle(&self) {
        self.changes.iter().for_each(|changes| *changes.write() = None);
        for arrangement in self.indexes.read().iter().chain([&self.primary]) {
            arrangement.settle();
        }
    }
}

fn is(arrangement: &Arrangement, index: &Index) -> bool {
    arrangement.key() == index.key
        && arrangement.order == index.order
        && (arrangement.shape.meta != BARE) == index.rounds
}

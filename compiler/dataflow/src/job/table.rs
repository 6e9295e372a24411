//! A process's part of a table.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use tidelog_lang::plan::{Index, Policy, TableId, TableSpec, Upkeep};

use super::Router;
use crate::arrangement::{Arrangement, BARE, COUNTED, Changes, Meter, TIMED};
use crate::reduce::Reducer;
use crate::rows::Marks;

pub(crate) struct Table {
    pub spec: TableSpec,
    pub primary: Arc<Arrangement>,
    pub indexes: RwLock<Vec<Arc<Arrangement>>>,
    /// For each shard, what the current version did to it.
    changes: Box<[RwLock<Option<Changes>>]>,
    /// One for each shard.
    pub reducers: Box<[Mutex<Reducer>]>,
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
        let is_maintained = upkeep == Upkeep::Maintained;
        let reducer =
            |_| Mutex::new(Reducer::new(&spec.policy, &primary, is_maintained, &router.dictionary));
        Self {
            indexes: RwLock::default(),
            changes: (0..shards).map(|_| RwLock::default()).collect(),
            reducers: (0..shards).map(reducer).collect(),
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
            indexes
                .iter()
                .find(|built| is(built, index))
                .expect("an index is built before it is used"),
        )
    }

    pub(crate) fn drop_index(&self, index: &Index) {
        self.indexes.write().retain(|built| !is(built, index));
    }

    pub(crate) fn changes(&self, shard: usize) -> Option<Changes> {
        self.changes[shard].read().clone()
    }

    pub(crate) fn set_changes(&self, shard: usize, changes: Changes) {
        *self.changes[shard].write() = Some(changes);
    }

    /// Marks the words that it holds. Traces still hold rows that have gone, and in a cluster a row's
    /// copy in an index can lie in another process than the row.
    pub(crate) fn mark(&self, marks: &mut Marks, router: &Router) {
        self.primary.mark(marks);
        self.reducers.iter().for_each(|reducer| reducer.lock().mark(marks));
        let indexes = self.indexes.read();
        let holding = indexes.iter().filter(|index| index.order.is_some() || router.is_cluster());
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

//! A process's part of a table.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use tidelog_lang::plan::{Index, Policy, TableId, TableSpec, Upkeep};

use crate::arrangement::{Arrangement, BARE, COUNTED, Meter, TIMED};
use crate::reduce::{Picker, Rivals, Totals};
use crate::rows::Dictionary;

pub(crate) struct Table {
    pub spec: TableSpec,
    pub maintained: bool,
    pub primary: Arc<Arrangement>,
    pub indexes: RwLock<Vec<Arc<Arrangement>>>,
    /// For each shard, the aggregates over this table.
    pub totals: Box<[Mutex<Totals>]>,
    /// For each shard, the rows in order, if something is picked from them.
    pub pickers: Box<[Mutex<Picker>]>,
    /// For each shard, if the table is a choice.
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
        shards: usize,
    ) -> Self {
        let meta = match (&spec.policy, upkeep) {
            (Policy::Stored, _) => BARE,
            (Policy::All, Upkeep::Once) if recursive => TIMED,
            (Policy::All, Upkeep::Once) => BARE,
            _ => COUNTED,
        };
        let index = Index::hashed(id, spec.key.clone());
        let primary = Arc::new(Arrangement::new(&index, spec.arity, meta, shards));
        Self {
            maintained: upkeep == Upkeep::Maintained,
            indexes: RwLock::default(),
            totals: (0..shards).map(|_| Mutex::default()).collect(),
            pickers: (0..shards).map(|_| Mutex::default()).collect(),
            rivals: (0..shards).map(|_| Mutex::new(Rivals::new(&spec, &primary))).collect(),
            meters: Mutex::default(),
            primary,
            spec,
        }
    }

    pub(crate) fn new_index(&self, index: &Index) -> Arc<Arrangement> {
        let meta = if index.rounds { TIMED } else { BARE };
        Arc::new(Arrangement::new(index, self.spec.arity, meta, self.primary.shards.len()))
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

    /// Forgets the transaction.
    pub(crate) fn settle(&self, dictionary: &Dictionary) {
        for arrangement in self.indexes.read().iter().chain([&self.primary]) {
            arrangement.settle(dictionary);
        }
    }
}

fn is(arrangement: &Arrangement, index: &Index) -> bool {
    arrangement.key() == index.key
        && arrangement.order == index.order
        && (arrangement.shape.meta != BARE) == index.rounds
}

//! A prepared program: the tables behind its relations, which it keeps alive.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::{Mutex, RwLock};
use tidelog_lang::plan::{Index, Order, Origin, TableId, TableSpec};
use tidelog_lang::{Program, RelationId};

use super::classes::Classes;
use crate::node::{Part, Read, Size};

/// What the engine knows of a table, whose rows are in the nodes.
pub(super) struct TableInfo {
    pub id: TableId,
    pub spec: TableSpec,
    /// The rounds in a stage of its component, if that is recursive.
    pub levels: Option<u32>,
    size: Mutex<Size>,
    /// The secondary arrangements that every process has finished. Hold the lock to read one.
    pub indexes: RwLock<Vec<Index>>,
}

impl TableInfo {
    pub(super) fn new(id: TableId, spec: TableSpec, levels: Option<u32>) -> Arc<Self> {
        Arc::new(Self { id, spec, levels, size: Mutex::default(), indexes: RwLock::default() })
    }

    /// Its rows, and what the last transaction did to them.
    pub(super) fn size(&self) -> Size {
        *self.size.lock()
    }

    pub(super) fn set_size(&self, size: Size) {
        *self.size.lock() = size;
    }

    /// The hashed index by those of `columns` that it has.
    pub(super) fn index(&self, columns: &[usize]) -> Index {
        Index::hashed(
            self.id,
            (0..self.spec.arity).filter(|column| columns.contains(column)).collect(),
        )
    }

    /// The index that sorts the rows with these columns bound.
    pub(super) fn page_index(&self, columns: &[usize]) -> Index {
        Index { order: Some(Order::Rows), ..self.index(columns) }
    }

    /// Reads all of one part of the primary arrangement.
    pub(super) fn whole(&self, part: Part) -> Read {
        let index = Index { rounds: true, ..Index::hashed(self.id, self.spec.key.clone()) };
        Read { index, part, bound: Vec::new(), equal: Vec::new(), most: usize::MAX }
    }
}

/// The tables of a unit, or one table of stored facts. They live while a [`Views`] holds this.
pub(super) struct Tables {
    pub first: TableId,
    pub infos: Vec<Arc<TableInfo>>,
    /// For each, a name to show, and the origin of a rule that derives it.
    pub labels: Vec<(String, Option<usize>)>,
}

pub(super) struct PlacedRelation {
    pub visible: Arc<TableInfo>,
    pub working: Arc<TableInfo>,
    pub stored: Option<Arc<TableInfo>>,
    /// If set, the relation's rows are read from these, and not from `visible` or `working`.
    pub classes: Option<Classes>,
}

pub(super) struct PlacedUnit {
    pub tables: Arc<Tables>,
    pub origins: Arc<[Origin]>,
    /// Origins, each with the table of its failures.
    pub failures: Vec<(usize, usize)>,
}

/// Tells the catalog, when it is dropped, that there may be tables to free.
pub(super) struct SweepOnDrop(pub Arc<AtomicBool>);

impl Drop for SweepOnDrop {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

pub(super) struct Placed {
    pub program: Arc<Program>,
    pub relations: Vec<PlacedRelation>,
    pub units: Vec<PlacedUnit>,
    /// Last, so that it is dropped after the tables are let go.
    pub _sweep: SweepOnDrop,
}

/// A prepared program. Clones are cheap.
#[derive(Clone)]
pub struct Views(pub(super) Arc<Placed>);

impl Views {
    pub fn program(&self) -> &Arc<Program> {
        &self.0.program
    }

    pub(super) fn relation(&self, relation: RelationId) -> &PlacedRelation {
        &self.0.relations[relation]
    }

    pub(super) fn stored(&self, relation: RelationId) -> &Arc<TableInfo> {
        self.relation(relation).stored.as_ref().expect("only a base relation has stored facts")
    }
}

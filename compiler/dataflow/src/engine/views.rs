//! A prepared program: the tables behind its relations, which it keeps alive.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;
use tidelog_lang::plan::{Index, Origin, TableId, Unit};
use tidelog_lang::{Program, RelationId};

use super::classes::Classes;
use super::table::TableInfo;

/// The tables of a unit, or one table of stored facts. They are kept up while a [`Views`] holds this.
pub(super) struct Tables {
    pub first: TableId,
    pub infos: Vec<Arc<TableInfo>>,
    pub identity: Identity,
    pub labels: Labels,
    /// Of the last program to use the unit, for naming its rules.
    pub source: Mutex<Option<Source>>,
    /// Whether an install left the unit behind. It then misses changes, and serves only earlier snapshots.
    pub is_frozen: AtomicBool,
}

/// What another program must have to share some tables.
pub(super) enum Identity {
    /// A name and an arity.
    Base((String, usize)),
    /// As it was lowered.
    Unit(Arc<Unit>),
    None,
}

/// For each table, a name to show, and the origin of a rule that derives it.
pub(super) type Labels = Vec<(String, Option<usize>)>;
pub(super) type Source = (Arc<Program>, Arc<[Origin]>);

impl Tables {
    pub(super) fn new(
        infos: Vec<Arc<TableInfo>>,
        (identity, labels, source): (Identity, Labels, Option<Source>),
    ) -> Arc<Self> {
        let (first, source) = (infos[0].id, Mutex::new(source));
        Arc::new(Self { first, infos, identity, labels, source, is_frozen: false.into() })
    }

    pub(super) fn label(&self, table: &TableInfo) -> &(String, Option<usize>) {
        &self.labels[(table.id - self.first) as usize]
    }

    pub(super) fn is_frozen(&self) -> bool {
        self.is_frozen.load(SeqCst)
    }
}

pub(super) struct PlacedRelation {
    pub visible: Arc<TableInfo>,
    pub working: Arc<TableInfo>,
    pub stored: Option<Arc<TableInfo>>,
    /// If set, the relation's rows are read from these, and not from `visible` or `working`.
    pub classes: Option<Classes>,
}

/// Indexes that a reader would have kept, for [`Branch::index`](super::Branch::index) to build.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct IndexRequest(pub(super) Vec<Index>);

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

    /// Whether a relation's rows are always its stored facts.
    pub fn shows_only_stored(&self, relation: RelationId) -> bool {
        let PlacedRelation { visible, stored, classes, .. } = self.relation(relation);
        classes.is_none() && stored.as_ref().is_some_and(|stored| Arc::ptr_eq(stored, visible))
    }

    /// What makes reads and proofs with these columns bound into lookups.
    pub fn lookup_index(&self, relation: RelationId, columns: &[usize]) -> IndexRequest {
        let PlacedRelation { visible, working, classes, .. } = self.relation(relation);
        let indexes = [visible, working].map(|table| table.index(columns));
        let is_needed = |index: &Index| classes.is_none() && index.key.len() < visible.spec.arity;
        IndexRequest(indexes.into_iter().filter(is_needed).collect())
    }

    /// What [`Reader::page`](super::Reader::page) needs with these columns bound.
    pub fn page_index(&self, relation: RelationId, columns: &[usize]) -> IndexRequest {
        let PlacedRelation { visible, classes, .. } = self.relation(relation);
        let is_needed = |index: &Index| classes.is_none() && index.key.len() < visible.spec.arity;
        IndexRequest(Some(visible.page_index(columns)).into_iter().filter(is_needed).collect())
    }

    /// What [`Reader::range`](super::Reader::range) needs.
    pub fn range_index(&self, relation: RelationId, column: usize) -> IndexRequest {
        IndexRequest(vec![self.own_rows(relation).range_index(column)])
    }

    /// A base relation's stored facts, or a view's rows.
    pub(super) fn own_rows(&self, relation: RelationId) -> &Arc<TableInfo> {
        let placed = self.relation(relation);
        placed.stored.as_ref().unwrap_or(&placed.visible)
    }

    pub(super) fn relation(&self, relation: RelationId) -> &PlacedRelation {
        &self.0.relations[relation]
    }

    pub(super) fn stored(&self, relation: RelationId) -> &Arc<TableInfo> {
        self.relation(relation).stored.as_ref().expect("only a base relation has stored facts")
    }
}

//! What the engine knows of a table, whose rows are in the nodes.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};
use tidelog_lang::plan::{Index, Order, Sample, TableId, TableSpec, Upkeep};

use super::common::Common;
use crate::arrangement::Stamp;
use crate::node::{Edit, Size};

/// The nodes hold the table for as long as this lives.
pub(super) struct TableInfo {
    pub id: TableId,
    pub spec: TableSpec,
    /// The rounds in a stage of its component, if that is recursive.
    pub levels: Option<u32>,
    /// The secondary arrangements that every process has finished.
    pub indexes: RwLock<Vec<Arc<BuiltIndex>>>,
    /// See [`Relation::limit`](tidelog_lang::Relation::limit).
    pub limit: Option<u64>,
    pub sample: Mutex<Option<Arc<Sample>>>,
    sizes: Mutex<Sizes>,
    common: Weak<Common>,
}

/// It is dropped once only its table holds it, unless it is pinned.
pub(super) struct BuiltIndex {
    pub index: Index,
    /// The first stamp at which it can be read.
    pub since: AtomicU64,
    /// Whether a reader asked for it.
    pub is_pinned: AtomicBool,
}

/// What a new table is to be.
pub(super) struct NewTable {
    pub spec: TableSpec,
    pub levels: Option<u32>,
    pub limit: Option<u64>,
}

#[derive(Default)]
struct Sizes {
    rows: u64,
    /// The stamps that ran its dataflow, as far back as snapshots need them.
    steps: VecDeque<Step>,
}

struct Step {
    stamp: Stamp,
    rows_before: u64,
    changes: u64,
}

impl Sizes {
    /// The position of the first step that `stamp` does not include.
    fn after(&self, stamp: Stamp) -> usize {
        self.steps.partition_point(|step| step.stamp <= stamp)
    }

    fn rows_at(&self, stamp: Stamp) -> u64 {
        self.steps.get(self.after(stamp)).map_or(self.rows, |step| step.rows_before)
    }
}

impl BuiltIndex {
    pub(super) fn is_used(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) > 1 || self.is_pinned.load(Relaxed)
    }
}

impl TableInfo {
    pub(super) fn new(
        id: TableId,
        NewTable { spec, levels, limit }: NewTable,
        common: &Arc<Common>,
    ) -> Arc<Self> {
        let ((indexes, sample, sizes), common) = (Default::default(), Arc::downgrade(common));
        Arc::new(Self { id, spec, levels, limit, indexes, sample, sizes, common })
    }

    /// The edit that gives every process the table, with no rows.
    pub(super) fn addition(&self, upkeep: Upkeep) -> Edit {
        Edit::AddTable {
            table: self.id,
            spec: self.spec.clone(),
            upkeep,
            recursive: self.levels.is_some(),
        }
    }

    /// Whether it has reached its `.limitsize`.
    pub(super) fn is_full(&self) -> bool {
        self.limit.is_some_and(|limit| self.rows() >= limit)
    }

    pub(super) fn rows(&self) -> u64 {
        self.sizes.lock().rows
    }

    pub(super) fn rows_at(&self, stamp: Stamp) -> u64 {
        self.sizes.lock().rows_at(stamp)
    }

    pub(super) fn has_run_after(&self, stamp: Stamp) -> bool {
        self.sizes.lock().steps.back().is_some_and(|step| step.stamp > stamp)
    }

    /// Its rows at `to`, and no fewer gains and losses than it had since `from`: as many, if its
    /// dataflow has run once. `None` if it has not run.
    pub(super) fn size_between(&self, from: Stamp, to: Stamp) -> Option<Size> {
        let sizes = self.sizes.lock();
        let steps = sizes.steps.range(sizes.after(from)..sizes.after(to));
        let changes = steps.map(|step| step.changes).reduce(|a, b| a + b)?;
        let (before, rows) = (sizes.rows_at(from), sizes.rows_at(to));
        let both = changes.saturating_sub(before.abs_diff(rows)).div_ceil(2);
        Some(Size {
            rows,
            gained: both + rows.saturating_sub(before),
            lost: both + before.saturating_sub(rows),
        })
    }

    /// For its first evaluation.
    pub(super) fn set_rows(&self, rows: u64) {
        self.sizes.lock().rows = rows;
    }

    /// Notes what `stamp` gained and lost. No snapshot is older than `horizon`.
    pub(super) fn add_step(&self, size: Size, stamp: Stamp, horizon: Stamp) {
        let sizes = &mut *self.sizes.lock();
        sizes.steps.drain(..sizes.after(horizon));
        sizes.steps.shrink_to(1024.max(4 * sizes.steps.len()));
        sizes.steps.push_back(Step { stamp, rows_before: sizes.rows, changes: size.changes() });
        sizes.rows = sizes.rows + size.gained - size.lost;
    }

    /// Forgets what the stamps after `stamp` gained and lost, because that was taken back.
    pub(super) fn forget_steps(&self, stamp: Stamp) {
        let sizes = &mut *self.sizes.lock();
        sizes.rows = sizes.rows_at(stamp);
        sizes.steps.truncate(sizes.after(stamp));
    }

    /// The hashed index by those of `columns` that it has.
    pub(super) fn index(&self, columns: &[usize]) -> Index {
        Index::hashed(
            self.id,
            (0..self.spec.arity).filter(|column| columns.contains(column)).collect(),
        )
    }

    pub(super) fn primary(&self) -> Index {
        Index { rounds: true, ..Index::hashed(self.id, self.spec.key.clone()) }
    }

    /// The index that sorts the rows with these columns bound.
    pub(super) fn page_index(&self, columns: &[usize]) -> Index {
        Index { order: Some(Order::Rows), ..self.index(columns) }
    }

    /// The index that sorts all rows by one column.
    pub(super) fn range_index(&self, column: usize) -> Index {
        Index { order: Some(Order::Column(column)), ..self.index(&[]) }
    }

    /// Those that can be read at `stamp`. They stay while the result is held.
    pub(super) fn indexes_at(&self, stamp: Stamp) -> Vec<Arc<BuiltIndex>> {
        let indexes = self.indexes.read();
        indexes.iter().filter(|built| built.since.load(Relaxed) <= stamp).cloned().collect()
    }
}

impl Drop for TableInfo {
    fn drop(&mut self) {
        self.common.upgrade().inspect(|common| common.nodes.drop_table(self.id));
    }
}

//! Counts the rows that a job handles, and holds them to a budget.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use serde::{Deserialize, Serialize};

/// The rows that a job may handle before another way to its result is likely to be cheaper.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Budget {
    pub rows: u64,
    /// So many more for each row of its result, which any way must make.
    pub per_result: u64,
}

impl Budget {
    pub(crate) const NONE: Self = Self { rows: u64::MAX, per_result: 0 };
}

/// The rows that were handled, and those that the plan had expected.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Spent {
    pub actual: u64,
    pub expected: u64,
}

impl std::ops::AddAssign for Spent {
    fn add_assign(&mut self, other: Self) {
        self.actual += other.actual;
        self.expected = self.expected.saturating_add(other.expected);
    }
}

pub(crate) struct Effort {
    budget: Budget,
    actual: AtomicU64,
    expected: AtomicU64,
    /// Rows gained less rows lost.
    results: AtomicI64,
}

impl Effort {
    pub(super) fn new(budget: Budget) -> Self {
        let (actual, expected, results) = Default::default();
        Self { budget, actual, expected, results }
    }

    pub(crate) fn expect(&self, rows: u64) {
        self.expected.fetch_add(rows, Relaxed);
    }

    pub(crate) fn add_results(&self, rows: i64) {
        self.results.fetch_add(rows, Relaxed);
    }

    /// Says whether that was within the budget.
    pub(super) fn spend(&self, rows: u64) -> bool {
        let earned =
            self.results.load(Relaxed).unsigned_abs().saturating_mul(self.budget.per_result);
        self.actual.fetch_add(rows, Relaxed) + rows <= self.budget.rows.saturating_add(earned)
    }

    pub(crate) fn spent(&self) -> Spent {
        Spent { actual: self.actual.load(Relaxed), expected: self.expected.load(Relaxed) }
    }
}

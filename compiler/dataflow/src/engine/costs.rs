//! What a maintained component costs: to evaluate afresh, and to keep up with its present plan.

use super::evaluate::PER_RESULT;
use crate::job::{Budget, Spent};

/// A plan is made again once one of its tables has grown or shrunk by this factor.
const DRIFT: u64 = 8;
/// Tables below this size are all alike to the planner.
const SMALL: u64 = 128;
/// Work beyond this many times the estimate counts against the plan.
const TOLERANCE: u64 = 8;

/// All in rows handled, or rows held.
#[derive(Default)]
pub(super) struct Costs {
    /// The rows of the inputs, then of the members, when the plan was made.
    planned_for: Vec<u64>,
    /// About what a fresh evaluation would handle, when those tables had `peak` rows together.
    fresh: u64,
    peak: u64,
    rows: u64,
    /// What transactions have handled beyond the plan's estimates, and how often that has brought a new plan.
    excess: u64,
    misjudged: u32,
    is_misjudged: bool,
    has_drifted: bool,
}

impl Costs {
    pub(super) fn note_evaluation(&mut self, work: u64, rows: u64) {
        (self.fresh, self.peak, self.rows) = (work, rows, rows);
    }

    pub(super) fn note_plan(&mut self, sizes: Vec<u64>) {
        self.misjudged += u32::from(self.is_misjudged);
        (self.planned_for, self.excess, self.is_misjudged, self.has_drifted) =
            (sizes, 0, false, false);
    }

    pub(super) fn note_overrun(&mut self) {
        self.is_misjudged = true;
    }

    /// `sizes` are as in [`Self::note_plan`], after the transactions.
    pub(super) fn note_transactions(
        &mut self,
        spent: Spent,
        sizes: impl Iterator<Item = u64>,
        patience: u64,
    ) {
        (self.rows, self.has_drifted) = (0, false);
        for (now, &then) in sizes.zip(&self.planned_for) {
            self.rows += now;
            self.has_drifted |= now.max(then) > DRIFT * now.min(then).max(SMALL);
        }
        // A fresh evaluation would have to do what made the tables grow.
        if self.rows > self.peak {
            (self.fresh, self.peak) = (self.fresh + spent.actual, self.rows);
        }
        self.excess += spent.actual.saturating_sub(spent.expected.saturating_mul(TOLERANCE));
        self.is_misjudged |= self.excess >> self.misjudged.min(32) > patience.max(self.rows);
    }

    /// Whether its joins find other rows than its plan expects, though its tables may be as large as they were.
    pub(super) fn is_misjudged(&self) -> bool {
        self.is_misjudged
    }

    pub(super) fn needs_plan(&self) -> bool {
        self.has_drifted || self.is_misjudged
    }

    /// For one transaction. Following changes costs more for each row than a first evaluation, so it is less.
    pub(super) fn budget(&self, patience: u64) -> Budget {
        let fresh = (self.fresh as f64 * self.rows as f64 / self.peak.max(1) as f64) as u64;
        let per_result = PER_RESULT.max(2 * fresh / self.rows.max(1));
        match patience {
            0 => Budget { rows: 0, per_result: 0 },
            _ => Budget { rows: patience.saturating_add(fresh.max(self.rows) / 2), per_result },
        }
    }
}

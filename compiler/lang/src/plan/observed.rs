//! What lookups were seen to find, which later plans trust above their estimates.

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use super::chain::Start;

/// A step that has taken fewer rows than this, and found fewer than the square, shows nothing.
const FEWEST_ROWS: u64 = 32;

/// The rows that a step has handled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    pub taken: u64,
    /// The matches that it has read, and at least one for each row taken.
    pub found: u64,
    /// Those that have gone on.
    pub passed: u64,
}

/// A rule's position in its component, one of its chains, and one of its atoms.
type Lookup = (usize, Start, usize);

/// A lookup by the columns `key`, when those of `known` have values. The atom that starts a chain has neither.
#[derive(Clone)]
pub(super) struct Site {
    pub lookup: Lookup,
    pub known: Vec<usize>,
    pub key: Vec<usize>,
    /// Those of the atom's table.
    pub rows: f64,
}

/// Rows for each row taken, and the size that the table had.
type Rates = HashMap<(Lookup, Vec<usize>), (f64, f64)>;

#[derive(Clone, Default)]
pub(super) struct Observed {
    /// By the key, and by the known columns.
    found: Rates,
    passed: Rates,
}

fn correct(rates: &Rates, name: (Lookup, &[usize]), estimate: f64, rows: f64) -> f64 {
    match (!rates.is_empty()).then(|| rates.get(&(name.0, name.1.to_vec()))).flatten() {
        Some(&(rate, then)) if rows <= 2.0 * then => rate,
        Some(&(rate, _)) => rate.max(estimate),
        None => estimate,
    }
}

impl Observed {
    pub(super) fn record(&mut self, site: &Site, Counts { taken, found, passed }: Counts) {
        if taken >= FEWEST_ROWS || taken > 0 && found >= FEWEST_ROWS * FEWEST_ROWS {
            let rate = |rows: u64| ((rows as f64 + 0.5) / taken as f64, site.rows);
            self.found.insert((site.lookup, site.key.clone()), rate(found));
            self.passed.insert((site.lookup, site.known.clone()), rate(passed));
        }
    }

    /// The matches that a row reads at `site`: `estimate`, unless that was seen.
    pub(super) fn found(&self, site: &Site, estimate: f64) -> f64 {
        correct(&self.found, (site.lookup, &site.key), estimate, site.rows)
    }

    /// As [`Self::found`], for those that go on.
    pub(super) fn passed(&self, site: &Site, estimate: f64) -> f64 {
        correct(&self.passed, (site.lookup, &site.known), estimate, site.rows)
    }
}

//! The daemon's counters and timings.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::{Histogram, HistogramOpts, IntCounter, IntGauge, Opts};

/// Starts each metric's name, before an underscore.
pub const NAMESPACE: &str = "tidelog";
/// The upper bounds of a histogram's buckets, in seconds.
const BUCKETS: [f64; 18] = [
    0.000_025, 0.000_05, 0.000_1, 0.000_25, 0.000_5, 0.001, 0.002_5, 0.005, 0.01, 0.025, 0.05, 0.1,
    0.25, 0.5, 1.0, 2.5, 10.0, 60.0,
];
/// Percentiles are over this many of the latest samples.
const RECENT: usize = 1024;

pub struct Metrics {
    pub committed: IntCounter,
    pub refused: IntCounter,
    pub inserted: IntCounter,
    pub retracted: IntCounter,
    pub installs: IntCounter,
    pub queries: IntCounter,
    pub goals_compiled: IntCounter,
    pub goals_branched: IntCounter,
    pub ticks: IntCounter,
    pub rebuilds: IntCounter,
    pub subscribers_cut: IntCounter,
    pub goals_interrupted: IntCounter,
    pub goal_dataflows: IntGauge,
    pub evaluations: IntGauge,
    pub commit: Timings,
    pub engine: Timings,
    pub sync: Timings,
}

impl Default for Metrics {
    fn default() -> Self {
        Self {
            committed: counter("transactions_total", "Transactions acknowledged."),
            refused: counter("transactions_refused_total", "Transactions refused."),
            inserted: counter("facts_inserted_total", "Stored facts inserted."),
            retracted: counter("facts_retracted_total", "Stored facts retracted."),
            installs: counter("installs_total", "Programs installed."),
            queries: counter("queries_total", "Queries asked."),
            goals_branched: counter(
                "goals_branched_total",
                "Queries that took a dataflow, not a few lookups.",
            ),
            goals_compiled: counter(
                "goals_compiled_total",
                "Queries whose goal was not kept compiled.",
            ),
            ticks: counter("ticks_total", "Times the clock was moved on its own."),
            rebuilds: counter("rebuilds_total", "Times the views were rebuilt from the store."),
            subscribers_cut: counter("subscribers_cut_total", "Subscribers cut off as slow."),
            goals_interrupted: counter(
                "goals_interrupted_total",
                "Subscribed goals' dataflows that failed or were slow.",
            ),
            goal_dataflows: gauge("goal_dataflows", "Dataflows that keep subscribed goals up."),
            evaluations: gauge("evaluations", "Goals, proofs and installs being evaluated."),
            commit: Timings::new("commit_seconds", "From submission to acknowledgement."),
            engine: Timings::new("engine_seconds", "Evaluation of one transaction."),
            sync: Timings::new("sync_seconds", "Writing and syncing one group of commits."),
        }
    }
}

impl Metrics {
    /// Counts an evaluation for as long as the result lives.
    pub(crate) fn evaluation(&self) -> impl Drop + use<> {
        struct Running(IntGauge);
        impl Drop for Running {
            fn drop(&mut self) {
                self.0.dec();
            }
        }
        self.evaluations.inc();
        Running(self.evaluations.clone())
    }
}

fn counter(name: &str, help: &str) -> IntCounter {
    IntCounter::with_opts(Opts::new(name, help).namespace(NAMESPACE)).expect("the name is valid")
}

fn gauge(name: &str, help: &str) -> IntGauge {
    IntGauge::with_opts(Opts::new(name, help).namespace(NAMESPACE)).expect("the name is valid")
}

/// A histogram, and the latest samples, since its buckets are too coarse for percentiles.
pub struct Timings {
    histogram: Histogram,
    recent: Mutex<VecDeque<f64>>,
}

impl Timings {
    fn new(name: &str, help: &str) -> Self {
        let options = HistogramOpts::new(name, help).namespace(NAMESPACE).buckets(BUCKETS.into());
        let histogram = Histogram::with_opts(options).expect("the name and the buckets are valid");
        Self { histogram, recent: Mutex::default() }
    }

    pub fn record(&self, time: Duration) {
        let seconds = time.as_secs_f64();
        self.histogram.observe(seconds);
        let mut recent = self.recent.lock();
        if recent.len() == RECENT {
            recent.pop_front();
        }
        recent.push_back(seconds);
    }

    pub fn histogram(&self) -> &Histogram {
        &self.histogram
    }

    /// The median and the 99th percentile of the latest samples, in milliseconds.
    pub fn percentiles(&self) -> [f64; 2] {
        let mut recent = Vec::from(self.recent.lock().clone());
        recent.sort_by(f64::total_cmp);
        let at = |rank| recent.get(recent.len() * rank / 100).map_or(0.0, |seconds| seconds * 1e3);
        [50, 99].map(at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_of_the_latest_samples() {
        let timings = Metrics::default().commit;
        assert_eq!(timings.percentiles(), [0.0, 0.0]);
        for millis in [1, 2, 100_000] {
            timings.record(Duration::from_millis(millis));
        }
        assert_eq!(timings.percentiles(), [2.0, 100_000.0]);
        (0..RECENT).for_each(|_| timings.record(Duration::from_secs(1)));
        assert_eq!(timings.percentiles(), [1000.0, 1000.0]);
    }
}

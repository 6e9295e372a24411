//! Counters and timings, and their spelling in Prometheus' text format.

use std::collections::VecDeque;
use std::fmt::{Display, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

/// The upper bounds of a histogram's buckets, in seconds.
const BUCKETS: [f64; 18] = [
    0.000_025, 0.000_05, 0.000_1, 0.000_25, 0.000_5, 0.001, 0.002_5, 0.005, 0.01, 0.025, 0.05, 0.1,
    0.25, 0.5, 1.0, 2.5, 10.0, 60.0,
];
/// Percentiles are over this many of the latest samples.
const RECENT: usize = 1024;

#[derive(Default)]
pub(crate) struct Metrics {
    pub(crate) committed: Counter,
    pub(crate) refused: Counter,
    pub(crate) inserted: Counter,
    pub(crate) retracted: Counter,
    pub(crate) installs: Counter,
    pub(crate) queries: Counter,
    pub(crate) rebuilds: Counter,
    pub(crate) subscribers_cut: Counter,
    /// From a transaction's submission to its acknowledgement.
    pub(crate) commit: Histogram,
    pub(crate) engine: Histogram,
    pub(crate) sync: Histogram,
}

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub(crate) struct Histogram(Mutex<Samples>);

#[derive(Default)]
struct Samples {
    counts: [u64; BUCKETS.len() + 1],
    sum: f64,
    recent: VecDeque<f64>,
}

impl Histogram {
    pub(crate) fn record(&self, time: Duration) {
        let seconds = time.as_secs_f64();
        let mut samples = self.0.lock();
        samples.counts[BUCKETS.partition_point(|&bound| bound < seconds)] += 1;
        samples.sum += seconds;
        if samples.recent.len() == RECENT {
            samples.recent.pop_front();
        }
        samples.recent.push_back(seconds);
    }

    /// The median and the 99th percentile of the latest samples, in milliseconds.
    pub(crate) fn percentiles(&self) -> [f64; 2] {
        let mut recent = Vec::from(self.0.lock().recent.clone());
        recent.sort_by(f64::total_cmp);
        [50, 99].map(|rank| recent.get(recent.len() * rank / 100).map_or(0.0, |it| it * 1e3))
    }
}

/// A page of metrics. Names are given without the `tidelog_` that starts each.
#[derive(Default)]
pub(crate) struct Page(pub(crate) String);

impl Page {
    fn heading(&mut self, name: &str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.0, "# HELP tidelog_{name} {help}\n# TYPE tidelog_{name} {kind}");
    }

    pub(crate) fn value(&mut self, name: &str, help: &str, value: impl Display) {
        self.heading(name, help);
        let _ = writeln!(self.0, "tidelog_{name} {value}");
    }

    pub(crate) fn labelled<'a>(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (&'a str, impl Display)>,
    ) {
        self.heading(name, help);
        for (text, value) in values {
            let text = text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
            let _ = writeln!(self.0, "tidelog_{name}{{{label}=\"{text}\"}} {value}");
        }
    }

    pub(crate) fn histogram(&mut self, name: &str, help: &str, histogram: &Histogram) {
        let samples = histogram.0.lock();
        let _ = writeln!(self.0, "# HELP tidelog_{name} {help}\n# TYPE tidelog_{name} histogram");
        let bounds = BUCKETS.iter().map(f64::to_string).chain(["+Inf".to_owned()]);
        let mut total = 0;
        for (bound, count) in bounds.zip(samples.counts) {
            total += count;
            let _ = writeln!(self.0, "tidelog_{name}_bucket{{le=\"{bound}\"}} {total}");
        }
        let _ =
            writeln!(self.0, "tidelog_{name}_sum {}\ntidelog_{name}_count {total}", samples.sum);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_are_cumulative_and_include_their_bound() {
        let histogram = Histogram::default();
        [1, 2, 100_000].map(Duration::from_millis).into_iter().for_each(|it| histogram.record(it));
        let mut page = Page::default();
        page.histogram("t", "Time.", &histogram);
        for line in [r#"{le="0.0005"} 0"#, r#"{le="0.001"} 1"#, r#"{le="60"} 2"#, r#"+Inf"} 3"#] {
            assert!(page.0.contains(line), "{line} in {}", page.0);
        }
        assert_eq!(histogram.percentiles(), [2.0, 100_000.0]);
    }

    #[test]
    fn labels_are_escaped() {
        let mut page = Page::default();
        page.labelled("rows", "Rows.", "relation", [("a\"b\\\n", 1)]);
        assert!(page.0.ends_with("tidelog_rows{relation=\"a\\\"b\\\\\\n\"} 1\n"), "{}", page.0);
    }
}

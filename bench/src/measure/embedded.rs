//! One fact changed through the embedded crate, in memory, beside the same change in the engine alone.

use anyhow::Result;

use super::check_digest;
use crate::Bench;
use crate::peers::Peer;
use crate::workload::Workload;

pub(super) fn measure(bench: &Bench, workload: &Workload) -> Result<()> {
    let (report, name) = (&bench.report, &workload.name);
    let Some(built) = bench.peers.get(Peer::Embedded, name) else { return Ok(()) };
    for _ in 0..bench.options.repeats {
        let reported =
            built.run(&workload.before(), bench.options.workers, &workload.transactions)?;
        report.record("embedded.load", name, reported.number("load")?);
        for (series, key) in [("embedded", "update"), ("embedded.engine", "engine")] {
            let times = reported.numbers(key);
            report.record_latencies(series, name, &times);
            report.record(&format!("{series}.total"), name, times.iter().sum());
        }
        for digest in reported.digests("after") {
            check_digest(bench, workload, "after", "embedded", digest);
        }
    }
    Ok(())
}

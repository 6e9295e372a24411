//! The changes of `bulk`, one to a transaction, read by a `file` source with and without `coalesce`.

use std::fs::File;
use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::serve::check_sizes;
use crate::Bench;
use crate::daemon::Daemon;
use crate::http::{Connection, Request};
use crate::workload::{Workload, inverse, log_text};

/// No more rounds are begun after this long.
const DURATION: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_secs(300);

pub(super) fn measure(bench: &Bench, workload: &Workload) -> Result<()> {
    follow(bench, workload, "follow", "")?;
    match follow(bench, workload, "follow.coalesced", "coalesce = true") {
        Err(error) if error.to_string().contains("unknown field `coalesce`") => {
            bench.report.record_missing("follow.coalesced", &workload.name);
            Ok(())
        }
        result => result,
    }
}

/// A round appends the retractions, and then the insertions. Each half is awaited, so that no
/// change can cancel against its inverse, however many transactions make one version.
fn follow(bench: &Bench, workload: &Workload, series: &str, setting: &str) -> Result<()> {
    let folder = tempfile::tempdir_in(&bench.scratch)?;
    let (config, log) = (folder.path().join("sources.toml"), folder.path().join("changes.log"));
    let section = format!("[sources.log]\nkind = 'file'\npath = 'changes.log'\n{setting}\n");
    std::fs::write(&config, section)?;
    let file = File::create(log)?;
    let workers = bench.options.workers;
    let daemon = Daemon::start_with(bench, &workload.text, workers, Duration::MAX, |command| {
        command.arg("-F").arg(workload.before()).arg("--config").arg(&config);
    })?;
    let mut source = Source { file, connection: daemon.connect()?, transactions: 0 };
    source.append("", 0)?;

    let retraction = workload.bulk_retraction()?;
    let [away, back] = [&retraction, &inverse(&retraction)].map(|half| log_text(half.chunks(1)));
    let (first_version, mut seconds) = (daemon.version()?, 0.0);
    while seconds < DURATION.as_secs_f64() {
        seconds += source.append(&away, retraction.len())?;
        check_sizes(bench, workload, &daemon, "retracted", series)?;
        seconds += source.append(&back, retraction.len())?;
        check_sizes(bench, workload, &daemon, "before", series)?;
    }
    let (changes, versions) = (source.transactions as f64, daemon.version()? - first_version);
    let record = |series: &str, value| bench.report.record(series, &workload.name, value);
    record(series, changes / seconds);
    record(&format!("{series}.per_version"), changes / versions as f64);

    daemon.connect()?.call(&Request::transaction(&retraction))?;
    check_sizes(bench, workload, &daemon, "retracted", "one transaction")
}

struct Source {
    file: File,
    connection: Connection,
    /// How many have been appended.
    transactions: u64,
}

impl Source {
    /// Gives the seconds until the source is running and has applied the `count` transactions in `log`.
    fn append(&mut self, log: &str, count: usize) -> Result<f64> {
        let (request, start) = (Request::get("/v1/status", &[]), Instant::now());
        self.file.write_all(log.as_bytes())?;
        self.transactions += count as u64;
        loop {
            self.connection.call(&request)?;
            let status = &self.connection.json()?["sources"][0];
            let applied = status["transactions"].as_u64().context("the status has no source")?;
            if status["state"] == "running" && applied == self.transactions {
                return Ok(start.elapsed().as_secs_f64());
            }
            let is_under_way = status["state"] != "stopped" && applied <= self.transactions;
            ensure!(
                is_under_way && start.elapsed() < PATIENCE,
                "after {} transactions the source is {status}",
                self.transactions
            );
            // Polls seldom, but adds no more than a fiftieth to a long wait.
            std::thread::sleep((start.elapsed() / 50).max(Duration::from_millis(1)));
        }
    }
}

//! Memory and disk under churn: each transaction opens a session under a name never seen before,
//! and closes the oldest.

use std::fmt::Write;
use std::time::Instant;

use anyhow::{Result, ensure};

use crate::Bench;
use crate::daemon::Daemon;
use crate::http::Request;

const PROGRAM: &str = "
.decl session(id: symbol, user: symbol)
.decl online(user: symbol)
.decl label(text: symbol)
online(user) :- session(_, user).
label(cat(user, \"/\", id)) :- session(id, user).
";
const LIVE: usize = 10_000;
/// The log is sent in this many requests, and memory and disk are read after each.
const PARTS: usize = 200;

pub(super) fn measure(bench: &Bench) -> Result<()> {
    let report = &bench.report;
    let mut daemon = Daemon::start(bench, PROGRAM, None, bench.options.workers)?;
    let mut connection = daemon.connect()?;
    let size = bench.options.soak_transactions.div_ceil(PARTS);
    let (start, mut most) = (Instant::now(), [0.0f64; 2]);
    for part in 1..=PARTS {
        let mut log = String::new();
        for number in (part - 1) * size..part * size {
            change(&mut log, "insert", number);
            if let Some(oldest) = number.checked_sub(LIVE) {
                change(&mut log, "retract", oldest);
            }
            log += "{\"op\":\"commit\"}\n";
        }
        connection.call(&Request::with_body(
            "POST",
            "/v1/changes",
            "application/x-ndjson",
            &log,
        ))?;
        connection.acknowledged(size)?;

        let now = [("memory", daemon.resident_bytes()?), ("disk", daemon.disk_bytes())];
        for ((row, bytes), most) in now.into_iter().zip(&mut most) {
            *most = most.max(bytes);
            let series = match part {
                _ if part == PARTS / 10 => "soak.early",
                PARTS => "soak.end",
                _ => continue,
            };
            report.record(series, row, bytes);
            report.record(&format!("{series}.most"), row, *most);
        }
    }
    let total = size * PARTS;
    let row = format!("{total} transactions");
    report.record("soak.rate", &row, total as f64 / start.elapsed().as_secs_f64());
    daemon.restart()?;
    report.record("soak.restart", &row, daemon.ready_seconds);
    let labels = daemon.sizes()?["label"];
    ensure!(labels == total.min(LIVE) as u64, "{labels} sessions are left after the restart");
    Ok(())
}

fn change(log: &mut String, op: &str, number: usize) {
    let id = (number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let row = format_args!("[\"session-{id:016x}\",\"user-{}\"]", number / 4);
    let _ = writeln!(log, "{{\"op\":\"{op}\",\"relation\":\"session\",\"row\":{row}}}");
}

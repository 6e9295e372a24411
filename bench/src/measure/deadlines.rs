//! Grants that lapse by the system's clock, among few pending ones and among many.

use std::io::{BufRead, BufReader};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};

use crate::Bench;
use crate::daemon::Daemon;
use crate::http::Request;

const PROGRAM: &str = "valid(User, Until) :- grant(User, Until), now() < Until.";
const PENDING: [u64; 2] = [10_000, 1_000_000];
const LAPSES: u64 = 1_000;
/// In milliseconds, as are the next two.
const APART: u64 = 10;
const QUIET: u64 = 2_000;
const HOUR: u64 = 3_600_000;

/// In seconds.
fn now() -> f64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
}

pub(super) fn measure(bench: &Bench) -> Result<()> {
    let (report, data) = (&bench.report, &bench.options.data);
    let lapses = data.scaled(LAPSES).clamp(10, LAPSES);
    for (pending, size) in PENDING.map(|count| data.scaled(count)).into_iter().zip(["few", "many"])
    {
        let daemon = Daemon::start(bench, PROGRAM, None, bench.options.workers)?;
        let mut connection = daemon.connect()?;
        let grants = |first: u64, count: u64| {
            let rows = (0..count).map(|user| format!("[\"u{user}\",{}]\n", first + user * APART));
            Request::load("grant", &rows.collect::<String>())
        };
        connection.call(&grants((now() * 1e3) as u64 + HOUR, pending))?;
        let first = (now() * 1e3) as u64 + 2 * QUIET;
        connection.call(&grants(first, lapses))?;

        let mut subscription = daemon.connect()?;
        subscription
            .send(&Request::get("/v1/subscribe", &[("q", "valid"), ("snapshot", "false")]))?;
        subscription.receive_until(|body| body.contains(&b'\n'))?;
        let sleep_until = |time: u64| {
            std::thread::sleep(Duration::from_secs_f64((time as f64 / 1e3 - now()).max(0.0)));
        };
        sleep_until(first - QUIET - APART);
        let before = daemon.processor_seconds()?;
        sleep_until(first - APART);
        let (rested, mut delays) = (daemon.processor_seconds()?, Vec::new());
        let mut lines = BufReader::new(subscription.socket()).lines();
        while (delays.len() as u64) < lapses {
            let line = lines.next().context("the subscription has ended")??;
            if let Ok(change) = serde_json::from_str::<serde_json::Value>(&line)
                && let Some(until) = change["row"][1].as_f64()
            {
                delays.push(now() - until / 1e3);
            }
        }
        let (row, cost) =
            (format!("{pending} pending"), (daemon.processor_seconds()? - rested) / lapses as f64);
        report.record_latencies("deadlines", &row, &delays);
        report.record("deadlines.cost", &row, cost);
        report.record("deadlines.rest", &row, rested - before);
        report.record("deadlines.memory", &row, daemon.resident_bytes()?);
        report.record(&format!("deadlines.{size}"), "processor time of a lapse", cost);
    }
    Ok(())
}

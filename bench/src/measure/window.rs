//! Memory and disk under a sliding window, by a manual clock that goes a second for each thousand events.

use std::time::Instant;

use anyhow::{Result, ensure};
use serde_json::json;

use crate::Bench;
use crate::daemon::Daemon;
use crate::http::Request;

const PROGRAM: &str = r#"
failures(User, count(Id)) :- login(Id, User, failed, At), At > now() - duration("5m").
"#;
const CONFIG: &str = "[expire]\nlogin = { column = 3, after = '5m' }";
const SECONDS: u64 = 5_000;
const WINDOW: u64 = 300;
const EACH_SECOND: u64 = 1_000;
/// Milliseconds since 1970, in 2026.
const START: u64 = 1_772_614_800_000;

pub(super) fn measure(bench: &Bench) -> Result<()> {
    let config = bench.scratch.path().join("window.toml");
    std::fs::write(&config, CONFIG)?;
    let workers = bench.options.workers;
    let daemon =
        Daemon::start_with(bench, PROGRAM, workers, std::time::Duration::MAX, |command| {
            command.args(["--clock", "manual", "--config"]).arg(&config);
        })?;
    let (mut connection, seconds) = (daemon.connect()?, bench.options.data.scaled(SECONDS).max(20));
    let (start, mut most) = (Instant::now(), [0.0f64; 2]);
    for second in 1..=seconds {
        let now = START + 1_000 * second;
        let clock = json!({"now": now}).to_string();
        connection.call(&Request::with_body("POST", "/v1/clock", "application/json", &clock))?;
        let event = |number: u64| {
            let id = (second * EACH_SECOND + number).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            let outcome = if number.is_multiple_of(2) { "failed" } else { "passed" };
            // The users change too, as they would.
            format!(
                "[\"{id:016x}\",\"u{}\",\"{outcome}\",{}]\n",
                (id >> 50) + 10 * second,
                now - number
            )
        };
        connection
            .call(&Request::load("login", &(0..EACH_SECOND).map(event).collect::<String>()))?;
        if second % (seconds / 200).max(1) != 0 {
            continue;
        }
        let used = [("memory", daemon.resident_bytes()?), ("disk", daemon.disk_bytes())];
        for ((row, bytes), most) in used.into_iter().zip(&mut most) {
            *most = most.max(bytes);
            // The first fifth fills the window and the history.
            if second % (seconds / 5) == 0 {
                bench.report.record(
                    &format!("window.{}", second / (seconds / 5)),
                    row,
                    std::mem::take(most),
                );
            }
        }
    }
    let events = seconds * EACH_SECOND;
    bench.report.record(
        "window.rate",
        &format!("{events} events"),
        events as f64 / start.elapsed().as_secs_f64(),
    );
    connection.call(&Request::query(&json!({"q": "All = sum N : failures(_, N)"})))?;
    let (found, expected) =
        (connection.json()?["rows"][0][0].clone(), seconds.min(WINDOW) * EACH_SECOND / 2);
    ensure!(found == expected, "the window has {found} failures, not {expected}");
    Ok(())
}

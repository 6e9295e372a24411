//! A client that sends one request at a time, with a pause between, while other work goes on.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

/// Keeps the client from taking a whole core.
const PAUSE: Duration = Duration::from_millis(1);

/// Repeats `call` on a thread of its own, with the number of calls so far, while `work` runs. Gives
/// the work's result, and the seconds of each call that overlapped it, of which there is at least one.
pub(super) fn during<T>(
    mut call: impl FnMut(usize) -> Result<f64> + Send,
    work: impl FnOnce() -> Result<T>,
) -> Result<(T, Vec<f64>)> {
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let client = scope.spawn(|| {
            let mut calls = Vec::new();
            while calls.is_empty() || !is_over.load(Ordering::Relaxed) {
                calls.push((call(calls.len())?, Instant::now()));
                std::thread::sleep(PAUSE);
            }
            anyhow::Ok(calls)
        });
        let start = Instant::now();
        let result = work();
        is_over.store(true, Ordering::Relaxed);
        let calls = client.join().ok().context("the client panicked")??;
        let early = calls[..calls.len() - 1].partition_point(|(_, end)| *end < start);
        Ok((result?, calls[early..].iter().map(|(seconds, _)| *seconds).collect()))
    })
}

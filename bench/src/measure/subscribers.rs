//! What subscribers cost: commit latency beside a thousand with bound patterns, and memory beside
//! one that never reads.

use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

use super::Loaded;
use super::serve::replay;
use super::writes::there_and_back;
use crate::Bench;
use crate::daemon::Daemon;
use crate::http::{Connection, Request};
use crate::workload::inverse;

const TRANSACTIONS: usize = 250;
const STALL: Duration = Duration::from_secs(2);

pub(super) fn measure(bench: &Bench, loaded: &mut Loaded) -> Result<()> {
    bound(bench, loaded)?;
    stalled(bench, loaded)
}

fn bound(bench: &Bench, Loaded { workload, daemon, sample }: &Loaded) -> Result<()> {
    let (report, name) = (&bench.report, &workload.name);
    let log = there_and_back(workload.transactions.iter().take(TRANSACTIONS));
    report.record_latencies("unsubscribed", name, &replay(daemon, &log)?.1);

    let streams = sample.patterns(0).map(|pattern| subscribe(daemon, &pattern));
    let mut streams = streams.collect::<Result<Vec<_>>>()?;
    let (_, latencies) = while_reading(&mut streams, || replay(daemon, &log))?;
    report.record_latencies("subscribed", name, &latencies);
    report.record("subscribers", name, daemon.status()?["subscribers"].as_f64().unwrap_or(0.0));
    // The lower of the two baselines counts, so that work left by an earlier measure hides no cost.
    drop(streams);
    report.record_latencies("unsubscribed", name, &replay(daemon, &log)?.1);
    Ok(())
}

/// The subscriber follows the whole of the largest output, while large transactions come and go.
fn stalled(bench: &Bench, Loaded { workload, daemon, sample }: &Loaded) -> Result<()> {
    let retraction = workload.bulk_retraction()?;
    let (away, back) =
        (Request::transaction(&retraction), Request::transaction(&inverse(&retraction)));
    let size = || anyhow::Ok(daemon.sizes()?[&sample.relation.name]);
    let mut connection = daemon.connect()?;
    // Gives a lower bound on the rows that the output lost and regained.
    let mut churn = || -> Result<u64> {
        connection.call(&away)?;
        let between = size()?;
        connection.call(&back)?;
        Ok(2 * size()?.abs_diff(between))
    };
    churn()?;
    let record = |series, value| bench.report.record(series, &workload.name, value);
    record("stalled.before", daemon.resident_bytes()?);
    let _never_read = subscribe(daemon, &sample.relation.name)?;
    let (start, mut rows) = (Instant::now(), 0);
    while start.elapsed() < STALL {
        rows += churn()?;
    }
    record("stalled.rows", rows as f64);
    record("stalled.after", daemon.resident_bytes()?);
    Ok(())
}

/// Returns once the stream's first line shows that it is registered.
fn subscribe(daemon: &Daemon, pattern: &str) -> Result<Connection> {
    let mut connection = daemon.connect()?;
    connection.send(&Request::get("/v1/subscribe", &[("q", pattern), ("snapshot", "false")]))?;
    connection.receive_until(|body| body.contains(&b'\n'))?;
    Ok(connection)
}

/// Runs `work` while another thread sets aside whatever comes on the streams.
pub(super) fn while_reading<T>(
    streams: &mut [Connection],
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| drain(streams, &is_over));
        let result = work();
        is_over.store(true, Ordering::Relaxed);
        reader.join().ok().context("the reader panicked")?.and(result)
    })
}

fn drain(streams: &mut [Connection], is_over: &AtomicBool) -> Result<()> {
    let mut poll = Poll::new()?;
    for (index, stream) in streams.iter().enumerate() {
        stream.socket().set_nonblocking(true)?;
        let socket = stream.socket().as_raw_fd();
        poll.registry().register(&mut SourceFd(&socket), Token(index), Interest::READABLE)?;
    }
    let mut events = Events::with_capacity(1024);
    while !is_over.load(Ordering::Relaxed) {
        poll.poll(&mut events, Some(Duration::from_millis(100)))?;
        for event in &events {
            streams[event.token().0].set_aside()?;
        }
    }
    Ok(())
}

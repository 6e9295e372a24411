//! Write throughput: many clients at once, large transactions, and a streamed change log.

use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

use super::Loaded;
use crate::Bench;
use crate::daemon::Daemon;
use crate::http::{Connection, Request};
use crate::peers::Peer;
use crate::workload::{Change, Workload, inverse};

const CLIENTS: usize = 32;
const DURATION: Duration = Duration::from_secs(2);

struct Client {
    connection: Connection,
    requests: Vec<Request>,
    sent: usize,
    /// When the request now under way was sent.
    since: Option<Instant>,
}

impl Client {
    fn send_next(&mut self) -> Result<()> {
        self.since = Some(Instant::now());
        self.sent += 1;
        self.connection.send(&self.requests[(self.sent - 1) % self.requests.len()])
    }
}

/// The transactions, then each taken back, so that every one changes something however often the
/// whole is repeated.
pub(super) fn there_and_back<'a>(
    transactions: impl DoubleEndedIterator<Item = &'a Vec<Change>> + Clone,
) -> Vec<Vec<Change>> {
    transactions.clone().cloned().chain(transactions.rev().map(|it| inverse(it))).collect()
}

pub(super) fn clients(bench: &Bench, Loaded { workload, daemon, .. }: &mut Loaded) -> Result<()> {
    let (rate, latencies) = run_clients(workload, daemon)?;
    bench.report.record("clients", &workload.name, rate);
    bench.report.record_latencies("clients", &workload.name, &latencies);
    undo_log(workload, daemon)
}

/// Takes back whatever part of the workload's log is applied.
pub(super) fn undo_log(workload: &Workload, daemon: &Daemon) -> Result<()> {
    daemon.connect()?.call(&Request::transaction(&inverse(&workload.transactions.concat())))?;
    Ok(())
}

/// Each client has one request under way at a time. One thread serves them all. Gives the versions
/// a second and each request's seconds, and leaves part of the log applied.
pub(super) fn run_clients(workload: &Workload, daemon: &Daemon) -> Result<(f64, Vec<f64>)> {
    let mut poll = Poll::new()?;
    let mut clients = Vec::new();
    for index in 0..CLIENTS.min(workload.transactions.len()) {
        let share = there_and_back(workload.transactions.iter().skip(index).step_by(CLIENTS));
        let requests = share.iter().map(|changes| Request::transaction(changes)).collect();
        let connection = daemon.connect()?;
        let socket = connection.socket().as_raw_fd();
        poll.registry().register(&mut SourceFd(&socket), Token(index), Interest::READABLE)?;
        clients.push(Client { connection, requests, sent: 0, since: None });
    }
    let first_version = daemon.version()?;

    let (start, mut latencies) = (Instant::now(), Vec::new());
    let mut events = Events::with_capacity(CLIENTS);
    clients.iter_mut().try_for_each(Client::send_next)?;
    while clients.iter().any(|client| client.since.is_some()) {
        poll.poll(&mut events, Some(Duration::from_secs(300)))?;
        ensure!(!events.is_empty(), "the daemon stopped answering");
        for event in &events {
            let client = &mut clients[event.token().0];
            let Some(since) = client.since.take() else { continue };
            client.connection.receive()?;
            latencies.push(since.elapsed().as_secs_f64());
            if start.elapsed() < DURATION {
                client.send_next()?;
            }
        }
    }
    let seconds = start.elapsed().as_secs_f64();
    // Only a transaction that changed something gets a version.
    Ok(((daemon.version()? - first_version) as f64 / seconds, latencies))
}

pub(super) fn bulk(bench: &Bench, Loaded { workload, daemon, .. }: &mut Loaded) -> Result<()> {
    let (report, name) = (&bench.report, &workload.name);
    let mut connection = daemon.connect()?;
    let large = there_and_back([workload.bulk_retraction()?].iter());
    let small = there_and_back(workload.transactions.iter());
    let changes = |log: &[Vec<Change>]| log.iter().map(Vec::len).sum::<usize>() as f64;
    for (series, log) in [("bulk", &large), ("streamed", &small)] {
        let seconds = connection.call(&Request::change_log(log))?;
        connection.acknowledged(log.len())?;
        report.record(series, name, changes(log) / seconds);
    }
    let flowlog = bench.peers.get(Peer::FlowLog, &workload.name);
    match flowlog.map(|built| built.run(&workload.before(), bench.options.workers, &large)) {
        Some(Ok(reported)) => {
            let seconds: f64 = reported.numbers("update").iter().sum();
            report.record("flowlog.bulk", name, changes(&large) / seconds);
        }
        Some(Err(error)) => report.left_out(Peer::FlowLog, name, &error),
        None => {}
    }
    Ok(())
}

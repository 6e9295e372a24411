//! Process 0's hold on the other processes.

use std::io;
use std::net::TcpStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::handshake::{PATIENCE, Purpose, Terms, receive, send};
use super::session::Session;
use super::{Reply, Request};
use crate::job::Control;
use crate::node::Node;
use crate::{Cluster, Error, Limits};

/// How often each process is asked whether it is there, and told if a run must stop.
const PULSE: Duration = Duration::from_millis(200);

pub(crate) struct Workers {
    session: Arc<Session>,
    /// A connection to each process from 1 on. Reads have their own, to pass a long install.
    work: Mutex<Vec<TcpStream>>,
    reads: Mutex<Vec<TcpStream>>,
}

impl Workers {
    /// Opens a session, and starts process 0's node in it.
    pub(crate) fn connect(
        cluster: &Cluster,
        threads: usize,
        limits: &Limits,
    ) -> Result<(Self, Node), Error> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            match Self::open(cluster, threads, limits) {
                Err(_) if Instant::now() + PULSE < deadline => std::thread::sleep(PULSE),
                result => return result,
            }
        }
    }

    fn open(cluster: &Cluster, threads: usize, limits: &Limits) -> Result<(Self, Node), Error> {
        let number = getrandom::u64()
            .map_err(|error| Error::Unavailable(format!("no random numbers: {error}")))?;
        let memory = Some(limits.memory).filter(|memory| *memory != Limits::default().memory);
        let terms = Terms {
            session: number,
            processes: cluster.hosts.len(),
            threads,
            rounds: limits.rounds,
            memory,
        };
        let session = Session::new(cluster, terms);
        let dial_all = |purpose| {
            (1..terms.processes)
                .map(|process| session.dial(process, purpose))
                .collect::<Result<Vec<_>, _>>()
        };
        let (work, reads) = (dial_all(Purpose::Work)?.into(), dial_all(Purpose::Reads)?.into());
        for (stream, process) in dial_all(Purpose::Pulse)?.into_iter().zip(1..) {
            let pulsed = Arc::clone(&session);
            session.spawn("pulse", move || _ = pulsed.lose(process, &pulse(&pulsed, &stream)))?;
        }
        let workers = Self { session, work, reads };
        let node = workers.session.start(0, Vec::new())?;
        // A process answers only once it has reached all the others.
        workers.ask(&Request::Edit(Vec::new()), None, || ());
        match workers.session.fault.get() {
            Some(reason) => Err(workers.session.end(reason.clone())),
            None => Ok((workers, node)),
        }
    }

    /// Does `here` while every other process answers `request`. `control` is that of a run. If one
    /// does not answer, the session has ended.
    pub(crate) fn ask<T>(
        &self,
        request: &Request,
        control: Option<&Arc<Control>>,
        here: impl FnOnce() -> T,
    ) -> (T, Vec<Reply>) {
        let reads = matches!(request, Request::Read(_) | Request::Usage(_));
        let streams = if reads { self.reads.lock() } else { self.work.lock() };
        let exchange = || {
            for (stream, process) in streams.iter().zip(1..) {
                _ = send(stream, request).map_err(|error| self.session.lose(process, &error));
            }
            let own = here();
            let reply = |(stream, process)| {
                receive(stream, u64::MAX).map_err(|error| self.session.lose(process, &error)).ok()
            };
            (own, streams.iter().zip(1..).filter_map(reply).collect())
        };
        match control {
            Some(control) => self.session.running(control, exchange),
            None => exchange(),
        }
    }
}

/// Gives the error that ends it.
fn pulse(session: &Session, stream: &TcpStream) -> io::Error {
    let beat = |stopped| {
        stream.set_read_timeout(Some(PATIENCE))?;
        send(stream, &Request::Pulse(session.compare_stops(stopped)))?;
        receive(stream, u64::MAX)
    };
    let mut stopped = None;
    while session.fault.get().is_none() {
        match beat(stopped) {
            Ok(Reply::Pulse(number)) => stopped = number,
            Ok(_) => break,
            Err(error) => return error,
        }
        std::thread::sleep(PULSE);
    }
    io::Error::other("the session has ended")
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.session.end("the engine has stopped".to_owned());
    }
}

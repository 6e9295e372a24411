//! Process 0's hold on the other processes.

use std::io;
use std::net::TcpStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::handshake::{PATIENCE, Purpose, Terms, receive, send};
use super::session::Session;
use super::{Reply, Request, Stops};
use crate::job::Control;
use crate::node::{Node, POOLS, Run};
use crate::{Cluster, Error, Limits};

/// How often each process is asked whether it is there, and told if a run must stop.
const PULSE: Duration = Duration::from_millis(200);

/// One to each process from 1 on.
type Connections = Vec<TcpStream>;

pub(crate) struct Workers {
    session: Arc<Session>,
    /// By pool. It is taken out while the pool runs a job.
    runs: Mutex<Vec<Option<Connections>>>,
    pool_freed: Condvar,
    /// Those that no call is using. A call that finds none opens more, so that it waits for no other.
    calls: Mutex<Vec<Connections>>,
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
        let session = Session::new(cluster, 0, terms);
        let runs = (0..POOLS).map(|pool| dial_all(&session, Purpose::Runs(pool)).map(Some));
        let runs = Mutex::new(runs.collect::<Result<_, _>>()?);
        for (stream, process) in dial_all(&session, Purpose::Pulse)?.into_iter().zip(1..) {
            let pulsed = Arc::clone(&session);
            session.spawn("pulse", move || _ = pulsed.lose(process, &pulse(&pulsed, &stream)))?;
        }
        let workers = Self { session, runs, pool_freed: Condvar::new(), calls: Mutex::default() };
        let node = workers.session.start(|_| unreachable!("no process comes before it"))?;
        // A process answers only once it has reached all the others.
        workers.call(&Request::Edit(Vec::new()), || ());
        match workers.session.fault.get() {
            Some(reason) => Err(workers.session.end(reason.clone())),
            None => Ok((workers, node)),
        }
    }

    /// Does `here` while every other process answers `request`. If one does not, the session has ended.
    pub(crate) fn call<T>(&self, request: &Request, here: impl FnOnce() -> T) -> (T, Vec<Reply>) {
        let mut idle = self.calls.lock();
        let streams = idle.pop().or_else(|| dial_all(&self.session, Purpose::Calls).ok());
        drop(idle);
        let answers = self.exchange(streams.as_deref().unwrap_or_default(), request, here);
        self.calls.lock().extend(streams);
        answers
    }

    /// As [`Self::call`], for a job, whose pool `here` is told. `None` if it is stopped before one is free.
    pub(crate) fn run<T>(
        &self,
        run: &Run,
        control: &Arc<Control>,
        here: impl FnOnce(usize) -> T,
    ) -> Option<(T, Vec<Reply>)> {
        let pools = if run.timing.is_background() { 1..POOLS } else { 0..1 };
        let mut runs = self.runs.lock();
        let (pool, streams) = loop {
            if let Some(free) = pools.clone().find_map(|pool| Some((pool, runs[pool].take()?))) {
                break free;
            }
            (control.may_go_on() && self.session.fault.get().is_none()).then_some(())?;
            self.pool_freed.wait_for(&mut runs, PULSE / 4);
        };
        drop(runs);
        let exchange = || self.exchange(&streams, &Request::Run(run.clone()), || here(pool));
        let answers = self.session.running(pool, control, exchange);
        self.runs.lock()[pool] = Some(streams);
        self.pool_freed.notify_one();
        Some(answers)
    }

    fn exchange<T>(
        &self,
        streams: &[TcpStream],
        request: &Request,
        here: impl FnOnce() -> T,
    ) -> (T, Vec<Reply>) {
        for (stream, process) in streams.iter().zip(1..) {
            _ = send(stream, request).map_err(|error| self.session.lose(process, &error));
        }
        let own = here();
        let reply = |(stream, process)| {
            receive(stream, u64::MAX).map_err(|error| self.session.lose(process, &error)).ok()
        };
        (own, streams.iter().zip(1..).filter_map(reply).collect())
    }
}

fn dial_all(session: &Session, purpose: Purpose) -> Result<Connections, Error> {
    (1..session.terms.processes).map(|process| session.dial(process, purpose)).collect()
}

/// Gives the error that ends it.
fn pulse(session: &Session, stream: &TcpStream) -> io::Error {
    let beat = |stopped| {
        stream.set_read_timeout(Some(PATIENCE))?;
        send(stream, &Request::Pulse(session.compare_stops(stopped)))?;
        receive(stream, u64::MAX)
    };
    let mut stopped = Stops::default();
    while session.fault.get().is_none() {
        match beat(stopped) {
            Ok(Reply::Pulse(runs)) => stopped = runs,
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

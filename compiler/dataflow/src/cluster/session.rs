//! One process's side of a session: its connections, its node, and how it all ends.

use std::cmp::Ordering;
use std::io;
use std::net::{Shutdown, TcpStream};
use std::sync::{Arc, Once};
use std::time::Duration;

use parking_lot::Mutex;
use timely::communication::Hooks;
use timely::communication::allocator::zero_copy::allocator::TcpBuilder;
use timely::communication::allocator::zero_copy::initialize::initialize_networking_from_sockets;
use timely::communication::allocator::zero_copy::stream::Stream;
use timely::communication::allocator::{Allocator, ProcessBuilder};

use super::Stops;
use super::handshake::{Call, Purpose, Terms, dial, keep_watch};
use crate::job::{Control, Limit, Router};
use crate::node::{Connect, Fault, Node, POOLS};
use crate::rows::Dictionary;
use crate::{Cluster, Error, STACK_BYTES};

/// How the reason begins when a session ends for want of a process.
const LOST: &str = "cluster process";
/// How long a worker that has lost a peer keeps its connections, so that process 0 blames that peer.
const LINGER: Duration = Duration::from_millis(250);

impl Error {
    /// Whether a process of the cluster is missing, so that another engine may be long in coming.
    pub fn is_lost_process(&self) -> bool {
        matches!(self, Self::Unavailable(reason) if reason.starts_with(LOST))
    }
}

pub(super) struct Session {
    pub terms: Terms,
    pub fault: Fault,
    cluster: Cluster,
    process: usize,
    sockets: Mutex<Vec<TcpStream>>,
    /// For each pool, the number of the latest run, and its control while it lasts.
    runs: [Mutex<(u64, Option<Arc<Control>>)>; POOLS],
}

impl Session {
    pub(super) fn new(cluster: &Cluster, process: usize, terms: Terms) -> Arc<Self> {
        let (fault, sockets, runs) = Default::default();
        Arc::new(Self { terms, fault, cluster: cluster.clone(), process, sockets, runs })
    }

    pub(super) fn dial(&self, callee: usize, purpose: Purpose) -> Result<TcpStream, Error> {
        let call = Call { terms: self.terms, callee, purpose };
        let dialled = dial(&self.cluster.hosts[callee], &self.cluster.secret, &call);
        dialled.and_then(|stream| self.adopt(stream)).map_err(|error| self.lose(callee, &error))
    }

    /// Makes `stream` end with the session.
    pub(super) fn adopt(&self, stream: TcpStream) -> io::Result<TcpStream> {
        self.sockets.lock().push(TcpStream::try_clone(&stream)?);
        match self.fault.get() {
            Some(reason) => Err(io::Error::other(reason.clone())),
            None => Ok(stream),
        }
    }

    /// Ends the session, which wakes every thread that waits on one of its connections.
    pub(super) fn end(&self, reason: String) -> Error {
        self.fault.set(reason);
        let has_lost = self.fault.get().is_some_and(|reason| reason.starts_with(LOST));
        if has_lost && self.process > 0 && !self.sockets.lock().is_empty() {
            std::thread::sleep(LINGER);
        }
        self.sockets
            .lock()
            .drain(..)
            .for_each(|socket| _ = TcpStream::shutdown(&socket, Shutdown::Both));
        Error::Unavailable(self.fault.get().cloned().unwrap_or_default())
    }

    pub(super) fn lose(&self, process: usize, error: &io::Error) -> Error {
        self.end(format!(
            "{LOST} {process} at {} is unavailable: {error}",
            self.cluster.hosts[process]
        ))
    }

    /// Does `work` as the next run of `pool`. Every process numbers the runs alike.
    pub(super) fn running<T>(
        &self,
        pool: usize,
        control: &Arc<Control>,
        work: impl FnOnce() -> T,
    ) -> T {
        let run = &self.runs[pool];
        let number = run.lock().0 + 1;
        *run.lock() = (number, Some(Arc::clone(control)));
        let result = work();
        run.lock().1 = None;
        result
    }

    /// Stops the current runs that are `stopped` elsewhere. Gives those that are stopped here.
    pub(super) fn compare_stops(&self, stopped: Stops) -> Stops {
        std::array::from_fn(|pool| {
            let (number, Some(control)) = &*self.runs[pool].lock() else { return None };
            if stopped[pool] == Some(*number) {
                control.stop(Limit::Peer);
            }
            (!control.may_go_on()).then_some(*number)
        })
    }

    /// Starts the process's node. `accept` gives timely's connections from the processes before it.
    pub(super) fn start(
        self: &Arc<Self>,
        mut accept: impl FnMut(Purpose) -> Result<TcpStream, Error>,
    ) -> Result<Node, Error> {
        let (Terms { processes, threads, .. }, process) = (self.terms, self.process);
        let mut connect = |pool, peer: usize| match peer.cmp(&process) {
            Ordering::Less => accept(Purpose::Rows { pool, caller: peer }).map(Some),
            Ordering::Equal => Ok(None),
            Ordering::Greater => self.dial(peer, Purpose::Rows { pool, caller: process }).map(Some),
        };
        let mut pools = Vec::new();
        for pool in 0..POOLS {
            let streams =
                (0..processes).map(|peer| connect(pool, peer)).collect::<Result<_, _>>()?;
            pools.push(self.start_network(process, streams)?);
        }
        let local = process * threads..(process + 1) * threads;
        let router = Router { dictionary: Dictionary::new(), shards: processes * threads, local };
        Node::in_cluster(router, pools, self.fault.clone())
    }

    /// Hands one pool's connections, by peer, to timely. Gives its workers' channels.
    fn start_network(
        self: &Arc<Self>,
        process: usize,
        streams: Vec<Option<TcpStream>>,
    ) -> Result<Vec<Connect>, Error> {
        let threads = self.terms.threads;
        for (peer, stream) in streams.iter().enumerate() {
            stream.iter().try_for_each(keep_watch).map_err(|error| self.lose(peer, &error))?;
        }
        let link = |(peer, stream): (usize, Option<TcpStream>)| {
            Some(Link { stream: stream?, peer, session: Arc::clone(self) })
        };
        let links = streams.into_iter().enumerate().map(link).collect();

        hush_timely();
        let inner = ProcessBuilder::new_typed_vector(threads, Hooks::default().refill, None);
        let (builders, guard) =
            initialize_networking_from_sockets(inner, links, process, threads, Hooks::default())
                .map_err(|error| self.end(format!("cannot start the network threads: {error}")))?;
        // Dropping the guard joins the network threads, and panics as they did.
        self.spawn("network", move || drop(guard))?;
        let connect = |builder: TcpBuilder| Box::new(|| Allocator::Tcp(builder.build())) as Connect;
        Ok(builders.into_iter().map(connect).collect())
    }

    pub(super) fn spawn(
        &self,
        name: &str,
        work: impl FnOnce() + Send + 'static,
    ) -> Result<(), Error> {
        let thread =
            std::thread::Builder::new().name(name.to_owned()).stack_size(STACK_BYTES).spawn(work);
        thread.map(drop).map_err(|error| self.end(format!("cannot start a thread: {error}")))
    }
}

/// Timely's network threads report a lost connection by panicking. The session has the reason.
fn hush_timely() {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            if !panic.location().is_some_and(|place| place.file().contains("timely_communication"))
            {
                report(panic);
            }
        }));
    });
}

/// A connection for timely that ends the session, naming the peer, before timely sees it fail.
struct Link {
    stream: TcpStream,
    peer: usize,
    session: Arc<Session>,
}

impl Link {
    fn watch<T>(&self, result: io::Result<T>) -> io::Result<T> {
        result.inspect_err(|error| _ = self.session.lose(self.peer, error))
    }
}

impl io::Read for Link {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            return match self.stream.read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Ok(0) => self.watch(Err(io::Error::other("the connection was closed"))),
                result => self.watch(result),
            };
        }
    }
}

impl io::Write for Link {
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        // Timely would pass the error on as a panic inside an operator, whose output panics again
        // as it is dropped, and that aborts the process. The workers stop at the session's fault.
        let result = self.stream.write_all(buffer);
        _ = self.watch(result);
        Ok(buffer.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}

impl Stream for Link {
    fn try_clone(&self) -> io::Result<Self> {
        Ok(Self {
            stream: self.stream.try_clone()?,
            peer: self.peer,
            session: Arc::clone(&self.session),
        })
    }

    fn set_nonblocking(&self, nonblocking: bool) -> io::Result<()> {
        self.stream.set_nonblocking(nonblocking)
    }

    fn shutdown(&self, how: Shutdown) -> io::Result<()> {
        self.stream.shutdown(how)
    }
}

//! One process's side of a session: its connections, its node, and how it all ends.

use std::io;
use std::net::{Shutdown, TcpStream};
use std::sync::{Arc, Once};

use parking_lot::Mutex;
use timely::communication::Hooks;
use timely::communication::allocator::zero_copy::allocator::TcpBuilder;
use timely::communication::allocator::zero_copy::initialize::initialize_networking_from_sockets;
use timely::communication::allocator::zero_copy::stream::Stream;
use timely::communication::allocator::{Allocator, ProcessBuilder};

use super::handshake::{Call, Purpose, Terms, dial, keep_watch};
use crate::job::{Control, Limit, Router};
use crate::node::{Connect, Fault, Node};
use crate::rows::Dictionary;
use crate::{Cluster, Error, STACK_BYTES};

/// How the reason begins when a session ends for want of a process.
const LOST: &str = "cluster process";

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
    sockets: Mutex<Vec<TcpStream>>,
    /// The number of the latest run, and its control while it lasts.
    run: Mutex<(u64, Option<Arc<Control>>)>,
}

impl Session {
    pub(super) fn new(cluster: &Cluster, terms: Terms) -> Arc<Self> {
        let (fault, sockets, run) = Default::default();
        Arc::new(Self { terms, fault, cluster: cluster.clone(), sockets, run })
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

    /// Does `work` as the next run. Every process numbers the runs alike.
    pub(super) fn running<T>(&self, control: &Arc<Control>, work: impl FnOnce() -> T) -> T {
        let number = self.run.lock().0 + 1;
        *self.run.lock() = (number, Some(Arc::clone(control)));
        let result = work();
        self.run.lock().1 = None;
        result
    }

    /// Stops the current run if it is `stopped` elsewhere. Gives its number if it is stopped here.
    pub(super) fn compare_stops(&self, stopped: Option<u64>) -> Option<u64> {
        let (number, Some(control)) = &*self.run.lock() else { return None };
        if stopped == Some(*number) {
            control.stop(Limit::Peer);
        }
        (!control.may_go_on()).then_some(*number)
    }

    /// Starts process `process`'s node. `below` are timely's connections from the processes before it.
    pub(super) fn start(
        self: &Arc<Self>,
        process: usize,
        below: Vec<TcpStream>,
    ) -> Result<Node, Error> {
        let Terms { processes, threads, .. } = self.terms;
        let mut streams: Vec<_> = below.into_iter().map(Some).chain([None]).collect();
        for callee in process + 1..processes {
            streams.push(Some(self.dial(callee, Purpose::Rows(process))?));
        }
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
        let local = process * threads..(process + 1) * threads;
        let router = Router { dictionary: Dictionary::new(), shards: processes * threads, local };
        Node::start(router, builders.into_iter().map(connect).collect(), 0, self.fault.clone())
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

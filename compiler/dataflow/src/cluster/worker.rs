//! A process other than 0: it keeps nothing on disk, and serves one session after another.

use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, Sender, channel};

use parking_lot::Mutex;

use super::handshake::{PATIENCE, Purpose, answer, receive, send};
use super::session::Session;
use super::{Reply, Request};
use crate::job::{Background, Control};
use crate::node::{Node, Packed};
use crate::rows::pack;
use crate::{Cluster, Error, Limits};

/// Handshakes under way beyond one for each process. More callers are turned away.
const MOST_STRANGERS: usize = 64;

/// The session in hand, and the way to pass it its connections.
type Current = Mutex<Option<(Arc<Session>, Sender<(Purpose, TcpStream)>)>>;

/// Runs process `process` of a cluster. Returns only if it cannot listen; calls `ready` once it does.
pub fn serve_worker(cluster: &Cluster, process: usize, ready: impl FnOnce()) -> Error {
    let Some(host) = cluster.hosts.get(process).filter(|_| process > 0) else {
        let last = cluster.hosts.len().saturating_sub(1);
        return Error::Unavailable(format!(
            "the hosts file has no worker {process}: its workers are 1 to {last}"
        ));
    };
    let listener = match TcpListener::bind(host) {
        Ok(listener) => listener,
        Err(error) => return Error::Unavailable(format!("cannot listen on {host}: {error}")),
    };
    ready();
    let (current, callers) = (Current::default(), AtomicUsize::new(0));
    std::thread::scope(|scope| {
        loop {
            let Ok((stream, address)) = listener.accept() else {
                std::thread::sleep(PATIENCE / 50);
                continue;
            };
            if callers.load(SeqCst) >= MOST_STRANGERS + cluster.hosts.len() {
                continue;
            }
            let (current, callers) = (&current, &callers);
            let admit = move || {
                callers.fetch_add(1, SeqCst);
                if let Err(error) = admit(cluster, process, stream, current) {
                    tracing::warn!("refused a connection from {address}: {error}");
                }
                callers.fetch_sub(1, SeqCst);
            };
            _ = std::thread::Builder::new().spawn_scoped(scope, admit);
        }
    })
}

/// Gives a connection to its session. The first of a new session ends the one before.
fn admit(
    cluster: &Cluster,
    process: usize,
    stream: TcpStream,
    current: &Current,
) -> std::io::Result<()> {
    let call = answer(&stream, &cluster.secret, process, cluster.hosts.len())?;
    let mut current = current.lock();
    if current.as_ref().is_none_or(|(session, _)| session.terms != call.terms) {
        let (session, (arrivals, arrived)) =
            (Session::new(cluster, process, call.terms), channel());
        if let Some((old, _)) = current.replace((Arc::clone(&session), arrivals)) {
            old.end("process 0 has started again".to_owned());
        }
        let served = Arc::clone(&session);
        let serve = move || {
            let (Ok(reason) | Err(reason)) = serve_session(&served, process, &arrived);
            tracing::info!("left the cluster: {reason}");
        };
        session.spawn("session", serve).map_err(std::io::Error::other)?;
    }
    if let Some((session, arrivals)) = &*current {
        _ = arrivals.send((call.purpose, session.adopt(stream)?));
    }
    Ok(())
}

/// Gives the reason why the session ended.
fn serve_session(
    session: &Arc<Session>,
    process: usize,
    arrived: &Receiver<(Purpose, TcpStream)>,
) -> Result<Error, Error> {
    let mut waiting = Vec::new();
    let mut take = |purpose: Purpose| loop {
        if let Some(position) =
            waiting.iter().position(|arrived: &(Purpose, TcpStream)| arrived.0 == purpose)
        {
            return Ok(waiting.swap_remove(position).1);
        }
        let next = arrived.recv_timeout(2 * PATIENCE);
        waiting.push(
            next.map_err(|_| session.end("the other processes did not all connect".to_owned()))?,
        );
    };
    let (pulse, pulsed) = (take(Purpose::Pulse)?, Arc::clone(session));
    _ = pulse.set_read_timeout(Some(PATIENCE));
    session.spawn("pulse", move || {
        answer_all(&pulsed, &pulse, |request| match request {
            Request::Pulse(stopped) => Reply::Pulse(pulsed.compare_stops(stopped)),
            _ => Reply::Done,
        });
    })?;
    let node = Arc::new(session.start(take)?);
    tracing::info!("joined the cluster as process {process} of {}", session.terms.processes);

    let memory = session.terms.memory.unwrap_or_else(|| Limits::default().memory);
    let limits = Limits { rounds: session.terms.rounds, memory, time: None };
    while session.fault.get().is_none() {
        let next = waiting.pop().or_else(|| arrived.recv_timeout(PATIENCE / 50).ok());
        let Some((purpose, stream)) = next else { continue };
        let pool = if let Purpose::Runs(pool) = purpose { pool } else { 0 };
        let (served, node, limits) = (Arc::clone(session), Arc::clone(&node), limits.clone());
        session.spawn("calls", move || {
            answer_all(&served, &stream, |request| {
                perform(&served, &node, (&limits, pool), request)
            });
        })?;
    }
    Ok(session.end(String::new()))
}

/// Answers requests until the session ends, and gives the reason.
fn answer_all(session: &Session, stream: &TcpStream, answer: impl Fn(Request) -> Reply) -> Error {
    loop {
        let reply =
            receive(stream, u64::MAX).map(|request| session.fault.guard(|| answer(request)));
        // After a fault, an answer could be a part taken for the whole.
        let sent = match (reply, session.fault.get()) {
            (Ok(Some(reply)), None) => send(stream, &reply),
            (Err(error), _) => Err(error),
            (_, reason) => return session.end(reason.cloned().unwrap_or_default()),
        };
        if let Err(error) = sent {
            return session.lose(0, &error);
        }
    }
}

/// `pool` is that of the connection's runs.
fn perform(
    session: &Session,
    node: &Node,
    (limits, pool): (&Limits, usize),
    request: Request,
) -> Reply {
    match request {
        Request::Edit(edits) => {
            edits.into_iter().for_each(|edit| node.edit(edit));
            Reply::Done
        }
        Request::Run(run) => {
            let background = run.timing.is_background().then(|| Background::new(None));
            let control = Arc::new(match run.is_limited {
                true => Control::new(limits, None, background),
                false => Control::unlimited(),
            });
            let work =
                || node.run(std::slice::from_ref(&run), std::iter::empty(), (&control, pool));
            Reply::Ran(session.running(pool, &control, work))
        }
        Request::Read(read) => {
            let mut rows = node.read(&read, &|| true).unwrap_or_default();
            let values = pack(&mut rows.words, rows.width, rows.width, &node.router.dictionary);
            Reply::Rows(Packed(rows, values))
        }
        Request::Usage(tables) => Reply::Usage(node.usage(&tables)),
        Request::Counts(plan) => Reply::Counts(node.counts(plan)),
        Request::Pulse(_) => Reply::Done,
    }
}

//! The commit thread: the one place where facts and programs change.
//!
//! It evaluates each waiting transaction as a version of its own and hands it to the persisting
//! thread, so evaluation overlaps the sync. Evaluating first means that a transaction which breaks
//! a constraint or a limit never reaches the disk, and cannot wedge the next start.

mod apply;
mod constraints;
mod draft;
mod install;
mod load;
mod migrate;
mod persist;
mod queue;
mod recover;
mod transaction;
mod warnings;

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use tidelog_dataflow::STACK_BYTES;
use tokio::sync::oneshot;

pub(crate) use draft::Draft;
pub(crate) use install::Install;
use persist::Persister;
pub(crate) use queue::Queue;
pub(crate) use recover::Start;
use transaction::Submission;
pub(crate) use transaction::{Bulk, Chain, Committed, Edit, Pending, QUEUE_BYTES, Transaction};
pub(crate) use warnings::{LoggedWarnings, WriteWarnings};

use crate::api::{ApiError, Installed};
use crate::shared::{Session, Shared, shutting_down};

/// How long the engine stays locked for a run of transactions before readers get a turn.
const TURN: Duration = Duration::from_millis(1);
/// How often an idle daemon asks whether its cluster is whole.
const CLUSTER_POLL: Duration = Duration::from_millis(250);
const PANICKED: &str = "the commit thread panicked";

pub(crate) enum Job {
    Transaction(Box<Submission>),
    Install(Install, oneshot::Sender<Result<Installed, ApiError>>),
    /// Something may have failed, or a subscribed goal may have lost its client.
    Tidy,
}

impl Job {
    fn refuse(self, shared: &Shared, error: ApiError) {
        match self {
            Self::Transaction(submission) => {
                let _ = submission.chain.map(|chain| chain.begin());
                submission.reply.send(shared, Err(error));
            }
            Self::Install(_, reply) => drop(reply.send(Err(error))),
            Self::Tidy => {}
        }
    }
}

struct Committer {
    shared: Arc<Shared>,
    persister: Arc<Persister>,
}

/// Starts both threads. `ready` hears once the views are current, or why they never will be. The
/// threads end after [`Shared::begin_stopping`], and stop the daemon if they end before.
pub(crate) fn spawn(
    shared: &Arc<Shared>,
    start: Start,
    history_bytes: u64,
    ready: mpsc::Sender<Result<(), ApiError>>,
) -> std::io::Result<JoinHandle<Option<Arc<Session>>>> {
    let thread = |name: &str| std::thread::Builder::new().name(name.into()).stack_size(STACK_BYTES);
    let persister = Arc::new(Persister::new(shared.clone(), history_bytes));
    let committer = Committer { shared: shared.clone(), persister: persister.clone() };
    let shared = shared.clone();
    let persisting = thread("persist")
        .spawn(move || stop_after(&shared, "the persisting thread", || persister.run()))?;
    thread("commit").spawn(move || {
        let shared = &committer.shared;
        let last = stop_after(shared, "the commit thread", || committer.run(start, ready));
        committer.persister.close();
        let _ = persisting.join();
        shared.hub.close(shutting_down());
        last.flatten()
    })
}

fn stop_after<T>(shared: &Shared, name: &str, work: impl FnOnce() -> T) -> Option<T> {
    let done = catch_unwind(AssertUnwindSafe(work));
    if done.is_err() {
        shared.fatal.get_or_init(|| format!("{name} panicked"));
    }
    shared.begin_stopping();
    done.ok()
}

impl Committer {
    /// Gives the last session, which a process that is about to exit need not take time to free.
    fn run(&self, start: Start, ready: mpsc::Sender<Result<(), ApiError>>) -> Option<Arc<Session>> {
        let mut jobs = VecDeque::new();
        let started = self.start(start, &mut jobs);
        let mut session = started.map_err(|error| ready.send(Err(error))).ok()?;
        self.shared.serve(session.clone());
        let _ = ready.send(Ok(()));
        let patience = self.shared.engine.cluster.as_ref().map(|_| CLUSTER_POLL);
        while self.shared.jobs.take(&mut jobs, patience) {
            if catch_unwind(AssertUnwindSafe(|| self.step(&session, &mut jobs))).is_err() {
                self.shared.retire(&session, PANICKED);
            }
            self.persister.wake();
            if session.retired().is_some() {
                session = self.rebuild(session, &mut jobs)?;
                self.shared.serve(session.clone());
            }
        }
        Some(session)
    }

    fn step(&self, session: &Session, jobs: &mut VecDeque<Job>) {
        if let Some(fault) = session.engine.fault() {
            return self.shared.retire(session, &fault.to_string());
        }
        self.take_back_lost(session);
        if session.retired().is_some() {
            return;
        }
        match jobs.pop_front() {
            Some(Job::Transaction(first)) => self.commit(session, first, jobs),
            Some(Job::Install(install, reply)) => {
                drop(reply.send(self.install(session, &install, false)))
            }
            Some(Job::Tidy) => {
                let mut editor = session.engine.edit();
                session.goals.lock().retain(|goal| goal.subscribed().is_wanted());
                editor.sweep();
            }
            None => {}
        }
    }

    /// Applies `first`, and for one turn the transactions that follow it.
    fn commit(&self, session: &Session, first: Box<Submission>, jobs: &mut VecDeque<Job>) {
        let mut editor = session.engine.edit();
        let mut writer = editor.write();
        let _guard = self.retire_on_panic(session);
        let (started, mut next) = (Instant::now(), first);
        loop {
            let Submission { mut transaction, chain, reply } = *next;
            let applied =
                chain.as_ref().map_or(Ok(None), |chain| chain.begin()).and_then(|version| {
                    transaction.if_version = transaction.if_version.or(version);
                    self.apply(session, &mut writer, transaction)
                });
            match applied {
                Ok((committed, record)) => {
                    chain.inspect(|chain| chain.advance(committed.version));
                    self.persister.add(record, reply, Ok(committed));
                }
                Err(refusal) => self.persister.add(None, reply, Err(refusal)),
            }
            let goes_on = started.elapsed() < TURN && session.retired().is_none();
            match jobs.pop_front_if(|job| goes_on && matches!(job, Job::Transaction(_))) {
                Some(Job::Transaction(submission)) => next = submission,
                _ => return,
            }
        }
    }

    /// For an error that leaves the engine half-way. Call it before the `Writer` is dropped.
    fn broken(&self, session: &Session, error: tidelog_dataflow::Error) -> ApiError {
        self.shared.retire(session, &error.to_string());
        error.into()
    }

    /// Make it after the `Writer`, so that a panic retires the session before readers get in.
    fn retire_on_panic<'a>(&'a self, session: &'a Session) -> impl Drop + 'a {
        struct Guard<'a>(&'a Shared, &'a Session);
        impl Drop for Guard<'_> {
            fn drop(&mut self) {
                if std::thread::panicking() {
                    self.0.retire(self.1, PANICKED);
                }
            }
        }
        Guard(&self.shared, session)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::{Code, QueryRequest};
    use crate::{Daemon, ProgramText, Settings, query};

    #[test]
    fn a_panic_refuses_its_transaction_and_those_chained_to_it_and_the_daemon_goes_on() {
        let program = ProgramText { text: "seen(X) :- a(X).".into(), ..ProgramText::default() };
        let daemon =
            Daemon::start(Settings { program: Some(program), ..Settings::temporary() }).unwrap();
        let source = daemon.shared.source("test", "test");
        let insert = |number: i64| Edit::Insert("a".into(), vec![number.into()]);
        let submit = |changes| source.submit(Transaction { changes, ..Transaction::default() });
        let [before, panicking, after] =
            [vec![insert(1)], vec![insert(2), Edit::Panic], vec![insert(3)]].map(submit);
        assert_eq!(before.wait().unwrap().version, 1);
        for refused in [panicking, after] {
            assert_eq!(refused.wait().err().unwrap().code, Code::Unavailable);
        }
        source.resume();
        assert_eq!(submit(vec![insert(4)]).wait().unwrap().version, 2);
        let request = QueryRequest { q: "seen".into(), ..QueryRequest::default() };
        let answer =
            daemon.shared.runtime.block_on(query::answer(&daemon.shared, &request)).unwrap();
        assert_eq!((answer.version, answer.table.len()), (2, 2));
    }
}

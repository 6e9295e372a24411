//! The commit thread's loop.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use tidelog_dataflow::Writer;

use super::committer::{Committer, Job, PANICKED};
use super::recover::Start;
use super::transaction::{Submission, Submitted};
use crate::api::ApiError;
use crate::database::state::Session;

/// How long it keeps the engine for a run of transactions, before an install or a goal can get it.
const TURN: Duration = Duration::from_millis(2);
/// How often it looks for what it can free, while there may be any and it has nothing else to do.
const TIDY_POLL: Duration = Duration::from_millis(100);
/// How often it asks, when idle, whether its cluster is whole.
const CLUSTER_POLL: Duration = Duration::from_millis(250);

impl Committer {
    /// Gives the last session.
    pub(super) fn run(
        &self,
        start: Start,
        ready: mpsc::Sender<Result<(), ApiError>>,
    ) -> Option<Arc<Session>> {
        let mut jobs = VecDeque::new();
        let started = self.start(start, &mut jobs);
        let mut session = started.map_err(|error| ready.send(Err(error))).ok()?;
        self.state.serve(session.snapshot(&session.engine.read()));
        let _ = ready.send(Ok(()));
        let (idle_poll, mut is_untidy) = (self.engine.cluster.as_ref().map(|_| CLUSTER_POLL), true);
        while self.take_jobs(&mut jobs, if is_untidy { Some(TIDY_POLL) } else { idle_poll }) {
            let step = AssertUnwindSafe(|| self.step(&session, &mut jobs, &mut is_untidy));
            if catch_unwind(step).is_err() {
                self.state.retire(&session, PANICKED);
            }
            if session.retired().is_some() {
                session = self.rebuild(session, &mut jobs)?;
                self.state.serve(session.snapshot(&session.engine.read()));
            }
        }
        Some(session)
    }

    fn step(&self, session: &Arc<Session>, jobs: &mut VecDeque<Job>, is_untidy: &mut bool) {
        if let Some(fault) = session.engine.fault() {
            return self.state.retire(session, &fault.to_string());
        }
        let mut editor = session.engine.edit();
        let _guard = self.retire_on_panic(session);
        if session.retired().is_some() {
            return;
        }
        match jobs.front() {
            Some(Job::Transaction(_)) => self.commit(session, &mut editor.write(), jobs),
            Some(Job::Tidy) => {
                while jobs.pop_front_if(|job| matches!(job, Job::Tidy)).is_some() {}
                let mut writer = editor.write();
                let now = session.snapshot(&writer);
                self.followers.lock().tidy(&mut writer, &now);
                if !now.reader.includes(&writer) {
                    self.persister.show(session.snapshot(&writer));
                }
            }
            None if *is_untidy => {
                self.followers.lock().release_snapshots();
                *is_untidy = editor.sweep();
                return;
            }
            None => return,
        }
        *is_untidy = true;
    }

    /// Applies the first transactions of `jobs`, for one turn.
    fn commit(&self, session: &Arc<Session>, writer: &mut Writer, jobs: &mut VecDeque<Job>) {
        let (started, live) = (Instant::now(), session.live());
        while let Some(Job::Transaction(submission)) =
            jobs.pop_front_if(|job| matches!(job, Job::Transaction(_)))
        {
            let Submission { transaction, chain, reply } = *submission;
            let mut transaction = match transaction {
                Submitted::Whole(transaction) => transaction,
                Submitted::Open(appender) => appender.take(),
            };
            let applied =
                chain.as_ref().map_or(Ok(None), |chain| chain.begin()).and_then(|version| {
                    transaction.if_version = transaction.if_version.or(version);
                    self.apply((session, &live), writer, transaction)
                });
            let (answer, record) = match applied {
                Ok((committed, record)) => {
                    chain.inspect(|chain| chain.advance(committed.version));
                    (Ok(committed), record)
                }
                Err(refusal) => (Err(refusal), None),
            };
            let snapshot = session.retired().is_none().then(|| session.snapshot(writer));
            self.persister.answer(record, snapshot, (reply, answer));
            if started.elapsed() >= TURN || session.retired().is_some() {
                return;
            }
        }
    }
}

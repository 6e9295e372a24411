//! The commit thread's loop.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use tidelog_dataflow::Writer;

use super::apply::Extras;
use super::committer::{Committer, Job, PANICKED};
use super::persist::Outcome;
use super::recover::Start;
use super::series::Pace;
use super::transaction::{Reply, Submission, Transaction};
use crate::api::ApiError;
use crate::database::state::{Live, Session};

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
        let mut pace = Pace::default();
        while self.take_jobs(&mut jobs, if is_untidy { Some(TIDY_POLL) } else { idle_poll }) {
            let step =
                AssertUnwindSafe(|| self.step(&session, &mut jobs, &mut pace, &mut is_untidy));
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

    fn step(
        &self,
        session: &Arc<Session>,
        jobs: &mut VecDeque<Job>,
        pace: &mut Pace,
        is_untidy: &mut bool,
    ) {
        if let Some(fault) = session.engine.fault() {
            return self.state.retire(session, &fault.to_string());
        }
        let mut editor = session.engine.edit();
        let _guard = self.retire_on_panic(session);
        if session.retired().is_some() {
            return;
        }
        match jobs.front() {
            Some(Job::Transaction(_)) => self.commit(session, &mut editor.write(), jobs, pace),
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
    fn commit(
        &self,
        session: &Arc<Session>,
        writer: &mut Writer,
        jobs: &mut VecDeque<Job>,
        pace: &mut Pace,
    ) {
        let (turn, live) = (Instant::now(), session.live());
        while matches!(jobs.front(), Some(Job::Transaction(_)))
            && turn.elapsed() < TURN
            && session.retired().is_none()
        {
            let (started, place) = (Instant::now(), (session, &*live));
            let outcomes = match self.series(jobs, &live.catalog, pace) {
                None => Vec::from_iter(
                    pop_submission(jobs).map(|first| self.commit_alone(place, writer, first)),
                ),
                Some(series) => {
                    let count = series.len();
                    // If the engine panics or breaks, the next one gets them alone.
                    let usual = std::mem::replace(pace, Pace::alone_for(count));
                    let Ok(evaluated) = self.evaluate(place, writer, series) else { continue };
                    *pace = usual;
                    let submissions = std::iter::from_fn(|| pop_submission(jobs));
                    evaluated
                        .into_iter()
                        .zip(submissions)
                        .map(|(evaluated, Submission { transaction, reply, .. })| {
                            let Transaction { id, wants_stored, source, .. } = transaction.take();
                            (reply, Ok(evaluated.conclude(Extras { id, wants_stored, source })))
                        })
                        .collect()
                }
            };
            pace.note(outcomes.len(), started.elapsed());
            self.persister
                .answer(outcomes, session.retired().is_none().then(|| session.snapshot(writer)));
        }
    }

    fn commit_alone(
        &self,
        place: (&Arc<Session>, &Live),
        writer: &mut Writer,
        submission: Submission,
    ) -> (Reply, Outcome) {
        let Submission { transaction, chain, reply } = submission;
        let mut transaction = transaction.take();
        let outcome = chain.as_ref().map_or(Ok(None), |chain| chain.begin()).and_then(|version| {
            transaction.if_version = transaction.if_version.or(version);
            self.apply(place, writer, transaction)
        });
        if let (Some(chain), Ok((committed, _))) = (chain, &outcome) {
            chain.advance(committed.version);
        }
        (reply, outcome)
    }
}

fn pop_submission(jobs: &mut VecDeque<Job>) -> Option<Submission> {
    match jobs.pop_front_if(|job| matches!(job, Job::Transaction(_)))? {
        Job::Transaction(submission) => Some(*submission),
        Job::Tidy => None,
    }
}

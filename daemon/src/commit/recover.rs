//! Brings the engine into step with the store: at the start, after the engine breaks, and after
//! the store fails.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tidelog_dataflow::{Cancel, Change, Engine, Error};

use super::load::{self, encode};
use super::{Committer, Install, Job};
use crate::api::{ApiError, Code, Op};
use crate::catalog::Catalog;
use crate::query::LiveGoal;
use crate::settings::FactLoader;
use crate::shared::{Session, shutting_down};

/// How long a rebuild waits for requests to let go of the broken engine, and so of its memory.
const RELEASE_WAIT: Duration = Duration::from_secs(5);

/// What to do with the store that was opened.
pub(crate) enum Start {
    /// Fill it, with the shared catalog as its program.
    First(Option<FactLoader>),
    /// Evaluate its program, which is the shared catalog.
    Resume,
    /// Then install another.
    Replace { catalog: Arc<Catalog>, drop: bool },
}

impl Committer {
    pub(super) fn start(
        &self,
        start: Start,
        jobs: &mut VecDeque<Job>,
    ) -> Result<Arc<Session>, ApiError> {
        let (shared, stored) = (&*self.shared, self.shared.catalog());
        let mut engine = || loop {
            match Engine::start(shared.engine.clone()) {
                Err(Error::Unavailable(why)) if shared.engine.cluster.is_some() => {
                    self.pause(&why, Duration::from_millis(250), jobs).ok_or_else(shutting_down)?;
                }
                started => return started.map_err(ApiError::from),
            }
        };
        let (catalog, drop) = match start {
            Start::First(loader) => return load::first(shared, engine()?, stored, loader),
            Start::Resume => {
                return load::from_store(shared, engine()?, stored.clone(), &stored.program);
            }
            Start::Replace { catalog, drop } => (catalog, drop),
        };
        let (session, is_gap) =
            match load::from_store(shared, engine()?, stored.clone(), &stored.program) {
                // A program that the limits no longer allow can still be replaced.
                Err(error) if error.code == Code::LimitExceeded => {
                    let program = load::bases_only(&stored.program);
                    (load::from_store(shared, engine()?, stored, &program)?, true)
                }
                loaded => (loaded?, false),
            };
        let install =
            Install { catalog, drop, dry_run: false, if_version: None, cancel: Cancel::default() };
        self.install(&session, &install, is_gap)?;
        Ok(session)
    }

    /// A session in place of a broken one, however long that takes. `None` if the daemon stops.
    pub(super) fn rebuild(
        &self,
        old: Arc<Session>,
        jobs: &mut VecDeque<Job>,
    ) -> Option<Arc<Session>> {
        let (shared, started) = (&*self.shared, Instant::now());
        tracing::warn!(cause = ?old.retired().unwrap_or_default(), "rebuilding the views from the store");
        shared.metrics.rebuilds.inc();
        if self.persister.flush(None).is_err() {
            // The store lacks them, and so will the new engine.
            self.persister.take_lost();
            self.announce_failure();
        }
        // A request that holds the editor may yet add a goal; none that takes it later will.
        let editor = old.engine.edit();
        let mut goals: Vec<_> = old.goals.lock().drain(..).map(LiveGoal::into_subscribed).collect();
        drop(editor);
        // A subscriber's runaway rule must not refuse the same transaction again.
        let cause = old.retired().unwrap_or_default();
        for goal in goals.extract_if(.., |goal| goal.is_named_in(cause)) {
            goal.end(ApiError::new(Code::LimitExceeded, cause));
        }
        while Arc::strong_count(&old) > 1 && started.elapsed() < RELEASE_WAIT {
            std::thread::sleep(Duration::from_millis(1));
        }
        drop(old);
        let mut wait = Duration::from_millis(100);
        loop {
            if shared.is_stopping() {
                self.pause("", Duration::ZERO, jobs);
                return None;
            }
            let catalog = shared.catalog();
            let loaded =
                Engine::start(shared.engine.clone()).map_err(ApiError::from).and_then(|engine| {
                    let session =
                        load::from_store(shared, engine, catalog.clone(), &catalog.program)?;
                    let mut editor = session.engine.edit();
                    for goal in goals.iter().filter(|goal| goal.is_wanted()) {
                        match goal.prepare(&mut editor, &catalog, &Cancel::default()) {
                            Ok(goal) => session.goals.lock().push(goal),
                            Err(error) if error.code == Code::Unavailable => return Err(error),
                            Err(error) => goal.end(error),
                        }
                    }
                    drop(editor);
                    Ok(session)
                });
            match loaded {
                Ok(session) => {
                    tracing::info!(seconds = started.elapsed().as_secs_f64(), "rebuilt the views");
                    return Some(session);
                }
                Err(error) => {
                    // A missing process may be back at any moment; other causes last.
                    let longest = if error.code == Code::Unavailable { 1 } else { 60 };
                    wait = (2 * wait).min(Duration::from_secs(longest));
                    self.pause(&error.message, wait, jobs)?;
                }
            }
        }
    }

    /// Refuses all work for a while, because of `why`. `None` if the daemon stops.
    fn pause(&self, why: &str, time: Duration, jobs: &mut VecDeque<Job>) -> Option<()> {
        let (shared, until) = (&*self.shared, Instant::now() + time);
        let why = format!("the views are not available: {why}");
        if !shared.is_stopping() && shared.condition().1.as_ref() != Some(&why) {
            tracing::warn!(cause = ?why, "waiting to try again");
        }
        shared.stay_down(why.clone());
        while shared.jobs.take(jobs, Some(until.saturating_duration_since(Instant::now()))) {
            let error =
                shared.current().err().unwrap_or_else(|| ApiError::new(Code::Unavailable, &why));
            jobs.drain(..).for_each(|job| job.refuse(shared, error.clone()));
            if Instant::now() >= until {
                return Some(());
            }
        }
        None
    }

    /// If the store has just failed, undoes the versions that did not reach it.
    pub(super) fn take_back_lost(&self, session: &Session) {
        if self.persister.failure().is_none() || self.shared.progress.borrow().failure.is_some() {
            return;
        }
        let _ = self.persister.flush(None);
        let mut editor = session.engine.edit();
        let mut writer = editor.write();
        let _guard = self.retire_on_panic(session);
        let live = session.live.read();
        let mut changes = Vec::new();
        for entry in self.persister.take_lost().iter().rev().flat_map(|record| &record.stored) {
            let Some(id) = live.catalog.find(&entry.heading.relation) else { continue };
            for (op, rows) in entry.sides() {
                let facts = encode(&session.engine, &live.catalog, id, rows.iter());
                changes.push(if op == Op::Insert {
                    Change::RetractAll(facts)
                } else {
                    Change::InsertAll(facts)
                });
            }
        }
        match writer.apply(&live.views, changes) {
            Ok(_) => writer.set_version(self.shared.durable()),
            Err(error) => drop(self.broken(session, error)),
        }
        self.announce_failure();
    }

    /// Sends the readers that wait for a lost version back to read again.
    fn announce_failure(&self) {
        let failure = self.persister.failure().cloned();
        self.shared.progress.send_modify(|progress| progress.failure = failure);
    }
}

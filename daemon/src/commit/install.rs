//! Replaces the program as one version. The new views are evaluated beside the old, which serve
//! reads until the swap.

use std::sync::Arc;
use std::time::Instant;

use tidelog_dataflow::{Cancel, Editor, Error, Filter, Tally, Upkeep, Views, Writer};
use tokio::sync::oneshot;

use super::apply::check_version;
use super::load::stored_program;
use super::migrate::{self, heir};
use super::persist::Record;
use super::transaction::abandoned;
use super::{Committer, Job, constraints};
use crate::api::{ApiError, Code, Installed, Op};
use crate::catalog::Catalog;
use crate::query::LiveGoal;
use crate::shared::{Live, Session, Shared, shutting_down};
use crate::version::{Audience, Entry, Event, Heading, Version};

pub(crate) struct Install {
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) drop: bool,
    pub(crate) dry_run: bool,
    pub(crate) if_version: Option<u64>,
    pub(crate) cancel: Cancel,
}

impl Shared {
    pub(crate) async fn install(&self, install: Install) -> Result<Installed, ApiError> {
        self.current()?;
        let (sender, receiver) = oneshot::channel();
        self.jobs.push(Job::Install(install, sender)).map_err(|_| shutting_down())?;
        receiver.await.unwrap_or_else(|_| Err(abandoned()))
    }
}

impl Committer {
    /// `is_gap`: the old views were never evaluated, so there is no difference to retain.
    pub(super) fn install(
        &self,
        session: &Session,
        install: &Install,
        is_gap: bool,
    ) -> Result<Installed, ApiError> {
        self.persister.flush(None)?;
        let mut editor = session.engine.edit();
        let mut version = session.engine.read().version();
        check_version(install.if_version, version)?;
        let changed = !session.live.read().catalog.text.is_same(&install.catalog.text);
        if changed {
            let started = Instant::now();
            let replaced = self.replace(session, &mut editor, install, is_gap);
            editor.sweep();
            replaced?;
            if !install.dry_run {
                version += 1;
                self.shared.metrics.installs.inc();
                let (name, seconds) = (&install.catalog.text.name, started.elapsed().as_secs_f64());
                tracing::info!(?name, version, seconds, "installed a program");
            }
        }
        Ok(Installed { version, changed, warnings: install.catalog.warnings.0.clone() })
    }

    fn replace(
        &self,
        session: &Session,
        editor: &mut Editor,
        install: &Install,
        is_gap: bool,
    ) -> Result<(), ApiError> {
        let (old, catalog) = (session.live.read(), &install.catalog);
        let migration = migrate::plan(&session.engine, &old, catalog, install.drop)?;
        let views = editor.prepare(
            &catalog.program,
            migration.fresh,
            Upkeep::Maintained,
            &install.cancel,
        )?;
        let new = Live::new(catalog.clone(), views);
        let mut old_goals = session.goals.lock();
        let renew =
            |goal: &LiveGoal| match goal.subscribed().prepare(editor, catalog, &install.cancel) {
                // These are no fault of the goal's.
                Err(error) if matches!(error.code, Code::Timeout | Code::Unavailable) => Err(error),
                renewed => Ok(renewed.ok()),
            };
        let goals: Vec<Option<LiveGoal>> = old_goals.iter().map(renew).collect::<Result<_, _>>()?;
        let mut entries = departures(session, &old, &new)?;

        let mut writer = editor.write();
        let _guard = self.retire_on_panic(session);
        let broken = |error| self.broken(session, error);
        let goal_views = goals.iter().flatten().map(|goal| &goal.views);
        let views: Vec<&Views> = [&new.views].into_iter().chain(goal_views).collect();
        let tallies = writer.apply_within(&views, migration.changes).map_err(broken)?;
        let checked = constraints::check(catalog, &new.views, &writer);
        if checked.is_err() || install.dry_run {
            writer.undo().map_err(broken)?;
            return checked;
        }
        entries.extend(arrivals(&writer, &old, &new).map_err(broken)?);
        for (old, new) in old_goals.iter().zip(&goals) {
            entries.push(old.succession(&writer, new.as_ref()).map_err(broken)?);
        }
        entries.retain(|entry| {
            entry.heading.event != Event::Changed || entry.rows() > 0 || !entry.warnings.is_empty()
        });
        let number = writer.version() + 1;
        let record = Record {
            version: Some(Arc::new(Version { number, entries })),
            stored: stored(&writer, &old, &new, &tallies).map_err(broken)?,
            program: Some(stored_program(catalog)),
            is_gap,
            ..Record::default()
        };
        // Subscribers hear of the version before the flush returns, and may act on it at once.
        self.shared.set_catalog(catalog.clone());
        if let Err(failure) = self.persister.flush(Some(record)) {
            self.shared.set_catalog(old.catalog.clone());
            writer.undo().map_err(broken)?;
            return Err(failure);
        }
        drop(old);
        writer.set_version(number);
        *session.live.write() = new;
        *old_goals = goals.into_iter().flatten().collect();
        Ok(())
    }
}

/// The rows of the old relations that end, or that bare subscriptions stop following.
fn departures(session: &Session, old: &Live, new: &Live) -> Result<Vec<Entry>, Error> {
    let mut entries = Vec::new();
    for id in old.catalog.named() {
        let mut heading = old.catalog.heading(id, Event::Dropped);
        match new.catalog.counterpart(&old.catalog, id) {
            None => {}
            Some(kept) if old.catalog.is_output(id) && !new.catalog.is_output(kept) => {
                heading.audience = Audience::Bare;
            }
            Some(_) => continue,
        }
        let rows = session.engine.read().rows(&old.views, id, &Filter::default())?;
        entries.push(Entry::one_sided(heading, Op::Retract, rows));
    }
    Ok(entries)
}

/// The changes to the relations that stay; then the rows of those that begin, or that bare
/// subscriptions start following.
fn arrivals(writer: &Writer, old: &Live, new: &Live) -> Result<Vec<Entry>, Error> {
    let (mut changed, mut created) = (Vec::new(), Vec::new());
    for id in new.catalog.named() {
        let mut heading = new.catalog.heading(id, Event::Created);
        if let Some(before) = old.catalog.counterpart(&new.catalog, id) {
            let (was_output, is_output) =
                (old.catalog.is_output(before), new.catalog.is_output(id));
            let audience = Audience::of(was_output && is_output);
            let delta = writer.difference((&old.views, before), (&new.views, id))?;
            changed.push(Entry::new(
                Heading { audience, event: Event::Changed, ..heading.clone() },
                delta,
            ));
            if was_output || !is_output {
                continue;
            }
            heading.audience = Audience::Bare;
        }
        let rows = writer.rows(&new.views, id, &Filter::default())?;
        created.push(Entry::one_sided(heading, Op::Insert, rows));
    }
    changed.append(&mut created);
    Ok(changed)
}

fn stored(writer: &Writer, old: &Live, new: &Live, tallies: &[Tally]) -> Result<Vec<Entry>, Error> {
    let gone = old.catalog.bases().filter(|&id| heir(&old.catalog, id, &new.catalog).is_none());
    let mut entries: Vec<_> =
        gone.map(|id| Entry::empty(old.catalog.heading(id, Event::Dropped))).collect();
    for id in new.catalog.bases() {
        if heir(&new.catalog, id, &old.catalog).is_none() {
            let heading = new.catalog.heading(id, Event::Created);
            entries.push(Entry::one_sided(heading, Op::Insert, writer.stored(&new.views, id)?));
        } else if tallies.iter().any(|tally| tally.relation == id) {
            let heading = new.catalog.heading(id, Event::Changed);
            entries.push(Entry::new(heading, writer.stored_delta(&new.views, id)?));
        }
    }
    Ok(entries)
}

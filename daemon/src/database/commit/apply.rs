//! Evaluates transactions, and gives their answers and the records to persist.

use std::sync::Arc;
use std::time::Instant;

use tidelog_dataflow::{Applied, Change, Error, Writer};
use tidelog_storage::SourceUpdate;

use super::committer::Committer;
use super::constraints;
use super::persist::{Outcome, Record};
use super::transaction::{Committed, Transaction, check_id};
use crate::api::{ApiError, Code, Receipt};
use crate::database::state::{Live, Session};
use crate::database::version::{Delta, Event, Version};

/// What an accepted transaction did. Its record has no version if it changed nothing.
pub(super) struct Evaluated {
    committed: Committed,
    record: Record,
}

/// What a transaction asks for beside its changes.
pub(super) struct Extras {
    pub(super) id: Option<String>,
    pub(super) wants_stored: bool,
    pub(super) source: Vec<SourceUpdate>,
}

impl Evaluated {
    /// Gives the record if there is anything to write.
    pub(super) fn conclude(self, extras: Extras) -> (Committed, Option<Record>) {
        let Self { mut committed, mut record } = self;
        let Receipt { version, inserted, retracted, .. } = committed.receipt;
        record.source = extras.source;
        record.receipt =
            extras.id.map(|id| (id, tidelog_storage::Receipt { version, inserted, retracted }));
        committed.stored = extras.wants_stored.then(|| record.stored.clone());
        let is_news =
            record.version.is_some() || record.receipt.is_some() || !record.source.is_empty();
        (committed, is_news.then_some(record))
    }
}

impl Committer {
    /// Applies a transaction of any kind, alone.
    pub(super) fn apply(
        &self,
        (session, live): (&Arc<Session>, &Live),
        writer: &mut Writer,
        transaction: Transaction,
    ) -> Outcome {
        let Transaction { changes, id, if_version, dry_run, wants_stored, source } = transaction;
        id.as_deref().map(check_id).transpose()?;
        if let Some(first) =
            id.as_deref().filter(|_| !dry_run).and_then(|id| self.persister.receipt(id))
        {
            let tidelog_storage::Receipt { version, inserted, retracted } = first;
            let receipt =
                Receipt { version, inserted, retracted, duplicate: true, ..Receipt::default() };
            return Ok((Committed { receipt, ..Committed::default() }, None));
        }
        if let Some(failure) = self.persister.failure() {
            return Err(failure.clone());
        }
        check_version(if_version, writer.version())?;
        let changes = changes.into_iter().map(|change| change.check(session, &live.catalog));
        let changes: Vec<_> = changes.collect::<Result<_, _>>()?;
        live.indexes
            .add_for_retractions(writer, &live.views, &changes, self.most_indexes)
            .map_err(|error| self.refused(session, error))?;
        if dry_run {
            return Ok((self.preview((session, live), writer, changes)?, None));
        }
        let evaluated = self.evaluate((session, live), writer, vec![changes])?.remove(0);
        Ok(evaluated.conclude(Extras { id, wants_stored, source }))
    }

    /// Applies all of `transactions`, or none, and holds each to the constraints.
    fn try_all(
        &self,
        (session, live): (&Session, &Live),
        writer: &mut Writer,
        transactions: Vec<Vec<Change>>,
    ) -> Result<Vec<Applied>, ApiError> {
        let series = writer
            .apply_all(&live.views, transactions)
            .map_err(|error| self.refused(session, error))?;
        for applied in series.iter().filter(|applied| !applied.stored().is_empty()) {
            if let Err(refusal) = constraints::check(&live.catalog, &live.views, applied.reader()) {
                writer.undo().map_err(|error| self.broken(session, error))?;
                return Err(refusal);
            }
        }
        Ok(series)
    }

    fn preview(
        &self,
        (session, live): (&Session, &Live),
        writer: &mut Writer,
        changes: Vec<Change>,
    ) -> Result<Committed, ApiError> {
        let (started, broken) = (Instant::now(), |error| self.broken(session, error));
        let applied = self.try_all((session, live), writer, vec![changes])?.remove(0);
        let (engine_time, preview) =
            (started.elapsed(), deltas_of(live, &applied).map_err(broken)?);
        if !applied.stored().is_empty() {
            writer.undo().map_err(broken)?;
        }
        let receipt = receipt_of(&applied, writer.version());
        Ok(Committed { receipt, engine_time, preview: Some(preview), stored: None })
    }

    /// Makes a version of each of `transactions` that changes anything, or refuses them all.
    pub(super) fn evaluate(
        &self,
        (session, live): (&Arc<Session>, &Live),
        writer: &mut Writer,
        transactions: Vec<Vec<Change>>,
    ) -> Result<Vec<Evaluated>, ApiError> {
        let started = Instant::now();
        // Only the holder of the engine adds followers.
        let before = (!self.followers.lock().is_idle()).then(|| session.snapshot(writer));
        let series = self.try_all((session, live), writer, transactions)?;
        let mut of_goals = Vec::new();
        if let Some(before) =
            before.filter(|_| series.iter().any(|applied| !applied.stored().is_empty()))
        {
            of_goals = self.followers.lock().update((writer, &series), &before, started.elapsed());
        }
        let (engine_time, mut of_goals) =
            (started.elapsed() / series.len() as u32, of_goals.into_iter());
        let evaluated = series.iter().map(|applied| {
            let record = record_of(
                live,
                applied,
                writer.version() + 1,
                of_goals.next().unwrap_or_default(),
            )?;
            record.version.iter().for_each(|version| writer.set_version(version.number));
            let receipt = receipt_of(applied, writer.version());
            Ok(Evaluated {
                committed: Committed { receipt, engine_time, ..Committed::default() },
                record,
            })
        });
        evaluated.collect::<Result<_, _>>().map_err(|error| self.broken(session, error))
    }
}

fn receipt_of(applied: &Applied, version: u64) -> Receipt {
    let inserted = applied.stored().iter().map(|tally| tally.inserted).sum();
    let retracted = applied.stored().iter().map(|tally| tally.retracted).sum();
    Receipt { version, inserted, retracted, ..Receipt::default() }
}

fn record_of(
    live: &Live,
    applied: &Applied,
    number: u64,
    of_goals: Vec<Delta>,
) -> Result<Record, Error> {
    let mut record = Record::default();
    for tally in applied.stored() {
        let delta = applied.stored_delta(&live.views, tally.relation)?;
        record.stored.push(Delta::new(live.catalog.heading(tally.relation, Event::Changed), delta));
    }
    if !record.stored.is_empty() {
        let mut deltas = deltas_of(live, applied)?;
        deltas.extend(of_goals);
        record.version = Some(Arc::new(Version { number, deltas }));
    }
    Ok(record)
}

fn deltas_of(live: &Live, applied: &Applied) -> Result<Vec<Delta>, Error> {
    let changed =
        applied.deltas(&live.views, |id| live.catalog.program.relations[id].is_named())?;
    let name = |(id, delta)| Delta::new(live.catalog.heading(id, Event::Changed), delta);
    Ok(changed.into_iter().map(name).collect())
}

pub(super) fn check_version(expected: Option<u64>, version: u64) -> Result<(), ApiError> {
    let Some(expected) = expected.filter(|&expected| expected != version) else { return Ok(()) };
    let message = format!("the version is {version}, not {expected}");
    Err(ApiError::new(Code::VersionConflict, message).at_version(version))
}

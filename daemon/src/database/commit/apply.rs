//! Evaluates one transaction, and gives its answer and the record to persist.

use std::sync::Arc;
use std::time::Instant;

use tidelog_dataflow::{Error, Writer};

use super::committer::Committer;
use super::constraints;
use super::persist::Record;
use super::transaction::{Committed, Transaction, check_id};
use crate::api::{ApiError, Code, Receipt};
use crate::database::state::{Live, Session};
use crate::database::version::{Delta, Event, Version};

impl Committer {
    pub(super) fn apply(
        &self,
        (session, live): (&Arc<Session>, &Live),
        writer: &mut Writer,
        transaction: Transaction,
    ) -> Result<(Committed, Option<Record>), ApiError> {
        let Transaction { changes, id, if_version, dry_run, wants_stored, source } = transaction;
        id.as_deref().map(check_id).transpose()?;
        let id = id.filter(|_| !dry_run);
        if let Some(first) = id.as_deref().and_then(|id| self.persister.receipt(id)) {
            let tidelog_storage::Receipt { version, inserted, retracted } = first;
            let receipt =
                Receipt { version, inserted, retracted, duplicate: true, ..Receipt::default() };
            return Ok((Committed { receipt, ..Committed::default() }, None));
        }
        if let Some(failure) = self.persister.failure() {
            return Err(failure.clone());
        }
        let mut version = writer.version();
        check_version(if_version, version)?;
        let changes = changes.into_iter().map(|change| change.check(session, &live.catalog));
        let changes: Vec<_> = changes.collect::<Result<_, _>>()?;

        let (broken, refused) =
            (|error| self.broken(session, error), |error| self.refused(session, error));
        let started = Instant::now();
        live.indexes
            .add_for_retractions(writer, &live.views, &changes, self.most_indexes)
            .map_err(refused)?;
        // Only the holder of the engine adds followers.
        let before = (!self.followers.lock().is_idle()).then(|| session.snapshot(writer));
        let tallies = writer.apply(&live.views, changes).map_err(refused)?;
        let mut engine_time = started.elapsed();
        let inserted = tallies.iter().map(|tally| tally.inserted).sum();
        let retracted = tallies.iter().map(|tally| tally.retracted).sum();
        let mut record = Record { source, ..Record::default() };
        let mut preview = dry_run.then(Vec::new);
        if !tallies.is_empty() {
            if let Err(refusal) = constraints::check(&live.catalog, &live.views, writer) {
                writer.undo().map_err(broken)?;
                return Err(refusal);
            }
            let mut deltas = changes_of(live, writer).map_err(broken)?;
            if dry_run {
                writer.undo().map_err(broken)?;
                preview = Some(deltas);
            } else {
                if let Some(before) = &before {
                    let started = Instant::now();
                    deltas.extend(self.followers.lock().update(writer, before, engine_time));
                    engine_time += started.elapsed();
                }
                for tally in &tallies {
                    let delta = writer.stored_delta(&live.views, tally.relation).map_err(broken)?;
                    let heading = live.catalog.heading(tally.relation, Event::Changed);
                    record.stored.push(Delta::new(heading, delta));
                }
                version += 1;
                writer.set_version(version);
                record.version = Some(Arc::new(Version { number: version, deltas }));
            }
        }
        record.receipt =
            id.map(|id| (id, tidelog_storage::Receipt { version, inserted, retracted }));
        let is_news =
            record.version.is_some() || record.receipt.is_some() || !record.source.is_empty();
        let receipt = Receipt { version, inserted, retracted, ..Receipt::default() };
        let stored = (wants_stored && !dry_run).then(|| record.stored.clone());
        let committed = Committed { receipt, engine_time, preview, stored };
        Ok((committed, (is_news && !dry_run).then_some(record)))
    }
}

fn changes_of(live: &Live, writer: &Writer) -> Result<Vec<Delta>, Error> {
    let mut changed: Vec<_> =
        writer.changed(&live.views).iter().map(|tally| tally.relation).collect();
    changed.retain(|&id| live.catalog.program.relations[id].is_named());
    changed.sort_unstable();
    let delta = |id| {
        Ok(Delta::new(live.catalog.heading(id, Event::Changed), writer.delta(&live.views, id)?))
    };
    changed.into_iter().map(delta).collect()
}

pub(super) fn check_version(expected: Option<u64>, version: u64) -> Result<(), ApiError> {
    let Some(expected) = expected.filter(|&expected| expected != version) else { return Ok(()) };
    let message = format!("the version is {version}, not {expected}");
    Err(ApiError::new(Code::VersionConflict, message).at_version(version))
}

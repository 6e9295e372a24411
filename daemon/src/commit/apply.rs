//! Evaluates one transaction, and gives its answer and the record to persist.

use std::sync::Arc;
use std::time::Instant;

use tidelog_dataflow::{Error, Writer};

use super::persist::Record;
use super::transaction::{Committed, check_id};
use super::{Committer, Transaction, constraints};
use crate::api::{ApiError, Code, Receipt};
use crate::shared::{Live, Session};
use crate::version::{Entry, Event, Version};

impl Committer {
    pub(super) fn apply(
        &self,
        session: &Session,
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
        let live = session.live.read();
        let changes = changes.into_iter().map(|edit| edit.check(session, &live.catalog));
        let changes: Vec<_> = changes.collect::<Result<_, _>>()?;

        let broken = |error| self.broken(session, error);
        let started = Instant::now();
        live.index_retractions(writer, &changes, self.shared.limits.indexes).map_err(broken)?;
        let tallies = writer.apply(&live.views, changes).map_err(broken)?;
        let engine_time = started.elapsed();
        let inserted = tallies.iter().map(|tally| tally.inserted).sum();
        let retracted = tallies.iter().map(|tally| tally.retracted).sum();
        let mut record = Record { source, ..Record::default() };
        let mut preview = dry_run.then(Vec::new);
        if !tallies.is_empty() {
            if let Err(refusal) = constraints::check(&live.catalog, &live.views, writer) {
                writer.undo().map_err(broken)?;
                return Err(refusal);
            }
            let mut entries = changes_of(&live, writer).map_err(broken)?;
            if dry_run {
                writer.undo().map_err(broken)?;
                preview = Some(entries);
            } else {
                for goal in session.goals.lock().iter() {
                    entries.extend(goal.change(writer).map_err(broken)?);
                }
                for tally in &tallies {
                    let delta = writer.stored_delta(&live.views, tally.relation).map_err(broken)?;
                    let heading = live.catalog.heading(tally.relation, Event::Changed);
                    record.stored.push(Entry::new(heading, delta));
                }
                version += 1;
                writer.set_version(version);
                record.version = Some(Arc::new(Version { number: version, entries }));
            }
        }
        record.receipt =
            id.map(|id| (id, tidelog_storage::Receipt { version, inserted, retracted }));
        let is_news =
            record.version.is_some() || record.receipt.is_some() || record.source.is_some();
        let receipt = Receipt { version, inserted, retracted, ..Receipt::default() };
        let stored = (wants_stored && !dry_run).then(|| record.stored.clone());
        let committed = Committed { receipt, engine_time, preview, stored };
        Ok((committed, (is_news && !dry_run).then_some(record)))
    }
}

fn changes_of(live: &Live, writer: &Writer) -> Result<Vec<Entry>, Error> {
    let mut changed: Vec<_> = writer.changed(&live.views).iter().map(|it| it.relation).collect();
    changed.retain(|&id| live.program.relations[id].is_named());
    changed.sort_unstable();
    let entry = |id| {
        Ok(Entry::new(live.catalog.heading(id, Event::Changed), writer.delta(&live.views, id)?))
    };
    changed.into_iter().map(entry).collect()
}

pub(super) fn check_version(expected: Option<u64>, version: u64) -> Result<(), ApiError> {
    let Some(expected) = expected.filter(|&expected| expected != version) else { return Ok(()) };
    let message = format!("the version is {version}, not {expected}");
    Err(ApiError::new(Code::VersionConflict, message).at_version(version))
}

//! Notices a write that is applied as it was asked for, and probably not as it was meant.

use std::fmt::Display;
use std::time::{Duration, Instant};

use tidelog_lang::may_have_warnings;

use super::Edit;
use crate::shared::Shared;
use crate::warnings::{self, MOST};

/// A followed log gets [`MOST`] warnings in this time.
const LOG_PERIOD: Duration = Duration::from_secs(60);

/// The warnings about one transaction of a client.
#[derive(Default)]
pub(crate) struct WriteWarnings(Vec<String>);

impl WriteWarnings {
    /// Checks a fact or pattern in Datalog's spelling, at `place` in the request.
    pub(crate) fn check_fact(&mut self, shared: &Shared, text: &str, place: Option<impl Display>) {
        if self.0.len() > MOST || !may_have_warnings(text) {
            return;
        }
        let place = place.map(|place| format!("{place}: ")).unwrap_or_default();
        let found = warnings::of_fact(&shared.catalog().program, text);
        self.0.extend(found.iter().map(|warning| format!("{place}{warning}")));
    }

    /// The warnings so far, after one for each source's relation that `edits` write to. What
    /// follows is another transaction.
    pub(crate) fn take(&mut self, shared: &Shared, edits: &[Edit]) -> Vec<String> {
        let runs = edits.chunk_by(|edit, next| edit.relation() == next.relation());
        let overwritten = runs.filter_map(|run| {
            let relation = run[0].relation();
            let source = shared.feeders.owner(relation)?;
            Some(format!(
                "`{relation}` belongs to the source `{source}`, whose next copy will undo this write"
            ))
        });
        warnings::bounded(overwritten.chain(self.0.drain(..)))
    }
}

/// Writes the warnings about a followed log, which has no client, to the daemon's log.
pub(crate) struct LoggedWarnings {
    since: Instant,
    count: usize,
}

impl LoggedWarnings {
    pub(crate) fn new() -> Self {
        Self { since: Instant::now(), count: 0 }
    }

    pub(crate) fn check_fact(&mut self, shared: &Shared, text: &str, place: impl Display) {
        if self.since.elapsed() > LOG_PERIOD {
            *self = Self::new();
        }
        if self.count > MOST {
            return;
        }
        for warning in warnings::of_fact(&shared.catalog().program, text) {
            self.count += 1;
            if self.count > MOST {
                return tracing::warn!("{place}: more warnings are left out, for up to a minute");
            }
            tracing::warn!("{place}: {warning}");
        }
    }
}

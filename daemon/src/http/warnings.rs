//! Notices a write that is applied as it was asked for, and probably not as it was meant.

use std::fmt::Display;
use std::sync::Arc;

use tidelog_lang::{may_have_warnings, parse_pattern};

use crate::sources::Sources;
use tidelog_database::warnings::{self, MOST};
use tidelog_database::{Change, Scope, State, Writes};

/// The warnings about one transaction of a client.
pub(super) struct WriteWarnings {
    state: Arc<State>,
    /// `None` for a caller that is not told of them.
    sources: Option<Arc<Sources>>,
    found: Vec<String>,
    scope: Scope,
}

impl WriteWarnings {
    pub(super) fn new(writes: &Writes, sources: Arc<Sources>, scope: &Scope) -> Self {
        let sources = scope.reads_all().then_some(sources);
        Self { state: writes.state().clone(), sources, found: Vec::new(), scope: scope.clone() }
    }

    /// Checks a fact or pattern in Datalog's spelling, at `place` in the request.
    pub(super) fn check_fact(&mut self, text: &str, place: Option<impl Display>) {
        // What is doubtful depends on the relation's columns.
        let is_allowed = || {
            parse_pattern(text)
                .is_ok_and(|pattern| self.scope.check_write(&pattern.relation).is_ok())
        };
        if self.found.len() > MOST || !may_have_warnings(text) || !is_allowed() {
            return;
        }
        let place = place.map(|place| format!("{place}: ")).unwrap_or_default();
        let found = warnings::of_fact(&self.state.catalog().program, text);
        self.found.extend(found.iter().map(|warning| format!("{place}{warning}")));
    }

    /// The warnings so far, after one for each source's relation that `changes` write to. What
    /// follows is another transaction.
    pub(super) fn take(&mut self, changes: &[Change]) -> Vec<String> {
        let runs = changes.chunk_by(|change, next| change.relation() == next.relation());
        let overwritten = runs.filter_map(|run| {
            let relation = run[0].relation();
            let source = self.sources.as_ref()?.owner(relation)?;
            Some(format!(
                "`{relation}` belongs to the source `{source}`, whose next copy will undo this write"
            ))
        });
        warnings::bounded(overwritten.chain(self.found.drain(..)))
    }
}

//! What requests do to sources: push Debezium events to one, or forget one.

use std::sync::Arc;

use tidelog_formats::Position;

use super::config::{Kind, Source};
use super::debezium::Events;
use super::feed::{self, Failure, Feed};
use super::follow::{Format, Origin};
use crate::api::{ApiError, Code, Pushed};
use crate::catalog::Catalog;
use crate::shared::{Shared, shutting_down};
use crate::source::SourceHandle;

/// The source that takes events when the config file has none for them.
const UNCONFIGURED: &str = "debezium";

/// A source that requests feed, as the last of them left it.
pub(super) struct Inbox {
    handle: SourceHandle,
    /// `None` after a failure, when the mirrors may be ahead of the store.
    ready: Option<(Arc<Catalog>, Events)>,
}

impl Inbox {
    pub(super) fn new(handle: SourceHandle) -> Self {
        Self { handle, ready: None }
    }
}

/// Applies lines of Debezium events, the first of which is line `skipped_lines + 1`. It blocks.
pub(crate) fn push(
    shared: &Arc<Shared>,
    name: Option<&str>,
    skipped_lines: u64,
    lines: &[u8],
) -> Result<Pushed, ApiError> {
    let (name, source) = find(shared, name)?;
    let Kind::Debezium { options, .. } = &source.kind else { unreachable!("it is pushed") };
    let mut inboxes = shared.feeders.inboxes.lock();
    if shared.is_stopping() {
        return Err(shutting_down());
    }
    let new = || Inbox::new(shared.source(&name, source.kind.name()));
    let Inbox { handle, ready } = inboxes.entry(name.clone()).or_insert_with(new);
    let mut feed = Feed::new(handle, source.skips);
    let skipped = feed.skipped();
    let mut apply = || -> feed::Result<_> {
        let mut events = match ready.take() {
            Some((catalog, events)) if Arc::ptr_eq(&catalog, &feed.catalog) => events,
            _ => Events::new(&mut feed, options)?,
        };
        let origin = Origin::default();
        if skipped_lines == 0 {
            events.begin_input();
        }
        events.seek(Position { offset: 0, line: skipped_lines }, &[])?;
        events.read(Some(lines), &mut feed, &origin)?;
        events.read(None, &mut feed, &origin)?;
        events.pause(&mut feed).map(|()| events)
    };
    let outcome = apply();
    let mut events = feed.drain().and(outcome).map_err(|failure| {
        let error = refusal(failure);
        feed.report("waiting", Some(error.to_string()));
        error
    })?;
    feed.report("waiting", None);
    let (count, held) = (std::mem::take(&mut events.count), events.held());
    *ready = Some((feed.catalog.clone(), events));
    Ok(Pushed { version: shared.durable(), events: count, skipped: feed.skipped() - skipped, held })
}

fn find(shared: &Shared, name: Option<&str>) -> Result<(String, Source), ApiError> {
    let config = shared.feeders.config.get().ok_or_else(starting)?;
    let mut pushed = config.sources.iter().filter(|(_, source)| source.kind.is_pushed());
    let unconfigured =
        name.is_none_or(|it| it == UNCONFIGURED) && !config.sources.contains_key(UNCONFIGURED);
    match (pushed.find(|(own, _)| name.is_none_or(|name| name == *own)), name) {
        (Some(_), None) if pushed.next().is_some() => Err(ApiError::new(
            Code::BadRequest,
            "several sources take Debezium events; name one with --source",
        )),
        (Some((name, source)), _) => Ok((name.clone(), source.clone())),
        (None, _) if unconfigured => {
            let kind = Kind::Debezium { path: None, options: Default::default() };
            Ok((UNCONFIGURED.into(), Source { kind, skips: false }))
        }
        (None, _) => {
            let message = "no such source takes events; the config file needs one of kind `debezium` with no `path`";
            Err(ApiError::new(Code::NotFound, message))
        }
    }
}

/// Drops the position and the state of a source that has no thread. Its facts stay. It blocks.
pub(crate) fn forget(shared: &Arc<Shared>, name: &str) -> Result<(), ApiError> {
    let configured = shared.feeders.config.get().ok_or_else(starting)?.sources.get(name);
    if configured.is_some_and(|source| !source.kind.is_pushed()) {
        return Err(ApiError::new(
            Code::BadRequest,
            "the source is running; restart the daemon without it first",
        ));
    }
    let mut inboxes = shared.feeders.inboxes.lock();
    if !shared.store.positions().contains_key(name) {
        return Err(ApiError::new(Code::NotFound, "the store knows no source by this name"));
    }
    inboxes.remove(name);
    let mut feed = Feed::new(&shared.source(name, "debezium"), false);
    let outcome = feed.forget().map_err(refusal);
    match configured {
        Some(_) => Feed::new(&feed.handle, false).report("waiting", None),
        None => drop(shared.sources.lock().remove(name)),
    }
    outcome
}

fn starting() -> ApiError {
    ApiError::new(Code::Unavailable, "the daemon is starting")
}

fn refusal(failure: Failure) -> ApiError {
    match failure {
        Failure::Restart => shutting_down(),
        Failure::Retry(cause) => ApiError::new(Code::Unavailable, cause),
        Failure::Stop(cause) => ApiError::new(Code::InvalidRow, cause),
    }
}

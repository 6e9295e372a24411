//! Opens subscriptions.
//!
//! A subscriber joins the hub first, and only then reads its snapshot or the history. What it is
//! sent twice it skips by version, so there is no moment in which a version can be missed.

mod hub;
mod outlet;
mod resume;
mod stream;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tidelog_dataflow::{Filter, Reader, Rows};
use tidelog_lang::{Pattern, parse_pattern};
use tokio::sync::mpsc;

pub(crate) use hub::{Hub, Mailbox};
use hub::{Interest, Membership};
pub(crate) use outlet::Framing;
use outlet::Outlet;
use stream::Stream;

use crate::api::{ApiError, Code, SubscribeRequest};
use crate::catalog::Catalog;
use crate::history::future_version;
use crate::query::{self, Ask, Goal, SubscribedGoal, Table};
use crate::read::CancelOnDrop;
use crate::selector::Selector;
use crate::settings::Limits;
use crate::shared::{Live, Shared, blocking};
use crate::warnings::of_fact;

const HEARTBEAT: Duration = Duration::from_secs(10);
const LEAST_HEARTBEAT: Duration = Duration::from_millis(50);

/// One `q` of a subscription, or one output of a bare one.
#[derive(Clone)]
struct Topic {
    selector: Selector,
    /// The relation that its changes name.
    label: Arc<str>,
    goal: Option<SubscribedGoal>,
}

/// The topics at the version at which a subscriber joins.
struct Snapshot {
    /// If they are wanted: for each topic in order, rows that include its own.
    rows: Vec<(Topic, Rows)>,
    /// Those of the goals.
    warnings: Vec<String>,
}

/// The topics at a version that a resumed goal passes through.
struct Tables {
    /// For each topic in order.
    sorted: Vec<Table>,
    warnings: Vec<String>,
}

/// The stream's chunks. It ends when the receiver is dropped.
pub(crate) async fn open(
    shared: &Arc<Shared>,
    request: SubscribeRequest,
    framing: Framing,
) -> Result<mpsc::Receiver<Bytes>, ApiError> {
    let heartbeat =
        request.heartbeat.map_or(Ok(HEARTBEAT), |it| query::seconds("heartbeat", it))?;
    let (since, until) = (request.since, request.until.unwrap_or(u64::MAX));
    let wants_snapshot = since.is_none() && request.snapshot != Some(false);
    shared.session().await?;
    let catalog = shared.catalog();
    let (mut topics, warnings) = blocking(move || topics(&catalog, &request)).await??;
    let interest = match &topics[..] {
        [] => Interest::Outputs,
        topics => Interest::Selected(topics.iter().map(|it| it.selector.clone()).collect()),
    };
    let membership = shared.hub.join(interest, shared.limits.subscriptions)?;
    for goal in topics.iter_mut().filter_map(|topic| topic.goal.as_mut()) {
        goal.mailbox = Arc::downgrade(&membership.mailbox);
    }
    let (mut outlet, chunks) = Outlet::new(framing, 0);
    outlet.warn(warnings);
    let heartbeat = heartbeat.max(LEAST_HEARTBEAT);
    let mut stream = Stream::new(shared.clone(), membership, topics, outlet, until, heartbeat);
    let wants_rows = wants_snapshot || since.is_some() && stream.has_goals();
    let (version, snapshot) = snapshot(shared, stream.topics.clone(), wants_rows).await?;
    stream.outlet.version = since.unwrap_or(version);
    let start = match since {
        Some(since) if since > version => return Err(future_version(since, version)),
        Some(since) if stream.has_goals() => {
            stream::Start::Compare { before: stream.tables_at(since).await?, version, snapshot }
        }
        Some(since) => stream::Start::Replay { history: shared.store.history(since)?, version },
        None if wants_snapshot => stream::Start::Snapshot(snapshot),
        None => stream::Start::Now { warnings: snapshot.warnings },
    };
    tokio::spawn(stream.run(start));
    Ok(chunks)
}

/// The topics, and the warnings about those that are patterns.
fn topics(
    catalog: &Catalog,
    request: &SubscribeRequest,
) -> Result<(Vec<Topic>, Vec<String>), ApiError> {
    let too_many = |most, what| {
        Err(ApiError::new(Code::TooLarge, format!("a subscription has at most {most} {what}")))
    };
    if request.q.len() > Limits::PATTERNS {
        return too_many(Limits::PATTERNS, "patterns");
    }
    let rules = query::own_rules(request.rules.as_deref());
    if rules.is_some() && request.q.is_empty() {
        return Err(ApiError::new(
            Code::BadRequest,
            "`rules` needs a `q` that says what to follow",
        ));
    }
    let (mut topics, mut goals, mut bodies) = (Vec::new(), 0, 0);
    let mut warnings = Vec::new();
    for text in &request.q {
        warnings.extend(of_fact(&catalog.program, text));
        let (label, ask) = match parse_pattern(text) {
            Ok(pattern) if rules.is_none() || catalog.find(&pattern.relation).is_some() => {
                let (_, selector) = Selector::new(catalog, &pattern)
                    .map_err(|error| error.with_warnings(of_fact(&catalog.program, text)))?;
                topics.push(Topic { label: selector.relation.clone(), selector, goal: None });
                continue;
            }
            Ok(pattern) => (pattern.relation.clone(), Ask::Rows(pattern)),
            Err(_) => {
                bodies += 1;
                let label = if bodies == 1 { "goal".into() } else { format!("goal{bodies}") };
                (label, Ask::Body(text.clone()))
            }
        };
        goals += 1;
        if goals > Limits::GOALS {
            return too_many(Limits::GOALS, "ad-hoc goals");
        }
        let goal = SubscribedGoal::new(Goal { ask, rules: rules.clone() }, catalog)?;
        let selector = Selector::whole(goal.key.clone(), goal.arity);
        topics.push(Topic { selector, label: label.into(), goal: Some(goal) });
    }
    Ok((topics, warnings))
}

/// A version at which the topics are valid and their goals maintained, and if wanted their rows.
async fn snapshot(
    shared: &Shared,
    topics: Vec<Topic>,
    wants_rows: bool,
) -> Result<(u64, Snapshot), ApiError> {
    let (most, wanted) = (shared.limits.indexes, topics.clone());
    if wants_rows && topics.iter().any(|topic| !topic.selector.filter.bound.is_empty()) {
        let unindexed = shared.read(move |live, reader| {
            let selectors = wanted.iter().map(|topic| &topic.selector);
            let wants_index = |it: &&Selector| {
                relation_of(live, it).is_ok_and(|id| live.wants_index(reader, id, &it.filter, most))
            };
            Ok(selectors.filter(wants_index).cloned().collect::<Vec<_>>())
        });
        for selector in unindexed.await?.1 {
            shared.index(selector).await?;
        }
    }
    if topics.iter().all(|topic| topic.goal.is_none()) {
        return shared
            .read(move |live, reader| installed_rows(live, reader, &topics, wants_rows))
            .await;
    }
    let guard = CancelOnDrop::default();
    let cancel = guard.0.clone();
    let prepared = shared.edit(move |session, live, editor| {
        let mut snapshot = installed_rows(live, &session.engine.read(), &topics, wants_rows)?;
        for (position, topic) in topics.iter().enumerate() {
            let Some(goal) = &topic.goal else { continue };
            let goal = goal.prepare(editor, &live.catalog, &cancel)?;
            if wants_rows {
                let rows =
                    session.engine.read().rows(&goal.views, goal.answer, &Filter::default())?;
                snapshot.rows.insert(position, (topic.clone(), rows));
            }
            snapshot.warnings.extend(goal.warnings(&session.engine.read())?);
            let mut goals = session.goals.lock();
            // This may be a second attempt, or the client may have left.
            goals.retain(|other| other.subscribed().key != goal.subscribed().key);
            goals.extend(goal.subscribed().is_wanted().then_some(goal));
        }
        Ok(snapshot)
    });
    let limit = shared.limits.query_timeout;
    tokio::time::timeout(limit, prepared).await.unwrap_or_else(|_| Err(query::timed_out(limit)))
}

fn installed_rows(
    live: &Live,
    reader: &Reader,
    topics: &[Topic],
    wants_rows: bool,
) -> Result<Snapshot, ApiError> {
    let catalog = &live.catalog;
    let outputs =
        catalog.named().filter(|&id| topics.is_empty() && catalog.is_output(id)).map(|id| {
            let label = catalog.names[id].clone();
            Topic { selector: Selector::whole(label.clone(), catalog.arity(id)), label, goal: None }
        });
    let mut snapshot = Vec::new();
    for topic in topics.iter().filter(|topic| topic.goal.is_none()).cloned().chain(outputs) {
        let id = relation_of(live, &topic.selector)?;
        if wants_rows {
            let rows = reader.rows(&live.views, id, &topic.selector.filter)?;
            snapshot.push((topic, rows));
        }
    }
    Ok(Snapshot { rows: snapshot, warnings: Vec::new() })
}

/// An install may have come since the selector was checked.
fn relation_of(live: &Live, selector: &Selector) -> Result<usize, ApiError> {
    let id = live.catalog.relation(&selector.relation)?;
    let changed =
        || ApiError::new(Code::ProgramChanged, "the program was replaced; subscribe again");
    (live.catalog.arity(id) == selector.arity).then_some(id).ok_or_else(changed)
}

fn bare_name(relation: &str) -> Pattern {
    Pattern { relation: relation.into(), terms: Vec::new(), variables: Vec::new() }
}

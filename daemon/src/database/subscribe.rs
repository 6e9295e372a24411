//! Opens subscriptions.

mod join;
mod outlet;
mod resume;
mod stream;
mod topic;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc;

use join::Joiner;
pub(crate) use outlet::Framing;
use outlet::Outlet;
use stream::{Start, Stream};

use super::commit::Writes;
use super::history::future_version;
use super::hub::Hub;
use super::limits::Limits;
use super::read::Reads;
use super::scope::Scope;
use super::task::{blocking, seconds};
use crate::api::{ApiError, SubscribeRequest};

const HEARTBEAT: Duration = Duration::from_secs(10);
const LEAST_HEARTBEAT: Duration = Duration::from_millis(50);

pub(crate) struct Subscriptions {
    joiner: Arc<Joiner>,
    most: usize,
}

impl Subscriptions {
    pub(super) fn new(
        reads: &Arc<Reads>,
        writes: &Arc<Writes>,
        hub: Arc<Hub>,
        limits: &Limits,
    ) -> Self {
        let joiner = Arc::new(Joiner::new(reads.clone(), writes.clone(), hub));
        Self { joiner, most: limits.subscriptions }
    }

    /// How many are open.
    pub(crate) fn count(&self) -> usize {
        self.joiner.hub.subscribers()
    }

    /// The stream's chunks. It ends when the receiver is dropped.
    pub(crate) async fn open(
        &self,
        request: SubscribeRequest,
        scope: &Scope,
        framing: Framing,
    ) -> Result<mpsc::Receiver<Bytes>, ApiError> {
        let heartbeat =
            request.heartbeat.map_or(Ok(HEARTBEAT), |given| seconds("heartbeat", given))?;
        let (since, until) = (request.since, request.until.unwrap_or(u64::MAX));
        let wants_snapshot = since.is_none() && request.snapshot != Some(false);
        let reads = &self.joiner.reads;
        let catalog = reads.state.snapshot().await?.live.catalog.clone();
        let own = scope.clone();
        let (topics, warnings) =
            blocking(move || topic::topics(&catalog, &request, &own)).await??;
        let has_goals = topics.iter().any(|topic| topic.goal.is_some());
        let wants_rows = wants_snapshot || since.is_some() && has_goals;
        let (seat, contents) = self.joiner.join(topics, wants_rows, self.most).await?;
        let version = contents.version;
        let start = match since {
            Some(since) if since > version => return Err(future_version(since, version)),
            Some(since) if has_goals => Start::Compare {
                before: resume::tables_at(reads, &seat.topics, since, None).await?,
                contents,
            },
            Some(since) => Start::Replay { history: reads.store.history(since)?, version },
            None if wants_snapshot => Start::Snapshot(contents),
            None => Start::Now { warnings: contents.warnings },
        };
        let (mut outlet, chunks) = Outlet::new(framing, since.unwrap_or(version));
        outlet.warn(warnings);
        let stream =
            Stream::new(self.joiner.clone(), seat, outlet, until, heartbeat.max(LEAST_HEARTBEAT));
        tokio::spawn(stream.run(start, scope.clone()));
        Ok(chunks)
    }
}

//! One subscriber's task: how its stream starts, and then each version as it is published.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tidelog_lang::{Row, Value};
use tidelog_storage::History;
use tokio::time::Instant;

use super::hub::{Delivery, Pick};
use super::outlet::{End, Outlet};
use super::{Membership, Snapshot, Tables, Topic};
use crate::api::{ApiError, Code, Op};
use crate::commit::Job;
use crate::query::Table;
use crate::shared::Shared;
use crate::version::{Event, Heading};

/// What comes before the live versions.
pub(super) enum Start {
    Now {
        warnings: Vec<String>,
    },
    Snapshot(Snapshot),
    /// The retained versions, up to `version`.
    Replay {
        history: History,
        version: u64,
    },
    /// Goals have no history: their answers `before` are compared with later ones.
    Compare {
        before: Tables,
        version: u64,
        snapshot: Snapshot,
    },
}

pub(super) struct Stream {
    pub(super) shared: Arc<Shared>,
    /// Empty for a bare subscription.
    pub(super) topics: Vec<Topic>,
    /// Positions in `topics`, by the relation that entries name.
    positions: HashMap<Arc<str>, Vec<usize>>,
    pub(super) outlet: Outlet,
    pub(super) until: u64,
    heartbeat: Duration,
    /// The last version that a line has told of.
    told: Option<u64>,
    membership: Membership,
    /// After `membership`, so that the commit thread finds the goals unwanted.
    tidy: Option<TidyOnDrop>,
}

struct TidyOnDrop(Arc<Shared>);

impl Drop for TidyOnDrop {
    fn drop(&mut self) {
        let _ = self.0.jobs.push(Job::Tidy);
    }
}

impl Stream {
    pub(super) fn new(
        shared: Arc<Shared>,
        membership: Membership,
        topics: Vec<Topic>,
        outlet: Outlet,
        until: u64,
        heartbeat: Duration,
    ) -> Self {
        let mut positions = HashMap::<_, Vec<_>>::new();
        for (position, topic) in topics.iter().enumerate() {
            positions.entry(topic.selector.relation.clone()).or_default().push(position);
        }
        let tidy = topics.iter().any(|it| it.goal.is_some()).then(|| TidyOnDrop(shared.clone()));
        Self { shared, topics, positions, outlet, until, heartbeat, told: None, membership, tidy }
    }

    pub(super) fn has_goals(&self) -> bool {
        self.tidy.is_some()
    }

    pub(super) async fn run(mut self, start: Start) {
        let client_left = self.outlet.client_left();
        let streamed = async {
            match start {
                Start::Now { warnings } => {
                    self.outlet.warn(warnings);
                    self.tell();
                }
                Start::Snapshot(snapshot) => self.snapshot(snapshot).await?,
                Start::Replay { history, version } => self.replay(history, version).await?,
                Start::Compare { before, version, snapshot } => {
                    self.compare(before, version, snapshot).await?
                }
            }
            if self.outlet.has_warnings() {
                self.tell();
            }
            self.follow().await
        };
        let ended = tokio::select! {
            biased;
            ended = streamed => ended,
            () = client_left => return,
        };
        match ended {
            Ok(()) if self.told == Some(self.outlet.version) => {}
            Ok(()) => self.tell(),
            Err(End::Error(error)) => self.outlet.error(&error),
            Err(End::ClientLeft) => return,
        }
        let _ = self.outlet.flush().await;
    }

    fn tell(&mut self) {
        self.outlet.heartbeat();
        self.told = Some(self.outlet.version);
    }

    pub(super) fn commit(&mut self, version: u64) {
        if self.outlet.commit(version) {
            self.told = Some(version);
        }
    }

    async fn snapshot(&mut self, snapshot: Snapshot) -> Result<(), End> {
        self.outlet.begin_snapshot();
        self.outlet.warn(snapshot.warnings);
        let mut earlier: Vec<Topic> = Vec::new();
        for (topic, rows) in snapshot.rows {
            self.send_table(Op::Insert, &topic, &Table::new(rows), &earlier).await?;
            earlier.push(topic);
        }
        self.commit(self.outlet.version);
        Ok(())
    }

    /// Sends the rows that match `topic`, but for those that an `earlier` topic has sent.
    pub(super) async fn send_table(
        &mut self,
        op: Op,
        topic: &Topic,
        table: &Table,
        earlier: &[Topic],
    ) -> Result<(), End> {
        let rivals = earlier.iter().map(|it| &it.selector);
        let rivals: Vec<_> = rivals.filter(|it| it.relation == topic.selector.relation).collect();
        let mut row = Row::new();
        for index in 0..table.len() {
            table.read_into(index, &mut row);
            if topic.selector.matches(&row) && !rivals.iter().any(|rival| rival.matches(&row)) {
                self.outlet.change(op, &topic.label, &row);
            }
            self.outlet.pace().await?;
        }
        Ok(())
    }

    /// Returns once `until` is reached.
    async fn follow(&mut self) -> Result<(), End> {
        let (hub, mailbox) = (self.shared.hub.clone(), self.membership.mailbox.clone());
        let mut beat = Instant::now() + self.heartbeat;
        loop {
            let told = self.told;
            // Read first: if the mailbox is then empty, nothing up to this version is left to send.
            let mut published = hub.published();
            while let Some(delivery) = mailbox.take()?.filter(|_| self.outlet.version < self.until)
            {
                if delivery.version.number > self.until {
                    published = self.until;
                    break;
                }
                if delivery.version.number > self.outlet.version {
                    self.deliver(&delivery).await?;
                }
            }
            self.outlet.version = self.outlet.version.max(published.min(self.until));
            if self.outlet.version >= self.until {
                return Ok(());
            }
            let now = Instant::now();
            if self.told != told || now >= beat {
                if self.told == told {
                    self.tell();
                }
                beat = now + self.heartbeat;
            }
            self.outlet.flush().await?;
            tokio::select! {
                () = mailbox.arrived.notified() => {}
                () = tokio::time::sleep_until(beat) => {}
                () = hub.reached(self.until), if self.until != u64::MAX => {}
            }
        }
    }

    async fn deliver(&mut self, Delivery { version, picks, .. }: &Delivery) -> Result<(), End> {
        for pick in picks {
            if let Pick::Entry(entry) = pick {
                let entry = &version.entries[*entry];
                self.check_survives(&entry.heading, version.number)?;
                self.outlet.warn(entry.warnings.iter().cloned());
            }
        }
        let mut row = Row::new();
        for pick in picks {
            let (entry, only) = match *pick {
                Pick::Entry(entry) => (&version.entries[entry], None),
                Pick::Row { entry, op, index } => {
                    (&version.entries[entry as usize], Some((op, index)))
                }
            };
            for (op, rows) in entry.sides().filter(|(op, _)| only.is_none_or(|only| only.0 == *op))
            {
                for index in only.map_or(0..rows.len(), |(_, index)| index..index + 1) {
                    rows.read_into(index, &mut row);
                    self.offer(&entry.heading, op, &row);
                    self.outlet.pace().await?;
                }
            }
        }
        self.commit(version.number);
        Ok(())
    }

    pub(super) fn follows(&self, heading: &Heading) -> bool {
        match self.topics.is_empty() {
            true => heading.audience.includes_bare(),
            false => {
                heading.audience.includes_named() && self.positions.contains_key(&heading.relation)
            }
        }
    }

    /// Sends a row of an entry that the subscriber follows, if it matches.
    pub(super) fn offer(&mut self, heading: &Heading, op: Op, row: &[Value]) {
        if self.topics.is_empty() {
            return self.outlet.change(op, &heading.relation, row);
        }
        let positions = self.positions.get(&heading.relation).into_iter().flatten();
        if let Some(topic) =
            positions.map(|&at| &self.topics[at]).find(|it| it.selector.matches(row))
        {
            self.outlet.change(op, &topic.label, row);
        }
    }

    /// Ends a stream that follows a relation by name, if this entry drops it.
    pub(super) fn check_survives(
        &mut self,
        heading: &Heading,
        version: u64,
    ) -> Result<(), ApiError> {
        let positions = self.positions.get(&heading.relation);
        let Some(positions) = positions.filter(|_| heading.event == Event::Dropped) else {
            return Ok(());
        };
        let message = match &self.topics[positions[0]] {
            Topic { goal: Some(_), label, .. } => {
                format!("the program of version {version} cannot answer `{label}`")
            }
            Topic { label, .. } => {
                format!(
                    "the program of version {version} has no relation `{label}` with these columns"
                )
            }
        };
        self.outlet.version = version - 1;
        Err(ApiError::new(Code::RelationDropped, message))
    }
}

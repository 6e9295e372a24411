//! One subscriber's task: how its stream starts, and then each version as it is published.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tidelog_lang::{Row, Value};
use tidelog_storage::History;
use tokio::time::Instant;

use super::join::{Contents, Joiner, Seat};
use super::outlet::{Encoder, End, Outlet};
use super::resume::Tables;
use super::topic::Topic;
use crate::api::{ApiError, Op};
use crate::hub::{Delivery, Interruption, Pick};
use crate::query::Table;
use crate::scope::Scope;
use crate::version::{Event, Heading};

/// What comes before the live versions.
pub(super) enum Start {
    Now {
        warnings: Vec<String>,
    },
    Snapshot(Contents),
    /// The retained versions, up to `version`.
    Replay {
        history: History,
        version: u64,
    },
    /// Goals have no history: their answers `before` are compared with later ones.
    Compare {
        before: Tables,
        contents: Contents,
    },
}

pub(super) struct Stream<E: Encoder> {
    pub(super) joiner: Arc<Joiner>,
    pub(super) seat: Seat,
    /// Positions among the topics, by the relation that deltas name.
    positions: HashMap<Arc<str>, Vec<usize>>,
    pub(super) outlet: Outlet<E>,
    pub(super) until: u64,
    pub(super) heartbeat: Duration,
    /// The last version that a line has told of.
    told: Option<u64>,
}

fn positions(topics: &[Topic]) -> HashMap<Arc<str>, Vec<usize>> {
    let mut positions = HashMap::<_, Vec<_>>::new();
    for (position, topic) in topics.iter().enumerate() {
        positions.entry(topic.selector.relation.clone()).or_default().push(position);
    }
    positions
}

impl<E: Encoder> Stream<E> {
    pub(super) fn new(
        joiner: Arc<Joiner>,
        seat: Seat,
        outlet: Outlet<E>,
        until: u64,
        heartbeat: Duration,
    ) -> Self {
        Self {
            joiner,
            positions: positions(&seat.topics),
            seat,
            outlet,
            until,
            heartbeat,
            told: None,
        }
    }

    pub(super) fn take_seat(&mut self, seat: Seat) {
        (self.positions, self.seat) = (positions(&seat.topics), seat);
    }

    pub(super) async fn run(mut self, start: Start, scope: Scope) {
        let client_left = self.outlet.client_left();
        let streamed = async {
            match start {
                Start::Now { warnings } => {
                    self.outlet.warn(warnings);
                    self.tell();
                }
                Start::Snapshot(contents) => self.snapshot(contents).await?,
                Start::Replay { history, version } => self.replay(history, version).await?,
                Start::Compare { before, contents } => {
                    self.outlet.warn(before.warnings.clone());
                    self.compare(before, contents).await?;
                }
            }
            if self.outlet.has_warnings() {
                self.tell();
            }
            while let Some(interruption) = self.follow().await? {
                self.rejoin(interruption).await?;
            }
            Ok(())
        };
        let ended = tokio::select! {
            biased;
            ended = streamed => ended,
            () = client_left => return,
        };
        match ended {
            Ok(()) if self.told == Some(self.outlet.version) => {}
            Ok(()) => self.tell(),
            Err(End::Error(error)) => self.outlet.error(scope.redact(error)),
            Err(End::ClientLeft) => return,
        }
        let _ = self.outlet.flush().await;
    }

    pub(super) fn tell(&mut self) {
        self.outlet.heartbeat();
        self.told = Some(self.outlet.version);
    }

    pub(super) fn commit(&mut self, version: u64) {
        if self.outlet.commit(version) {
            self.told = Some(version);
        }
    }

    async fn snapshot(&mut self, contents: Contents) -> Result<(), End> {
        self.outlet.begin_snapshot();
        self.outlet.warn(contents.warnings);
        let mut earlier: Vec<Topic> = Vec::new();
        for (topic, source) in contents.rows {
            self.send_table(Op::Insert, &topic, &source.table(&topic, false), &earlier).await?;
            earlier.push(topic);
        }
        self.commit(self.outlet.version);
        Ok(())
    }

    /// Sends a goal's answers, or the rows that match a pattern but for those that an `earlier` one has sent.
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
            let is_own =
                || topic.selector.matches(&row) && !rivals.iter().any(|rival| rival.matches(&row));
            if topic.goal.is_some() || is_own() {
                self.outlet.change(op, &topic.label, &row);
            }
            self.outlet.pace().await?;
        }
        Ok(())
    }

    /// Returns once `until` is reached, or else the version after which a goal is no longer kept up.
    async fn follow(&mut self) -> Result<Option<Interruption>, End> {
        let (hub, mailbox) = (self.joiner.hub.clone(), self.seat.membership.mailbox.clone());
        let mut beat = Instant::now() + self.heartbeat;
        loop {
            let told = self.told;
            // Read in this order: nothing up to this version is then left to send once the mailbox is
            // empty, and no interruption before it is still to come.
            let (published, interruption) = (hub.published(), mailbox.interruption());
            let end =
                interruption.as_ref().map_or(self.until, |after| after.version.min(self.until));
            while let Some(delivery) = mailbox.take(published.min(end))? {
                if delivery.version.number > self.outlet.version {
                    self.deliver(&delivery).await?;
                }
            }
            self.outlet.version = self.outlet.version.max(published.min(end));
            if self.outlet.version >= end {
                return Ok(interruption.filter(|_| self.outlet.version < self.until));
            }
            let now = Instant::now();
            if self.told != told || now >= beat {
                if self.told == told {
                    self.tell();
                }
                beat = now + self.heartbeat;
            }
            self.outlet.flush().await?;
            let next = mailbox.next_version().unwrap_or(u64::MAX);
            self.outlet.set_idle(true);
            tokio::select! {
                () = mailbox.arrived.notified() => {}
                () = tokio::time::sleep_until(beat) => {}
                () = hub.reached(end.min(next)), if end.min(next) != u64::MAX => {}
            }
            self.outlet.set_idle(false);
        }
    }

    async fn deliver(&mut self, Delivery { version, picks, .. }: &Delivery) -> Result<(), End> {
        for pick in picks {
            if let Pick::Delta(delta) = pick {
                let delta = &version.deltas[*delta];
                self.check_survives(&delta.heading, version.number)?;
                self.outlet.warn(delta.warnings.iter().cloned());
            }
        }
        let mut row = Row::new();
        for pick in picks {
            let (delta, only) = match *pick {
                Pick::Delta(delta) => (&version.deltas[delta], None),
                Pick::Row { delta, op, index } => {
                    (&version.deltas[delta as usize], Some((op, index)))
                }
            };
            for (op, rows) in delta.sides().filter(|(op, _)| only.is_none_or(|only| only.0 == *op))
            {
                for index in only.map_or(0..rows.len(), |(_, index)| index..index + 1) {
                    rows.read_into(index, &mut row);
                    self.offer(&delta.heading, op, &row);
                    self.outlet.pace().await?;
                }
            }
        }
        self.commit(version.number);
        Ok(())
    }

    pub(super) fn follows(&self, heading: &Heading) -> bool {
        match self.seat.topics.is_empty() {
            true => heading.audience.includes_bare(),
            false => {
                heading.audience.includes_named() && self.positions.contains_key(&heading.relation)
            }
        }
    }

    /// Sends a row of a delta that the subscriber follows, if it matches.
    pub(super) fn offer(&mut self, heading: &Heading, op: Op, row: &[Value]) {
        if self.seat.topics.is_empty() {
            return self.outlet.change(op, &heading.relation, row);
        }
        let positions = self.positions.get(&heading.relation).into_iter().flatten();
        for topic in
            positions.map(|&at| &self.seat.topics[at]).filter(|topic| topic.selector.matches(row))
        {
            self.outlet.change(op, &topic.label, &row[topic.skipped..]);
            // A row that several patterns match is sent once. Each goal has its own answers.
            if topic.goal.is_none() {
                break;
            }
        }
    }

    /// Ends a stream that follows a relation by name, if this delta drops it.
    pub(super) fn check_survives(
        &mut self,
        heading: &Heading,
        version: u64,
    ) -> Result<(), ApiError> {
        let positions = self.positions.get(&heading.relation);
        let Some(positions) = positions.filter(|_| heading.event == Event::Dropped) else {
            return Ok(());
        };
        self.outlet.version = version - 1;
        Err(self.seat.topics[positions[0]].dropped(version))
    }
}

//! Brings a subscriber that gave `since`, or whose goal was interrupted, up to the version at which it joins.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tidelog_lang::{Pattern, Row};
use tidelog_storage::History;

use super::join::{Contents, Seat};
use super::outlet::{Encoder, End};
use super::stream::Stream;
use super::topic::Topic;
use crate::api::{ApiError, Code, Op};
use crate::history::{self, Retained};
use crate::hub::Interruption;
use crate::query::{Table, evaluate_at, past};
use crate::read::Reads;
use crate::state::Snapshot;
use crate::task::{blocking, within};
use crate::version::Event;

/// How many versions are read from the store at a time.
const PAGE: usize = 64;
/// How long goals are evaluated version by version, before the rest is sent as one change.
const STEPPING: Duration = Duration::from_secs(5);
/// How often an interrupted subscriber looks whether the views are back.
const OUTAGE_POLL: Duration = Duration::from_millis(250);

/// The topics at a version that a resumed goal passes through.
pub(super) struct Tables {
    /// For each topic in order.
    sorted: Vec<Table>,
    pub warnings: Vec<String>,
}

impl<E: Encoder> Stream<E> {
    pub(super) async fn replay(&mut self, mut history: History, version: u64) -> Result<(), End> {
        let last = version.min(self.until);
        while self.outlet.version < last {
            let page;
            (page, history) = blocking(move || (read_page(&mut history), history)).await?;
            let page = page?;
            if page.is_empty() {
                return Err(ApiError::new(Code::Internal, "the history ends too soon").into());
            }
            for (number, deltas) in page.into_iter().take_while(|(number, _)| *number <= last) {
                self.replay_version(number, deltas).await?;
            }
        }
        Ok(())
    }

    async fn replay_version(&mut self, number: u64, mut deltas: Vec<Retained>) -> Result<(), End> {
        deltas.retain(|delta| self.follows(&delta.heading));
        deltas.iter().try_for_each(|delta| self.check_survives(&delta.heading, number))?;
        for Retained { heading, groups } in deltas {
            if heading.event == Event::Created {
                let created =
                    past::select(&self.joiner.reads, &bare_name(&heading.relation), number).await?;
                let mut row = Row::new();
                for index in 0..created.table.len() {
                    created.table.read_into(index, &mut row);
                    self.offer(&heading, Op::Insert, &row);
                    self.outlet.pace().await?;
                }
            }
            for (op, changed) in groups {
                changed.rows().for_each(|row| self.offer(&heading, op, row))?;
                self.outlet.pace().await?;
            }
        }
        self.commit(number);
        Ok(())
    }

    /// Has the goals evaluated again, with heartbeats meanwhile, and sends what they have missed.
    pub(super) async fn rejoin(&mut self, interruption: Interruption) -> Result<(), End> {
        let Interruption { version, snapshot, error } = interruption;
        error.map_or(Ok(()), Err)?;
        let (joiner, topics) = (self.joiner.clone(), self.seat.topics.clone());
        let attempt = async || -> Result<(Tables, (Seat, Contents)), ApiError> {
            let before = tables_at(&joiner.reads, &topics, version, snapshot.upgrade()).await?;
            Ok((before, joiner.join(topics.clone(), true, usize::MAX).await?))
        };
        let mut rejoined = pin!(async {
            loop {
                match attempt().await {
                    Err(error) if error.code == Code::Unavailable => {
                        tokio::time::sleep(OUTAGE_POLL).await
                    }
                    Err(error) => {
                        let (catalog, topics) = (joiner.reads.state.catalog(), topics.clone());
                        let misfit =
                            move || topics.into_iter().find(|topic| topic.check(&catalog).is_err());
                        return Err(blocking(misfit)
                            .await?
                            .map_or(error, |topic| topic.dropped(version + 1)));
                    }
                    rejoined => return rejoined,
                }
            }
        });
        let (before, (seat, contents)) = loop {
            self.outlet.flush().await?;
            match tokio::time::timeout(self.heartbeat, &mut rejoined).await {
                Ok(rejoined) => break rejoined?,
                Err(_) => self.tell(),
            }
        };
        self.take_seat(seat);
        self.compare(before, contents).await
    }

    /// As [`tables_at`], waiting out an outage of the views.
    async fn await_tables(&mut self, topics: &[Topic], version: u64) -> Result<Tables, End> {
        let (reads, mut told) = (self.joiner.reads.clone(), Instant::now());
        loop {
            match tables_at(&reads, topics, version, None).await {
                Err(error) if error.code == Code::Unavailable => {
                    tokio::time::sleep(OUTAGE_POLL).await
                }
                tables => return Ok(tables?),
            }
            if told.elapsed() >= self.heartbeat {
                told = Instant::now();
                self.tell();
                self.outlet.flush().await?;
            }
        }
    }

    /// Sends the changes from `before`, which the client has, to `contents`.
    pub(super) async fn compare(
        &mut self,
        mut before: Tables,
        contents: Contents,
    ) -> Result<(), End> {
        let (version, started, topics) =
            (contents.version, Instant::now(), self.seat.topics.clone());
        let last = version.min(self.until);
        while self.outlet.version < last {
            let mut next =
                if started.elapsed() < STEPPING { self.outlet.version + 1 } else { last };
            if next < self.joiner.reads.backlog.store()?.oldest() {
                next = last;
            }
            let after = if next < version {
                self.await_tables(&topics, next).await?
            } else {
                let (rows, warnings) = (contents.rows.clone(), contents.warnings.clone());
                let sort =
                    move || rows.iter().map(|(topic, source)| source.table(topic, true)).collect();
                Tables { sorted: blocking(sort).await?, warnings }
            };
            let new = after.warnings.iter().filter(|warning| !before.warnings.contains(warning));
            self.outlet.warn(new.cloned());
            let differences;
            (differences, before) = blocking(move || {
                let pairs = before.sorted.iter().zip(&after.sorted);
                let differences =
                    pairs.map(|(before, after)| [before.without(after), after.without(before)]);
                (differences.collect::<Vec<_>>(), after)
            })
            .await?;
            for (position, [retracted, inserted]) in differences.iter().enumerate() {
                let (topic, earlier) = (&topics[position], &topics[..position]);
                self.send_table(Op::Retract, topic, retracted, earlier).await?;
                self.send_table(Op::Insert, topic, inserted, earlier).await?;
            }
            self.commit(next);
            self.outlet.flush().await?;
        }
        Ok(())
    }
}

/// Each topic's sorted rows at a version: from `snapshot`, if that is given, and else from the history.
pub(super) async fn tables_at(
    reads: &Reads,
    topics: &[Topic],
    version: u64,
    snapshot: Option<Arc<Snapshot>>,
) -> Result<Tables, ApiError> {
    let mut tables = Tables { sorted: Vec::new(), warnings: Vec::new() };
    for topic in topics {
        let answer = match (&topic.goal, &snapshot) {
            (Some((_, goal)), Some(snapshot)) => {
                within(reads.query_timeout, evaluate_at(reads, goal, snapshot.clone())).await?
            }
            (Some((_, goal)), None) => {
                within(reads.query_timeout, past::evaluate(reads, goal, version)).await?
            }
            (None, _) => {
                let pattern =
                    topic.selector.pattern.clone().unwrap_or_else(|| bare_name(&topic.label));
                past::select_from(reads, snapshot.clone(), &pattern, version).await?
            }
        };
        tables.sorted.push(answer.table);
        tables.warnings.extend(answer.warnings);
    }
    Ok(tables)
}

fn bare_name(relation: &str) -> Pattern {
    Pattern { relation: relation.into(), terms: Vec::new(), variables: Vec::new() }
}

/// Stops early at a large version, to bound the memory that a page takes.
fn read_page(history: &mut History) -> Result<Vec<(u64, Vec<Retained>)>, ApiError> {
    let (mut page, mut groups) = (Vec::new(), 0);
    while page.len() < PAGE && groups < 4 * PAGE {
        let Some(changes) = history.next().transpose()? else { break };
        groups += changes.changed.len();
        page.push((changes.version, history::deltas(changes)?));
    }
    Ok(page)
}

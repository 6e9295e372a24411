//! Brings a subscriber that gave `since` up to the version at which it joined.

use std::time::{Duration, Instant};

use tidelog_lang::Row;
use tidelog_storage::History;

use super::outlet::End;
use super::{Snapshot, Stream, Tables, bare_name};
use crate::api::{ApiError, Code, Op};
use crate::history::{self, Retained};
use crate::query::{Table, past};
use crate::shared::blocking;
use crate::version::Event;

/// How many versions are read from the store at a time.
const PAGE: usize = 64;
/// How long goals are evaluated version by version, before the rest is sent as one change.
const STEPPING: Duration = Duration::from_secs(5);

impl Stream {
    pub(super) async fn replay(&mut self, mut history: History, version: u64) -> Result<(), End> {
        let last = version.min(self.until);
        while self.outlet.version < last {
            let page;
            (page, history) = blocking(move || (read_page(&mut history), history)).await?;
            let page = page?;
            if page.is_empty() {
                return Err(ApiError::new(Code::Internal, "the history ends too soon").into());
            }
            for (number, entries) in page.into_iter().take_while(|(number, _)| *number <= last) {
                self.replay_version(number, entries).await?;
            }
        }
        Ok(())
    }

    async fn replay_version(&mut self, number: u64, mut entries: Vec<Retained>) -> Result<(), End> {
        entries.retain(|entry| self.follows(&entry.heading));
        entries.iter().try_for_each(|entry| self.check_survives(&entry.heading, number))?;
        for Retained { heading, groups } in entries {
            if heading.event == Event::Created {
                let created =
                    past::select(&self.shared, &bare_name(&heading.relation), number).await?;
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

    /// Each topic's sorted rows at a retained version.
    pub(super) async fn tables_at(&self, version: u64) -> Result<Tables, ApiError> {
        let mut tables = Tables { sorted: Vec::new(), warnings: Vec::new() };
        for topic in &self.topics {
            let answer = match (&topic.goal, &topic.selector.pattern) {
                (Some(subscribed), _) => {
                    past::evaluate(&self.shared, &subscribed.goal, version).await
                }
                (None, Some(pattern)) => past::select(&self.shared, pattern, version).await,
                (None, None) => past::select(&self.shared, &bare_name(&topic.label), version).await,
            };
            let answer = answer?;
            tables.sorted.push(answer.table);
            tables.warnings.extend(answer.warnings);
        }
        Ok(tables)
    }

    pub(super) async fn compare(
        &mut self,
        mut before: Tables,
        version: u64,
        snapshot: Snapshot,
    ) -> Result<(), End> {
        let (last, started, topics) =
            (version.min(self.until), Instant::now(), self.topics.clone());
        self.outlet.warn(before.warnings.clone());
        while self.outlet.version < last {
            let next = if started.elapsed() < STEPPING { self.outlet.version + 1 } else { last };
            let after = if next < version {
                self.tables_at(next).await?
            } else {
                let (rows, warnings) = (snapshot.rows.clone(), snapshot.warnings.clone());
                let sort = move || rows.iter().map(|(_, rows)| Table::new(rows.sorted())).collect();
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

/// Stops early at a large version, to bound the memory that a page takes.
fn read_page(history: &mut History) -> Result<Vec<(u64, Vec<Retained>)>, ApiError> {
    let (mut page, mut groups) = (Vec::new(), 0);
    while page.len() < PAGE && groups < 4 * PAGE {
        let Some(changes) = history.next().transpose()? else { break };
        groups += changes.changed.len();
        page.push((changes.version, history::entries(changes)?));
    }
    Ok(page)
}

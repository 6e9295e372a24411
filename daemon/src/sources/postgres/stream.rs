//! The replication stream: each database transaction becomes one transaction here, and the server
//! hears of a position only once it is durable.

use std::convert::Infallible;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use futures_util::FutureExt;
use pgwire_replication::{Lsn, ReplicationClient, ReplicationEvent};

use super::pgoutput::{self, Message};
use super::table::Table;
use super::{Database, FEEDBACK, Position, patiently};
use crate::sources::feed::{Draft, Failure, Feed, Result};

/// The stream says nothing of a table that is dropped or rewritten, so the catalog is watched too.
const INSPECTION: Duration = Duration::from_secs(5);
/// PostgreSQL counts time from the year 2000.
const EPOCH: Duration = Duration::from_secs(946_684_800);

pub(super) fn run(
    feed: &mut Feed,
    database: &Database,
    mut client: ReplicationClient,
    mut tables: Vec<Table>,
    mut position: Position,
) -> Result<Infallible> {
    patiently(feed, async { Ok(client.wait_started().await?) })?;
    debug_assert!(feed.skips() || !tables.iter().any(|table| table.mirror.has_bad_rows()));
    // The open transaction, and where its commit is.
    let mut open: Option<(Draft, Lsn)> = None;
    // How far the stream has got. Only other tables have changed between the position and there.
    let mut reached = position.lsn;
    let (mut advanced, mut inspected) = (Instant::now(), Instant::now());
    let mut is_asked = false;
    loop {
        let at_hand = client.recv().now_or_never();
        if is_asked || advanced.elapsed() >= FEEDBACK {
            feed.check()?;
            if reached > position.lsn {
                let mut nothing = Draft::default();
                (nothing.time, position.lsn) = (Some(SystemTime::now()), reached);
                position.submit(feed, nothing)?;
            }
            feed.drain()?;
            client.update_applied_lsn(Lsn(position.lsn));
            feed.count_null_rows(tables.iter().flat_map(|table| table.mirror.null_rows()));
            (advanced, is_asked) = (Instant::now(), false);
        }
        if inspected.elapsed() >= INSPECTION {
            let (_, signature, slot) = database.inspect(feed)?;
            if Some(signature) != position.signature {
                return Err(Failure::Restart);
            }
            let slot = slot.filter(|slot| slot.is_active).ok_or_else(closed)?;
            feed.handle
                .report(|status| status.lag_bytes = Some(slot.log_end.0.saturating_sub(reached)));
            inspected = Instant::now();
        }
        let event = match at_hand {
            Some(event) => event,
            None => {
                feed.drain()?;
                client.update_applied_lsn(Lsn(position.lsn));
                match feed.wait_for(FEEDBACK, client.recv())? {
                    Some(event) => event,
                    None if open.is_some() => continue,
                    None => {
                        feed.caught_up();
                        continue;
                    }
                }
            }
        };
        match event?.ok_or_else(closed)? {
            ReplicationEvent::Begin { final_lsn, .. } => open = Some((Draft::default(), final_lsn)),
            ReplicationEvent::XLogData { data, .. } => {
                let Some((draft, lsn)) = open.as_mut().filter(|(_, lsn)| lsn.0 >= position.lsn)
                else {
                    continue;
                };
                let malformed =
                    || Failure::retry(format!("LSN {lsn}: the server sent a malformed message"));
                match apply(pgoutput::decode(&data).ok_or_else(malformed)?, &mut tables, draft) {
                    Ok(None) => {}
                    Ok(Some(misfit)) => feed.bad_record(format!("LSN {lsn}, {misfit}"))?,
                    Err(Failure::Restart) => {
                        Position { signature: None, ..position }.submit(feed, Draft::default())?;
                        return Err(Failure::Restart);
                    }
                    Err(other) => return Err(other),
                }
            }
            ReplicationEvent::Commit { end_lsn, commit_time_micros, .. } => {
                reached = reached.max(end_lsn.0);
                if let Some((mut draft, _)) = open.take().filter(|(draft, _)| !draft.is_empty()) {
                    let micros = Duration::from_micros(commit_time_micros.max(0) as u64);
                    (draft.time, position.lsn) =
                        (UNIX_EPOCH.checked_add(EPOCH + micros), end_lsn.0);
                    position.submit(feed, draft)?;
                }
            }
            ReplicationEvent::KeepAlive { wal_end, reply_requested, .. } if open.is_none() => {
                // A server that is shutting down waits for this position.
                (reached, is_asked) = (reached.max(wal_end.0), reply_requested);
            }
            _ => {}
        }
    }
}

fn closed() -> Failure {
    Failure::retry("the server closed the replication stream")
}

/// Gives the reason if a new row does not fit. `Err(Restart)` if the table must be copied again.
fn apply(message: Message, tables: &mut [Table], draft: &mut Draft) -> Result<Option<String>> {
    match message {
        Message::Relation { table, attributes } => {
            if tables.iter_mut().any(|it| it.oid == table && !it.describe(&attributes)) {
                return Err(Failure::Restart);
            }
        }
        Message::Change { table, is_insert, old, new } => {
            if let Some(table) = tables.iter_mut().find(|it| it.oid == table) {
                let row = table.change(is_insert, old.as_ref(), new.as_ref(), draft)?;
                return Ok(row.and_then(|row| table.misfit(&row)));
            }
        }
        Message::Truncate(truncated) => {
            tables
                .iter_mut()
                .filter(|it| truncated.contains(&it.oid))
                .for_each(|it| it.mirror.clear(draft));
        }
        Message::Other => {}
    }
    Ok(None)
}

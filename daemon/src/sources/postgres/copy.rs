//! Makes the slot, and reads the tables as they were at its start.
//!
//! It locks one table at a time, and never waits long for a lock, so that a migration cannot lose a
//! deadlock to it.

use std::time::Duration;

use super::client::{Connection, Error, Lsn};
use super::database::{Database, LOCK_NOT_AVAILABLE, patiently};
use super::table::Table;
use super::tables::Tables;
use crate::sources::feed::{Draft, Failure, Feed, Result};

const LOCK_TIMEOUT: &str = "SET LOCAL lock_timeout = '50ms'";
const LOCK_PAUSE: Duration = Duration::from_millis(250);
const ROWS_AT_ONCE: usize = 4096;

/// Fills the mirrors, and gives the place in the log that they stand for.
pub(super) fn run(
    feed: &mut Feed,
    database: &mut Database,
    session: &mut Connection,
    tables: &mut Tables,
    has_slot: bool,
) -> Result<Lsn> {
    let slot = &database.options.slot;
    feed.report("copying", None);
    if has_slot {
        patiently(feed, session.run(&format!("DROP_REPLICATION_SLOT {slot}")))??;
    }
    patiently(feed, session.run("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"))??;
    // This waits for the transactions that are open on the server.
    let create = format!("CREATE_REPLICATION_SLOT {slot} LOGICAL pgoutput USE_SNAPSHOT");
    let lsn = feed.wait(session.run(&create))??.get(1).map_or("", String::as_str).parse()?;
    patiently(feed, session.run(&format!("{LOCK_TIMEOUT}; SAVEPOINT unlocked")))??;
    // Small tables are the ones that are often truncated, so they go first.
    let mut by_size: Vec<_> = tables.all.iter_mut().collect();
    by_size.sort_by_key(|table| table.pages);
    for table in by_size {
        while let Err(error) = read(feed, session, table)? {
            if error.code != LOCK_NOT_AVAILABLE {
                return Err(Failure::retry(format!("cannot copy {}: {error}", table.name)));
            }
            table.mirror.clear(&mut Draft::default());
            patiently(feed, session.run("ROLLBACK TO unlocked"))??;
            feed.report("copying", Some(format!("{} is locked; waiting for it", table.name)));
            feed.check().and_then(|()| feed.sleep(LOCK_PAUSE))?;
        }
        if patiently(feed, session.run(&was_rewritten(table)))?? == ["t"] {
            return Err(Failure::retry(format!(
                "{} was rewritten or truncated just before it was copied",
                table.name
            )));
        }
        patiently(feed, session.run("ROLLBACK TO unlocked"))??;
    }
    patiently(feed, session.run("COMMIT"))??;
    if database.refresh(feed, tables)?.is_none() {
        return Err(Failure::retry("a table or the publication was altered during the copy"));
    }
    for table in tables.all.iter().filter(|table| table.mirror.has_bad_rows()) {
        if feed.skips() {
            table
                .mirror
                .rows()
                .filter_map(|row| table.misfit(row))
                .try_for_each(|cause| feed.bad_record(cause))?;
        }
    }
    Ok(lsn)
}

/// The inner error is the server's.
fn read(
    feed: &Feed,
    session: &mut Connection,
    table: &mut Table,
) -> Result<std::result::Result<(), Error>> {
    patiently(feed, session.start(&table.copy_statement()))??;
    loop {
        match feed.wait(session.copied(ROWS_AT_ONCE))? {
            Ok(lines) if !lines.is_empty() => {
                lines.iter().try_for_each(|line| table.copy(line)).map_err(Failure::Retry)?
            }
            end => return Ok(end.map(drop)),
        }
    }
}

/// A table that gets a new file after a snapshot is taken may look empty in it. The catalog's row is
/// the snapshot's, and the function's answer is current.
fn was_rewritten(table: &Table) -> String {
    let leaves: Vec<_> = table.leaves.iter().map(u32::to_string).collect();
    format!(
        "SELECT EXISTS (SELECT FROM pg_class WHERE oid = ANY ('{{{}}}') AND relfilenode <> pg_relation_filenode(oid))",
        leaves.join(",")
    )
}

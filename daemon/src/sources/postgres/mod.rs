//! PostgreSQL's logical replication: a consistent copy of the mapped tables, then their changes.
//!
//! The position holds a signature of all that the mirrors rest on: the server, its timeline, the
//! publication, the tables and the mapping. If that differs, or the slot cannot go on from the
//! position, the tables are copied again, and the difference commits as one version.

mod pgoutput;
mod server;
mod setup;
mod stream;
mod table;

use std::convert::Infallible;
use std::time::Duration;

use futures_util::StreamExt;
use pgwire_replication::{Lsn, PgWireError, ReplicationClient};
use serde::{Deserialize, Serialize};
use tokio_postgres::Client;

pub(super) use self::server::Server;
use self::table::Table;
use super::feed::{Draft, Failure, Feed, Result};
use super::mirror::Mapping;

/// How long the server may take over a login or a look at its catalog.
const PATIENCE: Duration = Duration::from_secs(30);
const FEEDBACK: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct Options {
    pub(super) server: Server,
    pub(super) slot: String,
    pub(super) publication: String,
    pub(super) mappings: Vec<Mapping>,
}

/// The name of a slot or a publication: the one given, or else one made from the source's.
pub(super) fn object_name(
    key: &str,
    given: Option<String>,
    source: &str,
) -> std::result::Result<String, String> {
    let name = given
        .unwrap_or_else(|| format!("tidelog_{}", source.to_lowercase().replace(['-', '.'], "_")));
    let is_plain = name.bytes().all(|it| matches!(it, b'a'..=b'z' | b'0'..=b'9' | b'_'));
    if is_plain && name.len() <= 63 && name.starts_with(|it: char| !it.is_ascii_digit()) {
        return Ok(name);
    }
    Err(format!("set `{key}` to at most 63 of a-z, 0-9 and `_`, not starting with a digit"))
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Position {
    /// Every transaction that commits before this is applied.
    lsn: u64,
    /// `None` calls for a new copy.
    signature: Option<u64>,
}

impl Position {
    fn submit(self, feed: &mut Feed, draft: Draft) -> Result<()> {
        feed.submit(draft, &self, format!("LSN {}", Lsn(self.lsn)))
    }
}

impl From<PgWireError> for Failure {
    fn from(error: PgWireError) -> Self {
        Self::retry(error)
    }
}

/// The connection for SQL, and what is needed to ask it about the source.
struct Database<'a> {
    sql: Client,
    options: &'a Options,
    /// The server and its timeline.
    system: String,
}

fn patiently<T>(feed: &Feed, work: impl Future<Output = Result<T>>) -> Result<T> {
    feed.wait_for(PATIENCE, work)?.ok_or_else(|| Failure::retry("the server does not answer"))?
}

impl Database<'_> {
    /// The tables, their signature and the slot, as they are now.
    fn inspect(&self, feed: &Feed) -> Result<(Vec<Table>, u64, Option<setup::Slot>)> {
        patiently(feed, async {
            let tables = setup::tables(&self.sql, feed, self.options).await?;
            let mut signature =
                setup::publish(&self.sql, &self.options.publication, &tables).await?;
            signature += &self.system;
            signature.extend(tables.iter().map(Table::signature));
            let slot = setup::slot(&self.sql, &self.options.slot).await?;
            Ok((tables, tidelog_lang::Value::digest_of_str(&signature), slot))
        })
    }

    /// Makes the slot, and reads the tables as they were at its start.
    fn copy(
        &self,
        feed: &mut Feed,
        control: &mut ReplicationClient,
        tables: &mut [Table],
    ) -> Result<(Lsn, Draft)> {
        feed.report("copying", None);
        // This waits for the transactions that are open on the server.
        let create = format!(
            "CREATE_REPLICATION_SLOT {} LOGICAL pgoutput EXPORT_SNAPSHOT",
            self.options.slot
        );
        let answer = feed.wait(control.simple_query(&create))??;
        let field = |index: usize| str::from_utf8(answer.first()?.get(index)?.as_ref()?).ok();
        let (lsn, snapshot) = (field(1).and_then(|it| it.parse().ok()).zip(field(2)))
            .ok_or_else(|| Failure::retry("the server made a slot with no snapshot"))?;
        let snapshot = snapshot.replace('\'', "''");
        let begin = format!(
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET TRANSACTION SNAPSHOT '{snapshot}'"
        );
        feed.wait(self.sql.batch_execute(&begin))??;
        let mut draft = feed.without_state();
        for table in tables {
            let lines = feed.wait(self.sql.copy_out(&table.copy_statement()))??;
            let mut lines = std::pin::pin!(lines.ready_chunks(4096));
            while let Some(lines) = feed.wait(lines.next())? {
                for line in lines {
                    let row = table.copied_row(&line?)?;
                    table.misfit(&row).map_or(Ok(()), |cause| feed.bad_record(cause))?;
                    table.mirror.copy(row);
                }
            }
            patiently(feed, setup::check_not_rewritten(&self.sql, table))?;
            table.mirror.save(&mut draft);
            table.mirror.refill(feed, &mut draft)?;
        }
        feed.wait(self.sql.batch_execute("COMMIT"))??;
        Ok((lsn, draft))
    }
}

pub(super) fn run(feed: &mut Feed, options: &Options) -> Result<Infallible> {
    let Options { server, slot: slot_name, publication, .. } = options;
    let stored = feed.position::<Position>()?;
    let unreachable =
        |cause| Failure::retry(format!("cannot connect to {}: {cause}", server.address()));
    let sql = patiently(feed, async { server.connect().await.map_err(unreachable) })?;
    patiently(feed, setup::check_wal_level(&sql))?;
    let replication = server.replication(slot_name, publication);
    let mut control = feed.wait(ReplicationClient::connect_gated(replication.clone()))??;
    let system = patiently(feed, async {
        control.identify_system().await.map_err(|error| match error.to_string() {
            denied if denied.contains("42501") => {
                let user = setup::quoted(server.user());
                Failure::retry(format!(
                    "{user} may not replicate; as a superuser, run `ALTER ROLE {user} REPLICATION;`"
                ))
            }
            other => unreachable(other),
        })
    })?;
    let database =
        Database { sql, options, system: format!(" {} {} ", system.system_id, system.timeline) };
    let (mut tables, signature, slot) =
        database.inspect(feed).map_err(|failure| match failure {
            // Before the first copy, the tables may simply not be made yet.
            Failure::Stop(cause) if stored.is_none() => Failure::Retry(cause),
            other => other,
        })?;
    if slot.as_ref().is_some_and(|slot| slot.is_active) {
        return Err(Failure::retry(format!(
            "slot {slot_name} is in use; each daemon needs a `slot` of its own"
        )));
    }
    // A slot behind the position is fine: the server passes over what precedes the start.
    let confirmed = slot.as_ref().and_then(|slot| slot.confirmed);
    let resumable = stored.filter(|it| {
        it.signature == Some(signature)
            && confirmed.is_some_and(|slot| slot.0 <= it.lsn)
            && it.lsn <= system.xlogpos.0
    });
    let (lsn, draft) = if let Some(position) = resumable {
        let (mut state, mut draft) = (feed.state()?, Draft::default());
        for table in &mut tables {
            table.mirror.recover(&mut state);
            if table.mirror.has_lost_facts(feed) {
                table.mirror.refill(feed, &mut draft)?;
            }
        }
        (Lsn(position.lsn), draft)
    } else {
        if stored.is_some() {
            tracing::warn!(
                source = feed.handle.name(),
                "the tables, the mapping or the slot have changed; copying again"
            );
        }
        if slot.is_some() {
            feed.wait(control.simple_query(&format!("DROP_REPLICATION_SLOT {slot_name}")))??;
        }
        database.copy(feed, &mut control, &mut tables)?
    };
    drop(control);
    let position = Position { lsn: lsn.0, signature: Some(signature) };
    position.submit(feed, draft)?;
    feed.drain()?;
    let replication = replication.with_start_lsn(lsn).with_status_interval(FEEDBACK);
    let client = feed.wait(ReplicationClient::connect(replication))??;
    stream::run(feed, &database, client, tables, position)
}

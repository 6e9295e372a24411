//! What the database's catalog says about the mapped tables, the publication and the slot. Where
//! something is missing, it is made, or the error says what to run.

use pgwire_replication::Lsn;
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use super::Options;
use super::server::explain;
use super::table::{Class, Column, Table};
use crate::sources::feed::{Failure, Feed, Result};
use crate::sources::mirror::Mapping;

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Retry(explain(&error))
    }
}

pub(super) fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

pub(super) async fn check_wal_level(sql: &Client) -> Result<()> {
    match sql.query_one("SHOW wal_level", &[]).await?.try_get(0)? {
        "logical" => Ok(()),
        level => Err(Failure::retry(format!(
            "wal_level is {level}; as a superuser, run `ALTER SYSTEM SET wal_level = logical;` and \
             restart PostgreSQL"
        ))),
    }
}

const TABLE: &str = "
    SELECT c.oid, format('%I.%I', n.nspname, c.relname), c.relkind::text, c.relreplident = 'f'
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = to_regclass($1)";

/// A domain has the output function of its base type.
const COLUMNS: &str = "
    SELECT a.attname::text, a.attnum, a.atttypid, a.atttypmod, t.typoutput::text,
        a.attgenerated <> '', has_column_privilege(c.oid, a.attnum, 'SELECT'),
        EXISTS (SELECT FROM pg_index i WHERE i.indrelid = c.oid
            AND a.attnum = ANY ((i.indkey::int2[])[0:i.indnkeyatts - 1])
            AND CASE c.relreplident WHEN 'd' THEN i.indisprimary AND i.indimmediate
                WHEN 'i' THEN i.indisreplident END)
    FROM pg_attribute a JOIN pg_class c ON c.oid = a.attrelid JOIN pg_type t ON t.oid = a.atttypid
    WHERE c.oid = $1 AND a.attnum > 0 AND NOT a.attisdropped ORDER BY a.attnum";

/// The mapped tables as they are now, with no rows. A mapping that does not fit gives `Stop`.
pub(super) async fn tables(sql: &Client, feed: &Feed, options: &Options) -> Result<Vec<Table>> {
    let mut found = Vec::<(tokio_postgres::Row, Vec<&Mapping>)>::new();
    for mapping in &options.mappings {
        let missing = || Failure::stop(format!("there is no table {}", mapping.table));
        let row = sql.query_opt(TABLE, &[&mapping.table]).await?.ok_or_else(missing)?;
        match found.iter_mut().find(|(other, _)| other.get::<_, u32>(0) == row.get::<_, u32>(0)) {
            Some((_, mappings)) => mappings.push(mapping),
            None => found.push((row, vec![mapping])),
        }
    }
    let mut tables = Vec::new();
    for (row, mappings) in found {
        let (oid, name, kind, is_full): (u32, String, &str, bool) =
            (row.get(0), row.get(1), row.get(2), row.get(3));
        if !matches!(kind, "r" | "p") {
            return Err(Failure::stop(format!(
                "{name} is not a table, and only tables are replicated"
            )));
        }
        let column = |row: &tokio_postgres::Row| Column {
            name: row.get(0),
            number: row.get(1),
            kind: row.get(2),
            modifier: row.get(3),
            class: Class::of(row.get(4)),
            is_generated: row.get(5),
            is_readable: row.get(6),
            is_key: row.get(7),
        };
        let columns: Vec<_> = sql.query(COLUMNS, &[&oid]).await?.iter().map(column).collect();
        // Publishing such a table would make PostgreSQL refuse its owner's updates.
        if !is_full && !columns.iter().any(|it| it.is_key) {
            return Err(Failure::retry(format!(
                "{name} has no replica identity; give it a primary key, or run `ALTER TABLE {name} \
                 REPLICA IDENTITY FULL;`"
            )));
        }
        let table = Table::new(feed, (oid, name, kind == "p"), &columns, &mappings)?;
        let name = &table.name;
        if let Some(Column { name: column, .. }) = table.columns.iter().find(|it| it.is_generated) {
            return Err(Failure::stop(format!(
                "column `{column}` of {name} is generated, so it is not replicated"
            )));
        }
        if !table.columns.iter().all(|it| it.is_readable) {
            let user = quoted(options.server.user());
            return Err(Failure::retry(format!(
                "{name} cannot be read; run `GRANT SELECT ON {name} TO {user};`"
            )));
        }
        tables.push(table);
    }
    Ok(tables)
}

/// The catalog's row is the snapshot's, and the function's answer is current.
const REWRITTEN: &str = "
    SELECT EXISTS (SELECT FROM pg_class WHERE relfilenode <> pg_relation_filenode(oid)
        AND (oid = $1 OR oid IN (SELECT relid::oid FROM pg_partition_tree($1::oid::regclass))))";

/// A table that is rewritten after a snapshot is taken looks empty in it.
pub(super) async fn check_not_rewritten(sql: &Client, table: &Table) -> Result<()> {
    match sql.query_one(REWRITTEN, &[&table.oid]).await?.get(0) {
        true => {
            Err(Failure::retry(format!("{} was rewritten just before it was copied", table.name)))
        }
        false => Ok(()),
    }
}

const PUBLICATION: &str = "
    SELECT oid, pubinsert AND pubupdate AND pubdelete AND pubtruncate, pubviaroot
    FROM pg_publication WHERE pubname = $1";

/// Row filters and column lists came with version 15, hence the JSON.
const PUBLISHED: &str = "
    SELECT to_jsonb(t) ->> 'rowfilter' IS NULL AND coalesce(to_jsonb(t) -> 'attnames' ?& $4, true),
        (SELECT r.oid FROM pg_publication_rel r WHERE r.prpubid = $2 AND r.prrelid = $3)
    FROM pg_publication_tables t
    WHERE pubname = $1 AND format('%I.%I', schemaname, tablename) = $5";

/// Makes the publication cover the tables. Gives a text that changes if any was ever left out.
pub(super) async fn publish(sql: &Client, publication: &str, tables: &[Table]) -> Result<String> {
    let list = |tables: &[Table]| tables.iter().map(Table::only).collect::<Vec<_>>().join(", ");
    let (name, via_root) = (quoted(publication), "(publish_via_partition_root = true)");
    if sql.query_opt(PUBLICATION, &[&publication]).await?.is_none() {
        alter(sql, format!("CREATE PUBLICATION {name} FOR TABLE {} WITH {via_root}", list(tables)))
            .await?;
    }
    let row = sql.query_one(PUBLICATION, &[&publication]).await?;
    let (oid, has_all_changes, is_via_root): (u32, bool, bool) =
        (row.get(0), row.get(1), row.get(2));
    let unfit = |cause: String| Err(Failure::retry(format!("publication {name} {cause}")));
    if !has_all_changes {
        let all = "(publish = 'insert, update, delete, truncate')";
        return unfit(format!(
            "leaves out some changes; run `ALTER PUBLICATION {name} SET {all};`"
        ));
    }
    if !is_via_root && tables.iter().any(|table| table.is_partitioned) {
        return unfit(format!(
            "splits partitioned tables; run `ALTER PUBLICATION {name} SET {via_root};`"
        ));
    }
    let mut signature = format!("publication {oid}");
    for table in tables {
        let columns: Vec<_> = table.columns.iter().map(|it| &it.name).collect();
        let published = async || {
            sql.query_opt(PUBLISHED, &[&publication, &oid, &table.oid, &columns, &table.name]).await
        };
        let mut row = published().await?;
        if row.is_none() {
            alter(sql, format!("ALTER PUBLICATION {name} ADD TABLE {}", table.only())).await?;
            row = published().await?;
        }
        match row.filter(|row| row.get(0)) {
            Some(row) => signature += &format!(" {}", row.get::<_, Option<u32>>(1).unwrap_or(0)),
            None => {
                return unfit(format!("must hold every row and mapped column of {}", table.name));
            }
        }
    }
    Ok(signature)
}

async fn alter(sql: &Client, statement: String) -> Result<()> {
    sql.batch_execute(&statement).await.map_err(|error| match error.code() {
        Some(&SqlState::INSUFFICIENT_PRIVILEGE) => Failure::retry(format!(
            "{}; as the tables' owner or a superuser, run `{statement};`",
            explain(&error)
        )),
        _ => error.into(),
    })
}

pub(super) struct Slot {
    /// `None` if the server has removed log that the slot needs.
    pub(super) confirmed: Option<Lsn>,
    pub(super) is_active: bool,
    /// The end of the server's log.
    pub(super) log_end: Lsn,
}

const SLOT: &str = "
    SELECT coalesce(database = current_database() AND plugin = 'pgoutput', false), active,
        CASE WHEN wal_status <> 'lost' THEN confirmed_flush_lsn::text END,
        (CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_flush_lsn() END)::text
    FROM pg_replication_slots WHERE slot_name = $1";

pub(super) async fn slot(sql: &Client, name: &str) -> Result<Option<Slot>> {
    let Some(row) = sql.query_opt(SLOT, &[&name]).await? else { return Ok(None) };
    if !row.get::<_, bool>(0) {
        return Err(Failure::stop(format!(
            "slot {name} belongs to something else; set another `slot`"
        )));
    }
    let lsn = |index| row.get::<_, Option<&str>>(index).and_then(|text| text.parse().ok());
    Ok(Some(Slot { confirmed: lsn(2), is_active: row.get(1), log_end: lsn(3).unwrap_or_default() }))
}

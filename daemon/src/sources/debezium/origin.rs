//! An event's `source` block, in which each connector has its own way to say where and when.

use serde::Deserialize;
use serde_json::Value as Json;

use super::stamp::{Kind, Position, Stamp};

/// A read's place in its snapshot.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Marker {
    First,
    FirstOfTable,
    Inner,
    /// The only row of a table has this too.
    LastOfTable,
    Last,
    Incremental,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct Origin {
    pub(super) connector: Option<String>,
    /// The connector's `topic.prefix`.
    pub(super) name: Option<String>,
    db: Option<String>,
    schema: Option<String>,
    pub(super) table: Option<String>,
    ts_ms: Option<i64>,
    snapshot: Json,
    #[serde(rename = "txId")]
    transaction: Json,
    // PostgreSQL. `sequence` holds the place of the commit before this one, and `lsn`.
    lsn: Json,
    sequence: Json,
    // MySQL and MariaDB.
    gtid: Option<String>,
    file: Option<String>,
    pos: Option<u64>,
    row: Json,
    // SQL Server.
    commit_lsn: Json,
    change_lsn: Json,
    event_serial_no: Json,
    // Oracle.
    scn: Json,
    commit_scn: Json,
    rs_id: Json,
    ssn: Json,
    row_id: Json,
}

impl Origin {
    /// The table's name, with all that qualifies it.
    pub(super) fn path(&self) -> String {
        let parts = [&self.db, &self.schema, &self.table].into_iter().flatten();
        parts.map(String::as_str).collect::<Vec<_>>().join(".")
    }

    pub(super) fn is_postgres(&self) -> bool {
        !self.lsn.is_null()
    }

    pub(super) fn marker(&self) -> Marker {
        match self.snapshot.as_str() {
            Some("first") => Marker::First,
            Some("first_in_data_collection") => Marker::FirstOfTable,
            Some("last_in_data_collection") => Marker::LastOfTable,
            Some("last") => Marker::Last,
            Some("incremental") => Marker::Incremental,
            _ => Marker::Inner,
        }
    }

    /// SQL Server's name for the transaction. It is not in the stamp, where it would make
    /// `change_lsn` the order of the transaction's changes, which that is not always.
    pub(super) fn commit(&self) -> Option<String> {
        text(&self.commit_lsn)
    }

    /// What tells apart the changes that were written at one position.
    pub(super) fn details(&self) -> [&Json; 5] {
        [&self.row, &self.event_serial_no, &self.rs_id, &self.ssn, &self.row_id]
    }

    pub(super) fn stamp(&self) -> Stamp {
        let time = self.ts_ms;
        // The position in these is wherever the stream happened to be.
        if self.marker() == Marker::Incremental {
            return Stamp { time, ..Stamp::default() };
        }
        let sequence = self.sequence.as_str().and_then(|text| serde_json::from_str(text).ok());
        let last_commit = sequence.as_ref().unwrap_or(&self.sequence).get(0);
        let binlog = self.file.as_ref().zip(self.pos);
        let written = decimal(&self.lsn)
            .or_else(|| binlog.and_then(|(file, offset)| Position::in_binlog(file, offset)))
            .or_else(|| hexadecimal(&self.change_lsn))
            .or_else(|| hexadecimal(&self.commit_lsn))
            .or_else(|| decimal(&self.scn));
        let committed = (last_commit.and_then(decimal))
            .or_else(|| gtid(self.gtid.as_ref()?))
            .or_else(|| hexadecimal(&self.commit_lsn))
            .or_else(|| decimal(&self.commit_scn));
        let transaction = text(&self.transaction).or_else(|| self.gtid.clone());
        let kind = if last_commit == Some(&Json::Null) { Kind::FirstChange } else { Kind::Change };
        Stamp { time, transaction, committed, written, kind, ..Stamp::default() }
    }
}

pub(super) fn text(json: &Json) -> Option<String> {
    match json {
        Json::String(text) => Some(text.clone()),
        Json::Number(number) => Some(number.to_string()),
        _ => None,
    }
}

fn decimal(json: &Json) -> Option<Position> {
    Some(Position(String::new(), text(json)?.parse().ok()?))
}

/// As `00000027:00000758:0005`.
fn hexadecimal(json: &Json) -> Option<Position> {
    let digits = json.as_str()?.replace(':', "");
    Some(Position(String::new(), u128::from_str_radix(&digits, 16).ok()?))
}

/// MySQL counts within a server, as `UUID:7`. MariaDB counts within a domain, as `DOMAIN-SERVER-7`.
fn gtid(text: &str) -> Option<Position> {
    let mariadb = || Some((text.split_once('-')?.0, text.rsplit_once('-')?.1));
    let (log, number) = text.rsplit_once(':').or_else(mariadb)?;
    Some(Position(log.into(), number.parse().ok()?))
}

//! Change logs: one entry a line, as JSON or in the `+fact.` spelling.

mod read;
mod write;

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidelog_lang::Row;

pub use read::{LogReader, Position, last_commit};
pub use write::Spelling;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Op {
    Insert,
    Retract,
}

/// One line of a change log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry<R = Row> {
    Begin {
        snapshot: bool,
    },
    /// The row has not been checked against the relation's columns.
    Change {
        op: Op,
        relation: Arc<str>,
        row: R,
    },
    /// A retraction of every fact that matches a pattern, such as `link(1, _)`.
    RetractMatching(String),
    /// An upsert, or a change with a condition or parameters: its JSON, for the daemon to read as in a request.
    Request(String),
    Commit {
        version: Option<u64>,
    },
    Heartbeat {
        version: Option<u64>,
    },
    /// The last line of a stream that could not go on.
    Error {
        code: String,
        message: String,
        version: Option<u64>,
    },
}

impl<R> Entry<R> {
    fn map_row<S>(self, convert: impl FnOnce(R) -> S) -> Entry<S> {
        match self {
            Self::Begin { snapshot } => Entry::Begin { snapshot },
            Self::Change { op, relation, row } => Entry::Change { op, relation, row: convert(row) },
            Self::RetractMatching(pattern) => Entry::RetractMatching(pattern),
            Self::Request(line) => Entry::Request(line),
            Self::Commit { version } => Entry::Commit { version },
            Self::Heartbeat { version } => Entry::Heartbeat { version },
            Self::Error { code, message, version } => Entry::Error { code, message, version },
        }
    }
}

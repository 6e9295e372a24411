//! The entries that logs, checkpoints and backups are made of.
//!
//! These types are the stored format: the order of their variants and fields must not change
//! without a new [`FORMAT`](crate::FORMAT).

use std::path::Path;

use bincode::Options;
use serde::{Deserialize, Serialize};

use crate::{Error, Result, Rows};

/// A named collection of rows.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Table {
    /// A base relation's stored facts.
    Facts(String),
    /// Rows that a source keeps for itself.
    State { source: String, name: String },
    /// What versions did to a relation, as subscribers see it. It is read through `History` only.
    History(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Sign {
    Insert,
    Retract,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredProgram {
    pub name: String,
    /// Needs no other file.
    pub text: String,
    pub dialect: String,
}

/// The answer that a transaction with an id got.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    pub version: u64,
    pub inserted: u64,
    pub retracted: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Entry {
    /// The entries that follow belong to this version.
    Version(u64),
    /// Followed by `bytes` bytes of rows.
    Rows {
        table: Table,
        sign: Sign,
        bytes: u64,
    },
    Clear(Table),
    Program(StoredProgram),
    Position {
        source: String,
        position: Option<String>,
    },
    Receipt {
        id: String,
        receipt: Receipt,
    },
    /// The history of this version and of those before it is incomplete.
    Gap(u64),
}

impl Entry {
    pub(crate) fn rows(table: &Table, sign: Sign, rows: &[u8]) -> Self {
        Self::Rows { table: table.clone(), sign, bytes: rows.len() as u64 }
    }

    pub(crate) fn encode(&self, rows: &[u8], out: &mut Vec<u8>) {
        bincode::options().serialize_into(&mut *out, self).expect("an entry always serialises");
        out.extend_from_slice(rows);
    }
}

/// Gives each entry of a block, with the rows that follow it.
pub(crate) fn decode<'a>(
    mut block: &'a [u8],
    origin: &'a Path,
    mut each: impl FnMut(Entry, Rows<'a>) -> Result<()>,
) -> Result<()> {
    while !block.is_empty() {
        let entry = bincode::options()
            .with_limit(block.len() as u64)
            .deserialize_from(&mut block)
            .map_err(|error| Error::damaged(origin, format!("an entry is malformed: {error}")))?;
        let length = if let Entry::Rows { bytes, .. } = entry { bytes } else { 0 };
        let bytes = usize::try_from(length).ok().and_then(|length| block.split_off(..length));
        let bytes = bytes.ok_or_else(|| Error::damaged(origin, "an entry's rows are cut short"))?;
        each(entry, Rows { bytes, origin })?;
    }
    Ok(())
}

//! One change of a transaction, or of what a query assumes.

use serde::{Deserialize, Serialize};
use tidelog_formats::{GivenRow, JsonRow, Op};

use super::lists;

/// One change: `relation` and `row`, or else `fact`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Spelt", into = "Spelt")]
pub struct Change {
    pub op: Op,
    pub relation: Option<String>,
    pub row: Option<JsonRow>,
    /// The row as it was sent, if its values depend on the relation's columns: it is an object, or holds an array
    /// or an object. It is taken in place of `row`.
    pub unresolved: Option<GivenRow>,
    /// In Datalog's spelling. A retraction's may be a pattern.
    pub fact: Option<String>,
    /// Makes an insertion an `upsert`: it replaces the facts that agree with it in these columns.
    pub key: Option<Vec<KeyColumn>>,
    /// `where`: a goal that the pattern's variables must also satisfy.
    pub condition: Option<String>,
    /// The values of `$1` and so on, in place of the request's.
    pub params: Option<JsonRow>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged, expecting = "a column of a key is its position from 0, or its name")]
pub enum KeyColumn {
    Position(usize),
    Name(String),
}

impl Change {
    /// One in Datalog's spelling.
    pub fn fact(op: Op, fact: impl Into<String>) -> Self {
        let (relation, row, unresolved, key, condition, params) = Default::default();
        Self { op, relation, row, unresolved, fact: Some(fact.into()), key, condition, params }
    }

    /// Its texts that take the request's parameters.
    pub fn texts(&self) -> impl Iterator<Item = &str> {
        let texts = [&self.fact, &self.condition].into_iter().flatten().map(String::as_str);
        texts.filter(|_| self.params.is_none())
    }
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Verb {
    Insert,
    Retract,
    Upsert,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a change")]
struct Spelt {
    op: Verb,
    #[serde(skip_serializing_if = "Option::is_none")]
    relation: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    row: Option<GivenRow>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fact: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<Vec<KeyColumn>>,
    #[serde(rename = "where", skip_serializing_if = "Option::is_none")]
    condition: Option<String>,
    #[serde(default, deserialize_with = "lists::values", skip_serializing_if = "Option::is_none")]
    params: Option<JsonRow>,
}

impl TryFrom<Spelt> for Change {
    type Error = &'static str;

    fn try_from(spelt: Spelt) -> Result<Self, Self::Error> {
        let Spelt { op, relation, row, fact, key, condition, params } = spelt;
        let op = match (op, &key) {
            (Verb::Insert, None) | (Verb::Upsert, Some(_)) => Op::Insert,
            (Verb::Retract, None) => Op::Retract,
            (Verb::Upsert, None) => return Err(r#"an upsert needs a "key", such as [0]"#),
            (_, Some(_)) => return Err(r#"only an upsert has a "key""#),
        };
        let (row, unresolved) = match row.map(GivenRow::into_row).transpose() {
            Ok(row) => (row, None),
            Err(given) => (given.clone().values().ok(), Some(given)),
        };
        Ok(Self { op, relation, row: row.map(JsonRow), unresolved, fact, key, condition, params })
    }
}

impl From<Change> for Spelt {
    fn from(
        Change { op, relation, row, unresolved, fact, key, condition, params }: Change,
    ) -> Self {
        let row = unresolved.or(row.map(|row| row.0.into()));
        let op = match op {
            Op::Insert if key.is_some() => Verb::Upsert,
            Op::Insert => Verb::Insert,
            Op::Retract => Verb::Retract,
        };
        Self { op, relation, row, fact, key, condition, params }
    }
}

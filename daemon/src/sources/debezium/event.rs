//! One line of Debezium's JSON, as a change to a row.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::de::{IgnoredAny, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value as Json;
use tidelog_lang::Value;

use crate::sources::cell::number;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Op {
    Create,
    Read,
    Update,
    Delete,
    Truncate,
}

/// A row's columns, in the order written.
#[derive(Debug, Default)]
pub(super) struct Fields(Vec<(String, Json)>);

impl Fields {
    pub(super) fn names(&self) -> Vec<String> {
        self.0.iter().map(|(name, _)| name.clone()).collect()
    }

    pub(super) fn get(&self, name: &str) -> Option<&Json> {
        self.0.iter().find(|(other, _)| other == name).map(|(_, value)| value)
    }
}

impl<'de> Deserialize<'de> for Fields {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for Fields {
    type Value = Self;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("an object with a row's columns")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(field) = map.next_entry()? {
            self.0.push(field);
        }
        Ok(self)
    }
}

#[derive(Debug, Default, Deserialize)]
pub(super) struct Origin {
    db: Option<String>,
    schema: Option<String>,
    pub(super) table: Option<String>,
    pub(super) ts_ms: Option<i64>,
    #[serde(rename = "txId")]
    pub(super) transaction: Option<Json>,
    /// Postgres's place in its log.
    lsn: Option<Json>,
    /// MySQL's.
    file: Option<String>,
    pos: Option<u64>,
    row: Option<u64>,
}

impl Origin {
    /// The table's name, with all that qualifies it.
    pub(super) fn path(&self) -> Vec<&str> {
        [&self.db, &self.schema, &self.table].into_iter().flatten().map(String::as_str).collect()
    }

    /// When and where in the database's log; `Nil` for what the connector does not say.
    pub(super) fn stamp(&self) -> [Value; 2] {
        let place = match (self.lsn.as_ref().and_then(Json::as_u64), &self.file, self.pos) {
            (Some(lsn), ..) => Value::unsigned(lsn),
            (_, Some(file), Some(pos)) => {
                Value::string(&format!("{file}:{pos:020}:{:010}", self.row.unwrap_or(0)))
            }
            _ => Value::Nil,
        };
        [self.ts_ms.map_or(Value::Nil, Value::Int), place]
    }
}

#[derive(Deserialize)]
#[serde(expecting = "a Debezium event")]
struct Envelope {
    schema: Option<Json>,
    #[serde(default, deserialize_with = "present")]
    payload: Option<Option<Box<Envelope>>>,
    op: Option<String>,
    before: Option<Fields>,
    after: Option<Fields>,
    source: Option<Origin>,
    /// These mark heartbeats, transaction boundaries and schema changes.
    ts_ms: Option<IgnoredAny>,
    event_count: Option<IgnoredAny>,
    status: Option<Json>,
    ddl: Option<IgnoredAny>,
}

/// Tells a field that is `null` from one that is missing.
fn present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(from: D) -> Result<Option<T>, D::Error> {
    T::deserialize(from).map(Some)
}

#[derive(Debug)]
pub(super) struct Event {
    pub(super) op: Op,
    pub(super) before: Option<Fields>,
    pub(super) after: Option<Fields>,
    pub(super) origin: Origin,
    /// The key's columns, if the line starts with the message's key and a tab.
    pub(super) key: Option<Vec<String>>,
    schema: Option<Json>,
}

/// `None` for a line that changes no row: a tombstone, a heartbeat and the like.
pub(super) fn parse(line: &[u8]) -> Result<Option<Event>, String> {
    if line.contains(&0) {
        return Err("this is not UTF-8 text; Debezium events are read as UTF-8".into());
    }
    let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
    let (key, value) = split_key(line);
    let value = value.trim_ascii();
    if value.is_empty() || value.eq_ignore_ascii_case(b"null") {
        return Ok(None);
    }
    let mut outer: Envelope = serde_json::from_slice(value).map_err(|error| {
        let text = error.to_string();
        let cause = text.rsplit_once(" at line ").map_or(&*text, |(cause, _)| cause);
        format!("{cause}, at column {}; each line holds one event as JSON", error.column())
    })?;
    let schema = outer.schema.take();
    let envelope = match outer.payload.take() {
        Some(None) => return Ok(None),
        Some(Some(inner)) => *inner,
        None => outer,
    };
    let is_boundary = envelope.status.as_ref().is_some_and(|it| it == "BEGIN" || it == "END");
    let is_aside = is_boundary
        || envelope.event_count.is_some()
        || envelope.ddl.is_some()
        || envelope.ts_ms.is_some();
    let op = match envelope.op.as_deref() {
        Some("c") => Op::Create,
        Some("r") => Op::Read,
        Some("u") => Op::Update,
        Some("d") => Op::Delete,
        Some("t") => Op::Truncate,
        Some("m") => return Ok(None),
        Some(other) => {
            return Err(format!("unknown op {other:?}: Debezium's are c, r, u, d and t"));
        }
        None if is_aside && envelope.before.is_none() && envelope.after.is_none() => {
            return Ok(None);
        }
        None => {
            return Err("it has no `op`; events must keep Debezium's envelope, unflattened".into());
        }
    };
    let Envelope { before, after, source, .. } = envelope;
    Ok(Some(Event { op, before, after, origin: source.unwrap_or_default(), key, schema }))
}

/// Takes off what `kcat -K '\t'` puts first.
fn split_key(line: &[u8]) -> (Option<Vec<String>>, &[u8]) {
    #[derive(Deserialize)]
    struct Wrapped {
        payload: Fields,
    }
    let Some(tab) = line.iter().position(|byte| *byte == b'\t') else { return (None, line) };
    let (key, value) = (&line[..tab], &line[tab + 1..]);
    if key.eq_ignore_ascii_case(b"null") {
        return (None, value);
    }
    let wrapped = serde_json::from_slice::<Wrapped>(key).map(|it| it.payload);
    match wrapped.or_else(|_| serde_json::from_slice(key)) {
        // A tab may also just trail an event.
        Ok(fields) if fields.get("op").is_none() || !value.trim_ascii().is_empty() => {
            (Some(fields.names()), value)
        }
        _ => (None, line),
    }
}

impl Event {
    /// A column's value as a mirror holds it.
    pub(super) fn value(&self, column: &str, json: &Json) -> Result<Value, String> {
        let decimal = |text: &Json, scale: Option<i64>| {
            let value = text.as_str().zip(scale).and_then(|(text, scale)| decimal(text, scale));
            value.ok_or_else(|| format!("column `{column}` is not a decimal of at most 38 digits"))
        };
        Ok(match json {
            Json::Null => Value::Nil,
            Json::Number(number) => match (number.as_i64(), number.as_u64()) {
                (Some(integer), _) => Value::Int(integer),
                (_, Some(integer)) => Value::unsigned(integer),
                _ => Value::float(number.as_f64().unwrap_or(f64::NAN)),
            },
            Json::String(text) => match self.decimal_scale(column) {
                Some(scale) => decimal(json, scale.as_str().and_then(|it| it.parse().ok()))?,
                None => Value::string(text),
            },
            Json::Object(parts)
                if parts.len() == 2 && json["scale"].is_i64() && json["value"].is_string() =>
            {
                decimal(&json["value"], json["scale"].as_i64())?
            }
            _ => Value::string(&json.to_string()),
        })
    }

    fn decimal_scale(&self, column: &str) -> Option<&Json> {
        fn field<'a>(schema: &'a Json, name: &str) -> Option<&'a Json> {
            schema["fields"].as_array()?.iter().find(|it| it["field"] == name)
        }
        let schema = field(field(self.schema.as_ref()?, "after")?, column)?;
        (schema["name"] == "org.apache.kafka.connect.data.Decimal")
            .then(|| &schema["parameters"]["scale"])
    }
}

/// Kafka Connect's decimal: a big-endian two's complement integer in base64, and a scale.
fn decimal(text: &str, scale: i64) -> Option<Value> {
    let bytes = BASE64.decode(text).ok().filter(|bytes| bytes.len() <= 16)?;
    let sign = -i128::from(*bytes.first()? >> 7);
    let unscaled = bytes.iter().fold(sign, |sum, byte| sum << 8 | i128::from(*byte));
    match u32::try_from(scale).ok().and_then(|scale| 10i128.checked_pow(scale)) {
        Some(unit) if unscaled % unit == 0 => number(&(unscaled / unit).to_string()),
        _ => number(&format!("{unscaled}e{}", scale.checked_neg()?)),
    }
}

/// Whether a value is the connector's stand-in for one that did not change.
pub(super) fn is_placeholder(json: &Json, placeholder: &str) -> bool {
    match json {
        Json::String(text) => {
            let is_binary = || {
                text.len() == placeholder.len().div_ceil(3) * 4
                    && *text == BASE64.encode(placeholder)
            };
            text == placeholder || is_binary()
        }
        Json::Array(items) => {
            let bytes = placeholder.bytes().map(|byte| Some(u64::from(byte)));
            matches!(&items[..], [only] if only == placeholder)
                || items.iter().map(Json::as_u64).eq(bytes)
        }
        _ => false,
    }
}

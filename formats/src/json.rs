//! Values as JSON. The spelling needs no types, so that every value reads back as itself.
//!
//! | value | JSON |
//! | --- | --- |
//! | integer, signed or unsigned | `7` |
//! | float | `7.0`, `1e300`, `{"float":"inf"}`, `{"float":"-inf"}`, `{"float":"nan"}` |
//! | string | `"text"` |
//! | record, `nil` | `[1,"a"]`, `null` |
//! | branch of an algebraic data type | `{"$Cons":[1,{"$Nil":[]}]}` |
//!
//! `true` and `false` read as those strings.

use std::fmt;

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};
use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use tidelog_lang::{Row, Value};

/// A row as a field of a serde type. Read the type with [`from_json`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct JsonRow(pub Row);

/// A borrowed value as a field of a serde type.
#[derive(Clone, Copy, Debug)]
pub struct JsonValue<'a>(pub &'a Value);

/// As `serde_json::from_slice`, but a [`JsonRow`] may nest as deeply as values do, which takes a
/// few megabytes of stack. `T` must have no other recursive part, such as a `serde_json::Value`.
pub fn from_json<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> serde_json::Result<T> {
    let mut reader = serde_json::Deserializer::from_slice(bytes);
    reader.disable_recursion_limit();
    let value = T::deserialize(&mut reader)?;
    reader.end().map(|()| value)
}

/// Appends a row as a JSON array.
pub fn write_json_row(out: &mut Vec<u8>, row: &[Value]) {
    out.push(b'[');
    for (index, value) in row.iter().enumerate() {
        if index > 0 {
            out.push(b',');
        }
        write_json_value(out, value);
    }
    out.push(b']');
}

pub fn write_json_value(out: &mut Vec<u8>, value: &Value) {
    match value {
        Value::Int(number) => out.extend_from_slice(itoa::Buffer::new().format(*number).as_bytes()),
        Value::Str(text) => write_json_string(out, text),
        Value::Record(record) => match record.branch() {
            None => write_json_row(out, record.fields()),
            Some(branch) => {
                out.push(b'{');
                write_json_string(out, &format!("${branch}"));
                out.push(b':');
                write_json_row(out, record.fields());
                out.push(b'}');
            }
        },
        Value::Big(_) | Value::Float(_) | Value::Nil => {
            serde_json::to_writer(out, &JsonValue(value)).expect("a vector takes every write");
        }
    }
}

/// Appends a JSON string that is also safe to show on a terminal.
pub fn write_json_string(out: &mut Vec<u8>, text: &str) {
    out.push(b'"');
    if text.bytes().all(|byte| matches!(byte, 0x20..0x7f) && byte != b'"' && byte != b'\\') {
        out.extend_from_slice(text.as_bytes());
    } else {
        for character in text.chars() {
            match character {
                '"' | '\\' => out.extend_from_slice(&[b'\\', character as u8]),
                '\n' => out.extend_from_slice(b"\\n"),
                '\r' => out.extend_from_slice(b"\\r"),
                '\t' => out.extend_from_slice(b"\\t"),
                _ if crate::terminal::is_control(character) => {
                    out.extend_from_slice(format!("\\u{:04x}", character as u32).as_bytes());
                }
                _ => out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes()),
            }
        }
    }
    out.push(b'"');
}

impl From<Row> for JsonRow {
    fn from(row: Row) -> Self {
        Self(row)
    }
}

impl Serialize for JsonRow {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.iter().map(JsonValue))
    }
}

impl Serialize for JsonValue<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::Int(number) => serializer.serialize_i64(*number),
            Value::Big(number) => serializer.serialize_u64(*number),
            Value::Float(number) if number.get().is_finite() => {
                serializer.serialize_f64(number.get())
            }
            Value::Float(number) => {
                serializer.collect_map([("float", number.get().to_string().to_lowercase())])
            }
            Value::Str(text) => serializer.serialize_str(text),
            Value::Nil => serializer.serialize_unit(),
            Value::Record(record) => {
                let fields = record.fields().iter().map(JsonValue);
                let Some(branch) = record.branch() else { return serializer.collect_seq(fields) };
                let mut map = serializer.serialize_map(Some(1))?;
                map.serialize_entry(&format!("${branch}"), &fields.collect::<Vec<_>>())?;
                map.end()
            }
        }
    }
}

impl<'de> Deserialize<'de> for JsonRow {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Fields { depth: 0 }.deserialize(deserializer).map(Self)
    }
}

/// Reads an array of values that lie inside `depth` records.
struct Fields {
    depth: usize,
}

impl<'de> DeserializeSeed<'de> for Fields {
    type Value = Row;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Row, D::Error> {
        deserializer.deserialize_seq(self)
    }
}

impl<'de> Visitor<'de> for Fields {
    type Value = Row;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("an array of values")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Row, A::Error> {
        if self.depth > Value::MAX_DEPTH {
            return Err(de::Error::custom(too_large()));
        }
        let mut row = Row::new();
        while let Some(value) = items.next_element_seed(Field { depth: self.depth })? {
            row.push(value);
        }
        Ok(row)
    }
}

/// Reads one value that lies inside `depth` records.
struct Field {
    depth: usize,
}

impl<'de> DeserializeSeed<'de> for Field {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Field {
    type Value = Value;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("a number, a string, a boolean, an array (a record) or null (nil)")
    }

    fn visit_bool<E>(self, holds: bool) -> Result<Value, E> {
        Ok(boolean(holds))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Value, E> {
        Ok(Value::Int(number))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Value, E> {
        Ok(Value::unsigned(number))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Value, E> {
        Ok(Value::float(number))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Value, E> {
        string(text)
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Nil)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Value, A::Error> {
        let fields = Fields { depth: self.depth + 1 }.visit_seq(items)?;
        Value::record(None, fields).ok_or_else(|| de::Error::custom(too_large()))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Value, A::Error> {
        let misfit =
            || de::Error::custom(r#"an object as a value is {"$Branch":[...]} or {"float":"inf"}"#);
        let key: String = map.next_key()?.ok_or_else(misfit)?;
        let value = match key.strip_prefix('$') {
            Some(branch) => {
                let fields = map.next_value_seed(Fields { depth: self.depth + 1 })?;
                let record = Value::record(Some(branch.into()), fields);
                record.ok_or_else(|| de::Error::custom(too_large()))?
            }
            None if key == "float" => {
                Value::float(map.next_value::<String>()?.parse().map_err(|_| misfit())?)
            }
            None => return Err(misfit()),
        };
        if map.next_key::<de::IgnoredAny>()?.is_some() { Err(misfit()) } else { Ok(value) }
    }
}

pub(crate) fn boolean(holds: bool) -> Value {
    Value::string(if holds { "true" } else { "false" })
}

#[inline]
pub(crate) fn string<E: de::Error>(text: &str) -> Result<Value, E> {
    if text.len() > Value::MAX_BYTES { Err(E::custom(too_large())) } else { Ok(text.into()) }
}

pub(crate) fn too_large() -> String {
    let (bytes, depth) = (Value::MAX_BYTES >> 20, Value::MAX_DEPTH);
    format!("the value is too large: the limits are {bytes} MB and {depth} levels of nesting")
}

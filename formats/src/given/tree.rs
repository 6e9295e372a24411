//! JSON as it was given, read to a bounded depth.

use std::fmt;
use std::sync::Arc;

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};
use serde::{Deserializer, Serialize, Serializer};
use tidelog_lang::{Row, Value};

use super::Shape;
use crate::JsonValue;
use crate::json::{boolean, string, too_large};

/// A branch takes two levels of JSON.
const MAX_LEVELS: usize = 2 * Value::MAX_DEPTH;

/// In order, and with any repeats.
pub(super) type Members = Vec<(String, Node)>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Node {
    Value(Value),
    Boolean(bool),
    Array(Vec<Node>),
    Object(Members),
}

impl Node {
    /// The value of `{"float":"inf"}` and its kin.
    pub(super) fn as_float(&self) -> Option<Value> {
        let Self::Object(members) = self else { return None };
        match &members[..] {
            [(key, Self::Value(Value::Str(text)))] if key == "float" => {
                text.parse().ok().map(Value::float)
            }
            _ => None,
        }
    }

    /// Whether it is an object that stands for no value, or an array that holds one.
    pub(super) fn has_document(&self) -> bool {
        match self {
            Self::Array(items) => items.iter().any(Self::has_document),
            Self::Object(members) => {
                let is_branch =
                    matches!(&members[..], [(key, Self::Array(_))] if key.starts_with('$'));
                !is_branch && self.as_float().is_none()
            }
            Self::Value(_) | Self::Boolean(_) => false,
        }
    }

    /// The name and the fields of `{"$Branch":[...]}`.
    pub(super) fn into_branch(mut self) -> Result<(Arc<str>, Vec<Self>), Self> {
        if let Self::Object(members) = &mut self
            && let [(key, Self::Array(items))] = &mut members[..]
            && let Some(name) = key.strip_prefix('$')
        {
            return Ok((name.into(), std::mem::take(items)));
        }
        Err(self)
    }
}

impl Serialize for Node {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Value(value) => JsonValue(value).serialize(serializer),
            Self::Boolean(holds) => serializer.serialize_bool(*holds),
            Self::Array(items) => serializer.collect_seq(items),
            Self::Object(members) => serialize_members(members, serializer),
        }
    }
}

pub(super) fn serialize_members<S: Serializer>(
    members: &Members,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_map(members.iter().map(|(key, member)| (key, member)))
}

pub(super) struct RowVisitor;

impl<'de> Visitor<'de> for RowVisitor {
    type Value = Shape;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("an array of values, or an object keyed by column names")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Shape, A::Error> {
        let (mut row, reader) = (Row::new(), Reader { levels: MAX_LEVELS });
        while let Some(node) = items.next_element_seed(reader)? {
            match node {
                Node::Value(value) => row.push(value),
                Node::Boolean(holds) => row.push(boolean(holds)),
                nested => {
                    let first = row.into_iter().map(Node::Value).chain([nested]).collect();
                    return reader.items(first, items).map(Shape::Items);
                }
            }
        }
        Ok(Shape::Values(row))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Shape, A::Error> {
        Reader { levels: MAX_LEVELS }.members(map).map(Shape::Members)
    }
}

/// Reads a node that may nest this many levels.
#[derive(Clone, Copy)]
struct Reader {
    levels: usize,
}

impl Reader {
    fn inner<E: de::Error>(self) -> Result<Self, E> {
        let levels = self.levels.checked_sub(1).ok_or_else(|| E::custom(too_large()))?;
        Ok(Self { levels })
    }

    fn items<'de, A: SeqAccess<'de>>(
        self,
        mut nodes: Vec<Node>,
        mut rest: A,
    ) -> Result<Vec<Node>, A::Error> {
        while let Some(node) = rest.next_element_seed(self)? {
            nodes.push(node);
        }
        Ok(nodes)
    }

    fn members<'de, A: MapAccess<'de>>(self, mut map: A) -> Result<Members, A::Error> {
        let mut members = Members::new();
        while let Some(key) = map.next_key()? {
            members.push((key, map.next_value_seed(self)?));
        }
        Ok(members)
    }
}

impl<'de> DeserializeSeed<'de> for Reader {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Node, D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Reader {
    type Value = Node;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("a JSON value")
    }

    fn visit_bool<E>(self, holds: bool) -> Result<Node, E> {
        Ok(Node::Boolean(holds))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Node, E> {
        Ok(Node::Value(Value::Int(number)))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Node, E> {
        Ok(Node::Value(Value::unsigned(number)))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Node, E> {
        Ok(Node::Value(Value::float(number)))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Node, E> {
        string(text).map(Node::Value)
    }

    fn visit_unit<E>(self) -> Result<Node, E> {
        Ok(Node::Value(Value::Nil))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Node, A::Error> {
        self.inner()?.items(Vec::new(), items).map(Node::Array)
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Node, A::Error> {
        self.inner()?.members(map).map(Node::Object)
    }
}

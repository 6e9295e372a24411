//! A row as a client sends it. What an array or an object in it means depends on its column, so it
//! is held as it came until that is known.

mod tree;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use tidelog_lang::{Column, Program, RelationId, Row, Type, TypeDefinition, Value, closest};

use self::tree::{Members, Node, RowVisitor};
use crate::error::excerpt;
use crate::json::{boolean, too_large};
use crate::{JsonValue, compact_json};

/// An array of values, or an object keyed by column names. Read it with [`from_json`](crate::from_json).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GivenRow(Shape);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Shape {
    /// They are the same in any column.
    Values(Row),
    Items(Vec<Node>),
    Members(Members),
}

impl From<Row> for GivenRow {
    fn from(row: Row) -> Self {
        Self(Shape::Values(row))
    }
}

impl GivenRow {
    /// The row, if it means the same for any relation: it is an array of scalars, or was made from a
    /// [`Row`]. A nested array may be a record or text, so that takes [`Self::resolve`].
    #[inline]
    pub fn into_row(self) -> Result<Row, Self> {
        match self.0 {
            Shape::Values(row) => Ok(row),
            _ => Err(self),
        }
    }

    /// The row for `relation`. Its length and types are left to [`Program::coerce_row`].
    pub fn resolve(self, program: &Program, relation: RelationId) -> Result<Row, String> {
        let (relation, types) = (&program.relations[relation], &program.types[..]);
        let (name, columns) = (&relation.name, &relation.columns[..]);
        match self.0 {
            Shape::Values(row) => Ok(row),
            Shape::Items(items) => by_position(items, name, columns, types),
            Shape::Members(_) if columns.iter().any(|column| column.kind == Type::Any) => {
                Err(format!(
                    "`{name}` has no `.decl` to name its columns, so its row is an array, not an object"
                ))
            }
            Shape::Members(members) => by_name(members, name, columns, types),
        }
    }

    /// The values of an array that fills no columns. A nested array is a record. An object that is no
    /// branch or float is its text, and so is an array that holds one.
    pub fn values(self) -> Result<Row, String> {
        match self.0 {
            Shape::Values(row) => Ok(row),
            Shape::Items(items) => items.into_iter().map(untyped).collect(),
            Shape::Members(_) => Err("expected an array of values, found an object".into()),
        }
    }
}

/// `owner` is the relation, the record type or the branch that has `columns`.
fn by_position(
    items: Vec<Node>,
    owner: &str,
    columns: &[Column],
    types: &[TypeDefinition],
) -> Result<Row, String> {
    let value = |(index, item)| match columns.get(index) {
        Some(column) => typed(item, column, owner, types),
        None => untyped(item),
    };
    items.into_iter().enumerate().map(value).collect()
}

fn by_name(
    members: Members,
    owner: &str,
    columns: &[Column],
    types: &[TypeDefinition],
) -> Result<Row, String> {
    let names = || columns.iter().map(|column| &*column.name);
    let mut values = vec![None; columns.len()];
    for (key, member) in members {
        let Some(index) = names().position(|name| name == key) else {
            let hint = match closest(&key, names()) {
                Some(name) => format!("did you mean `{name}`?"),
                None if columns.is_empty() => "it has none".into(),
                None => format!("it has {}", names().collect::<Vec<_>>().join(", ")),
            };
            return Err(format!("`{owner}` has no column {}; {hint}", excerpt(&key)));
        };
        if values[index].replace(typed(member, &columns[index], owner, types)?).is_some() {
            return Err(format!("the object has the key {key:?} twice"));
        }
    }
    let complete = |(value, column): (Option<Value>, &Column)| {
        value.or(column.is_optional.then_some(Value::Nil)).ok_or_else(|| {
            let name = &column.name;
            format!(
                "the object has no key {name:?}, and that column of `{owner}` is not marked `?`"
            )
        })
    };
    values.into_iter().zip(columns).map(complete).collect()
}

/// What does not fit the column reads as if there were none, for the check of types to refuse.
fn typed(
    node: Node,
    column: &Column,
    owner: &str,
    types: &[TypeDefinition],
) -> Result<Value, String> {
    let placed = |cause| format!("column `{}` of `{owner}`: {cause}", column.name);
    let definition = match (column.kind, &node) {
        (Type::Defined(id), _) => &types[id],
        (Type::Any, _) if let Some(float) = node.as_float() => return Ok(float),
        // These have no other spelling, so they are no documents.
        (Type::Symbol, _)
            if let Some(Value::Float(float)) = node.as_float()
                && !float.get().is_finite() =>
        {
            return Ok(Value::Float(float));
        }
        (Type::Any | Type::Symbol, Node::Array(_) | Node::Object(_)) => {
            return text(&node).map_err(placed);
        }
        _ => return untyped(node).map_err(placed),
    };
    let (branch, fields) = match (definition, node) {
        (TypeDefinition::Record { name, fields }, Node::Array(items)) => {
            (None, by_position(items, name, fields, types)?)
        }
        (TypeDefinition::Record { name, fields }, Node::Object(members)) => {
            (None, by_name(members, name, fields, types)?)
        }
        (TypeDefinition::Algebraic { branches, .. }, node) => match node.into_branch() {
            Ok((name, items)) => {
                let branch = branches.iter().find(|(known, _)| *known == name);
                let fields = branch.map_or(&[][..], |(_, fields)| fields);
                (Some(name.clone()), by_position(items, &name, fields, types)?)
            }
            Err(node) => return untyped(node).map_err(placed),
        },
        (_, node) => return untyped(node).map_err(placed),
    };
    Value::record(branch, fields).ok_or_else(too_large)
}

fn untyped(node: Node) -> Result<Value, String> {
    if node.has_document() { text(&node) } else { plain(node) }
}

/// The value of a node that has no document, other than in a branch.
fn plain(node: Node) -> Result<Value, String> {
    let (branch, items) = match node.into_branch() {
        Ok((branch, items)) => (Some(branch), items),
        Err(Node::Array(items)) => (None, items),
        Err(Node::Value(value)) => return Ok(value),
        Err(Node::Boolean(holds)) => return Ok(boolean(holds)),
        Err(object) => return object.as_float().map_or_else(|| text(&object), Ok),
    };
    let mut fields = Row::with_capacity(items.len());
    for item in items {
        fields.push(if branch.is_some() { untyped(item) } else { plain(item) }?);
    }
    Value::record(branch, fields).ok_or_else(too_large)
}

fn text(node: &Node) -> Result<Value, String> {
    let json = serde_json::to_string(node).map_err(|error| error.to_string())?;
    compact_json(&json).map(|text| Value::string(&text))
}

impl Serialize for GivenRow {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.0 {
            Shape::Values(row) => serializer.collect_seq(row.iter().map(JsonValue)),
            Shape::Items(items) => serializer.collect_seq(items),
            Shape::Members(members) => tree::serialize_members(members, serializer),
        }
    }
}

impl<'de> Deserialize<'de> for GivenRow {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(RowVisitor).map(Self)
    }
}

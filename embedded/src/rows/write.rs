//! Gives a Rust value the form that its column's type has.

use tidelog_lang::{Column, Row, Type, TypeDefinition, Value};

use super::tree::{Content, Node};
use super::{fields, item_type};

pub(super) struct Writer<'a> {
    pub types: &'a [TypeDefinition],
    /// Whether a sequence of no declared type is a list, or is refused. A stored fact holds no list.
    pub has_lists: bool,
}

impl Writer<'_> {
    /// `owner` is the relation, the record type or the branch that has `columns`.
    pub(super) fn row(&self, node: Node, owner: &str, columns: &[Column]) -> Result<Row, String> {
        let cell = |node, position: usize| match columns.get(position) {
            Some(Column { name, kind, .. }) => self
                .value(node, *kind)
                .map_err(|cause| format!("column `{name}` of `{owner}`: {cause}")),
            None => self.value(node, Type::Any),
        };
        let Node::Struct(kind, given) = node else {
            return node
                .into_items()
                .into_iter()
                .zip(0..)
                .map(|(node, at)| cell(node, at))
                .collect();
        };
        let are_named = columns.iter().all(|column| column.kind != Type::Any);
        let names = given.iter().map(|(name, _)| &**name);
        let positions = match kind {
            Some(_) => fields::positions(names, columns, are_named)
                .map_err(|cause| format!("`{owner}`: {cause}"))?,
            None if are_named => names.map(|name| fields::by_name(name, columns)).collect(),
            None => {
                return Err(format!(
                    "`{owner}` has no `.decl` to name its columns, so its row is no map"
                ));
            }
        };
        let mut row = vec![None; columns.len()];
        for ((name, node), position) in given.into_iter().zip(positions) {
            let position = position.filter(|&position| row[position].is_none());
            let position = position
                .ok_or_else(|| format!("`{owner}` has no column for the field `{name}`"))?;
            row[position] = Some(cell(node, position)?);
        }
        let complete = |(value, Column { name, is_optional, .. }): (Option<Value>, &Column)| {
            let missing = || format!("no field is given for the column `{name}` of `{owner}`");
            value.or(is_optional.then_some(Value::Nil)).ok_or_else(missing)
        };
        row.into_iter().zip(columns).map(complete).collect()
    }

    pub(super) fn value(&self, node: Node, kind: Type) -> Result<Value, String> {
        let definition = match kind {
            Type::Defined(id) => Some(&self.types[id]),
            Type::Any => self.namesake(&node),
            _ => None,
        };
        match (node, definition) {
            (Node::Value(value), _) => Ok(value),
            (Node::Boolean(holds), _) => Ok(if holds { "true" } else { "false" }.into()),
            (Node::Unit, _) => Ok(Value::Nil),
            (Node::Sequence(items), _) if let Some(own) = item_type(kind, self.types) => {
                let prepend = |rest, item| record(None, vec![self.value(item, own)?, rest]);
                items.into_iter().rev().try_fold(Value::Nil, prepend)
            }
            (node, Some(TypeDefinition::Algebraic { name: owner, branches })) => {
                let (name, content) =
                    node.into_branch().ok_or_else(|| format!("expected a branch of `{owner}`"))?;
                let branch = branches.iter().find(|(own, _)| **own == *name);
                let (name, columns) =
                    branch.ok_or_else(|| format!("`{owner}` has no branch `{name}`"))?;
                record(Some(name.clone()), self.row(content, name, columns)?)
            }
            (Node::Variant { name, content: Content::None, .. }, _) => Ok(name.into()),
            (
                node @ (Node::Tuple(_) | Node::Sequence(_) | Node::Struct(..)),
                Some(TypeDefinition::Record { name, fields }),
            ) => record(None, self.row(node, name, fields)?),
            // As JSON it would equal no parameter and no closure's result.
            (Node::Tuple(_) | Node::Sequence(_), _) if kind == Type::Any && !self.has_lists => {
                Err("a fact holds no list; declare the column, as a record or a `symbol`".into())
            }
            (Node::Tuple(items) | Node::Sequence(items), _) if kind == Type::Any => record(
                None,
                items.into_iter().map(|item| self.value(item, kind)).collect::<Result<_, _>>()?,
            ),
            // In a column that is not of text, the check of types refuses it.
            (node, _) => node.json().map(|json| Value::string(&json)),
        }
    }

    /// Where no column says what a struct or an enum is, the declared type of the same name does.
    fn namesake(&self, node: &Node) -> Option<&TypeDefinition> {
        let (Node::Struct(Some(own), _) | Node::Variant { owner: own, .. }) = node else {
            return None;
        };
        self.types.iter().find(|definition| {
            let (TypeDefinition::Record { name, .. } | TypeDefinition::Algebraic { name, .. }) =
                definition;
            name == own
        })
    }
}

fn record(branch: Option<std::sync::Arc<str>>, fields: Row) -> Result<Value, String> {
    Value::record(branch, fields).ok_or_else(|| {
        let (size, depth) = (Value::MAX_BYTES >> 20, Value::MAX_DEPTH);
        format!(
            "a value holds at most {size} MiB, and {depth} levels of records or items of a list"
        )
    })
}

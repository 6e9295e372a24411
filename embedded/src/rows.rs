//! Rust values to rows and back, through serde. The crate's own page gives the mapping.

mod fields;
mod read;
mod tree;
mod write;

use std::cell::LazyCell;
use std::collections::BTreeMap;
use std::fmt::{self, Display};

use serde::Serialize;
use serde::de::DeserializeOwned;
use tidelog_database::Columns;
use tidelog_lang::{
    Program, RelationId, Row, Type, TypeDefinition, Value, parameter_columns, show_fact,
};

use self::read::Fields;
pub(crate) use self::tree::Node;
use self::write::Writer;
use crate::{Error, ErrorKind, Result};

/// Why a value does not convert.
#[derive(Debug)]
struct Misfit(String);

/// A row for a base relation. Its length and its scalars are left to [`Program::coerce_row`].
pub(crate) fn write(
    row: &impl Serialize,
    program: &Program,
    id: RelationId,
) -> Result<Row, String> {
    let relation = &program.relations[id];
    Writer { types: &program.types, has_lists: false }.row(
        Node::of(row)?,
        &relation.name,
        &relation.columns,
    )
}

/// Each takes the form of the column in which one of `texts` has it.
pub(crate) fn parameters<'a>(
    parameters: &impl Serialize,
    texts: impl Iterator<Item = &'a str>,
    program: &Program,
) -> Result<Row> {
    let writer = Writer { types: &program.types, has_lists: true };
    let columns = LazyCell::new(|| {
        BTreeMap::from_iter(texts.flat_map(|text| parameter_columns(text, program)))
    });
    let value = |(index, node)| match node {
        Node::Value(value) => Ok(value),
        node => writer.value(node, columns.get(&index).map_or(Type::Any, |column| column.kind)),
    };
    let values = Node::of(parameters)
        .and_then(|all| all.into_items().into_iter().enumerate().map(value).collect());
    values
        .map_err(|cause| Error::new(ErrorKind::Request, format_args!("in the parameters: {cause}")))
}

/// What a function gives.
pub(crate) fn result(node: Node, kind: Type, types: &[TypeDefinition]) -> Result<Value, String> {
    Writer { types, has_lists: true }.value(node, kind)
}

pub(crate) fn read<T: DeserializeOwned>(row: &[Value], columns: &Columns) -> Result<T, String> {
    let Columns { list, types, are_named } = columns;
    T::deserialize(Fields { values: row, columns: list, types, are_named: *are_named })
        .map_err(|misfit| misfit.0)
}

pub(crate) fn read_answer<T: DeserializeOwned>(row: &[Value], columns: &Columns) -> Result<T> {
    read(row, columns).map_err(|cause| {
        let row: String = show_fact("", row).to_string().chars().take(200).collect();
        let kind = std::any::type_name::<T>();
        Error::new(ErrorKind::Row, format_args!("cannot read the row {row} as `{kind}`: {cause}"))
    })
}

/// The type of the items, if `kind` is a record of an item and the rest of the list.
fn item_type(kind: Type, types: &[TypeDefinition]) -> Option<Type> {
    let Type::Defined(id) = kind else { return None };
    let TypeDefinition::Record { fields, .. } = &types[id] else { return None };
    matches!(&fields[..], [_, rest] if rest.kind == kind).then(|| fields[0].kind)
}

impl Display for Misfit {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for Misfit {}

impl serde::ser::Error for Misfit {
    fn custom<T: Display>(message: T) -> Self {
        Self(message.to_string())
    }
}

impl serde::de::Error for Misfit {
    fn custom<T: Display>(message: T) -> Self {
        Self(message.to_string())
    }
}

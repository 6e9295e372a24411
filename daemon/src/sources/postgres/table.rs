//! One PostgreSQL table: its copied rows and streamed changes, applied to its mirror.

use std::sync::Arc;

use tidelog_lang::Value;

use super::pgoutput::{Attribute, Datum, Tuple, copied_fields};
use super::setup::quoted;
use crate::sources::cell::{Cell, Decimal};
use crate::sources::feed::{Draft, Failure, Feed, Result};
use crate::sources::mirror::{Mapping, Mirror};

/// How a type's text becomes a value.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Class {
    Integer,
    Float,
    Decimal,
    Boolean,
    Text,
}

impl Class {
    pub(super) fn of(output_function: &str) -> Self {
        match output_function {
            "int2out" | "int4out" | "int8out" | "oidout" => Self::Integer,
            "float4out" | "float8out" => Self::Float,
            "numeric_out" => Self::Decimal,
            "boolout" => Self::Boolean,
            _ => Self::Text,
        }
    }
}

#[derive(Clone)]
pub(super) struct Column {
    pub(super) name: String,
    pub(super) number: i16,
    pub(super) kind: u32,
    pub(super) modifier: i32,
    pub(super) class: Class,
    pub(super) is_generated: bool,
    pub(super) is_readable: bool,
    pub(super) is_key: bool,
}

impl Column {
    fn value(&self, text: &[u8]) -> Result<Value> {
        let value = str::from_utf8(text).ok().and_then(|text| match self.class {
            Class::Integer => text.parse().ok().map(Value::Int),
            Class::Float => text.parse().ok().map(Value::float),
            Class::Boolean => Some(Value::string(if text == "t" { "true" } else { "false" })),
            Class::Decimal | Class::Text => Some(Value::string(text)),
        });
        value.ok_or_else(|| Failure::retry(format!("the server sent a malformed `{}`", self.name)))
    }
}

pub(super) struct Table {
    pub(super) oid: u32,
    /// Quoted where SQL needs it.
    pub(super) name: String,
    pub(super) is_partitioned: bool,
    /// Those that the mirror keeps, the key first.
    pub(super) columns: Vec<Column>,
    pub(super) mirror: Mirror,
    /// The replica identity is the whole row, which may occur many times.
    is_keyless: bool,
    /// Where each of `columns` is in the stream's tuples.
    places: Vec<usize>,
}

impl Table {
    pub(super) fn new(
        feed: &Feed,
        (oid, name, is_partitioned): (u32, String, bool),
        all: &[Column],
        mappings: &[&Mapping],
    ) -> Result<Self> {
        let names: Vec<_> = all.iter().map(|it| it.name.clone()).collect();
        let mut columns: Vec<_> = all.iter().filter(|it| it.is_key).cloned().collect();
        let key = columns.len();
        let mut targets = Vec::new();
        for mapping in mappings {
            let relation = feed.base(&mapping.relation)?;
            let mut cells = Vec::new();
            let listed = mapping.columns(relation, &names).map_err(Failure::Stop)?;
            for (name, declared) in listed.into_iter().zip(&relation.columns) {
                let index = columns.iter().position(|it| it.name == name).unwrap_or(columns.len());
                if index == columns.len() {
                    columns.extend(all.iter().find(|it| it.name == name).cloned());
                }
                let Column { class, modifier, .. } = columns[index];
                // The scale is the low 11 bits, signed, after a header of 4.
                let scale = (modifier >= 4).then(|| ((modifier - 4) << 21) >> 21);
                let decimal = (class == Class::Decimal).then(|| Decimal::of_scale(scale));
                cells.push(Cell { index, name, decimal, kind: declared.kind });
            }
            targets.push((&mapping.relation, cells));
        }
        let is_keyless = key == 0;
        let mut mirror = Mirror::new(oid.to_string(), if is_keyless { columns.len() } else { key });
        targets.into_iter().for_each(|(relation, cells)| mirror.feed(relation, cells));
        Ok(Self { oid, name, is_partitioned, columns, mirror, is_keyless, places: Vec::new() })
    }

    /// Changes when the mirror's rows no longer stand for the table's.
    pub(super) fn signature(&self) -> String {
        let column =
            |it: &Column| format!(" {}:{}:{}:{}", it.number, it.kind, it.modifier, it.is_key);
        let columns: String = self.columns.iter().map(column).collect();
        format!("table {}{columns} {}", self.oid, self.mirror.signature())
    }

    /// The table without those that inherit from it, whose rows its key does not cover.
    pub(super) fn only(&self) -> String {
        format!("{}{}", if self.is_partitioned { "" } else { "ONLY " }, self.name)
    }

    pub(super) fn copy_statement(&self) -> String {
        let columns: Vec<_> = self.columns.iter().map(|it| quoted(&it.name)).collect();
        format!("COPY (SELECT {} FROM {}) TO STDOUT", columns.join(", "), self.only())
    }

    pub(super) fn copied_row(&self, line: &[u8]) -> Result<Arc<[Value]>> {
        let mut fields = copied_fields(line);
        let value = |column: &Column| match fields.next() {
            Some(field) => field.map_or(Ok(Value::Nil), |text| column.value(&text)),
            None => Err(Failure::retry(format!("the server sent a short row of {}", self.name))),
        };
        self.columns.iter().map(value).collect()
    }

    /// Names a row that does not fit a relation, and says why.
    pub(super) fn misfit(&self, row: &Arc<[Value]>) -> Option<String> {
        let cause = self.mirror.check(row).err()?;
        let key = self.columns.iter().zip(&row[..self.mirror.key]);
        let key: Vec<_> =
            key.map(|(column, value)| format!("{} = {}", column.name, value.abridged())).collect();
        Some(format!("{}, the row with {}: {cause}", self.name, key.join(", ")))
    }

    /// Takes the stream's description of the table. False if it is not the table that was copied.
    pub(super) fn describe(&mut self, attributes: &[Attribute]) -> bool {
        let place = |column: &Column| {
            let place = attributes.iter().position(|it| it.name == column.name.as_bytes())?;
            let Attribute { kind, is_identity, .. } = attributes[place];
            let is_in_old_tuples = column.is_key || self.is_keyless;
            (kind == column.kind && is_identity == is_in_old_tuples).then_some(place)
        };
        let places: Option<_> = self.columns.iter().map(place).collect();
        places.map(|places| self.places = places).is_some()
    }

    /// The first `count` values of a tuple. Those left unchanged come from `old`.
    fn values(
        &self,
        tuple: &Tuple,
        count: usize,
        old: Option<&[Value]>,
    ) -> Result<Option<Arc<[Value]>>> {
        let value = |index: usize| match self.places.get(index).and_then(|place| tuple.get(*place))
        {
            Some(Datum::Null) => Ok(Some(Value::Nil)),
            Some(Datum::Text(text)) => self.columns[index].value(text).map(Some),
            Some(Datum::Unchanged) => Ok(old.map(|old| old[index].clone())),
            None => Ok(None),
        };
        (0..count).map(value).collect()
    }

    /// Applies a change, and gives the new row. `Err(Restart)` if the mirror lacks what it needs.
    pub(super) fn change(
        &mut self,
        is_insert: bool,
        old: Option<&Tuple>,
        new: Option<&Tuple>,
        draft: &mut Draft,
    ) -> Result<Option<Arc<[Value]>>> {
        let key = self.mirror.key;
        let old = match old.or(new).filter(|_| !is_insert) {
            Some(tuple) => {
                let key = self.values(tuple, key, None)?;
                Some(key.and_then(|key| self.mirror.get(&key).cloned()).ok_or(Failure::Restart)?)
            }
            None => None,
        };
        let new = new.map(|tuple| {
            self.values(tuple, self.columns.len(), old.as_deref())?.ok_or(Failure::Restart)
        });
        let new = new.transpose()?;
        if old == new {
            return Ok(None);
        }
        if let Some(old) = old {
            self.mirror.remove(&old[..key], draft);
        }
        match new.clone() {
            Some(row) if self.is_keyless => self.mirror.add(row, draft),
            Some(row) => self.mirror.put(row, draft),
            None => {}
        }
        Ok(new)
    }
}

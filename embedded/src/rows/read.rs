//! Shows rows and values to serde.

use std::iter::successors;

use serde::de::value::{MapDeserializer, SeqDeserializer, StrDeserializer};
use serde::de::{self, DeserializeSeed, IntoDeserializer, Visitor};
use serde::{Deserializer, forward_to_deserialize_any};
use tidelog_lang::{Column, Type, TypeDefinition, Value};

use super::{Misfit, fields, item_type};

type Names = &'static [&'static str];
type Read<'a, V> = Result<<V as Visitor<'a>>::Value, Misfit>;

/// A row, or the fields of a record.
#[derive(Clone, Copy)]
pub(super) struct Fields<'a> {
    pub values: &'a [Value],
    /// Empty for a list.
    pub columns: &'a [Column],
    pub types: &'a [TypeDefinition],
    pub are_named: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Cell<'a> {
    value: &'a Value,
    kind: Type,
    types: &'a [TypeDefinition],
}

impl<'a> Fields<'a> {
    fn cell(self, position: usize) -> Cell<'a> {
        let kind = self.columns.get(position).map_or(Type::Any, |column| column.kind);
        Cell { value: &self.values[position], kind, types: self.types }
    }

    fn with_count(self, count: usize) -> Result<Self, Misfit> {
        match self.values.len() {
            found if found == count => Ok(self),
            1 => Err(Misfit(format!(
                "it has 1 value, not {count}; a record in a row of one is read as `(T,)`"
            ))),
            found => Err(Misfit(format!("it has {found} values, not {count}"))),
        }
    }

    fn only(self) -> Result<Cell<'a>, Misfit> {
        Ok(self.with_count(1)?.cell(0))
    }
}

/// Has a row of one column read as its value.
macro_rules! as_only_cell {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'a>>(self, visitor: V) -> Read<'a, V> {
            self.only()?.$method(visitor)
        }
    )*};
}

impl<'a> Deserializer<'a> for Fields<'a> {
    type Error = Misfit;

    fn deserialize_any<V: Visitor<'a>>(self, visitor: V) -> Read<'a, V> {
        SeqDeserializer::new((0..self.values.len()).map(|position| self.cell(position)))
            .deserialize_any(visitor)
    }

    fn deserialize_unit<V: Visitor<'a>>(self, visitor: V) -> Read<'a, V> {
        self.with_count(0).and_then(|_| visitor.visit_unit())
    }

    fn deserialize_unit_struct<V: Visitor<'a>>(self, _: &str, visitor: V) -> Read<'a, V> {
        self.deserialize_unit(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'a>>(self, _: &str, visitor: V) -> Read<'a, V> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_tuple<V: Visitor<'a>>(self, count: usize, visitor: V) -> Read<'a, V> {
        self.with_count(count)?.deserialize_any(visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'a>>(
        self,
        _: &str,
        count: usize,
        visitor: V,
    ) -> Read<'a, V> {
        self.deserialize_tuple(count, visitor)
    }

    fn deserialize_map<V: Visitor<'a>>(self, visitor: V) -> Read<'a, V> {
        let entry = |(position, column): (usize, &'a Column)| (&*column.name, self.cell(position));
        let entries = self.with_count(self.columns.len())?.columns.iter().enumerate().map(entry);
        MapDeserializer::new(entries).deserialize_any(visitor)
    }

    fn deserialize_struct<V: Visitor<'a>>(self, _: &str, names: Names, visitor: V) -> Read<'a, V> {
        if !self.are_named {
            return self.deserialize_tuple(names.len(), visitor);
        }
        let columns = self.with_count(self.columns.len())?.columns;
        let positions = fields::positions(names.iter().copied(), columns, true).map_err(Misfit)?;
        let entries =
            names.iter().zip(positions).filter_map(|(name, at)| Some((*name, self.cell(at?))));
        MapDeserializer::new(entries).deserialize_any(visitor)
    }

    fn deserialize_enum<V: Visitor<'a>>(
        self,
        name: &'static str,
        variants: Names,
        visitor: V,
    ) -> Read<'a, V> {
        self.only()?.deserialize_enum(name, variants, visitor)
    }

    as_only_cell! {
        deserialize_bool deserialize_char deserialize_str deserialize_string deserialize_option
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 deserialize_i128 deserialize_f32
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 deserialize_u128 deserialize_f64
        deserialize_bytes deserialize_byte_buf
    }

    forward_to_deserialize_any! { <V: Visitor<'a>> seq identifier ignored_any }
}

impl<'a> Cell<'a> {
    /// With the name of its branch, if it is one.
    fn record(self) -> Option<(Option<&'a str>, Fields<'a>)> {
        let Value::Record(record) = self.value else { return None };
        let definition = if let Type::Defined(id) = self.kind { self.types.get(id) } else { None };
        let columns = definition.and_then(|definition| match definition {
            TypeDefinition::Record { fields, .. } => Some(&fields[..]),
            TypeDefinition::Algebraic { branches, .. } => branches
                .iter()
                .find(|(name, _)| Some(&**name) == record.branch())
                .map(|(_, fields)| &fields[..]),
        });
        let (values, are_named) = (record.fields(), columns.is_some());
        Some((
            record.branch(),
            Fields { values, columns: columns.unwrap_or_default(), types: self.types, are_named },
        ))
    }

    /// The items, if it is of a type whose records are the cells of a list.
    fn items(self) -> Option<impl Iterator<Item = Self>> {
        let cells = item_type(self.kind, self.types).map(|_| self.record());
        let cells = successors(cells?, |(_, fields)| fields.with_count(2).ok()?.cell(1).record());
        Some(cells.map(|(_, fields)| fields.cell(0)))
    }
}

/// Has a compound value read from a record's fields, or from JSON text.
macro_rules! compound {
    ($cell:ident . $method:ident ($($argument:expr),*), $visitor:ident) => {
        match ($cell.value, $cell.record()) {
            (_, Some((None, fields))) => fields.$method($($argument,)* $visitor),
            (Value::Str(text), _) => {
                let mut json = serde_json::Deserializer::from_str(text);
                let read = json.$method($($argument,)* $visitor).and_then(|read| json.end().map(|()| read));
                read.map_err(|error| Misfit(format!("in the JSON {}: {error}", $cell.value.abridged())))
            }
            _ => $cell.deserialize_any($visitor),
        }
    };
}

impl<'a> Deserializer<'a> for Cell<'a> {
    type Error = Misfit;

    fn deserialize_any<V: Visitor<'a>>(self, visitor: V) -> Read<'a, V> {
        match (self.value, self.record()) {
            (Value::Int(number), _) => visitor.visit_i64(*number),
            (Value::Big(number), _) => visitor.visit_u64(*number),
            (Value::Float(number), _) => visitor.visit_f64(number.get()),
            (Value::Str(text), _) => visitor.visit_borrowed_str(text),
            (_, None) => visitor.visit_unit(),
            (_, Some((None, fields))) => fields.deserialize_any(visitor),
            (_, Some((Some(branch), fields))) => {
                MapDeserializer::new([(format!("${branch}"), fields)].into_iter())
                    .deserialize_any(visitor)
            }
        }
    }

    fn deserialize_bool<V: Visitor<'a>>(self, visitor: V) -> Read<'a, V> {
        match self.value {
            Value::Str(text) if let Ok(holds) = text.parse() => visitor.visit_bool(holds),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'a>>(self, visitor: V) -> Read<'a, V> {
        if *self.value == Value::Nil { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'a>>(self, _: &str, visitor: V) -> Read<'a, V> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'a>>(self, visitor: V) -> Read<'a, V> {
        match self.items() {
            Some(items) => SeqDeserializer::new(items).deserialize_any(visitor),
            None => compound!(self.deserialize_seq(), visitor),
        }
    }

    fn deserialize_bytes<V: Visitor<'a>>(self, visitor: V) -> Read<'a, V> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_byte_buf<V: Visitor<'a>>(self, visitor: V) -> Read<'a, V> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_tuple<V: Visitor<'a>>(self, count: usize, visitor: V) -> Read<'a, V> {
        compound!(self.deserialize_tuple(count), visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'a>>(
        self,
        _: &str,
        count: usize,
        visitor: V,
    ) -> Read<'a, V> {
        self.deserialize_tuple(count, visitor)
    }

    fn deserialize_map<V: Visitor<'a>>(self, visitor: V) -> Read<'a, V> {
        compound!(self.deserialize_map(), visitor)
    }

    fn deserialize_struct<V: Visitor<'a>>(
        self,
        name: &'static str,
        names: Names,
        visitor: V,
    ) -> Read<'a, V> {
        compound!(self.deserialize_struct(name, names), visitor)
    }

    fn deserialize_enum<V: Visitor<'a>>(
        self,
        name: &'static str,
        variants: Names,
        visitor: V,
    ) -> Read<'a, V> {
        match (self.value, self.record()) {
            (_, Some((Some(branch), fields))) => visitor.visit_enum(Branch(branch, fields)),
            (Value::Str(text), _) if !text.starts_with('{') => {
                visitor.visit_enum(StrDeserializer::new(text))
            }
            _ => compound!(self.deserialize_enum(name, variants), visitor),
        }
    }

    forward_to_deserialize_any! {
        <V: Visitor<'a>>
        i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string unit unit_struct identifier ignored_any
    }
}

impl<'a> IntoDeserializer<'a, Misfit> for Cell<'a> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'a> IntoDeserializer<'a, Misfit> for Fields<'a> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

struct Branch<'a>(&'a str, Fields<'a>);

impl<'a> de::EnumAccess<'a> for Branch<'a> {
    type Error = Misfit;
    type Variant = Fields<'a>;

    fn variant_seed<S: DeserializeSeed<'a>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Fields<'a>), Misfit> {
        Ok((seed.deserialize(StrDeserializer::new(self.0))?, self.1))
    }
}

impl<'a> de::VariantAccess<'a> for Fields<'a> {
    type Error = Misfit;

    fn unit_variant(self) -> Result<(), Misfit> {
        self.with_count(0).map(drop)
    }

    fn newtype_variant_seed<S: DeserializeSeed<'a>>(self, seed: S) -> Result<S::Value, Misfit> {
        seed.deserialize(self.only()?)
    }

    fn tuple_variant<V: Visitor<'a>>(self, count: usize, visitor: V) -> Read<'a, V> {
        self.deserialize_tuple(count, visitor)
    }

    fn struct_variant<V: Visitor<'a>>(self, names: Names, visitor: V) -> Read<'a, V> {
        self.deserialize_struct("", names, visitor)
    }
}

//! A Rust value as serde shows it. What it becomes depends on its column, so it is held until that is known.

use std::borrow::Cow;

use serde::ser::{self, Error as _};
use serde::{Serialize, Serializer};
use tidelog_formats::JsonValue;
use tidelog_lang::Value;

use super::Misfit;

type Name = &'static str;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Node {
    Value(Value),
    Boolean(bool),
    Unit,
    Tuple(Vec<Node>),
    /// A `Vec` or a set.
    Sequence(Vec<Node>),
    /// With its type's name. A map has none.
    Struct(Option<Name>, Vec<(Cow<'static, str>, Node)>),
    Variant {
        owner: Name,
        name: Name,
        content: Content,
    },
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Content {
    None,
    One(Box<Node>),
    /// A tuple or a struct.
    Fields(Box<Node>),
}

impl Node {
    pub(crate) fn of(value: &impl Serialize) -> Result<Self, String> {
        value.serialize(Builder).map_err(|misfit| misfit.0)
    }

    /// A single value is the only item.
    pub(super) fn into_items(self) -> Vec<Self> {
        match self {
            Self::Unit => Vec::new(),
            Self::Tuple(items) | Self::Sequence(items) => items,
            single => vec![single],
        }
    }

    /// The name and the fields of a variant, or of `{"$Name": [...]}`, as which a `serde_json::Value` holds a branch.
    pub(super) fn into_branch(self) -> Option<(String, Self)> {
        match self {
            Self::Variant { name, content: Content::None, .. } => Some((name.into(), Self::Unit)),
            Self::Variant { name, content: Content::One(field), .. } => {
                Some((name.into(), Self::Tuple(vec![*field])))
            }
            Self::Variant { name, content: Content::Fields(fields), .. } => {
                Some((name.into(), *fields))
            }
            Self::Struct(None, members) => {
                let [(key, fields)] = members.try_into().ok()?;
                Some((key.strip_prefix('$')?.into(), fields))
            }
            _ => None,
        }
    }

    /// Opens a `Result`.
    pub(crate) fn into_result(self) -> Result<Self, String> {
        match self {
            Self::Variant { owner: "Result", name, content: Content::One(inner) } => {
                match (name, *inner) {
                    ("Ok", inner) => Ok(inner),
                    (_, Self::Value(Value::Str(message))) => Err(message.to_string()),
                    (_, error) => Err(error.json()?),
                }
            }
            other => Ok(other),
        }
    }

    pub(super) fn json(&self) -> Result<String, String> {
        tidelog_formats::compact_json(
            &serde_json::to_string(self).map_err(|error| error.to_string())?,
        )
    }
}

/// As the value that it was made from would.
impl Serialize for Node {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Value(Value::Float(number)) if !number.get().is_finite() => {
                Err(S::Error::custom(format_args!("JSON cannot hold {}", number.get())))
            }
            Self::Value(value) => JsonValue(value).serialize(out),
            Self::Boolean(holds) => out.serialize_bool(*holds),
            Self::Unit => out.serialize_unit(),
            Self::Tuple(items) | Self::Sequence(items) => out.collect_seq(items),
            Self::Struct(_, fields) => {
                out.collect_map(fields.iter().map(|(name, field)| (name, field)))
            }
            Self::Variant { name, content: Content::None, .. } => out.serialize_str(name),
            Self::Variant {
                name, content: Content::One(inner) | Content::Fields(inner), ..
            } => out.collect_map([(name, inner)]),
        }
    }
}

struct Builder;

type Built = Result<Node, Misfit>;

/// A node whose parts are still coming.
struct Open {
    node: Node,
    /// The enum and the variant that it is the content of.
    variant: Option<(Name, Name)>,
    /// A map's key that awaits its value.
    key: String,
}

fn open(node: Node, variant: Option<(Name, Name)>) -> Result<Open, Misfit> {
    Ok(Open { node, variant, key: String::new() })
}

macro_rules! scalars {
    ($($method:ident($kind:ty) $value:expr;)*) => {$(
        fn $method(self, scalar: $kind) -> Built {
            Ok(Node::Value($value(scalar.into())))
        }
    )*};
}

impl Serializer for Builder {
    type Ok = Node;
    type Error = Misfit;
    type SerializeSeq = Open;
    type SerializeTuple = Open;
    type SerializeTupleStruct = Open;
    type SerializeTupleVariant = Open;
    type SerializeMap = Open;
    type SerializeStruct = Open;
    type SerializeStructVariant = Open;

    scalars! {
        serialize_i8(i8) Value::Int;
        serialize_i16(i16) Value::Int;
        serialize_i32(i32) Value::Int;
        serialize_i64(i64) Value::Int;
        serialize_u8(u8) Value::Int;
        serialize_u16(u16) Value::Int;
        serialize_u32(u32) Value::Int;
        serialize_u64(u64) Value::unsigned;
        serialize_f32(f32) Value::float;
        serialize_f64(f64) Value::float;
        serialize_str(&str) Value::Str;
    }

    fn serialize_i128(self, number: i128) -> Built {
        let value = i64::try_from(number).map(Value::Int).or(u64::try_from(number).map(Value::Big));
        value.map(Node::Value).map_err(|_| Misfit(format!("{number} does not fit in 64 bits")))
    }

    fn serialize_u128(self, number: u128) -> Built {
        let value = u64::try_from(number).map(Value::unsigned);
        value.map(Node::Value).map_err(|_| Misfit(format!("{number} does not fit in 64 bits")))
    }

    fn serialize_bool(self, holds: bool) -> Built {
        Ok(Node::Boolean(holds))
    }

    fn serialize_char(self, letter: char) -> Built {
        self.serialize_str(letter.encode_utf8(&mut [0; 4]))
    }

    fn serialize_bytes(self, bytes: &[u8]) -> Built {
        self.collect_seq(bytes)
    }

    fn serialize_none(self) -> Built {
        Ok(Node::Value(Value::Nil))
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Built {
        value.serialize(self)
    }

    fn serialize_unit(self) -> Built {
        Ok(Node::Unit)
    }

    fn serialize_unit_struct(self, _: Name) -> Built {
        Ok(Node::Unit)
    }

    fn serialize_unit_variant(self, owner: Name, _: u32, name: Name) -> Built {
        Ok(Node::Variant { owner, name, content: Content::None })
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: Name, value: &T) -> Built {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        owner: Name,
        _: u32,
        name: Name,
        value: &T,
    ) -> Built {
        Ok(Node::Variant { owner, name, content: Content::One(Box::new(value.serialize(self)?)) })
    }

    /// A hashed set is sorted: its order differs from call to call, and equal sets must give equal values. Serde
    /// shows a set as any other sequence, so only its type's name tells.
    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Built {
        let mut items =
            items.into_iter().map(|item| item.serialize(Self)).collect::<Result<Vec<_>, _>>()?;
        if std::any::type_name::<I>()
            .split('<')
            .next()
            .is_some_and(|name| name.ends_with("HashSet"))
        {
            items.sort_unstable();
        }
        Ok(Node::Sequence(items))
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Open, Misfit> {
        open(Node::Sequence(Vec::new()), None)
    }

    fn serialize_tuple(self, count: usize) -> Result<Open, Misfit> {
        open(Node::Tuple(Vec::with_capacity(count)), None)
    }

    fn serialize_tuple_struct(self, _: Name, count: usize) -> Result<Open, Misfit> {
        self.serialize_tuple(count)
    }

    fn serialize_tuple_variant(
        self,
        owner: Name,
        _: u32,
        name: Name,
        _: usize,
    ) -> Result<Open, Misfit> {
        open(Node::Tuple(Vec::new()), Some((owner, name)))
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Open, Misfit> {
        open(Node::Struct(None, Vec::new()), None)
    }

    fn serialize_struct(self, name: Name, count: usize) -> Result<Open, Misfit> {
        open(Node::Struct(Some(name), Vec::with_capacity(count)), None)
    }

    fn serialize_struct_variant(
        self,
        owner: Name,
        _: u32,
        name: Name,
        _: usize,
    ) -> Result<Open, Misfit> {
        open(Node::Struct(Some(name), Vec::new()), Some((owner, name)))
    }
}

impl Open {
    /// Only a struct or a map keeps `name`.
    fn push(
        &mut self,
        name: impl Into<Cow<'static, str>>,
        part: &(impl Serialize + ?Sized),
    ) -> Result<(), Misfit> {
        let part = part.serialize(Builder)?;
        match &mut self.node {
            Node::Tuple(items) | Node::Sequence(items) => items.push(part),
            Node::Struct(_, fields) => fields.push((name.into(), part)),
            _ => unreachable!("only these are opened"),
        }
        Ok(())
    }

    fn close(self) -> Built {
        let Some((owner, name)) = self.variant else { return Ok(self.node) };
        Ok(Node::Variant { owner, name, content: Content::Fields(Box::new(self.node)) })
    }
}

macro_rules! by_position {
    ($($kind:ident $method:ident),*) => {$(
        impl ser::$kind for Open {
            type Ok = Node;
            type Error = Misfit;

            fn $method<T: Serialize + ?Sized>(&mut self, item: &T) -> Result<(), Misfit> {
                self.push("", item)
            }

            fn end(self) -> Built {
                self.close()
            }
        }
    )*};
}

by_position!(
    SerializeSeq serialize_element,
    SerializeTuple serialize_element,
    SerializeTupleStruct serialize_field,
    SerializeTupleVariant serialize_field
);

macro_rules! by_name {
    ($($kind:ident),*) => {$(
        impl ser::$kind for Open {
            type Ok = Node;
            type Error = Misfit;

            fn serialize_field<T: Serialize + ?Sized>(&mut self, name: Name, field: &T) -> Result<(), Misfit> {
                self.push(name, field)
            }

            /// It keeps its place, lest the fields after it move to other columns.
            fn skip_field(&mut self, name: Name) -> Result<(), Misfit> {
                self.push(name, &())
            }

            fn end(self) -> Built {
                self.close()
            }
        }
    )*};
}

by_name!(SerializeStruct, SerializeStructVariant);

impl ser::SerializeMap for Open {
    type Ok = Node;
    type Error = Misfit;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Misfit> {
        self.key = match key.serialize(Builder)? {
            Node::Value(Value::Str(text)) => text.to_string(),
            Node::Variant { name, content: Content::None, .. } => name.into(),
            scalar @ (Node::Value(Value::Int(_) | Value::Big(_)) | Node::Boolean(_)) => {
                scalar.json().map_err(Misfit)?
            }
            _ => return Err(Misfit("the keys of a map must be strings or integers".into())),
        };
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Misfit> {
        let key = std::mem::take(&mut self.key);
        self.push(key, value)
    }

    fn end(self) -> Built {
        self.close()
    }
}

//! Fields that are an array in a JSON body, and one text in a query string.

use std::fmt;
use std::marker::PhantomData;

use serde::de::value::SeqAccessDeserializer;
use serde::de::{self, DeserializeOwned, Deserializer, SeqAccess, Visitor};
use tidelog_formats::{GivenRow, JsonRow, from_json};

struct List<T, F>(F, PhantomData<T>);

impl<'de, T: DeserializeOwned, F: Fn(&str) -> serde_json::Result<T>> Visitor<'de> for List<T, F> {
    type Value = T;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("an array")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        self.0(text).map_err(|error| E::custom(format_args!("expected a JSON array: {error}")))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<T, A::Error> {
        T::deserialize(SeqAccessDeserializer::new(items))
    }
}

/// The text is the array's JSON.
pub fn json<'de, D: Deserializer<'de>, T: DeserializeOwned>(input: D) -> Result<T, D::Error> {
    input.deserialize_any(List(|text: &str| from_json(text.as_bytes()), PhantomData))
}

pub fn values<'de, D: Deserializer<'de>>(input: D) -> Result<Option<JsonRow>, D::Error> {
    let given: GivenRow = json(input)?;
    given.values().map(|values| Some(JsonRow(values))).map_err(de::Error::custom)
}

/// The text is the array's JSON, or the names between commas.
pub(super) fn names<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    let read = |text: &str| match text.starts_with('[') {
        true => from_json(text.as_bytes()),
        false => Ok(text.split(',').map(|name| name.trim().to_owned()).collect()),
    };
    input.deserialize_any(List(read, PhantomData))
}

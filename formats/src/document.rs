//! JSON documents as string values: one text for a document however it came, and paths into it.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;
use tidelog_lang::Value;

use crate::Error;
use crate::json::too_large;

/// As deep as `serde_json` reads by default, so that whatever reads the text back can.
const MAX_LEVELS: usize = 127;

/// The text that stands for a JSON document: no spaces, keys in order, the last of a repeated key,
/// and one spelling for each string and number. A number that a float would round keeps its digits.
pub fn compact_json(json: &str) -> Result<String, String> {
    let mut text = String::with_capacity(json.len());
    write_compact(&mut text, parse(json)?, MAX_LEVELS)?;
    if text.len() > Value::MAX_BYTES { Err(too_large()) } else { Ok(text) }
}

fn write_compact(out: &mut String, json: &RawValue, levels: usize) -> Result<(), String> {
    let json = json.get();
    match json.as_bytes().first() {
        Some(b'[' | b'{') if levels == 0 => {
            return Err(format!("the JSON has more than {MAX_LEVELS} levels of nesting"));
        }
        Some(b'[') => {
            out.push('[');
            for (index, item) in parse::<Vec<&RawValue>>(json)?.into_iter().enumerate() {
                out.extend((index > 0).then_some(','));
                write_compact(out, item, levels - 1)?;
            }
            out.push(']');
        }
        Some(b'{') => {
            out.push('{');
            let members = BTreeMap::from_iter(parse::<Object>(json)?.0);
            for (index, (key, member)) in members.into_iter().enumerate() {
                out.extend((index > 0).then_some(','));
                out.push_str(&serde_json::Value::from(key).to_string());
                out.push(':');
                write_compact(out, member, levels - 1)?;
            }
            out.push('}');
        }
        Some(b'"') if json.contains('\\') => {
            out.push_str(&parse::<serde_json::Value>(json)?.to_string());
        }
        Some(b'-' | b'0'..=b'9') => {
            let usual = parse::<serde_json::Number>(json).ok().map(|number| number.to_string());
            let usual = usual.filter(|usual| significant(usual) == significant(json));
            // Values have one zero.
            let usual = usual.map(|usual| if usual == "-0.0" { "0.0".into() } else { usual });
            out.push_str(usual.as_deref().unwrap_or(json));
        }
        _ => out.push_str(json),
    }
    Ok(())
}

/// A number's digits, without the zeros at either end.
fn significant(number: &str) -> String {
    let mantissa = number.split(['e', 'E']).next().unwrap_or(number);
    mantissa.replace(['-', '.'], "").trim_matches('0').into()
}

/// The JSON at a path such as `meta.tags.0`, or `None` if the document has nothing there. Items
/// count from 0.
pub fn json_at<'a>(json: &'a str, path: &str) -> Result<Option<&'a str>, String> {
    let (mut json, mut path) = (parse::<&RawValue>(json)?.get(), Some(path));
    while let Some(steps) = path {
        let found = match json.as_bytes().first() {
            Some(b'{') => {
                let Object(members) = parse(json)?;
                let member = |name| members.iter().rfind(|(key, _)| key == name);
                first_steps(steps).find_map(|(name, rest)| Some((member(name)?.1, rest)))
            }
            Some(b'[') => {
                let items: Vec<&RawValue> = parse(json)?;
                let item = |index: &str| items.get(index.parse::<usize>().ok()?).copied();
                first_steps(steps).find_map(|(index, rest)| Some((item(index)?, rest)))
            }
            _ => None,
        };
        let Some((inner, rest)) = found else { return Ok(None) };
        (json, path) = (inner.get(), rest);
    }
    Ok(Some(json))
}

/// Each way to split a path into a name and the rest. The longest name is first, so that one which
/// holds a dot wins.
pub fn first_steps(path: &str) -> impl Iterator<Item = (&str, Option<&str>)> {
    let splits = path.rmatch_indices('.').map(|(dot, _)| (&path[..dot], Some(&path[dot + 1..])));
    std::iter::once((path, None)).chain(splits)
}

fn parse<'a, T: Deserialize<'a>>(json: &'a str) -> Result<T, String> {
    serde_json::from_str(json).map_err(|error| Error::json(json, 0, &error).message)
}

/// A string, borrowed if it has no escape.
#[derive(Deserialize)]
pub(crate) struct Key<'a>(#[serde(borrow)] pub(crate) Cow<'a, str>);

/// The members of an object, in order and with any repeats.
pub(crate) struct Object<'a>(pub(crate) Vec<(Cow<'a, str>, &'a RawValue)>);

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Object(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Object<'de> {
    type Value = Self;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((Key(key), raw)) = map.next_entry()? {
            self.0.push((key, raw));
        }
        Ok(self)
    }
}

//! Reads `[1, text]`, `nil` and `$Branch(1, "text")` as Soufflé writes them.

use std::sync::Arc;

use tidelog_lang::{Column, Type, TypeDefinition, Value};

use super::Schema;
use crate::error::excerpt;
use crate::json::too_large;

/// The value of a cell that lies inside `depth` records.
pub(super) fn parse(schema: Schema, kind: Type, cell: &str, depth: usize) -> Result<Value, String> {
    let mut cursor = Cursor { schema, rest: cell };
    let value = cursor.value(kind, ']', depth)?;
    match cursor.rest.trim() {
        "" => Ok(value),
        rest => Err(format!("unexpected {} after the value", excerpt(rest))),
    }
}

struct Cursor<'a> {
    schema: Schema<'a>,
    rest: &'a str,
}

impl Cursor<'_> {
    /// A scalar ends before a comma or `close`.
    fn value(&mut self, kind: Type, close: char, depth: usize) -> Result<Value, String> {
        self.rest = self.rest.trim_start();
        let Type::Defined(id) = kind else {
            if kind == Type::Symbol && self.rest.starts_with('"') {
                return self.quoted();
            }
            let (text, rest) =
                self.rest.split_at(self.rest.find([',', close]).unwrap_or(self.rest.len()));
            self.rest = rest;
            return self.schema.parse(kind, text, depth);
        };
        match &self.schema.types[id] {
            TypeDefinition::Record { fields, .. } => match self.rest.strip_prefix("nil") {
                Some(rest) => {
                    self.rest = rest;
                    Ok(Value::Nil)
                }
                None => self.fields(None, fields, ['[', ']'], depth),
            },
            TypeDefinition::Algebraic { name: type_name, branches } => {
                self.expect('$')?;
                let in_name = |it: char| it.is_alphanumeric() || "_?.".contains(it);
                let rest = self.rest.trim_start_matches(in_name);
                let name = &self.rest[..self.rest.len() - rest.len()];
                let Some((branch, fields)) = branches.iter().find(|it| &*it.0 == name) else {
                    return Err(format!("{type_name} has no branch {}", excerpt(name)));
                };
                self.rest = rest;
                if fields.is_empty() && !rest.starts_with('(') {
                    return Value::record(Some(branch.clone()), Vec::new()).ok_or_else(too_large);
                }
                self.fields(Some(branch.clone()), fields, ['(', ')'], depth)
            }
        }
    }

    fn fields(
        &mut self,
        branch: Option<Arc<str>>,
        fields: &[Column],
        [open, close]: [char; 2],
        depth: usize,
    ) -> Result<Value, String> {
        if depth >= Value::MAX_DEPTH {
            return Err(too_large());
        }
        self.expect(open)?;
        let mut values = Vec::with_capacity(fields.len());
        for field in fields {
            if !values.is_empty() {
                self.expect(',')?;
            }
            let after_nil = self.rest.trim_start().strip_prefix("nil").map(str::trim_start);
            match after_nil.filter(|rest| field.is_optional && rest.starts_with([',', close])) {
                Some(rest) => {
                    self.rest = rest;
                    values.push(Value::Nil);
                }
                None => values.push(self.value(field.kind, close, depth + 1)?),
            }
        }
        self.expect(close)?;
        Value::record(branch, values).ok_or_else(too_large)
    }

    fn quoted(&mut self) -> Result<Value, String> {
        let mut text = String::new();
        let mut characters = self.rest[1..].chars();
        while let Some(character) = characters.next() {
            match character {
                '"' => {
                    self.rest = characters.as_str();
                    return Ok(Value::string(&text));
                }
                '\\' => text.extend(characters.next()),
                _ => text.push(character),
            }
        }
        Err("a quote inside the record is never closed".into())
    }

    fn expect(&mut self, wanted: char) -> Result<(), String> {
        let rest = self.rest.trim_start();
        self.rest = rest.strip_prefix(wanted).ok_or_else(|| match rest {
            "" => format!("the record ends where `{wanted}` should be"),
            _ => format!("the record needs `{wanted}` before {}", excerpt(rest)),
        })?;
        Ok(())
    }
}

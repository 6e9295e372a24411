//! `$1`, `$2` and so on: values that come beside a goal or a fact, and are never read as text.

use std::collections::{BTreeMap, BTreeSet};

use super::ast::{Expression, Name, Node};
use super::cursor::{Parsed, Parser};
use super::lexer::{Kind, Lexer, Token};
use crate::diagnostic::{Fault, counted};
use crate::limits::{NESTING, too_deep};
use crate::{Column, Program, Span, Value};

/// Whether `token` makes the `$` before it a parameter.
pub(crate) fn follows(token: &Token) -> bool {
    matches!(token.kind, Kind::Number(_)) && !token.after_space
}

/// The position among `count` values of the parameter that has this `number`.
pub(crate) fn index(number: &Token, count: usize, span: Span) -> Parsed<usize> {
    let spelling: String = number.spelling().chars().take(20).collect();
    match spelling.parse::<usize>() {
        Ok(number) if (1..=count).contains(&number) => Ok(number - 1),
        Ok(1..) => {
            let given = counted(count, "parameter");
            Err(Fault::new(span, format!("`${spelling}` has no value: the request has {given}"))
                .help("give the values in order; the command takes them with --param and --param-json"))
        }
        _ => Err(Fault::new(span, format!("`${spelling}` is no parameter"))
            .help("parameters are `$1`, `$2` and so on")),
    }
}

/// The parameters that a goal, a fact or some rules mention, counted from 0.
pub fn parameters_in(text: &str) -> BTreeSet<usize> {
    let (mut found, mut after_sign) = (BTreeSet::new(), false);
    for token in Lexer::new(text, 0, false) {
        if std::mem::replace(&mut after_sign, token.is("$")) && follows(&token) {
            found.extend(index(&token, usize::MAX, token.span).ok());
        }
    }
    found
}

/// The column of `program` in which a goal or a fact first has each parameter as a whole argument.
pub fn parameter_columns<'a>(text: &str, program: &'a Program) -> BTreeMap<usize, &'a Column> {
    let tokens =
        Vec::from_iter(Lexer::new(text, 0, false).take_while(|token| token.kind != Kind::End));
    // For each open bracket, the columns that are left if it is an atom's.
    let (mut found, mut open) = (BTreeMap::new(), Vec::<&[Column]>::new());
    for (at, token) in tokens.iter().enumerate() {
        match token.kind {
            Kind::Sign("(") => {
                let relation = program.find(&name_ending(&tokens[..at]));
                open.push(relation.map_or(&[], |id| &program.relations[id].columns));
            }
            Kind::Sign("[" | "{") => open.push(&[]),
            Kind::Sign(")" | "]" | "}") => _ = open.pop(),
            Kind::Sign(",") => _ = open.last_mut().map(|columns| columns.split_off_first()),
            _ => continue,
        }
        if let ([own, sign, number, next, ..], Some([column, ..])) = (&tokens[at..], open.last())
            && (own.is("(") || own.is(","))
            && sign.is("$")
            && (next.is(")") || next.is(","))
            && let Ok(index) = index(number, usize::MAX, number.span)
        {
            found.entry(index).or_insert(column);
        }
    }
    found
}

/// The name that `tokens` end in, with its qualifiers and any `$` or `@`.
fn name_ending(tokens: &[Token]) -> String {
    let mut name = String::new();
    for token in tokens.iter().rev() {
        if token.name().is_none() && ![".", "$", "@"].contains(&token.spelling()) {
            break;
        }
        name.insert_str(0, token.spelling());
        if token.after_space {
            break;
        }
    }
    name
}

/// All that compiling a goal takes from the value of a parameter.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ParameterShape(Value);

impl ParameterShape {
    pub fn of(value: &Value) -> Self {
        Self(match value {
            Value::Int(number) => Value::Int(if *number < 0 { -1 } else { 0 }),
            Value::Big(_) => Value::Big(u64::MAX),
            Value::Float(_) => Value::float(0.0),
            Value::Str(_) => Value::string(""),
            Value::Nil | Value::Record(_) => value.clone(),
        })
    }
}

/// `value` as it would be parsed.
fn spelt_out(value: &Value, span: Span, depth: usize) -> Parsed<Expression> {
    let Value::Record(record) = value else {
        let node = value.as_integer().map_or_else(|| Node::Constant(value.clone()), Node::Integer);
        return Ok(Expression::leaf(node, span));
    };
    if depth >= NESTING {
        return Err(too_deep(span, "terms", NESTING));
    }
    let fields = record.fields().iter().map(|field| spelt_out(field, span, depth + 1));
    let branch = |name: &str| Node::Branch(Name { text: name.into(), span });
    let node = record.branch().map_or(Node::Record(None), branch);
    Ok(Expression::new(node, fields.collect::<Parsed<_>>()?, span))
}

impl Parser {
    pub(super) fn placeholder(&mut self) -> Parsed<Expression> {
        let span = self.peek(0).span.to(self.peek(1).span);
        let Some(values) = self.parameters.clone() else {
            return Err(Fault::new(span, "a program has no parameters")
                .help("`$1` stands in a goal, a pattern or a fact that is sent with its value"));
        };
        let index = index(self.peek(1), values.len(), span)?;
        self.at += 2;
        let literal = spelt_out(&ParameterShape::of(&values[index]).0, span, self.depth)?;
        Ok(match values[index] {
            Value::Nil | Value::Record(_) => literal,
            _ => Expression::leaf(Node::Parameter(index, Box::new(literal.node)), span),
        })
    }
}

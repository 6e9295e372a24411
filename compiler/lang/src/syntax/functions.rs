//! What a name means before an argument list in a term, and the error for one that means nothing.

use std::sync::Arc;

use super::ast::Node;
use crate::diagnostic::{Fault, counted};
use crate::{Aggregator, Builtin, Functor, Numeric, Span};

/// Soufflé's functors. Unlike later functions, these are never taken for a relation when a dialect
/// or a `%` is guessed.
const FUNCTORS: &[&str] = &[
    "cat",
    "strlen",
    "substr",
    "ord",
    "range",
    "min",
    "max",
    "to_number",
    "to_unsigned",
    "to_float",
    "to_string",
    "as",
    "autoinc",
    "bnot",
    "lnot",
];

/// Other languages' names, in lower case and without `_`, after the function that does their job.
const SYNONYMS: &[(&str, &[&str])] = &[
    ("lower", &["lowercase", "tolower", "tolowercase", "lcase", "downcase", "lowerascii"]),
    ("upper", &["uppercase", "toupper", "touppercase", "ucase", "upcase", "upperascii"]),
    ("strlen", &["length", "len", "size", "charlength"]),
    ("cat", &["concat", "concatenate", "strcat", "append"]),
    ("substr", &["substring", "slice", "left"]),
    ("trim", &["strip", "btrim"]),
    ("replace", &["replaceall", "gsub"]),
    ("split", &["splitpart", "explode"]),
    ("capture", &["regex", "regexp", "regexpextract", "regexpsubstr", "regexpmatch", "extract"]),
    ("ceil", &["ceiling"]),
    ("log", &["ln", "log2", "log10"]),
    ("to_number", &["int", "toint", "number", "parseint", "integer"]),
    ("to_float", &["float", "double", "parsefloat"]),
    ("to_string", &["str", "string", "text"]),
    ("coalesce", &["ifnull", "nvl", "default"]),
    ("json_get", &["json", "jsonextract", "jsonvalue", "jsonpath", "get"]),
    ("json_each", &["each", "unnest", "jsonarrayelements"]),
    ("now", &["time", "today", "currenttime", "currenttimestamp", "clock"]),
    ("timestamp", &["date", "datetime", "parsetime", "totimestamp", "strptime"]),
    ("duration", &["interval"]),
    ("format_time", &["strftime", "dateformat", "formatdate", "tochar"]),
    ("truncate_time", &["datetrunc", "datebin", "timebucket"]),
    ("min", &["least"]),
    ("max", &["greatest"]),
];

pub(super) fn is_functor(name: &str) -> bool {
    FUNCTORS.contains(&name)
}

/// Whether it names a function that Soufflé lacks, and so may also name a relation.
pub(super) fn is_function(name: &str) -> bool {
    name == "now" || Builtin::named(name).is_some_and(|builtin| !builtin.is_test())
}

fn functions() -> impl Iterator<Item = &'static str> {
    let builtins = Builtin::NAMED.into_iter().filter(|builtin| !builtin.is_test());
    builtins.map(|builtin| builtin.signature().name).chain(["now"])
}

/// The names of the functions that stand as literals.
pub(crate) fn tests<'a>() -> impl Iterator<Item = &'a str> {
    let builtins = Builtin::NAMED.into_iter().filter(|builtin| builtin.is_test());
    builtins.map(|builtin| builtin.signature().name).chain(["match", "contains"])
}

/// A call of `name` with `count` arguments. `word` is the name's place, and `whole` the call's.
pub(super) fn call(name: &str, count: usize, word: Span, whole: Span) -> Result<Node, Fault> {
    let (node, least, most) = match name {
        "min" | "max" if count == 1 => (Node::Best { greatest: name == "max" }, 1, 1),
        "min" => (Node::Call(Functor::Min), 2, usize::MAX),
        "max" => (Node::Call(Functor::Max), 2, usize::MAX),
        "cat" => (Node::Call(Functor::Concatenate), 1, usize::MAX),
        "strlen" => (Node::Call(Functor::Length), 1, 1),
        "substr" => (Node::Call(Functor::Substring(Numeric::Any)), 3, 3),
        "ord" => (Node::Call(Functor::Ord(Arc::default())), 1, 1),
        "to_number" => (Node::Call(Functor::Parse(Numeric::Signed)), 1, 1),
        "to_unsigned" => (Node::Call(Functor::Parse(Numeric::Unsigned)), 1, 1),
        "to_float" => (Node::Call(Functor::Parse(Numeric::Float)), 1, 1),
        "to_string" => (Node::Call(Functor::ToString), 1, 1),
        "count" => (Node::Fold(Aggregator::Count), 0, 1),
        "sum" => (Node::Fold(Aggregator::Sum(Numeric::Any)), 1, 1),
        "mean" => (Node::Fold(Aggregator::Mean), 1, 1),
        "list" => (Node::Fold(Aggregator::List), 1, 1),
        "join" => (Node::Fold(Aggregator::List), 2, 2),
        "range" => (Node::Range, 2, 3),
        "autoinc" => (Node::Counter, 0, 0),
        "now" => (Node::Call(Functor::Now), 0, 0),
        "round" if count != 1 => (Node::Call(Functor::Builtin(Builtin::RoundTo)), 1, 2),
        _ => {
            let builtin = Builtin::named(name).filter(|builtin| !builtin.is_test());
            let builtin = builtin.ok_or_else(|| unknown(name, word))?;
            let signature = builtin.signature();
            (Node::Call(Functor::Builtin(builtin)), signature.least, signature.takes.len())
        }
    };
    let wanted = match most - least {
        _ if (least..=most).contains(&count) => return Ok(node),
        0 => counted(least, "argument"),
        1 => format!("{least} or {most} arguments"),
        _ if count > most => format!("at most {most} arguments"),
        _ => format!("at least {}", counted(least, "argument")),
    };
    Err(Fault::new(whole, format!("`{name}` takes {wanted}, not {count}")))
}

fn unknown(name: &str, span: Span) -> Fault {
    let fault = Fault::new(span, format!("`{name}` is not a known function"));
    let plain = name.to_lowercase().replace('_', "");
    let synonym = SYNONYMS.iter().find(|(_, others)| others.contains(&&*plain));
    match &*plain {
        "recursiveiterationcnt" => Fault::new(span, "`recursive_iteration_cnt` is not supported")
            .help("a maintained view has no fixed rounds; count the steps in a column"),
        "pow" | "power" => fault.help("a power is written `X ^ Y`"),
        "avg" | "average" => fault.help("did you mean the aggregate `mean`?"),
        "arrayagg" | "collect" => fault.help("did you mean the aggregate `list`?"),
        "stringagg" | "groupconcat" => fault.help("did you mean the aggregate `join`?"),
        _ if tests().any(|test| test == name) => {
            Fault::new(span, format!("`{name}` is a test, and has no value")).help(format!(
                "write it as a literal of the body: `{name}(A, B)` or `!{name}(A, B)`"
            ))
        }
        _ if let Some((known, _)) = synonym => fault.help(format!("did you mean `{known}`?")),
        _ => fault
            .help("a term cannot hold an atom; a relation is read by a literal of its own")
            .suggest(name, FUNCTORS.iter().copied().chain(functions()).chain(tests())),
    }
}

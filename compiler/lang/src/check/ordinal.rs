//! The numbers that `ord` gives to the strings in a program's text.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::relations::rules;
use crate::syntax::ast::{Item, Node, Part};
use crate::{Functor, Value};

/// Each string with its number, sorted; none if nothing would ask. As in Soufflé, relations are
/// taken in the order of their names, and each one's rules in the order of the text.
pub(super) fn number_strings(items: &[Item]) -> Arc<[(Arc<str>, i64)]> {
    let asks =
        |node: &Node| matches!(node, Node::Call(Functor::Ord(_)) | Node::Cast(_) | Node::Counter);
    if !rules(items).any(|rule| rule.mentions(asks)) {
        return Arc::default();
    }
    let mut rules: Vec<_> = rules(items).collect();
    rules.sort_by_key(|rule| {
        (rule.heads.is_empty(), rule.heads.first().map(|it| &it.relation.text))
    });
    let mut numbers = BTreeMap::new();
    for rule in rules {
        rule.walk(&mut |part| {
            if let Part::Expression(term) = part
                && let Node::Constant(Value::Str(text)) = &term.node
            {
                let next = numbers.len() as i64;
                numbers.entry(text.clone()).or_insert(next);
            }
        });
    }
    numbers.into_iter().collect()
}

//! The condition of a retraction. A misspelt variable there would make it hold of every fact.

use std::collections::HashMap;

use super::{computed, refuse_in};
use crate::diagnostic::Fault;
use crate::syntax::ast::{Node, Part};
use crate::syntax::misread::bare_words;
use crate::{Diagnostics, Value};

/// Refuses a bare `now` or `null`, and a variable that stands once in `condition` and is not in `pattern`, unless it
/// starts with `_`. Other faults are left to the goal's compiler.
pub fn check_condition(
    pattern: &str,
    condition: &str,
    parameters: &[Value],
) -> Result<(), Diagnostics> {
    let [Some(matched), Some(goal)] =
        [pattern, condition].map(|text| computed::parse(text, parameters))
    else {
        return Ok(());
    };
    if let Some(fault) = bare_words(&goal).into_iter().next() {
        return Err(refuse_in("where", condition, fault));
    }
    let mut uses = HashMap::<_, usize>::new();
    goal.body.walk(&mut |part| {
        if let Part::Expression(term) = part
            && let Node::Variable(variable) = term.node
        {
            *uses.entry(variable).or_default() += 1;
        }
    });
    let known = || matched.variables.iter().map(|name| &*name.text);
    let lone = goal.variables.iter().enumerate().find(|(variable, name)| {
        uses.get(variable) == Some(&1)
            && !name.text.starts_with('_')
            && known().all(|own| *own != *name.text)
    });
    let Some((_, name)) = lone else { return Ok(()) };
    let fault = Fault::new(name.span, format!("`{name}` is used once, and is not in the pattern"))
        .help("write `_` if any value will do")
        .suggest(&name.text, known());
    Err(refuse_in("where", condition, fault))
}

//! A rule becomes a clause for each head and each alternative of its body.

use super::clause::{self, Aggregate, Clause, Literal, Use, Variables, wildcard};
use super::{Checked, Checker};
use crate::diagnostic::Fault;
use crate::limits::ALTERNATIVES;
use crate::syntax::ast::{Atom, Expression, Form, Formula, Node, Part, Rule};
use crate::{
    Aggregator, Builtin, Comparison, Dialect, Functor, Numeric, Role, Span, Value, Variable,
};

/// Atoms and comparisons, each with whether it is negated.
type Conjunction<'a> = Vec<(&'a Formula, bool)>;

/// How many conjunctions [`alternatives`] would give.
fn count(formula: &Formula, negated: bool) -> usize {
    match (formula, negated) {
        (Formula::Not(inner), _) => count(inner, !negated),
        (Formula::And(parts), false) | (Formula::Or(parts), true) => {
            parts.iter().fold(1, |product, part| product.saturating_mul(count(part, negated)))
        }
        (Formula::And(parts), true) | (Formula::Or(parts), false) => {
            parts.iter().fold(0, |sum, part| sum.saturating_add(count(part, negated)))
        }
        _ => 1,
    }
}

/// The disjunctive normal form.
fn alternatives(formula: &Formula, negated: bool) -> Vec<Conjunction<'_>> {
    match (formula, negated) {
        (Formula::Not(inner), _) => alternatives(inner, !negated),
        // A false part would empty the product only after it had grown.
        _ if count(formula, negated) == 0 => Vec::new(),
        (Formula::And(parts), false) | (Formula::Or(parts), true) => {
            let mut product = vec![Conjunction::new()];
            for options in parts.iter().map(|part| alternatives(part, negated)) {
                if let [only] = &options[..] {
                    product.iter_mut().for_each(|start| start.extend(only));
                } else {
                    let longer = product
                        .iter()
                        .flat_map(|start| options.iter().map(|end| [&start[..], end].concat()));
                    product = longer.collect();
                }
            }
            product
        }
        (Formula::And(parts), true) | (Formula::Or(parts), false) => {
            parts.iter().flat_map(|part| alternatives(part, negated)).collect()
        }
        _ => vec![vec![(formula, negated)]],
    }
}

/// The variables outside aggregates, in order of first use.
pub(super) fn surface(formula: &Formula) -> Vec<Variable> {
    let mut found = Variables::new();
    surface_of(formula, &mut found);
    found.into_iter().collect()
}

fn surface_of(formula: &Formula, found: &mut Variables) {
    match formula {
        Formula::Atom(atom) => surface_terms(&atom.terms, found),
        Formula::Compare(_, sides) => surface_terms(&**sides, found),
        Formula::Not(inner) => surface_of(inner, found),
        Formula::And(parts) | Formula::Or(parts) => {
            parts.iter().for_each(|it| surface_of(it, found))
        }
    }
}

fn surface_terms(terms: &[Expression], found: &mut Variables) {
    for term in terms.iter().filter(|it| !matches!(it.node, Node::Aggregate(..))) {
        found.extend(term.variable());
        surface_terms(&term.operands, found);
    }
}

pub(super) fn too_many_alternatives(span: Span) -> Fault {
    Fault::new(span, format!("this rule multiplies out to more than {ALTERNATIVES} alternatives"))
        .help("give some of its disjunctions a relation of their own")
}

impl Checker<'_> {
    /// A goal's or constraint's clauses are left to be given a head.
    pub(super) fn flatten(&mut self, mut rule: Rule) -> Checked<Vec<Clause>> {
        for head in &mut rule.heads {
            self.take_keep(head)?;
        }
        let mut checked = Ok(());
        rule.walk(&mut |part| {
            if let (Part::Atom(atom), Ok(())) = (part, &checked) {
                checked = self
                    .test_functor(atom)
                    .map_or_else(|| self.resolve(atom).map(drop), |_| Ok(()));
            }
        });
        checked?;
        let ways = count(&rule.body, false);
        if ways > ALTERNATIVES {
            return Err(too_many_alternatives(rule.span));
        }
        let heads: Vec<&[Atom]> = match rule.form {
            Form::Fact | Form::Rule => rule.heads.chunks(1).collect(),
            _ => vec![&rule.heads],
        };
        let is_deferred = rule.mentions(|node| match node {
            Node::External { .. } | Node::Parameter(..) => true,
            Node::Call(Functor::Now) => self.options.now.is_none(),
            _ => false,
        });
        let mut clauses = Vec::new();
        let bodies = alternatives(&rule.body, false);
        for (heads, conjunction) in
            heads.iter().flat_map(|heads| bodies.iter().map(move |body| (heads, body)))
        {
            let head = Use { relation: 0, terms: Vec::new(), span: rule.span };
            let (variables, written) = (rule.variables.clone(), rule.variables.len());
            let mut clause = Clause {
                form: rule.form,
                head,
                body: Vec::new(),
                variables,
                written,
                span: rule.span,
            };
            let mut body = Vec::new();
            self.heads(heads, &mut clause, &mut body)?;
            self.conjunction(conjunction, &mut clause, &mut body)?;
            clause.body.append(&mut body);
            if !clauses.is_empty() {
                self.budget.copy(
                    1 + written + clause.head.terms.len() + clause::size(&clause.body),
                    rule.span,
                )?;
            }
            // A fact that needs a library, the clock or a parameter is a rule, so it can be checked without.
            if clause.form == Form::Fact && (is_deferred || !clause.body.is_empty()) {
                clause.form = if is_deferred { Form::Rule } else { Form::Fact };
                let relation = &mut self.program.relations[clause.head.relation];
                relation.role = if relation.inputs.is_empty() { Role::View } else { Role::Base };
            }
            clauses.push(clause);
        }
        Ok(clauses)
    }

    fn heads(&self, heads: &[Atom], clause: &mut Clause, body: &mut Vec<Literal>) -> Checked {
        let Some(first) = heads.first() else { return Ok(()) };
        let mut head =
            Use { relation: self.resolve(first)?, terms: first.terms.clone(), span: first.span };
        let has_totals = heads.len() == 1 && self.totals.contains_key(&head.relation);
        for term in &mut head.terms {
            let is_fold = has_totals && matches!(term.node, Node::Fold(_));
            let terms = if is_fold { &mut term.operands[..] } else { std::slice::from_mut(term) };
            terms.iter_mut().try_for_each(|term| self.hoist(term, clause, body))?;
        }
        if let Some(dominating) = heads.get(1) {
            clause.name_wildcards(&mut head.terms);
            let dominating = self.atom(dominating, clause, body)?;
            if dominating.relation != head.relation {
                return Err(Fault::new(
                    dominating.span,
                    "subsumption compares two rows of one relation",
                ));
            }
            clause.body = vec![Literal::Atom(head.clone()), Literal::Atom(dominating)];
        }
        if let Some(span) = wildcard(&head.terms) {
            let help = "put a constant here, or a variable that the body binds";
            return Err(Fault::new(span, "`_` cannot stand in a head or a fact").help(help));
        }
        clause.head = head;
        Ok(())
    }

    /// `match`, `in_cidr` and the like are tests, unless the program has a relation of that name.
    pub(super) fn test_functor(&self, atom: &Atom) -> Option<Functor> {
        let functor = match (&*atom.relation.text, atom.terms.len()) {
            ("match", 2) => Functor::Match,
            ("contains", 2) => Functor::Contains,
            // They were ordinary relations in the release that had no `nil`.
            (name, 2) if !self.options.nil_is_name || self.dialect == Dialect::Souffle => {
                Functor::Builtin(Builtin::named(name).filter(|builtin| builtin.is_test())?)
            }
            _ => return None,
        };
        (!self.names.contains_key(&atom.relation.text)).then_some(functor)
    }

    fn conjunction(
        &self,
        parts: &Conjunction<'_>,
        clause: &mut Clause,
        body: &mut Vec<Literal>,
    ) -> Checked {
        for &(part, negated) in parts {
            let (comparison, sides) = match part {
                Formula::Compare(comparison, sides) => {
                    (if negated { comparison.negated() } else { *comparison }, (**sides).clone())
                }
                Formula::Atom(atom) if let Some(functor) = self.test_functor(atom) => {
                    let test = Expression::new(Node::Call(functor), atom.terms.clone(), atom.span);
                    let outcome =
                        Expression::leaf(Node::Constant(Value::Int((!negated).into())), atom.span);
                    (Comparison::Equal, [test, outcome])
                }
                Formula::Atom(atom) => {
                    let atom = self.atom(atom, clause, body)?;
                    body.push(if negated { Literal::Not(atom) } else { Literal::Atom(atom) });
                    continue;
                }
                _ => continue,
            };
            self.compare(comparison, sides, clause, body)?;
        }
        Ok(())
    }

    fn compare(
        &self,
        comparison: Comparison,
        mut sides: [Expression; 2],
        clause: &mut Clause,
        body: &mut Vec<Literal>,
    ) -> Checked {
        let may_discard = sides
            .iter()
            .any(|it| matches!(it.node, Node::Aggregate(..) | Node::Record(_) | Node::Branch(_)));
        let misplaced = match comparison {
            Comparison::Equal if may_discard => None,
            _ => sides.iter().find_map(|side| match side.node {
                Node::Aggregate(..) => None,
                _ => wildcard([side]),
            }),
        };
        if let Some(span) = misplaced {
            return Err(Fault::new(span, "`_` has no value to compare")
                .help("use a variable that an atom binds"));
        }
        sides.iter_mut().try_for_each(|side| self.hoist(side, clause, body))?;
        // Branches stay whole, so that their types are checked.
        let records = sides.iter().all(|it| matches!(it.node, Node::Record(_) | Node::Wildcard));
        if comparison == Comparison::Equal
            && (records || sides.iter().any(|it| matches!(it.node, Node::Wildcard)))
        {
            let (span, [left, right]) = (sides[0].span, sides);
            if !clause::equate(left, right, body) {
                let constant = |number| Expression::leaf(Node::Integer(number), span);
                body.push(Literal::Compare(comparison, [constant(0), constant(1)]));
            }
        } else {
            body.push(Literal::Compare(comparison, sides));
        }
        Ok(())
    }

    fn atom(&self, atom: &Atom, clause: &mut Clause, body: &mut Vec<Literal>) -> Checked<Use> {
        let mut terms = atom.terms.clone();
        terms.iter_mut().try_for_each(|term| self.hoist(term, clause, body))?;
        Ok(Use { relation: self.resolve(atom)?, terms, span: atom.span })
    }

    /// Moves the aggregates and ranges in `term` to `body`, and leaves a variable for each.
    fn hoist(
        &self,
        term: &mut Expression,
        clause: &mut Clause,
        body: &mut Vec<Literal>,
    ) -> Checked {
        let span = term.span;
        let mut inner = Vec::new();
        let target = if matches!(term.node, Node::Aggregate(..)) { &mut inner } else { &mut *body };
        term.operands.iter_mut().try_for_each(|operand| self.hoist(operand, clause, target))?;
        if matches!(
            term.node,
            Node::Call(_) | Node::External { .. } | Node::Range | Node::Aggregate(..)
        ) && let Some(span) = wildcard(&term.operands)
        {
            return Err(Fault::new(span, "`_` has no value to compute with")
                .help("use a variable that an atom binds"));
        }
        match &term.node {
            Node::Range => {
                let result = clause.new_variable("_range", span);
                let arguments = std::mem::replace(term, result.clone()).operands;
                body.push(Literal::Range(
                    Numeric::Any,
                    [result].into_iter().chain(arguments).collect(),
                ));
            }
            Node::Call(Functor::Builtin(builtin))
                if let Some(element) = builtin.element(term.operands.len()) =>
            {
                let [list, index] = ["_list", "_index"].map(|name| clause.new_variable(name, span));
                let call = |builtin, operands| {
                    Expression::new(Node::Call(Functor::Builtin(builtin)), operands, span)
                };
                let one = call(element, vec![list.clone(), index.clone()]);
                let all = std::mem::replace(term, one);
                let size = call(Builtin::Size, vec![list.clone()]);
                let zero = Expression::leaf(Node::Integer(0), span);
                body.push(Literal::Compare(Comparison::Equal, [list, all]));
                body.push(Literal::Range(Numeric::Any, vec![index, zero, size]));
            }
            Node::Aggregate(function, formula) => {
                let function = *function;
                match count(formula, false) {
                    1 => self.conjunction(&alternatives(formula, false)[0], clause, &mut inner)?,
                    0 => inner.push(Literal::Compare(
                        Comparison::Equal,
                        [0, 1].map(|it| Expression::leaf(Node::Integer(it), span)),
                    )),
                    _ => {
                        let fault = Fault::new(span, "an aggregate cannot hold a disjunction");
                        return Err(fault.help("give the disjunction a relation of its own"));
                    }
                }
                let result = clause.new_variable(&format!("_{function}"), span);
                let value = std::mem::replace(term, result.clone()).operands.pop();
                body.push(Literal::Aggregate(Aggregate {
                    result,
                    function,
                    value,
                    body: inner,
                    outer: Variables::new(),
                }));
            }
            Node::Best { greatest } => {
                let name = if *greatest { "max" } else { "min" };
                let fault = Fault::new(
                    span,
                    format!("`{name}` of one term stands only as a whole argument of a head"),
                );
                return Err(
                    fault.help(format!("an aggregate is written `M = {name} X : {{ body }}`"))
                );
            }
            Node::Lub(_) => {
                return Err(Fault::new(span, "`lub` stands only as a whole argument of a head"));
            }
            Node::Fold(function) => {
                let (name, written) = match term.operands.len() {
                    2 => ("join".into(), "join(X, \", \")".into()),
                    _ if *function == Aggregator::Count => ("count".into(), "count".into()),
                    _ => (function.to_string(), format!("{function} X")),
                };
                let message =
                    format!("`{name}(...)` stands only as a whole argument of a rule's head");
                return Err(Fault::new(span, message).help(format!(
                    "in a body, an aggregate is written `N = {written} : {{ body }}`"
                )));
            }
            Node::Counter => {
                let (number, source) = self.counter(clause, span)?;
                *term = number;
                body.push(source);
            }
            _ => {}
        }
        Ok(())
    }
}

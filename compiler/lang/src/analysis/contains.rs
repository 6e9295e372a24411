//! Uniform containment of positive programs.

use std::collections::HashSet;

use super::chase::Theory;
use super::clause::{Clause, Goal};
use super::opaque::Clauses;
use super::{Refusal, place};
use crate::reference::Budget;
use crate::{Keep, Program, Relation, Role, Span, Term, Type, Value, show_fact};

/// The most steps for one rule. The problem takes exponential time at worst.
const STEPS: u64 = 500_000_000;

/// A database from which the first program derives a fact that the second does not.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
pub struct CounterExample {
    pub database: Vec<String>,
    pub fact: String,
    /// What derives it in the first program.
    pub rule: String,
    pub file: String,
    pub line: usize,
}

/// `None` if, whatever rows any relations start with, `second` derives all that `first` does.
/// Relations are matched by name, and a program's facts count as rules.
pub fn uniformly_contained(
    first: &Program,
    second: &Program,
) -> Result<Option<CounterExample>, Refusal> {
    let claims = positive_clauses(first)?;
    let mut renamed = Vec::new();
    for (id, relation) in second.relations.iter().enumerate() {
        let twin = first.find(&relation.name);
        if let Some(other) = twin.map(|it| &first.relations[it])
            && other.arity() != relation.arity()
        {
            let (here, there) = (place(first, other.span), place(second, relation.span));
            return Err(Refusal(format!(
                "`{}` has arity {} at {here}, but {} at {there}",
                relation.name,
                other.arity(),
                relation.arity()
            )));
        }
        renamed.push(twin.unwrap_or(first.relations.len() + id));
    }
    let mut theory = Theory::default();
    for mut clause in positive_clauses(second)? {
        let goals = [&mut clause.head].into_iter().chain(&mut clause.body);
        goals.for_each(|goal| goal.relation = renamed[goal.relation]);
        theory.add(clause);
    }
    for claim in &claims {
        let is_implied = theory.implies(claim, &|_| true, &Budget::new(STEPS)).map_err(|_| {
            Refusal(format!(
                "{}: this rule takes too long to decide",
                place(first, claim.head.span)
            ))
        })?;
        if !is_implied {
            let goals =
                claims.iter().chain(theory.clauses.iter().flatten()).flat_map(Clause::goals);
            return Ok(Some(freeze(
                first,
                claim,
                goals.flat_map(|it| &it.terms).cloned().collect(),
            )));
        }
    }
    Ok(None)
}

fn positive_clauses(program: &Program) -> Result<Vec<Clause>, Refusal> {
    let refuse = |span: Span, what: &str| {
        let why = "containment is decided only for positive programs, whose rules hold atoms of \
                   variables and constants, and equalities between these";
        Err(Refusal(format!("{}: {what}; {why}", place(program, span))))
    };
    let (mut clauses, mut converter) = (Vec::new(), Clauses::new(program));
    for (id, Relation { name, keep, facts, span, .. }) in program.relations.iter().enumerate() {
        if !matches!(keep, Keep::All) {
            return refuse(*span, &format!("`{name}` has {}", super::keep_name(keep)));
        }
        clauses.extend(facts.iter().map(|row| Clause::fact(id, row, *span)));
    }
    let is_question =
        |id: usize| matches!(program.relations[id].role, Role::Goal | Role::Constraint);
    for rule in program.rules.iter().filter(|rule| !is_question(rule.head.relation)) {
        let Some(mut clause) = converter.of(rule) else { continue };
        if clause.body.iter().any(|goal| converter.is_opaque(goal)) {
            let what = "this rule has a negation, a comparison, an aggregate or an expression";
            return refuse(rule.span, what);
        }
        clause.head.span = rule.span;
        clauses.push(clause);
    }
    Ok(clauses)
}

/// The body of `claim` as facts, with a constant that is not `taken` for each variable.
fn freeze(program: &Program, claim: &Clause, mut taken: HashSet<Term>) -> CounterExample {
    let mut values: Vec<Option<Value>> = vec![None; claim.names.len()];
    let mut show = |goal: &Goal| {
        let relation = &program.relations[goal.relation];
        let cell = |(term, column): (&Term, &crate::Column)| match term {
            Term::Constant(value) => value.clone(),
            &Term::Variable(variable) => {
                let name = claim.names[variable].trim_matches(['_', '?']).to_lowercase();
                let candidate = |number: i64| match column.kind {
                    Type::Any | Type::Symbol if number == 1 && !name.is_empty() => {
                        Value::string(&name)
                    }
                    Type::Any | Type::Symbol => Value::string(&format!("{name}_{number}")),
                    Type::Float => Value::float(number as f64),
                    _ => Value::Int(number),
                };
                let mut unused =
                    (1..).map(candidate).filter(|it| taken.insert(Term::Constant(it.clone())));
                values[variable].get_or_insert_with(|| unused.next().unwrap_or(Value::Nil)).clone()
            }
            _ => Value::Nil,
        };
        let row: Vec<_> = goal.terms.iter().zip(&relation.columns).map(cell).collect();
        show_fact(&relation.name, &row).to_string()
    };
    let mut database: Vec<_> = claim.body.iter().map(&mut show).collect();
    database.dedup();
    let (fact, rule) = (show(&claim.head), Clauses::new(program).show(claim));
    let (file, line, _) = program.sources.locate(claim.head.span);
    CounterExample { database, fact, rule, file: file.into(), line }
}

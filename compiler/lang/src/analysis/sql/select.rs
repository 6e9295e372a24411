//! One rule as a `SELECT`. An expression that fails is `NULL`, which no test accepts.

use super::names::Table;
use crate::walk::is_known;
use crate::{Aggregate, Aggregator, Atom, Comparison, Dialect, Functor, Literal, Numeric};
use crate::{Program, Rule, Term, Value};

/// The most tables that SQLite takes in one join.
const MOST_TABLES: usize = 64;
/// A variable's definition is repeated at each use, which can double the text at each step.
const LONGEST_EXPRESSION: usize = 100_000;

#[derive(Default)]
pub(super) struct Select {
    pub(super) columns: Vec<String>,
    /// Each table, its alias, and its first column under that alias.
    from: Vec<(String, String, String)>,
    tests: Vec<String>,
}

impl Select {
    pub(super) fn from(columns: Vec<String>, table: String) -> Self {
        Self { columns, from: vec![(table, "t".into(), String::new())], tests: Vec::new() }
    }

    /// The error says what in the rule has no translation.
    pub(super) fn of(program: &Program, tables: &[Table], rule: &Rule) -> Result<Self, String> {
        let values = vec![None; rule.variables.len()];
        let mut translation = Translation { program, tables, values, aliases: 0 };
        let mut select = translation.body(&rule.body, true)?;
        for term in &rule.head.terms {
            let column = translation.defined(term, &mut select)?;
            select.columns.push(column);
        }
        if select.columns.is_empty() {
            select.columns.push("1".into());
        }
        Ok(select)
    }

    /// Leaves out the rows that other relations have in `table`.
    pub(super) fn skip_nulls(&mut self, table: &str) {
        let reads = self.from.iter().filter(|it| it.0 == table);
        self.tests.extend(reads.map(|(_, _, first)| format!("{first} IS NOT NULL")));
    }

    pub(super) fn text(&self, verb: &str) -> String {
        let from: Vec<_> =
            self.from.iter().map(|(table, alias, _)| format!("{table} AS {alias}")).collect();
        let mut text = format!("{verb} {}", self.columns.join(", "));
        if !from.is_empty() {
            text += &format!(" FROM {}", from.join(", "));
        }
        if !self.tests.is_empty() {
            text += &format!(" WHERE {}", self.tests.join(" AND "));
        }
        text
    }
}

struct Translation<'a> {
    program: &'a Program,
    tables: &'a [Table],
    /// The expression for each variable that has one so far.
    values: Vec<Option<String>>,
    aliases: usize,
}

impl Translation<'_> {
    fn knows(&self, term: &Term) -> bool {
        is_known(term, &|variable| self.values[variable].is_some())
    }

    /// Adds the table of an atom, and gives each of its terms with the column that it faces.
    fn read<'t>(&mut self, atom: &'t Atom, select: &mut Select) -> Vec<(&'t Term, String)> {
        self.aliases += 1;
        let (table, alias) = (&self.tables[atom.relation], format!("t{}", self.aliases));
        let columns: Vec<_> =
            table.columns.iter().map(|column| format!("{alias}.{column}")).collect();
        select.from.push((table.name.clone(), alias, columns[0].clone()));
        atom.terms.iter().zip(columns).filter(|(term, _)| **term != Term::Wildcard).collect()
    }

    /// With `is_set`, repeated rows do not matter.
    fn body(&mut self, body: &[Literal], is_set: bool) -> Result<Select, String> {
        let (mut select, mut equal, mut pending) = (Select::default(), Vec::new(), Vec::new());
        for literal in body {
            match literal {
                Literal::Atom(atom) if is_set && self.is_test(atom) => pending.push(literal),
                Literal::Atom(atom) => {
                    for (term, column) in self.read(atom, &mut select) {
                        match term {
                            Term::Variable(it) if !self.knows(term) => {
                                self.values[*it] = Some(column)
                            }
                            _ => equal.push((term, column)),
                        }
                    }
                }
                _ => pending.push(literal),
            }
        }
        if select.from.len() > MOST_TABLES {
            return Err(format!("SQLite joins at most {MOST_TABLES} atoms"));
        }
        while !pending.is_empty() {
            let ready = pending.iter().position(|it| self.is_ready(it));
            self.literal(pending.remove(ready.unwrap_or(0)), &mut select)?;
        }
        for (term, column) in equal {
            select.tests.push(format!("{column} = {}", self.term(term)?));
        }
        Ok(select)
    }

    /// Whether an atom would only multiply rows. One of a recursive query must stay in `FROM`.
    fn is_test(&self, atom: &Atom) -> bool {
        atom.terms.iter().all(|it| *it == Term::Wildcard) && !self.tables[atom.relation].is_query
    }

    fn is_ready(&self, literal: &Literal) -> bool {
        match literal {
            Literal::Atom(_) | Literal::Range(_) => true,
            Literal::Not(atom) => {
                atom.terms.iter().all(|it| self.knows(it) || *it == Term::Wildcard)
            }
            Literal::Compare(Comparison::Equal, Term::Variable(_), value) if self.knows(value) => {
                true
            }
            Literal::Compare(Comparison::Equal, value, Term::Variable(_)) if self.knows(value) => {
                true
            }
            Literal::Compare(_, left, right) => self.knows(left) && self.knows(right),
            Literal::Aggregate(it) => it.outer.iter().all(|&outer| self.values[outer].is_some()),
        }
    }

    fn literal(&mut self, literal: &Literal, select: &mut Select) -> Result<(), String> {
        match literal {
            Literal::Range(_) => return Err("this rule uses `range`".into()),
            Literal::Atom(atom) | Literal::Not(atom) => {
                let mut inner = Select { columns: vec!["1".into()], ..Select::default() };
                for (term, column) in self.read(atom, &mut inner) {
                    inner.tests.push(format!("{column} = {}", self.defined(term, select)?));
                }
                let not = if matches!(literal, Literal::Not(_)) { "NOT " } else { "" };
                select.tests.push(format!("{not}EXISTS ({})", inner.text("SELECT")));
            }
            Literal::Compare(Comparison::Equal, Term::Variable(new), value)
            | Literal::Compare(Comparison::Equal, value, Term::Variable(new))
                if self.values[*new].is_none() =>
            {
                self.values[*new] = Some(self.defined(value, select)?);
            }
            // No table holds `nil`.
            Literal::Compare(
                Comparison::Unequal,
                Term::Variable(_),
                Term::Constant(Value::Nil),
            ) => {}
            Literal::Compare(comparison, left, right) => {
                let operator = comparison.to_string().replace("!=", "<>");
                select.tests.push(format!("{} {operator} {}", self.term(left)?, self.term(right)?));
            }
            Literal::Aggregate(aggregate) => {
                let value = self.aggregate(aggregate)?;
                match &self.values[aggregate.result] {
                    Some(bound) => select.tests.push(format!("{bound} = {value}")),
                    None if matches!(
                        aggregate.function,
                        Aggregator::Count | Aggregator::Sum(_)
                    ) => {}
                    None => select.tests.push(format!("{value} IS NOT NULL")),
                }
                self.values[aggregate.result].get_or_insert(value);
            }
        }
        Ok(())
    }

    fn aggregate(&mut self, aggregate: &Aggregate) -> Result<String, String> {
        let outside = self.values.clone();
        let mut inner = self.body(&aggregate.body, false)?;
        let value = aggregate.value.as_ref().map_or(Ok("1".into()), |it| self.term(it))?;
        inner.columns.push(format!("{value} AS v"));
        self.values = outside;
        let function = match aggregate.function {
            Aggregator::Count => "count(*)",
            Aggregator::Sum(Numeric::Float) => "total(v)",
            Aggregator::Sum(_) => "coalesce(sum(v), 0)",
            Aggregator::Mean => "avg(v)",
            Aggregator::Min => "min(v)",
            Aggregator::Max => "max(v)",
            Aggregator::List => return Err("this rule uses `list` or `join`".into()),
        };
        // In a subquery of its own, or a value made of outer columns would be the outer query's.
        Ok(format!("(SELECT {function} FROM ({}))", inner.text("SELECT")))
    }

    /// A term, with a test in `select` that it does not fail.
    fn defined(&self, term: &Term, select: &mut Select) -> Result<String, String> {
        let text = self.term(term)?;
        if matches!(term, Term::Call(..)) {
            select.tests.push(format!("{text} IS NOT NULL"));
        }
        Ok(text)
    }

    fn term(&self, term: &Term) -> Result<String, String> {
        let text = match term {
            Term::Variable(variable) => self.values[*variable].clone(),
            Term::Constant(value) => Some(constant(self.program, value)?),
            Term::Call(functor, arguments) => Some(self.call(functor, arguments)?),
            Term::Wildcard | Term::Record(..) => None,
        };
        match text {
            Some(text) if text.len() <= LONGEST_EXPRESSION || matches!(term, Term::Constant(_)) => {
                Ok(text)
            }
            Some(_) => Err("this rule's expressions are too long once written out".into()),
            None => Err("this rule uses a record".into()),
        }
    }

    fn call(&self, functor: &Functor, arguments: &[Term]) -> Result<String, String> {
        use Functor::*;
        let numeric = if *functor == Number { Some(Numeric::Any) } else { functor.numeric() };
        let operand = |term: &Term| {
            let text = self.term(term)?;
            let is_number = match term {
                Term::Call(inner, _) => inner.numeric().is_some(),
                other => matches!(other, Term::Constant(Value::Int(_) | Value::Float(_))),
            };
            // SQLite would read a string as a number.
            let guards = numeric == Some(Numeric::Any) && !is_number;
            Ok(if guards {
                format!("(CASE WHEN typeof({text}) <> 'text' THEN {text} END)")
            } else {
                text
            })
        };
        let operands = arguments.iter().map(operand).collect::<Result<Vec<_>, String>>()?;
        Ok(match (functor, &operands[..]) {
            _ if numeric == Some(Numeric::Unsigned) => {
                return Err("this rule uses unsigned arithmetic".into());
            }
            // SQLite's `%` cuts floats to integers first.
            (Remainder(Numeric::Any | Numeric::Float), [a, b]) => {
                format!("({a} - {b} * CAST({a} / {b} AS INTEGER))")
            }
            (Add(_) | Subtract(_) | Multiply(_) | Divide(_) | Remainder(_), [a, b]) => {
                format!("({a} {} {b})", functor.name())
            }
            (Negate(_), [a]) => format!("(- {a})"),
            (Number | Min | Max | Builtin(crate::Builtin::Present), [a]) => a.clone(),
            (Builtin(crate::Builtin::Typed(crate::Type::Any)), [a]) => {
                format!("(CASE WHEN typeof({a}) <> 'text' THEN {a} END)")
            }
            (Min | Max, _) => format!("{}({})", functor.name(), operands.join(", ")),
            (Concatenate, _) => format!("('' || {})", operands.join(" || ")),
            (Length, [a]) => format!("length(CAST({a} AS BLOB))"),
            (Contains, [part, whole]) => format!("(instr({whole}, {part}) > 0)"),
            _ => return Err(format!("this rule uses `{functor}`")),
        })
    }
}

pub(super) fn constant(program: &Program, value: &Value) -> Result<String, String> {
    match value {
        Value::Int(number) => Ok(number.to_string()),
        Value::Float(number) if !number.get().is_finite() => Err(format!("{value} is not finite")),
        Value::Float(number)
            if program.dialect != Dialect::Souffle && number.get().fract() == 0.0 =>
        {
            Err(format!("in an undeclared column, SQL cannot tell {value} from the integer"))
        }
        Value::Float(_) => Ok(value.to_string()),
        // A shell that reads the script would change or drop control characters.
        Value::Str(text) if text.contains(char::is_control) => {
            let bytes: String = text.bytes().map(|byte| format!("{byte:02x}")).collect();
            Ok(format!("(CAST(x'{bytes}' AS TEXT) || '')"))
        }
        Value::Str(text) => Ok(format!("'{}'", text.replace('\'', "''"))),
        Value::Big(_) => Err(format!("{value} is too large for a SQL integer")),
        Value::Nil => Err("`nil` joins with itself, and SQL's NULL does not".into()),
        Value::Record(_) => Err(format!("{} is a record", value.abridged())),
    }
}

//! A non-recursive program as relational algebra, with variables for attribute names.

use super::{Refusal, derived, keep_name, place};
use crate::walk::{Variables, is_known, variables};
use crate::{Atom, Comparison, Keep, Literal, Program, Role, Row, Rule, Term, Variable};

/// One definition for each derived relation, after those of the relations that it reads.
pub fn algebra(program: &Program) -> Result<String, Refusal> {
    let (derived, mut text) = (derived(program), String::new());
    let mut rules = vec![Vec::new(); derived.len()];
    program.rules.iter().for_each(|rule| rules[rule.head.relation].push(rule));
    for stratum in program.strata() {
        let id = stratum.relations[0];
        let relation = &program.relations[id];
        let refuse = |span, what: &str| {
            let name = &relation.name;
            Refusal(format!(
                "{}: `{name}` {what}, which relational algebra cannot express",
                place(program, span)
            ))
        };
        if stratum.recursive {
            return Err(refuse(relation.span, "is recursive"));
        }
        if !matches!(relation.keep, Keep::All) {
            return Err(refuse(relation.span, &format!("has {}", keep_name(&relation.keep))));
        }
        if !derived[id] {
            continue;
        }
        let tuple = |row: &Row| format!("⟨{}⟩", list(row.iter().map(ToString::to_string)));
        let mut parts = match relation.role {
            Role::Base => vec![format!("stored({})", relation.name)],
            _ if relation.facts.is_empty() => Vec::new(),
            _ => vec![format!("{{{}}}", list(relation.facts.iter().map(tuple)))],
        };
        for rule in &rules[id] {
            let translation = Translation { program, names: rule.variables.clone() }.rule(rule);
            parts.push(translation.map_err(|what| refuse(rule.span, &format!("uses {what}")))?);
        }
        let union = format!("\n{} ∪ ", " ".repeat(relation.name.chars().count()));
        let expression = if parts.is_empty() { "∅".into() } else { parts.join(&union) };
        text += &format!("{} = {expression}\n", relation.name);
    }
    Ok(text)
}

fn list(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}

struct Expression {
    text: String,
    attributes: Variables,
    /// Whether it needs parentheses as an operand.
    is_infix: bool,
}

impl Expression {
    fn apply(self, operator: &str, subscript: String) -> Self {
        Self { text: format!("{operator}[{subscript}]({})", self.text), is_infix: false, ..self }
    }

    fn operand(&self) -> String {
        if self.is_infix { format!("({})", self.text) } else { self.text.clone() }
    }
}

struct Translation<'a> {
    program: &'a Program,
    /// Of the rule's variables, then of the attributes made up for it.
    names: Vec<String>,
}

impl Translation<'_> {
    fn rule(mut self, rule: &Rule) -> Result<String, &'static str> {
        let (mut atoms, mut pending) = (Vec::new(), Vec::new());
        for literal in &rule.body {
            match literal {
                Literal::Atom(atom) => atoms.push(self.atom(atom, &mut pending)),
                Literal::Aggregate(_) => return Err("an aggregate"),
                Literal::Range(_) => return Err("`range`"),
                other => pending.push(other.clone()),
            }
        }
        let mut joined = Expression {
            text: String::new(),
            attributes: Variables::new(),
            is_infix: atoms.len() > 1,
        };
        for atom in atoms {
            if !joined.text.is_empty() {
                joined.text +=
                    if joined.attributes.is_disjoint(&atom.attributes) { " × " } else { " ⋈ " };
            }
            joined.text += &atom.text;
            joined.attributes.extend(atom.attributes);
        }
        if joined.text.is_empty() {
            joined.text = "{⟨⟩}".into();
        }
        while !pending.is_empty() {
            let ready = pending.iter().position(|it| is_ready(it, &joined.attributes));
            let literal = pending.remove(ready.ok_or("a record pattern")?);
            joined = self.restrict(joined, literal);
        }
        Ok(joined.apply("π", list(rule.head.terms.iter().map(|term| self.show(term)))).text)
    }

    fn show(&self, term: &Term) -> String {
        term.show(&self.names).to_string()
    }

    fn fresh(&mut self) -> Variable {
        let name = (1..).map(|number| format!("_{number}")).find(|it| !self.names.contains(it));
        self.names.extend(name);
        self.names.len() - 1
    }

    /// The rows that match an atom. A column that holds an expression gets an attribute of its own,
    /// and their equality goes to `pending`.
    fn atom(&mut self, atom: &Atom, pending: &mut Vec<Literal>) -> Expression {
        let (mut columns, mut tests, mut attributes) = (Vec::new(), Vec::new(), Variables::new());
        for term in &atom.terms {
            let column = match term {
                Term::Variable(variable) if attributes.insert(*variable) => *variable,
                _ => self.fresh(),
            };
            match term {
                Term::Variable(variable) if *variable == column => {}
                Term::Wildcard => {}
                Term::Variable(_) | Term::Constant(_) => {
                    tests.push(format!("{} = {}", self.names[column], self.show(term)))
                }
                _ => {
                    attributes.insert(column);
                    pending.push(Literal::Compare(
                        Comparison::Equal,
                        Term::Variable(column),
                        term.clone(),
                    ));
                }
            }
            columns.push(column);
        }
        let names = |columns: &[Variable]| list(columns.iter().map(|&it| self.names[it].clone()));
        let text = self.program.relations[atom.relation].name.clone();
        let mut rows = Expression { text, attributes, is_infix: false };
        if !columns.is_empty() {
            rows = rows.apply("ρ", names(&columns));
        }
        if !tests.is_empty() {
            rows = rows.apply("σ", tests.join(" ∧ "));
        }
        if rows.attributes.len() < columns.len() {
            columns.retain(|it| rows.attributes.contains(it));
            rows = rows.apply("π", names(&columns));
        }
        rows
    }

    /// Applies a negation or a comparison that [`is_ready`].
    fn restrict(&mut self, mut rows: Expression, literal: Literal) -> Expression {
        match &literal {
            Literal::Not(atom) => {
                let mut definitions = Vec::new();
                let absent = self.atom(atom, &mut definitions);
                for definition in definitions {
                    rows = self.restrict(rows, definition);
                }
                let operator = if absent.attributes == rows.attributes { '−' } else { '▷' };
                Expression {
                    text: format!("{} {operator} {}", rows.operand(), absent.text),
                    is_infix: true,
                    ..rows
                }
            }
            Literal::Compare(_, Term::Variable(new), value)
            | Literal::Compare(_, value, Term::Variable(new))
                if !rows.attributes.contains(new) =>
            {
                rows.attributes.insert(*new);
                rows.apply("ε", format!("{} ← {}", self.names[*new], self.show(value)))
            }
            _ => rows.apply("σ", self.program.show_literal(&literal, &self.names).to_string()),
        }
    }
}

fn is_ready(literal: &Literal, attributes: &Variables) -> bool {
    let knows = |term| is_known(term, &|variable| attributes.contains(&variable));
    match literal {
        Literal::Not(atom) => {
            variables(&atom.terms).is_subset(attributes)
                && atom.terms.iter().all(|it| knows(it) || *it == Term::Wildcard)
        }
        Literal::Compare(Comparison::Equal, Term::Variable(_), value) if knows(value) => true,
        Literal::Compare(Comparison::Equal, value, Term::Variable(_)) if knows(value) => true,
        Literal::Compare(_, left, right) => knows(left) && knows(right),
        _ => false,
    }
}

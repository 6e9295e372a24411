//! A [`Program`] as Rust for Ascent: a `serial` and a `parallel` module, each with a `run`.
//! Symbols are interned, and the program's own take the first numbers.

use std::collections::BTreeSet;

use crate::{Atom, Literal, Program, Rule, Term, Type, commas, tuple};

pub fn source(program: &Program) -> Result<String, String> {
    let mut writer = Writer::default();
    let (mut rules, mut load, mut digest) = (String::new(), String::new(), String::new());
    for (index, relation) in program.relations.iter().enumerate() {
        let columns = commas(&relation.columns, |kind| match kind {
            Type::Number => "i32".into(),
            Type::Symbol => "Symbol".into(),
        });
        rules += &format!("relation r{index}({columns});\n");
    }
    for rule in &program.rules {
        rules += &writer.rule(rule)?;
    }
    for (index, relation) in program.inputs() {
        let row = tuple(relation, |_, kind| match kind {
            Type::Number => "cells.number()".into(),
            Type::Symbol => "symbols.intern(cells.text())".into(),
        });
        load += &format!(
            "for row in harness::rows(&harness::facts(folder, {:?}), |cells| {row}) {{
                program.r{index}.push(row);
            }}\n",
            relation.name
        );
    }
    for (index, relation) in program.outputs() {
        let cells = commas(relation.columns.iter().enumerate(), |(column, kind)| match kind {
            Type::Number => format!("&row.{column}"),
            Type::Symbol => format!("&symbols.text(row.{column})"),
        });
        digest += &format!(
            "let mut digest = harness::Digest::default();
            for row in program.r{index}.iter() {{ digest.add(&[{cells}], 1); }}
            harness::report(\"before\", format_args!(\"{} {{digest}}\"));\n",
            relation.name
        );
    }
    let constants = commas(&writer.symbols, |text| format!("{text:?}"));
    let module = |name, expander| {
        format!(
            "mod {name} {{
                use crate::{{Symbol, Symbols}};
                ascent::{expander}! {{ {rules} }}
                pub fn run(folder: &std::path::Path, loaded: impl FnOnce()) {{
                    let mut symbols = Symbols::starting_with(&[{constants}]);
                    let mut program = AscentProgram::default();
                    {load}
                    program.run();
                    loaded();
                    {digest}
                }}
            }}\n"
        )
    };
    Ok(module("serial", "ascent") + &module("parallel", "ascent_par"))
}

#[derive(Default)]
struct Writer {
    symbols: Vec<String>,
}

impl Writer {
    /// Ascent joins in the order written, so atoms keep theirs. Each test goes at the first place
    /// where its variables are bound.
    fn rule(&mut self, rule: &Rule) -> Result<String, String> {
        let mut bound = BTreeSet::new();
        let mut waiting: Vec<&Literal> = rule.body.iter().collect();
        let mut clauses = Vec::new();
        while !waiting.is_empty() {
            let next = (waiting.iter().position(|literal| is_ready_test(literal, &bound)))
                .or_else(|| waiting.iter().position(|literal| matches!(literal, Literal::Atom(_))))
                .ok_or("a variable is bound by no atom")?;
            clauses.push(match waiting.remove(next) {
                Literal::Atom(atom) => {
                    bound.extend(atom.terms.iter().filter_map(|term| match term {
                        Term::Variable(variable) => Some(*variable),
                        _ => None,
                    }));
                    self.atom(atom)
                }
                Literal::Not(atom) => format!("!{}", self.atom(atom)),
                Literal::Compare(left, operator, right) => {
                    let operator = if *operator == "=" { "==" } else { operator };
                    format!("if {} {operator} {}", self.value(left), self.value(right))
                }
            });
        }
        let neck = if clauses.is_empty() { "" } else { " <-- " };
        Ok(format!("{}{neck}{};\n", self.atom(&rule.head), clauses.join(", ")))
    }

    fn atom(&mut self, atom: &Atom) -> String {
        let terms = commas(&atom.terms, |term| match term {
            Term::Variable(variable) => format!("v{variable}"),
            _ => self.value(term),
        });
        format!("r{}({terms})", atom.relation)
    }

    fn value(&mut self, term: &Term) -> String {
        match term {
            Term::Wildcard => "_".into(),
            Term::Variable(variable) => format!("*v{variable}"),
            Term::Number(number) => number.to_string(),
            Term::Symbol(text) => {
                let known = self.symbols.iter().position(|symbol| symbol == text);
                let number = known.unwrap_or_else(|| {
                    self.symbols.push(text.clone());
                    self.symbols.len() - 1
                });
                format!("Symbol({number})")
            }
            Term::Binary(left, operator, right) => {
                format!("({} {operator} {})", self.value(left), self.value(right))
            }
        }
    }
}

fn is_ready_test(literal: &Literal, bound: &BTreeSet<usize>) -> bool {
    match literal {
        Literal::Atom(_) => false,
        Literal::Not(atom) => atom.terms.iter().all(|term| is_bound(term, bound)),
        Literal::Compare(left, _, right) => is_bound(left, bound) && is_bound(right, bound),
    }
}

fn is_bound(term: &Term, bound: &BTreeSet<usize>) -> bool {
    match term {
        Term::Variable(variable) => bound.contains(variable),
        Term::Binary(left, _, right) => is_bound(left, bound) && is_bound(right, bound),
        Term::Wildcard | Term::Number(_) | Term::Symbol(_) => true,
    }
}

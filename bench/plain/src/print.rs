//! [`Program`] to text in Soufflé's syntax, which Tidelog and FlowLog read too.

use crate::{Atom, Literal, Program, Term, Type, commas};

impl Program {
    /// `output` is the directive for the outputs: `.output` or `.printsize`.
    pub fn to_souffle(&self, output: &str) -> String {
        self.print(output, "")
    }

    pub(crate) fn print(&self, output: &str, input_qualifier: &str) -> String {
        let mut text = String::new();
        for relation in &self.relations {
            let name = &relation.name;
            let columns = commas(relation.columns.iter().enumerate(), |(index, kind)| match kind {
                Type::Number => format!("c{index}: number"),
                Type::Symbol => format!("c{index}: symbol"),
            });
            text += &format!(".decl {name}({columns})");
            if relation.input {
                text += &format!("{input_qualifier}\n.input {name}");
            }
            if relation.output {
                text += &format!("\n{output} {name}");
            }
            text += "\n";
        }
        for rule in &self.rules {
            let body = commas(&rule.body, |literal| match literal {
                Literal::Atom(atom) => self.atom(atom),
                Literal::Not(atom) => format!("!{}", self.atom(atom)),
                Literal::Compare(left, operator, right) => {
                    format!("{} {operator} {}", term(left), term(right))
                }
            });
            let neck = if body.is_empty() { "" } else { " :- " };
            text += &format!("{}{neck}{body}.\n", self.atom(&rule.head));
        }
        text
    }

    fn atom(&self, atom: &Atom) -> String {
        format!("{}({})", self.relations[atom.relation].name, commas(&atom.terms, term))
    }
}

fn term(term: &Term) -> String {
    match term {
        Term::Wildcard => "_".into(),
        Term::Variable(index) => format!("v{index}"),
        Term::Number(number) => number.to_string(),
        Term::Symbol(text) => format!("\"{text}\""),
        Term::Binary(left, operator, right) => {
            format!("({} {operator} {})", self::term(left), self::term(right))
        }
    }
}

//! Text to [`Program`]. What is not plain is an error that names its line.

use crate::{Atom, Literal, Program, Relation, Rule, Term, Type};

const COMPARISONS: [&str; 6] = ["!=", "<=", ">=", "=", "<", ">"];

pub fn parse(text: &str) -> Result<Program, String> {
    let mut parser = Parser { rest: text, program: Program::default(), variables: Vec::new() };
    match parser.statements() {
        Ok(()) => Ok(parser.program),
        Err(message) => {
            let line = text[..text.len() - parser.rest.len()].matches('\n').count() + 1;
            Err(format!("line {line}: {message}"))
        }
    }
}

struct Parser<'a> {
    rest: &'a str,
    program: Program,
    variables: Vec<&'a str>,
}

impl<'a> Parser<'a> {
    fn statements(&mut self) -> Result<(), String> {
        while !self.peek().is_empty() {
            if self.eat(".decl") {
                self.declaration()?;
            } else if self.eat(".input") {
                let relation = self.relation()?;
                self.program.relations[relation].input = true;
            } else if self.eat(".output") {
                let relation = self.relation()?;
                self.program.relations[relation].output = true;
            } else {
                self.rule()?;
            }
        }
        Ok(())
    }

    fn declaration(&mut self) -> Result<(), String> {
        let name = self.name()?.to_owned();
        self.expect("(")?;
        let columns = self.list(|parser| {
            parser.name()?;
            parser.expect(":")?;
            match parser.name()? {
                "number" => Ok(Type::Number),
                "symbol" => Ok(Type::Symbol),
                other => Err(format!("a column is a `number` or a `symbol`, not `{other}`")),
            }
        })?;
        self.program.relations.push(Relation { name, columns, input: false, output: false });
        self.expect(")")
    }

    fn rule(&mut self) -> Result<(), String> {
        self.variables.clear();
        let head = self.atom()?;
        let body = if self.eat(":-") { self.list(Self::literal)? } else { Vec::new() };
        self.program.rules.push(Rule { head, body });
        self.expect(".")
    }

    fn literal(&mut self) -> Result<Literal, String> {
        if self.eat("!") {
            return Ok(Literal::Not(self.atom()?));
        }
        let start = self.rest;
        let is_atom = self.name().is_ok() && self.eat("(");
        self.rest = start;
        if is_atom {
            return Ok(Literal::Atom(self.atom()?));
        }
        let left = self.sum()?;
        let operator = self.one_of(&COMPARISONS).ok_or("expected a comparison")?;
        Ok(Literal::Compare(left, operator, self.sum()?))
    }

    fn atom(&mut self) -> Result<Atom, String> {
        let relation = self.relation()?;
        self.expect("(")?;
        let terms = self.list(Self::sum)?;
        self.expect(")")?;
        Ok(Atom { relation, terms })
    }

    fn sum(&mut self) -> Result<Term, String> {
        self.chain(&["+", "-"], |parser| parser.chain(&["*", "/", "%"], Self::factor))
    }

    fn chain(
        &mut self,
        operators: &[&'static str],
        operand: fn(&mut Self) -> Result<Term, String>,
    ) -> Result<Term, String> {
        let mut left = operand(self)?;
        while let Some(operator) = self.one_of(operators) {
            left = Term::Binary(Box::new(left), operator, Box::new(operand(self)?));
        }
        Ok(left)
    }

    fn factor(&mut self) -> Result<Term, String> {
        if self.eat("(") {
            let inner = self.sum()?;
            return self.expect(")").map(|()| inner);
        }
        if self.eat("\"") {
            let text = self.take_while(|letter| letter != '"' && letter != '\\');
            return self.expect("\"").map(|()| Term::Symbol(text.to_owned()));
        }
        if self.peek().starts_with(|letter: char| letter == '-' || letter.is_ascii_digit()) {
            let sign = if self.eat("-") { "-" } else { "" };
            let digits = format!("{sign}{}", self.take_while(|letter| letter.is_ascii_digit()));
            return digits.parse().map(Term::Number).map_err(|_| "expected a 32-bit number".into());
        }
        let name = self.name()?;
        if name == "_" {
            return Ok(Term::Wildcard);
        }
        let index = self.variables.iter().position(|&known| known == name).unwrap_or_else(|| {
            self.variables.push(name);
            self.variables.len() - 1
        });
        Ok(Term::Variable(index))
    }

    fn relation(&mut self) -> Result<usize, String> {
        let name = self.name()?;
        self.program.find(name).ok_or_else(|| format!("`{name}` is not declared before its use"))
    }

    fn list<T>(&mut self, item: fn(&mut Self) -> Result<T, String>) -> Result<Vec<T>, String> {
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn name(&mut self) -> Result<&'a str, String> {
        self.peek();
        match self.take_while(|letter| letter.is_ascii_alphanumeric() || letter == '_') {
            "" => Err("expected a name".into()),
            name => Ok(name),
        }
    }

    fn take_while(&mut self, keep: fn(char) -> bool) -> &'a str {
        let end = self.rest.find(|letter| !keep(letter)).unwrap_or(self.rest.len());
        let taken;
        (taken, self.rest) = self.rest.split_at(end);
        taken
    }

    fn one_of(&mut self, tokens: &[&'static str]) -> Option<&'static str> {
        tokens.iter().copied().find(|token| self.eat(token))
    }

    fn expect(&mut self, token: &str) -> Result<(), String> {
        if self.eat(token) { Ok(()) } else { Err(format!("expected `{token}`")) }
    }

    fn eat(&mut self, token: &str) -> bool {
        self.peek().strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }

    /// The text from the next token on.
    fn peek(&mut self) -> &'a str {
        loop {
            self.rest = self.rest.trim_start();
            let end = match self.rest.get(..2) {
                Some("//") => "\n",
                Some("/*") => "*/",
                _ => return self.rest,
            };
            self.rest = self.rest[2..].split_once(end).map_or("", |(_, rest)| rest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn a_printed_program_reads_back_the_same() {
        let program = parse(include_str!("sample.dl")).unwrap();
        assert_eq!((program.relations.len(), program.rules.len()), (4, 3));
        assert_eq!(parse(&program.to_souffle(".output")), Ok(program));
    }

    #[test]
    fn what_is_not_plain_names_its_line() {
        let error = parse("// floats\n.decl r(x: float)").unwrap_err();
        assert_eq!(error, "line 2: a column is a `number` or a `symbol`, not `float`");
    }
}

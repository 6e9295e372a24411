//! Plain Datalog programs in Soufflé's syntax: `number` and `symbol` columns, atoms, negation,
//! comparisons and integer arithmetic. Reads one, and spells it for each engine.

pub mod ascent;
pub mod flowlog;
mod parse;
mod print;

pub use parse::parse;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Program {
    pub relations: Vec<Relation>,
    pub rules: Vec<Rule>,
}

impl Program {
    pub fn find(&self, name: &str) -> Option<usize> {
        self.relations.iter().position(|relation| relation.name == name)
    }

    pub fn inputs(&self) -> impl Iterator<Item = (usize, &Relation)> {
        self.relations.iter().enumerate().filter(|(_, relation)| relation.input)
    }

    pub fn outputs(&self) -> impl Iterator<Item = (usize, &Relation)> {
        self.relations.iter().enumerate().filter(|(_, relation)| relation.output)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Relation {
    pub name: String,
    pub columns: Vec<Type>,
    pub input: bool,
    pub output: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Type {
    Number,
    Symbol,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub head: Atom,
    pub body: Vec<Literal>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Atom {
    /// An index into [`Program::relations`].
    pub relation: usize,
    pub terms: Vec<Term>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Literal {
    Atom(Atom),
    Not(Atom),
    Compare(Term, &'static str, Term),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Term {
    Wildcard,
    /// Numbered within its rule, so that no name can be some engine's keyword.
    Variable(usize),
    Number(i32),
    Symbol(String),
    Binary(Box<Term>, &'static str, Box<Term>),
}

/// What the peers' build scripts compile: the file that `PEER_PROGRAM` names, or else a sample, so
/// that the peers can be checked and linted without a workload.
pub fn program_to_build() -> Result<Program, String> {
    println!("cargo:rerun-if-env-changed=PEER_PROGRAM");
    let Ok(path) = std::env::var("PEER_PROGRAM") else {
        return parse(include_str!("sample.dl"));
    };
    println!("cargo:rerun-if-changed={path}");
    parse(&std::fs::read_to_string(&path).map_err(|error| format!("{path}: {error}"))?)
}

fn commas<T>(items: impl IntoIterator<Item = T>, spell: impl FnMut(T) -> String) -> String {
    items.into_iter().map(spell).collect::<Vec<_>>().join(", ")
}

/// A Rust tuple with an element for each column.
fn tuple(relation: &Relation, spell: impl Fn(usize, Type) -> String) -> String {
    let cells = relation.columns.iter().enumerate();
    format!("({},)", commas(cells, |(index, &kind)| spell(index, kind)))
}

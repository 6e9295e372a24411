//! Random relations and values. Domains are tiny, so that joins meet and retractions matter.

use fastrand::Rng;
use tidelog_lang::{Row, Value};

pub(crate) const TYPES: &str = ".type Pair = [n: number, s: symbol]\n\
                                .type Shape = Dot {} | Line {n: number} | Tag {p: Pair}\n";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Number,
    /// A number or `nil`.
    Optional,
    Symbol,
    Float,
    Pair,
    Shape,
}

impl Kind {
    pub(crate) fn random(rng: &mut Rng, declared: bool) -> Self {
        match rng.u8(..20) {
            0..3 => Self::Symbol,
            3 => Self::Float,
            4 if declared => Self::Pair,
            5 if declared && rng.bool() => Self::Shape,
            6..9 => Self::Optional,
            _ => Self::Number,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Number => "number",
            Self::Optional => "number?",
            Self::Symbol => "symbol",
            Self::Float => "float",
            Self::Pair => "Pair",
            Self::Shape => "Shape",
        }
    }

    pub(crate) fn value(self, rng: &mut Rng) -> Value {
        let record = |branch: Option<&str>, fields| {
            Value::record(branch.map(Into::into), fields).expect("a small record")
        };
        match self {
            // The rare ones do not fit in a machine word's payload.
            Self::Number if rng.u8(..30) == 0 => {
                pick(rng, &[-1, 1 << 40, i64::MAX, 1 << 30]).into()
            }
            Self::Number => rng.i64(0..4).into(),
            Self::Optional if rng.u8(..3) == 0 => Value::Nil,
            Self::Optional => Self::Number.value(rng),
            Self::Symbol => pick(rng, &["a", "b", "a", "b", "", "2", "é x"]).into(),
            Self::Float => Value::float(pick(rng, &[0.0, 0.1, 1.0, -2.5, 1e15])),
            Self::Pair if rng.u8(..6) == 0 => Value::Nil,
            Self::Pair => record(None, vec![Self::Number.value(rng), Self::Symbol.value(rng)]),
            Self::Shape => match rng.u8(..4) {
                0 => record(Some("Dot"), Vec::new()),
                1 => record(Some("Tag"), vec![Self::Pair.value(rng)]),
                _ => record(Some("Line"), vec![Self::Number.value(rng)]),
            },
        }
    }
}

pub(crate) fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Relation {
    pub(crate) name: String,
    pub(crate) columns: Vec<Kind>,
    /// Its rules read layers up to this one, and negate or aggregate those below. 0 has no rules.
    pub(crate) layer: usize,
    /// For a base relation, the rows that transactions choose from.
    pub(crate) pool: Vec<Row>,
    pub(crate) facts: Vec<Row>,
    /// What follows its declaration.
    pub(crate) qualifier: String,
    pub(crate) rules: Vec<String>,
    /// The aggregates that its heads have in their last columns.
    pub(crate) totals: Vec<&'static str>,
}

impl Relation {
    pub(crate) fn random(rng: &mut Rng, name: String, layer: usize, declared: bool) -> Self {
        let arity = match rng.u8(..20) {
            0 => 0,
            1 => rng.usize(4..11),
            2..7 => 1,
            7..10 => 3,
            _ => 2,
        };
        let columns = (0..arity).map(|_| Kind::random(rng, declared)).collect();
        Self { name, columns, layer, ..Self::default() }
    }

    pub(crate) fn row(&self, rng: &mut Rng) -> Row {
        self.columns.iter().map(|kind| kind.value(rng)).collect()
    }

    /// Whether it is still a view without its last rule. A subsumption alone does not make it one.
    pub(crate) fn can_lose_rule(&self) -> bool {
        let others = self.rules.iter().rev().skip(1);
        others.flat_map(|rules| rules.lines()).any(|rule| !rule.contains(") <= v"))
    }

    pub(crate) fn declaration(&self) -> String {
        let column = |(at, kind): (usize, &Kind)| format!("c{at}: {}", kind.name());
        let columns: Vec<_> = self.columns.iter().enumerate().map(column).collect();
        let directive = if self.pool.is_empty() { "output" } else { "input" };
        let Self { name, qualifier, .. } = self;
        format!(".decl {name}({}){qualifier} .{directive} {name}\n", columns.join(", "))
    }
}

//! What the built-in operators mean. Every evaluator calls these, so they cannot disagree.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::Value;

/// The arithmetic an operator uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Numeric {
    Signed,
    Unsigned,
    Float,
    /// Undeclared: signed on integers, float if any operand is one, and a failure on other values.
    Any,
}

/// Why an expression has no value, in words for the user.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Failure(pub String);

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Functor {
    Add(Numeric),
    Subtract(Numeric),
    Multiply(Numeric),
    Divide(Numeric),
    Remainder(Numeric),
    /// Its argument, if that is a number. Guards what an undeclared `sum` or `mean` adds up.
    Number,
    /// 1 if the whole of the second argument matches the pattern in the first, else 0.
    Match,
    /// `ord`, with the strings that the program's text numbers.
    Ord(Arc<[Arc<str>]>),
}

impl Functor {
    pub fn apply(&self, _arguments: &[Value]) -> Result<Value, Failure> {
        unimplemented!()
    }

    /// Whether a call in a checked program can fail, given those arguments that are constants.
    pub fn can_fail(&self, _constants: &[Option<&Value>]) -> bool {
        unimplemented!()
    }
}

impl Numeric {
    /// The values of `range` with two or three arguments.
    pub fn range(self, _arguments: &[Value]) -> Result<Box<dyn Iterator<Item = Value>>, Failure> {
        unimplemented!()
    }
}

/// `Equal` and `Unequal` test identity, as a join does. The others compare by
/// [`Value::magnitude_cmp`]. None can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Comparison {
    Equal,
    Unequal,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

impl Comparison {
    pub fn holds(self, left: &Value, right: &Value) -> bool {
        match self {
            Self::Equal => left == right,
            Self::Unequal => left != right,
            _ => self.accepts(left.magnitude_cmp(right)),
        }
    }

    /// Whether it holds for two values in this order.
    pub fn accepts(self, order: std::cmp::Ordering) -> bool {
        match self {
            Self::Equal => order.is_eq(),
            Self::Unequal => order.is_ne(),
            Self::Less => order.is_lt(),
            Self::LessOrEqual => order.is_le(),
            Self::Greater => order.is_gt(),
            Self::GreaterOrEqual => order.is_ge(),
        }
    }
}

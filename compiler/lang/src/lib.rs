//! Tidelog's Datalog: text becomes a checked [`Program`], and a program becomes a plan.
//!
//! The crate is pure: it names neither timely nor the file system.

mod functor;
mod program;
mod source;
mod strata;
mod value;

pub use functor::{Comparison, Failure, Functor, Numeric};
pub use program::*;
pub use source::{Sources, Span};
pub use strata::Stratum;
pub use value::{Float, Record, Row, Value};

//! Turns a checked program into plans, one stratum at a time.
//!
//! [`lower`] makes a [`Unit`] of a stratum: tables, and flat rules over them. It depends on the
//! rules alone, so equal units can share their tables. [`Unit::split`] then cuts long rules, and
//! [`Unit::plan`] orders each component's joins. Both read the sizes of the tables below.

mod chain;
mod explain;
mod failures;
mod flatten;
mod groups;
mod labels;
mod lower;
mod order;
mod place;
mod ranks;
mod rule;
mod spanning;
mod split;
mod steps;
mod unit;

pub use explain::{explain, explain_dot};
pub use lower::{Classes, Lowered, Origin, Placement, lower};
pub use order::Statistics;
pub use steps::*;
pub use unit::{Component, Policy, Reduction, TableId, TableRef, TableSpec, Unit, Upkeep};

//! What is kept about a table's rows beside the rows themselves, and how updates change that: counts of
//! derivations, rivals, totals and orders. None of it knows of jobs or of timely.

mod aggregate;
pub(crate) mod best;
mod choice;
mod counting;
mod pick;

pub(crate) use aggregate::Totals;
pub(crate) use choice::Rivals;
pub(crate) use counting::{Agenda, Counter};
pub(crate) use pick::Picker;

//! Several processes as one engine. Timely carries the rows; this module carries the orders.
//!
//! Process 0 opens a *session*: to each other process, one connection for work, one for reads and one
//! for a pulse, and between every two processes one that is handed to timely. A session ends at the
//! first failure of any of them. Nothing is repaired: process 0 opens another and loads it again.

mod coordinator;
mod handshake;
mod session;
mod worker;

use serde::{Deserialize, Serialize};
use tidelog_lang::plan::TableId;

use crate::node::{Edit, Outcome, Packed, Read, Run, Usage};
pub(crate) use coordinator::Workers;
pub use worker::serve_worker;

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    Edit(Vec<Edit>),
    Run(Run),
    Read(Read),
    Usage(Vec<TableId>),
    /// With the number of a run that must stop.
    Pulse(Option<u64>),
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Reply {
    Done,
    Ran(Outcome),
    Rows(Packed),
    Usage(Usage),
    /// With the number of a run that has stopped.
    Pulse(Option<u64>),
}

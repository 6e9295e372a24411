//! Several processes as one engine. Timely carries the rows; this module carries the orders.
//!
//! Process 0 opens a *session*. To each other process it has one connection for a pulse, one for the runs
//! of each pool of workers, and as many for other calls as are under way at once. Between every two
//! processes, each pool has one that is handed to timely. A session ends at the first failure of any of
//! them. Nothing is repaired: process 0 opens another and loads it again.

mod coordinator;
mod handshake;
mod session;
mod worker;

use serde::{Deserialize, Serialize};
use tidelog_lang::plan::{Counts, TableId};

use crate::node::{Edit, Outcome, POOLS, Packed, Read, Run, Usage};
pub(crate) use coordinator::Workers;
pub use worker::serve_worker;

/// For each pool, the number of a run.
pub(crate) type Stops = [Option<u64>; POOLS];

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    Edit(Vec<Edit>),
    Run(Run),
    Read(Read),
    Usage(Vec<TableId>),
    Counts(TableId),
    /// With the runs that must stop.
    Pulse(Stops),
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Reply {
    Done,
    Ran(Outcome),
    Rows(Packed),
    Usage(Usage),
    Counts(Vec<(usize, Counts)>),
    /// With the runs that have stopped.
    Pulse(Stops),
}

//! What the engine asks of each process, and what it answers.

use serde::{Deserialize, Serialize};
use tidelog_lang::Value;
use tidelog_lang::plan::{Index, Plan, TableId, TableSpec, Upkeep};

use crate::job::{Seeds, Stop};
use crate::rows::Flat;

/// A plan is named after its first member.
pub(crate) type PlanId = TableId;

/// A change to what a process holds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Edit {
    AddTable {
        table: TableId,
        spec: TableSpec,
        upkeep: Upkeep,
        recursive: bool,
    },
    /// Adds the plan, or replaces the one of its name.
    SetPlan(Plan),
    DropPlan(PlanId),
    DropTable(TableId),
    DropIndex(Index),
    /// Forgets what the last transaction did to a table.
    Settle(TableId),
    /// Collects the dictionary's garbage, if there may be enough.
    Collect,
    /// Hands free memory back to the system, if there may be much.
    Release,
}

/// A job, for every process to take part in.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Run {
    pub plan: PlanId,
    pub task: Task,
    pub first: bool,
    /// The version that is being made.
    pub version: u64,
    /// About how many rows it starts from.
    pub rows: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Task {
    /// See [`Work::Derive`](crate::job::Work::Derive).
    Derive(Seeds),
    /// The rows enter at process 0.
    Assign,
    /// Builds an index, and keeps it unless the job is stopped.
    Fill(Index),
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Size {
    pub rows: u64,
    pub gained: u64,
    pub lost: u64,
}

impl Size {
    pub(crate) fn changes(self) -> u64 {
        self.gained + self.lost
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Outcome {
    /// For each member.
    pub sizes: Vec<Size>,
    pub stop: Option<Stop>,
}

/// Rows to read from one arrangement.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Read {
    pub index: Index,
    pub part: Part,
    pub bound: Vec<(usize, Value)>,
    pub equal: Vec<(usize, usize)>,
    /// The most rows that each process gives, give or take a group. From a sorted index, these
    /// include the first.
    pub most: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Part {
    Rows,
    /// The rows, each followed by its round as a small integer.
    Timed,
    /// One row, of how many rows have the key, as a small integer.
    Count,
    Gained,
    Lost,
}

/// Rows, with the values that their words stand for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Packed(pub Flat, pub Vec<Value>);

/// What a process's part of some tables costs.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Usage {
    /// By table and key.
    pub arrangements: Vec<((TableId, Vec<usize>), Cost)>,
    /// By plan and origin.
    pub rules: Vec<((PlanId, usize), Cost)>,
    pub dictionary: Cost,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Cost {
    pub nanos: u64,
    pub rows: u64,
    pub bytes: u64,
}

impl std::ops::AddAssign for Cost {
    fn add_assign(&mut self, other: Self) {
        *self = Self {
            nanos: self.nanos + other.nanos,
            rows: self.rows + other.rows,
            bytes: self.bytes + other.bytes,
        };
    }
}

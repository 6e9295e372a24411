//! What the engine asks of each process, and what it answers.

use serde::{Deserialize, Serialize};
use tidelog_lang::plan::{Index, Plan, TableId, TableSpec, Upkeep};
use tidelog_lang::{Comparison, Value};

use crate::arrangement::{Round, Stamp};
use crate::job::{Budget, Due, Interval, Seeds, Spent, Stop, Timing};
use crate::rows::Flat;

/// A plan is named after its first member.
pub(crate) type PlanId = TableId;

/// See [`Setting::Branch`](crate::job::Setting::Branch).
pub(crate) type BranchId = TableId;

/// A change to what a process holds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Edit {
    /// It replaces a table of that number, if there is one.
    AddTable {
        table: TableId,
        spec: TableSpec,
        upkeep: Upkeep,
        recursive: bool,
    },
    /// With its plan.
    DropTable(TableId),
    /// Adds the plan, or replaces the one of its name. It reads the branch's indexes before any other.
    SetPlan(Plan, Option<BranchId>),
    DropPlan(PlanId),
    /// One of the branch's, or else of its table's.
    DropIndex(Index, Option<BranchId>),
    OpenBranch(BranchId),
    /// Makes an index of the branch its table's, which it has caught up with.
    AttachIndex(Index, BranchId),
    CloseBranch(BranchId),
    /// Forgets what the last transaction, which has this stamp, did to a table.
    Settle(TableId, Stamp),
    /// See [`Table::revert`](crate::job::Table::revert).
    Revert(TableId, Interval),
    /// See [`Table::adopt`](crate::job::Table::adopt).
    Adopt {
        table: TableId,
        from: TableId,
    },
    /// Between two transactions, frees what is no longer needed. No snapshot is older than `horizon`.
    Tidy {
        horizon: Stamp,
    },
}

/// A job, for every process to take part in.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Run {
    pub plan: PlanId,
    pub task: Task,
    pub timing: Timing,
    /// Whether the other processes hold it to their limits.
    pub is_limited: bool,
    /// About how many rows it starts from.
    pub rows: u64,
    /// The round after which it pauses. An index is filled with the rows up to it.
    pub until: Round,
    pub budget: Budget,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Task {
    /// See [`Work::Derive`](crate::job::Work::Derive).
    Derive(Seeds),
    /// Goes on with a first evaluation that has paused.
    Resume,
    /// Gives the members the rows of the tables from this one on.
    Replace(TableId),
    /// The rows enter at process 0.
    Assign,
    /// Builds an index, and keeps it unless the job is stopped; or has a branch's catch up.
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
    /// For each job that was completed, and each member, what it gained and lost.
    pub sizes: Vec<Size>,
    pub stop: Option<Stop>,
    pub spent: Spent,
    /// If it has paused, what each process has to decide next.
    pub due: Vec<Due>,
}

/// Rows to read from one arrangement.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Read {
    pub index: Index,
    pub part: Part,
    pub stamp: Stamp,
    pub bound: Vec<(usize, Value)>,
    pub equal: Vec<(usize, usize)>,
    /// For a sorted index, a test of the column that it sorts by, which stands on the left.
    pub limit: Option<(Comparison, Value)>,
    /// The most rows that each process gives, give or take a group. From a sorted index, these
    /// include the first.
    pub most: usize,
}

impl Read {
    /// All of one part.
    pub(crate) fn whole(index: Index, part: Part, stamp: Stamp) -> Self {
        Self {
            index,
            part,
            stamp,
            bound: Vec::new(),
            equal: Vec::new(),
            limit: None,
            most: usize::MAX,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Part {
    Rows,
    /// The rows, each followed by its round as a small integer.
    Timed,
    /// One row, of how many rows have the key, as a small integer. In a hashed arrangement, how many
    /// have it now.
    Count,
    /// About one in so many of the rows that it has now.
    Sample(usize),
    /// Since this stamp.
    Gained(Stamp),
    Lost(Stamp),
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
    pub estimated: u64,
    pub bytes: u64,
}

impl std::ops::AddAssign for Cost {
    fn add_assign(&mut self, other: Self) {
        *self = Self {
            nanos: self.nanos + other.nanos,
            rows: self.rows + other.rows,
            estimated: self.estimated.saturating_add(other.estimated),
            bytes: self.bytes + other.bytes,
        };
    }
}

//! Plans: what the engine runs for one component.
//!
//! A rule is a *delta query*. It has a chain of steps for each of its atoms, which takes that atom's
//! changes and looks the other atoms up, one a step. To count a derivation once when several atoms
//! change together, a chain sees the atoms before its own with their changes, and the rest without.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{TableId, TableSpec};
use crate::{Aggregator, Comparison, Functor, Numeric, Row, Value};

/// An index into a step's registers: the incoming row, then the match, then constants and results.
pub type Register = usize;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    /// By ascending table.
    pub members: Vec<Member>,
    /// The rounds in a stage.
    pub levels: u32,
    pub recursive: bool,
    /// About how many rows a first evaluation handles, before any recursion.
    pub first_cost: u64,
    pub seeds: Vec<Seed>,
    /// Each step leads only to steps before it.
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub table: TableId,
    /// The round, within a stage, in which its rows change.
    pub level: u32,
    /// Rows that it holds without a rule.
    pub facts: Vec<Row>,
}

/// Rows that start chains, laid out as in their table's primary arrangement.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Seed {
    pub source: Source,
    /// Always `None`: a table [reduces](super::Policy::Reduced) what is derived for it.
    pub reduce: Option<(Aggregator, usize)>,
    pub chains: Vec<Chain>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Source {
    /// One empty row, at the first evaluation.
    Unit,
    /// A lower table's rows, at the first evaluation.
    Rows(TableId),
    /// What a transaction changed in a lower table.
    Changes(TableId),
    /// What a round changed in a member.
    Round(TableId),
}

impl Source {
    pub fn table(self) -> Option<TableId> {
        match self {
            Self::Unit => None,
            Self::Rows(table) | Self::Changes(table) | Self::Round(table) => Some(table),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Chain {
    pub step: usize,
    /// Whether the atom is negated, so that a row gained is a derivation lost.
    pub negated: bool,
    /// The lower tables that it joins with: it derives nothing while one of them is empty.
    pub needs: Vec<(TableId, View)>,
    /// The rows that it is expected to handle for each that it takes.
    pub work: f32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Step {
    /// An index into [`Lowered::origins`](super::Lowered::origins).
    pub origin: usize,
    /// The most steps that a row passes before this one.
    pub depth: usize,
    /// The columns of an incoming row. Those that the probe looks up come first.
    pub width: usize,
    pub probe: Option<Probe>,
    pub registers: usize,
    pub constants: Vec<(Register, Value)>,
    pub operations: Vec<Operation>,
    /// One, or for [`Lookup::Size`] two.
    pub exits: Vec<Exit>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Probe {
    pub index: Index,
    /// Whether the incoming row gives every column, not just the key.
    pub whole: bool,
    pub view: View,
    pub lookup: Lookup,
    /// Whether the transaction's losses count as coming before all its gains, so that rows which
    /// never held together are not joined. A gain then misses the lost rows of [`View::Before`], and
    /// a loss the gained rows of [`View::After`].
    pub losses_first: bool,
    /// Set throughout a rule in which a lookup with `losses_first` follows a range that
    /// [may move](Range::may_move). A transaction must then do without one of the two, in all its chains.
    pub has_conflict: bool,
    /// Set if the index is sorted.
    pub range: Option<Range>,
}

/// The limits of a lookup in a sorted index. The incoming row ends in their values.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Range {
    /// For each limit, whether it is on the second of an [`Order::Pair`], and how the column compares.
    pub bounds: Vec<(bool, Comparison)>,
    /// Whether a transaction can change a limit and nothing else that the chain goes on with.
    pub may_move: bool,
    /// The index with the pair exchanged, for the rows that a moving limit on the second crosses.
    pub swapped: Option<Index>,
}

/// An arrangement: a table's rows with the `key` columns first, then the others in order.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Index {
    pub table: TableId,
    pub key: Vec<usize>,
    /// Whether it must keep the round from which each row is present, for its own component.
    pub rounds: bool,
    /// How each key's rows are sorted, if they are. The sorted columns follow the key.
    pub order: Option<Order>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Order {
    Column(usize),
    /// By the first column, with the second searchable too, as the ends of intervals must be.
    Pair(usize, usize),
    /// By all columns, from left to right.
    Rows,
}

impl Order {
    pub(super) fn columns(self) -> Vec<usize> {
        match self {
            Self::Column(column) => vec![column],
            Self::Pair(first, second) => vec![first, second],
            Self::Rows => Vec::new(),
        }
    }
}

impl Index {
    /// One that keeps neither rounds nor an order.
    pub fn hashed(table: TableId, key: Vec<usize>) -> Self {
        Self { table, key, rounds: false, order: None }
    }

    /// The column at each position of its rows.
    pub fn layout(&self, arity: usize) -> Vec<usize> {
        layout(
            &[self.key.clone(), self.order.map(Order::columns).unwrap_or_default()].concat(),
            arity,
        )
    }

    /// Whether the primary arrangement of its table, which has `spec`, serves as it.
    pub fn is_primary(&self, spec: &TableSpec) -> bool {
        self.key == spec.key && self.order.is_none()
    }

    pub fn serves_as(&self, other: &Self) -> bool {
        // A trace with rounds knows the state before a round, and not that before a version.
        let has_rounds = self.rounds == other.rounds || self.rounds && self.order.is_none();
        (&self.key, self.order) == (&other.key, other.order) && has_rounds
    }
}

/// The column at each position of an arrangement's rows.
pub fn layout(key: &[usize], arity: usize) -> Vec<usize> {
    key.iter().copied().chain((0..arity).filter(|column| !key.contains(column))).collect()
}

/// Whether a lookup sees the changes of the current transaction or, in a member, round.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum View {
    Before,
    After,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Lookup {
    /// Goes on with each match.
    Join,
    /// Goes on once if there is a match.
    Exists,
    /// Goes on unless there is a match of the row's stage or an earlier one.
    Absent,
    /// The incoming row is the one that must be absent; goes on with the match that it bears on.
    Bars,
    /// Takes the first exit if there are fewer matches than this register holds, else the second.
    /// The number of matches follows the incoming row in the registers.
    Size(Register),
    /// Goes on with the first match that passes the step's operations. The atom is a lower one.
    First,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Operation {
    Compare(Comparison, Register, Register),
    /// Goes on if the first half of the registers differs from the second.
    Differ(Vec<Register>),
    Call(Functor, Vec<Register>, Register),
    /// Goes on with each value.
    Range(Numeric, Vec<Register>, Register),
    /// Goes on if the last register holds one of the values.
    InRange(Numeric, Vec<Register>, Register),
    Pack(Option<Arc<str>>, Vec<Register>, Register),
    Unpack(Option<Arc<str>>, Vec<Register>, Register),
    /// Goes on with the message, if the call or range fails.
    Fails(Box<Operation>),
    /// Stands only in `Fails`, and fails as the first of these does. The register is for the message.
    Series(Vec<Operation>, Register),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Exit {
    pub row: Vec<Register>,
    pub target: Target,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Target {
    Step(usize),
    /// A derivation for the member with this index, laid out as in its primary arrangement.
    Member(usize),
}

impl Plan {
    /// A plan with no rules, which changes one table or copies it.
    pub fn of_table(table: TableId) -> Self {
        Self {
            members: vec![Member { table, level: 0, facts: Vec::new() }],
            levels: 1,
            ..Self::default()
        }
    }

    pub fn indexes(&self) -> impl Iterator<Item = &Index> {
        self.steps.iter().flat_map(|step| &step.probe).flat_map(Probe::indexes)
    }
}

impl Probe {
    pub(super) fn indexes(&self) -> impl Iterator<Item = &Index> {
        [&self.index].into_iter().chain(self.range.iter().flat_map(|range| &range.swapped))
    }
}

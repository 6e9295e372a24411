//! Tidelog's engine: plans run as timely dataflows over shared arrangements.
#![allow(unused_variables, dead_code, clippy::len_without_is_empty)]

mod evidence;

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use tidelog_lang::{Program, RelationId, Row, Value};

/// Threads that call the engine, or handle deeply nested values, need a stack of this size.
pub const STACK_BYTES: usize = 64 << 20;

#[derive(Clone, Debug, Default)]
pub struct Config {
    /// Worker threads in this process; 0 means one for each core.
    pub workers: usize,
    /// The input size from which work goes to the worker threads instead of the calling thread.
    pub parallel_from: Option<usize>,
    pub limits: Limits,
    /// Makes this engine process 0 of a cluster. `Engine::start` then waits a few seconds for the
    /// other processes, and fails with `Error::Unavailable` if one is missing.
    pub cluster: Option<Cluster>,
}

/// What one evaluation may use. `Default` gives the product's defaults.
#[derive(Clone, Debug, Default)]
pub struct Limits {
    /// `--max-rounds`
    pub rounds: Option<u32>,
    /// `--max-memory`: resident bytes of the process.
    pub memory: Option<u64>,
    /// `--max-time`
    pub time: Option<Duration>,
}

#[derive(Clone, Debug)]
pub struct Cluster {
    pub hosts: Vec<String>,
    pub secret: String,
}

/// Runs process `process` of a cluster, session after session. Returns only if it cannot listen.
pub fn serve_worker(cluster: &Cluster, process: usize, workers: usize) -> Error {
    unimplemented!()
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// Names the rule and the flag. After `prepare` the engine is as it was; after `apply` it is broken.
    #[error("{0}")]
    Limit(String),
    /// The `Cancel` was used, or its timeout passed.
    #[error("cancelled")]
    Cancelled,
    /// A worker panicked or is cut off, or an `apply` stopped half-way. Every later call fails
    /// too: drop the engine, start another, and load it from the store.
    #[error("{0}")]
    Unavailable(String),
}

/// Stops a `prepare` from another thread. Clones share one flag.
#[derive(Clone, Debug, Default)]
pub struct Cancel;
impl Cancel {
    pub fn after(timeout: Duration) -> Self {
        unimplemented!()
    }
    pub fn cancel(&self) {
        unimplemented!()
    }
}

/// `Send + Sync`. Evaluation may run on the calling thread, so call it from threads that may block.
pub struct Engine;
impl Engine {
    pub fn start(config: Config) -> Result<Self, Error> {
        unimplemented!()
    }
    /// Why the engine is broken, if it is. Cheap; turns to `Some` within seconds of losing a process.
    pub fn fault(&self) -> Option<Error> {
        unimplemented!()
    }
    /// An empty batch of facts. Batches fill in parallel, and take no lock that readers need.
    pub fn facts(&self, relation: RelationId, arity: usize) -> Facts {
        unimplemented!()
    }
    /// Waits for the one right to change the engine. Readers go on.
    pub fn edit(&self) -> Editor<'_> {
        unimplemented!()
    }
    /// Waits until no `Writer` exists. Hold it briefly: `Rows` outlive it.
    pub fn read(&self) -> Reader<'_> {
        unimplemented!()
    }
    /// As `read`, if that takes no waiting and no network.
    pub fn try_read(&self) -> Option<Reader<'_>> {
        unimplemented!()
    }
}

/// Rows for one base relation, already encoded (4 bytes a cell). Duplicates are fine. `Send`.
pub struct Facts;
impl Facts {
    pub fn push(&mut self, row: &[Value]) {
        unimplemented!()
    }
    /// Cell by cell, with no allocation: push each of a row's cells, then `end_row`.
    pub fn push_value(&mut self, value: &Value) {
        unimplemented!()
    }
    pub fn push_str(&mut self, text: &str) {
        unimplemented!()
    }
    pub fn end_row(&mut self) {
        unimplemented!()
    }
    pub fn len(&self) -> usize {
        unimplemented!()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Upkeep {
    /// Every `apply` keeps the views current, for as long as they are held.
    Maintained,
    /// Evaluated now and never again, with nothing kept for retraction: `run`, ad-hoc queries.
    /// Read them before the `Editor` is dropped.
    Once,
}

pub struct Editor<'a>(PhantomData<&'a ()>);
impl Editor<'_> {
    /// Evaluates `program`. Base relations (by name and arity) and strata that live `Views` already
    /// hold are shared; a base relation that is new starts with the `facts` given for it, and
    /// `Relation::facts` of a base relation are the caller's to pass.
    pub fn prepare(
        &mut self,
        program: &Arc<Program>,
        facts: Vec<Facts>,
        upkeep: Upkeep,
        cancel: &Cancel,
    ) -> Result<Views, Error> {
        unimplemented!()
    }
    /// Builds and keeps an index, so that `Reader::rows` with exactly these columns bound is a lookup.
    pub fn index(
        &mut self,
        views: &Views,
        relation: RelationId,
        columns: &[usize],
    ) -> Result<(), Error> {
        unimplemented!()
    }
    /// Frees what dropped `Views` held. `prepare` and `write` do so too.
    pub fn sweep(&mut self) {
        unimplemented!()
    }
    /// Waits for readers to finish, and keeps new ones out until it is dropped.
    pub fn write(&mut self) -> Writer<'_> {
        unimplemented!()
    }
}

/// A prepared program. Clones are cheap; `Send + Sync + 'static`.
#[derive(Clone)]
pub struct Views;
impl Views {
    pub fn program(&self) -> &Arc<Program> {
        unimplemented!()
    }
}

/// A change to a base relation, checked by the caller for arity and types.
pub enum Change {
    Insert(RelationId, Row),
    Retract(RelationId, Row),
    InsertAll(Facts),
    RetractAll(Facts),
    /// Retracts the stored facts that match, those inserted earlier in the transaction included.
    RetractMatching(RelationId, Filter),
}

/// The rows with these values in these columns, and equal values in these pairs of columns.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub bound: Vec<(usize, Value)>,
    pub equal: Vec<(usize, usize)>,
}

/// How many rows one relation gained and lost, net.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tally {
    pub relation: RelationId,
    pub inserted: u64,
    pub retracted: u64,
}

/// The rows one relation gained and lost, net.
pub struct Delta {
    pub inserted: Rows,
    pub retracted: Rows,
}

/// Dereferences to a `Reader` that sees the changes made so far.
pub struct Writer<'a>(Reader<'a>);
impl<'a> std::ops::Deref for Writer<'a> {
    type Target = Reader<'a>;
    fn deref(&self) -> &Reader<'a> {
        &self.0
    }
}
impl Writer<'_> {
    /// Applies one transaction, in order, and brings every maintained `Views` up to date. Gives
    /// the net change of the stored facts: empty if the transaction changed nothing.
    pub fn apply(&mut self, views: &Views, changes: Vec<Change>) -> Result<Vec<Tally>, Error> {
        unimplemented!()
    }
    /// As `apply` on `views[0]`, for an install: strata that only other `Views` hold stay as they
    /// were. Drop those, or `undo`, before the next `apply`.
    pub fn apply_within(
        &mut self,
        views: &[&Views],
        changes: Vec<Change>,
    ) -> Result<Vec<Tally>, Error> {
        unimplemented!()
    }
    /// Takes the last `apply` back.
    pub fn undo(&mut self) -> Result<(), Error> {
        unimplemented!()
    }
    /// What the last `apply` did to a base relation's stored facts: this is what to persist.
    pub fn stored_delta(&self, views: &Views, relation: RelationId) -> Result<Delta, Error> {
        unimplemented!()
    }
    /// The relations of `views`, of any role, whose rows the last `apply` changed.
    pub fn changed(&self, views: &Views) -> Vec<Tally> {
        unimplemented!()
    }
    pub fn delta(&self, views: &Views, relation: RelationId) -> Result<Delta, Error> {
        unimplemented!()
    }
    /// From `old` before this writer's `apply_within`, if any, to `new` now. The arities are equal.
    pub fn difference(
        &self,
        old: (&Views, RelationId),
        new: (&Views, RelationId),
    ) -> Result<Delta, Error> {
        unimplemented!()
    }
    /// Sets what `Reader::version` gives from now on.
    pub fn set_version(&mut self, version: u64) {
        unimplemented!()
    }
}

/// Sees every relation at one version.
pub struct Reader<'a>(PhantomData<&'a ()>);
impl Reader<'_> {
    pub fn version(&self) -> u64 {
        unimplemented!()
    }
    pub fn count(&self, views: &Views, relation: RelationId) -> u64 {
        unimplemented!()
    }
    /// A lookup if an index covers bound columns (the first column always has one), else a scan.
    pub fn rows(
        &self,
        views: &Views,
        relation: RelationId,
        filter: &Filter,
    ) -> Result<Rows, Error> {
        unimplemented!()
    }
    /// Whether `rows` with these columns bound avoids a scan.
    pub fn is_indexed(&self, views: &Views, relation: RelationId, columns: &[usize]) -> bool {
        unimplemented!()
    }
    /// A base relation's stored facts, without what its rules add: this is what to checkpoint.
    pub fn stored(&self, views: &Views, relation: RelationId) -> Result<Rows, Error> {
        unimplemented!()
    }
    /// The working rows (see `Keep`), each with the stage that admitted it. A row of a stratum that
    /// is not recursive is of stage 1.
    pub fn working(
        &self,
        views: &Views,
        relation: RelationId,
        filter: &Filter,
    ) -> Result<Vec<(Row, u32)>, Error> {
        unimplemented!()
    }
    /// The expressions that fail on the current data.
    pub fn failures(&self, views: &Views) -> Result<Vec<RuleFailure>, Error> {
        unimplemented!()
    }
    pub fn profile(&self, views: &Views) -> Result<Profile, Error> {
        unimplemented!()
    }
}

/// A snapshot of rows, in no order, at 4 bytes a cell; values are decoded as they are read.
/// Clones are cheap; `Send + Sync + 'static`, and valid even once the engine is gone.
#[derive(Clone)]
pub struct Rows;
impl Rows {
    pub fn len(&self) -> usize {
        unimplemented!()
    }
    pub fn is_empty(&self) -> bool {
        unimplemented!()
    }
    pub fn get(&self, index: usize) -> Row {
        unimplemented!()
    }
    /// As `get`, into a reused row.
    pub fn read_into(&self, index: usize, row: &mut Row) {
        unimplemented!()
    }
    pub fn iter(&self) -> impl Iterator<Item = Row> + '_ {
        (0..self.len()).map(|index| self.get(index))
    }
    /// The same rows in `Value` order, quickly even for millions.
    pub fn sorted(&self) -> Rows {
        unimplemented!()
    }
}

#[derive(Clone, Debug)]
pub struct RuleFailure {
    pub rule: tidelog_lang::Span,
    /// How many distinct messages there are.
    pub count: u64,
    /// The first few of them.
    pub messages: Vec<String>,
}

#[derive(Clone, Debug, Default)]
pub struct Profile {
    pub rules: Vec<RuleProfile>,
    pub indexes: Vec<IndexProfile>,
    pub dictionary_entries: u64,
    pub dictionary_bytes: u64,
}

#[derive(Clone, Debug)]
pub struct RuleProfile {
    pub rule: tidelog_lang::Span,
    pub head: String,
    pub time: Duration,
    /// Rows that its joins have produced, intermediate ones included.
    pub rows: u64,
    /// Memory of the intermediate relations kept for it.
    pub bytes: u64,
}

#[derive(Clone, Debug)]
pub struct IndexProfile {
    pub relation: String,
    pub key: Vec<usize>,
    pub time: Duration,
    pub rows: u64,
    pub bytes: u64,
}

//! Builds tables and indexes from a snapshot, beside the transactions.
//!
//! A branch reads the engine's tables as they were at its stamp, and changes none of them. What it builds
//! is its own until it has caught up and is merged:
//!
//! ```text
//! transactions   ──1──2──3──4──5──6──7─┬─8──
//! branch           └─ build ──┴─ 2…5 ──┘ 6…7, while transactions wait
//! ```

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use tidelog_lang::Program;

use super::catalog::{Catalog, Goal};
use super::propagate::Touched;
use super::reader::Reader;
use super::views::{IndexRequest, Views};
use crate::arrangement::NEVER;
use crate::job::{Control, Interval};
use crate::node::Edit;
use crate::{Cancel, Error, Facts, Upkeep};

/// The [`Views`] that it prepares can be read at its own version, and at later ones once it is merged.
pub struct Branch {
    pub(super) catalog: Catalog,
    reader: Reader<'static>,
    /// Keeps what it shares up to date.
    _known: Vec<Views>,
    /// Why it was left half-way between two stamps.
    failure: Option<Error>,
}

impl Branch {
    /// Starts from what `reader` sees of `known`, whose base relations and strata it shares.
    pub fn new(reader: &Reader, known: &[&Views]) -> Result<Self, Error> {
        let (common, stamp) = (Arc::clone(&reader.snapshot.common), reader.snapshot.stamp());
        let first_own = common.nodes.new_tables(1);
        common.nodes.edit(vec![Edit::OpenBranch(first_own)])?;
        let version = reader.version().saturating_add(1);
        let mut catalog =
            Catalog { version, stamp, first_own, is_branch: true, ..Catalog::new(common) };
        known.iter().flat_map(|views| &views.0.units).for_each(|unit| catalog.know(&unit.tables));
        let _known = known.iter().copied().cloned().collect();
        Ok(Self { catalog, reader: reader.snapshot(), _known, failure: None })
    }

    /// Sees the version that it has reached.
    pub fn reader(&self) -> &Reader<'static> {
        &self.reader
    }

    pub(super) fn work<T>(
        &mut self,
        cancel: &Cancel,
        work: impl FnOnce(&mut Catalog, &Arc<Control>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.failure.clone().map_or(Ok(()), Err)?;
        let (common, control) =
            (Arc::clone(&self.catalog.common), self.catalog.control(Some(cancel)));
        common.nodes.guard(|| {
            let done = work(&mut self.catalog, &control);
            self.catalog.sweep().and(done)
        })
    }

    /// As [`Editor::prepare`](super::Editor::prepare).
    pub fn prepare(
        &mut self,
        program: &Arc<Program>,
        facts: Vec<Facts>,
        upkeep: Upkeep,
        cancel: &Cancel,
    ) -> Result<Views, Error> {
        self.work(cancel, |catalog, control| catalog.prepare(program, facts, upkeep, control))
    }

    /// Evaluates a goal once. If it `may_request`, it stops at the first index of a shared table that is
    /// worth keeping for later goals, and asks for that.
    pub fn ask(
        &mut self,
        program: &Arc<Program>,
        may_request: bool,
        cancel: &Cancel,
    ) -> Result<Result<Views, IndexRequest>, Error> {
        self.catalog.goal = Some(Goal { may_request, request: Cell::default() });
        let views = self.prepare(program, Vec::new(), Upkeep::Once, cancel);
        match self.catalog.goal.take().and_then(|goal| goal.request.take()) {
            Some(index) => Ok(Err(IndexRequest(vec![index]))),
            None => views.map(Ok),
        }
    }

    /// Builds indexes, which stay as long as their tables once it is merged. Says whether any was missing.
    pub fn index(&mut self, request: &IndexRequest, cancel: &Cancel) -> Result<bool, Error> {
        self.work(cancel, |catalog, control| {
            request.0.iter().try_for_each(|index| catalog.pin(index, control))?;
            Ok(!catalog.loose.borrow().is_empty())
        })
    }

    /// Joins the changes from its own version to `reader`'s. After an error it can only be dropped.
    pub fn advance(&mut self, reader: &Reader, cancel: &Cancel) -> Result<(), Error> {
        let (from, to) = (self.catalog.stamp, reader.snapshot.stamp());
        if to <= from {
            return self.failure.clone().map_or(Ok(()), Err);
        }
        let advanced = self.work(cancel, |catalog, control| {
            (catalog.stamp, catalog.version) = (to, reader.version().saturating_add(1));
            for built in catalog.loose.borrow().iter() {
                if let Some(size) = catalog.tables[&built.index.table].size_between(from, to) {
                    catalog.fill(
                        &built.index,
                        (Some(Interval { from, to }), NEVER),
                        size.changes().max(1),
                        control,
                    )?;
                }
            }
            let mut touched = Touched::default();
            catalog.propagate(from, &mut touched, None, control)?;
            catalog.common.nodes.edit(touched.settle(to))
        });
        self.failure = advanced.clone().err();
        self.reader = reader.snapshot();
        advanced
    }

    /// Catches up with `now`, which the caller keeps from changing, and gives its indexes to their tables.
    /// The catalog that is left works in step with the transactions.
    pub(super) fn attach(mut self, now: &Reader) -> Result<Catalog, Error> {
        self.advance(now, &Cancel::default())?;
        let (branch, catalog) = (self.catalog.first_own, &mut self.catalog);
        let (mut edits, mut attached, mut twins) = (Vec::new(), Vec::new(), Vec::new());
        for built in catalog.loose.take() {
            let indexes = catalog.indexes_of(built.index.table);
            match indexes.into_iter().find(|twin| twin.index.serves_as(&built.index)) {
                Some(twin) => {
                    twin.is_pinned.fetch_or(built.is_pinned.load(Relaxed), Relaxed);
                    twins.push(twin);
                }
                None => {
                    edits.push(Edit::AttachIndex(built.index.clone(), branch));
                    attached.push(built);
                }
            }
        }
        catalog.common.nodes.edit(edits)?;
        for built in attached {
            built.since.store(catalog.stamp, Relaxed);
            catalog.tables[&built.index.table].indexes.write().push(built);
        }
        catalog.is_branch = false;
        if !twins.is_empty() {
            catalog.relink()?;
        }
        let empty = Catalog { first_own: branch, ..Catalog::new(Arc::clone(&catalog.common)) };
        Ok(std::mem::replace(catalog, empty))
    }
}

impl Drop for Branch {
    fn drop(&mut self) {
        let (common, branch) = (Arc::clone(&self.catalog.common), self.catalog.first_own);
        self.catalog = Catalog::new(Arc::clone(&common));
        common.needs_sweep.store(true, SeqCst);
        // A failure breaks the engine, and the next call reports that.
        _ = common.nodes.guard(|| common.nodes.edit(vec![Edit::CloseBranch(branch)]));
    }
}

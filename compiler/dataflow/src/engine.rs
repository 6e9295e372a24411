//! The engine's entry points: who may change it, and who may read it.

mod catalog;
mod changes;
mod classes;
mod links;
mod nodes;
mod prepare;
mod profile;
mod propagate;
mod reader;
mod statistics;
mod views;
mod writer;

use std::num::NonZero;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard, RwLock};
use tidelog_lang::{Program, RelationId};

use crate::job::Control;
use crate::{Cancel, Config, Error, Facts, Limits, Upkeep};
use catalog::Catalog;
pub use catalog::FEWEST_INDEXED;
pub use changes::{Change, Delta, Filter};
use nodes::Nodes;
pub use profile::{IndexProfile, Profile, RuleProfile};
pub use reader::{Reader, RuleFailure};
pub use views::Views;
pub use writer::{Tally, Writer};

/// Below this many rows, waking the workers and keeping them in step costs more than they save.
const PARALLEL_FROM: usize = 2048;

/// Evaluation may run on the calling thread, so call an engine from threads that may block.
pub struct Engine {
    catalog: Mutex<Catalog>,
    /// Held for writing while rows that readers can name are changing. It guards the version.
    gate: RwLock<u64>,
    nodes: Arc<Nodes>,
    limits: Limits,
}

impl Engine {
    pub fn start(config: Config) -> Result<Self, Error> {
        let cores = || std::thread::available_parallelism().map_or(1, NonZero::get);
        let workers = if config.workers == 0 { cores() } else { config.workers };
        let nodes =
            Arc::new(match config.cluster.as_ref().filter(|cluster| cluster.hosts.len() > 1) {
                Some(cluster) => Nodes::cluster(cluster, workers, &config.limits)?,
                None => Nodes::alone(workers, config.parallel_from.unwrap_or(PARALLEL_FROM))?,
            });
        let catalog = Mutex::new(Catalog::new(Arc::clone(&nodes), config.limits.clone()));
        Ok(Self { catalog, gate: RwLock::new(0), nodes, limits: config.limits })
    }

    /// Why the engine is broken, if it is. Cheap; turns to `Some` within seconds of losing a process.
    pub fn fault(&self) -> Option<Error> {
        self.nodes.check().err()
    }

    /// An empty batch of facts. Batches fill in parallel, beside readers and writers.
    pub fn facts(&self, relation: RelationId, arity: usize) -> Facts {
        Facts::new(self.nodes.dictionary(), relation, arity)
    }

    /// Waits for the one right to change the engine. Readers go on.
    pub fn edit(&self) -> Editor<'_> {
        Editor { engine: self, catalog: self.catalog.lock() }
    }

    /// Waits until no [`Writer`] exists. Hold it briefly: [`Rows`](crate::Rows) outlive it.
    pub fn read(&self) -> Reader<'_> {
        Reader::new(&self.nodes, self.gate.read())
    }

    /// As [`Self::read`], if that takes no waiting and no network.
    pub fn try_read(&self) -> Option<Reader<'_>> {
        let gate = self.gate.try_read().filter(|_| !self.nodes.is_cluster())?;
        Some(Reader::new(&self.nodes, gate))
    }
}

pub struct Editor<'a> {
    engine: &'a Engine,
    catalog: MutexGuard<'a, Catalog>,
}

impl Editor<'_> {
    /// Evaluates `program`. Base relations (by name and arity) and strata that live [`Views`] already
    /// hold are shared. A base relation that is new starts with the `facts` given for it, and the
    /// facts that the text gives it are the caller's to pass.
    pub fn prepare(
        &mut self,
        program: &Arc<Program>,
        facts: Vec<Facts>,
        upkeep: Upkeep,
        cancel: &Cancel,
    ) -> Result<Views, Error> {
        self.sweep();
        let control = Arc::new(Control::new(&self.engine.limits, Some(cancel)));
        let views =
            self.engine.nodes.guard(|| self.catalog.prepare(program, facts, upkeep, &control));
        self.sweep();
        views
    }

    /// As [`Self::prepare`], once, for a goal over live views. Up to `spare` of the indexes that it
    /// builds on their tables are kept for later goals, and counted off.
    pub fn ask(
        &mut self,
        program: &Arc<Program>,
        spare: &mut usize,
        cancel: &Cancel,
    ) -> Result<Views, Error> {
        self.catalog.spare_indexes.set((self.catalog.next_table, *spare));
        let views = self.prepare(program, Vec::new(), Upkeep::Once, cancel);
        *spare = self.catalog.spare_indexes.take().1;
        views
    }

    /// Builds and keeps the index that [`Reader::page`] needs with these columns bound, which are not all.
    pub fn sort(
        &mut self,
        views: &Views,
        relation: RelationId,
        columns: &[usize],
    ) -> Result<(), Error> {
        let table = &views.relation(relation).visible;
        let index = table.page_index(columns);
        assert!(index.key.len() < table.spec.arity, "a page needs a column to sort by");
        self.engine.nodes.guard(|| self.catalog.pin(index))
    }

    /// Builds and keeps an index, so that [`Reader::rows`] with these columns bound is a lookup.
    pub fn index(
        &mut self,
        views: &Views,
        relation: RelationId,
        columns: &[usize],
    ) -> Result<(), Error> {
        let placed = views.relation(relation);
        if placed.classes.is_some() {
            return Ok(());
        }
        let tables = [&placed.visible, &placed.working];
        let mut indexes = tables
            .iter()
            .map(|table| table.index(columns))
            .filter(|index| index.key.len() < placed.visible.spec.arity);
        self.engine.nodes.guard(|| indexes.try_for_each(|index| self.catalog.pin(index)))
    }

    /// Frees what dropped [`Views`] held. `prepare` and `write` do so too.
    pub fn sweep(&mut self) {
        // A failure breaks the engine, and the next call reports that.
        _ = self.engine.nodes.guard(|| self.catalog.sweep());
    }

    /// Waits for readers to finish, and keeps new ones out until it is dropped.
    pub fn write(&mut self) -> Writer<'_> {
        self.sweep();
        Writer::new(&self.engine.nodes, &mut self.catalog, self.engine.gate.write())
    }
}

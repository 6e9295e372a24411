//! The engine's door: who may change it, and who may read it.

mod catalog;
mod changes;
mod nodes;
mod prepare;
mod profile;
mod propagate;
mod reader;
mod views;
mod writer;

use std::num::NonZero;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard, RwLock};
use tidelog_lang::plan::Index;
use tidelog_lang::{Program, RelationId};

use crate::node::Control;
use crate::{Cancel, Config, Error, Facts, Limits, Upkeep};
use catalog::Catalog;
pub use changes::{Change, Filter};
use nodes::Nodes;
pub use profile::{IndexProfile, Profile, RuleProfile};
pub use reader::{Reader, RuleFailure};
pub use views::Views;
pub use writer::{Delta, Tally, Writer};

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
        let nodes = Arc::new(match config.cluster.as_ref().filter(|it| it.hosts.len() > 1) {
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

    /// Builds and keeps an index, so that [`Reader::rows`] with these columns bound is a lookup.
    pub fn index(
        &mut self,
        views: &Views,
        relation: RelationId,
        columns: &[usize],
    ) -> Result<(), Error> {
        let control = Arc::new(Control::new(&self.engine.limits, None));
        let placed = views.relation(relation);
        let key: Vec<_> =
            (0..placed.visible.spec.arity).filter(|it| columns.contains(it)).collect();
        self.engine.nodes.guard(|| {
            let tables = [&placed.visible, &placed.working]
                .into_iter()
                .filter(|it| key.len() < it.spec.arity);
            tables
                .map(|table| Index { table: table.id, key: key.clone(), rounds: false })
                .try_for_each(|index| self.catalog.pin(index, &control))
        })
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

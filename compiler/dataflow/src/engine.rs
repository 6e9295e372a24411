//! The engine's entry points: who may change it, and who may read it.

mod applied;
mod branch;
mod catalog;
mod changes;
mod classes;
mod common;
mod costs;
mod difference;
mod evaluate;
mod filter;
mod links;
mod nodes;
mod prepare;
mod profile;
mod progress;
mod propagate;
mod reader;
mod renew;
mod replan;
mod snapshot;
mod stamps;
mod statistics;
mod table;
mod take_back;
mod transient;
mod views;
mod writer;

use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use tidelog_lang::{Program, RelationId};

use crate::node::Edit;
use crate::{Cancel, Config, Error, Facts, Upkeep};
pub use applied::{Applied, Tally};
pub use branch::Branch;
use catalog::Catalog;
pub use catalog::FEWEST_INDEXED;
pub use changes::Change;
use common::Common;
pub use difference::Difference;
pub use filter::Filter;
use nodes::Nodes;
pub use profile::{IndexProfile, Profile, RuleProfile};
pub use progress::Progress;
pub use reader::{Reader, RuleFailure};
pub use snapshot::Delta;
use stamps::Stamps;
pub use views::{IndexRequest, Views};
use writer::Maintained;
pub use writer::{Follower, Writer};

/// The bytes of changes that a branch may have left to join while transactions wait.
const LAST_STEP: u64 = 256 << 10;
/// How often a branch tries to come that near, before it has them wait for more.
const APPROACHES: usize = 16;
/// How often a branch that waits for a transaction looks whether it is cancelled.
const CANCEL_POLL: Duration = Duration::from_millis(50);
/// Below this many rows, waking the workers and keeping them in step costs more than they save.
const PARALLEL_FROM: usize = 2048;
/// See [`Config::patience`]. It is about ten milliseconds.
const PATIENCE: u64 = 1 << 18;

/// Evaluation may run on the calling thread, so call an engine from threads that may block.
pub struct Engine {
    main: Mutex<Maintained>,
    common: Arc<Common>,
}

impl Engine {
    pub fn start(config: Config) -> Result<Self, Error> {
        let cores = || std::thread::available_parallelism().map_or(1, NonZero::get);
        let workers = if config.workers == 0 { cores() } else { config.workers };
        let nodes = match config.cluster.as_ref().filter(|cluster| cluster.hosts.len() > 1) {
            Some(cluster) => Nodes::cluster(cluster, workers, &config.limits)?,
            None => Nodes::alone(workers, config.parallel_from.unwrap_or(PARALLEL_FROM))?,
        };
        let (stamps, limits) = (Stamps::new(), config.limits);
        let (patience, (needs_sweep, progress)) =
            (config.patience.unwrap_or(PATIENCE), Default::default());
        let common = Arc::new(Common { nodes, stamps, limits, patience, needs_sweep, progress });
        Ok(Self { main: Mutex::new(Maintained::new(Catalog::new(Arc::clone(&common)))), common })
    }

    /// Why the engine is broken, if it is. Cheap; turns to `Some` within seconds of losing a process.
    pub fn fault(&self) -> Option<Error> {
        self.common.nodes.check().err()
    }

    /// How far the last [`Editor::prepare`] has come. Any thread may ask meanwhile.
    pub fn progress(&self) -> Progress {
        self.common.progress.lock().clone()
    }

    /// An empty batch of facts. Batches fill in parallel, beside readers and writers.
    pub fn facts(&self, relation: RelationId, arity: usize) -> Facts {
        Facts::new(self.common.nodes.dictionary(), relation, arity)
    }

    /// Waits for the one right to change the engine. Readers and branches go on.
    pub fn edit(&self) -> Editor<'_> {
        Editor { engine: self, main: self.main.lock() }
    }

    /// Sees what the last [`Writer`] left. It never waits for the next.
    pub fn read(&self) -> Reader<'_> {
        Reader::latest(&self.common)
    }

    /// As [`Self::read`], if reading takes no network.
    pub fn try_read(&self) -> Option<Reader<'_>> {
        (!self.common.nodes.is_cluster()).then(|| self.read())
    }

    /// Has `advance` bring branches to one version after another, until it reaches the last. Transactions
    /// wait for its final step, and it is told which that is. Gives the editor that keeps them waiting.
    pub fn catch_up<E: From<Error>>(
        &self,
        cancel: &Cancel,
        mut advance: impl FnMut(&Reader, bool) -> Result<(), E>,
    ) -> Result<Editor<'_>, E> {
        let mut approaches = 0;
        loop {
            let reached = self.read();
            advance(&reached, false)?;
            let main = loop {
                if cancel.is_due(Instant::now()) {
                    return Err(Error::Cancelled.into());
                }
                if let Some(main) = self.main.try_lock_for(CANCEL_POLL) {
                    break main;
                }
            };
            let now = self.read();
            approaches += 1;
            if now.snapshot.hold.changed - reached.snapshot.hold.changed <= LAST_STEP
                || approaches == APPROACHES
            {
                return advance(&now, true).map(|()| Editor { engine: self, main });
            }
        }
    }
}

pub struct Editor<'a> {
    engine: &'a Engine,
    main: MutexGuard<'a, Maintained>,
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
        let catalog = &mut self.main.catalog;
        let control = catalog.control(Some(cancel));
        let views =
            self.engine.common.nodes.guard(|| catalog.prepare(program, facts, upkeep, &control));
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
        self.keep_index(&views.lookup_index(relation, columns))
    }

    /// Builds indexes, which stay as long as their tables.
    pub fn keep_index(&mut self, request: &IndexRequest) -> Result<(), Error> {
        let catalog = &self.main.catalog;
        let pin = |index| catalog.pin(index, &catalog.control(None));
        self.engine.common.nodes.guard(|| request.0.iter().try_for_each(pin))
    }

    /// Has transactions keep up all that `branch` has built. It first catches up, if it has not.
    pub fn merge(&mut self, branch: Branch) -> Result<(), Error> {
        let Follower(Maintained { catalog: mut merged, .. }) = self.follow(branch)?;
        let main = &mut self.main.catalog;
        let units = merged.units.iter().map(|unit| &unit.tables);
        merged.bases.iter().chain(units).for_each(|tables| main.know(tables));
        main.bases.append(&mut merged.bases);
        main.units.append(&mut merged.units);
        Ok(())
    }

    /// As [`Self::merge`], but for its tables, which are the caller's to keep up.
    pub fn follow(&mut self, branch: Branch) -> Result<Follower, Error> {
        let catalog = self.engine.common.nodes.guard(|| branch.attach(&self.engine.read()))?;
        Ok(Follower(Maintained::new(catalog)))
    }

    /// Frees what dropped [`Views`] and [`Reader`]s held, and takes up the plans that are ready. Writers do
    /// so too. Says whether a later call may find more to do.
    pub fn sweep(&mut self) -> bool {
        let (common, main) = (&self.engine.common, &mut *self.main);
        let swept = common.nodes.guard(|| {
            main.replanner.finish(&mut main.catalog, &self.engine.read(), 0)?;
            main.sweep()?;
            let horizon = common.stamps.advance_horizon();
            common.nodes.edit(vec![Edit::Tidy { horizon }])?;
            Ok(horizon < main.catalog.stamp
                || main.replanner.is_busy()
                || common.needs_sweep.load(SeqCst))
        });
        // A failure breaks the engine, and the next call reports that.
        swept.unwrap_or(false)
    }

    /// Readers and branches go on, and see its changes once it is dropped.
    pub fn write(&mut self) -> Writer<'_> {
        _ = self.engine.common.nodes.guard(|| self.main.sweep());
        Writer::new(&mut self.main)
    }
}

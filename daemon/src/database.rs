//! Stored facts, the views of a program over them, and the three things that are done to them.
//!
//! It knows nothing of HTTP or of any source. Imports run one way:
//!
//! ```text
//! subscribe ─► query, proof ─► read ─┐
//!     └──────► commit ─► followers ─► goal, hub, history ─► state ─► catalog, version
//! ```
//!
//! The commit thread checks and evaluates a transaction. The persisting thread syncs it with whatever else
//! is waiting, makes it the version that is read, acknowledges it, and publishes it to subscribers.

mod catalog;
mod commit;
mod followers;
mod goal;
mod history;
mod hub;
mod indexes;
mod limits;
mod metrics;
mod on_demand;
mod proof;
mod query;
mod read;
mod selector;
mod state;
mod subscribe;
mod task;
mod version;
pub(crate) mod warnings;

use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use tidelog_storage::Store;

pub(crate) use catalog::Catalog;
pub use catalog::ProgramText;
pub use commit::FactLoader;
pub(crate) use commit::{
    Appender, Chain, Change, Committed, Draft, Install, Pending, Start, Transaction, Writes,
};
use hub::Hub;
pub use limits::Limits;
pub(crate) use metrics::{Metrics, NAMESPACE};
pub(crate) use query::Answer;
pub(crate) use read::{Census, Reads};
pub(crate) use state::{Session, State, shutting_down};
pub(crate) use subscribe::{Framing, Subscriptions};
pub(crate) use task::blocking;
pub(crate) use version::Delta;

use crate::api::ApiError;

/// Its parts, for each user to take those that it needs.
pub(crate) struct Database {
    pub(crate) writes: Arc<Writes>,
    pub(crate) reads: Arc<Reads>,
    pub(crate) subscriptions: Arc<Subscriptions>,
    pub(crate) state: Arc<State>,
    pub(crate) store: Arc<Store>,
    pub(crate) metrics: Arc<Metrics>,
}

/// Ends once the state is stopping and all that was submitted is answered. It gives the last session,
/// which a process that is about to exit need not take time to free.
pub(crate) type CommitThread = JoinHandle<Option<Arc<Session>>>;

impl Database {
    /// `catalog` is the store's program, or for a new store the one to give it. Nothing is served until
    /// [`Self::start`].
    pub(crate) fn new(
        (store, history_bytes): (Store, u64),
        catalog: Arc<Catalog>,
        limits: &Limits,
        engine: tidelog_dataflow::Config,
    ) -> Self {
        let (store, metrics) = (Arc::new(store), Arc::<Metrics>::default());
        let hub = Arc::new(Hub::new(store.version(), limits.subscriber_buffer));
        let longest = engine.limits.time;
        let writes =
            Writes::new((&store, history_bytes), catalog, (&hub, &metrics), limits, engine);
        let state = writes.state().clone();
        let reads = Arc::new(Reads::new(&state, &store, &metrics, limits, longest));
        let subscriptions = Arc::new(Subscriptions::new(&reads, &writes, hub, limits));
        Self { writes, reads, subscriptions, state, store, metrics }
    }

    /// The receiver hears once the views are current, or why they never will be.
    pub(crate) fn start(
        &self,
        start: Start,
    ) -> std::io::Result<(CommitThread, mpsc::Receiver<Result<(), ApiError>>)> {
        let (ready, readiness) = mpsc::channel();
        Ok((self.writes.spawn(start, ready)?, readiness))
    }
}

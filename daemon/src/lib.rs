//! Tidelog's commit loop, subscriptions, sources and HTTP API.
//!
//! A change takes one way. A request or a source submits it; the commit thread checks and evaluates
//! it; the persisting thread syncs it with whatever else is waiting, acknowledges it, and publishes
//! it to subscribers. Readers go straight to the engine, and hold their answer back until the
//! version that they saw is durable.

pub mod api;
mod catalog;
mod commit;
mod daemon;
mod history;
mod http;
mod indexes;
mod metrics;
mod query;
mod read;
mod selector;
mod settings;
mod shared;
mod source;
mod sources;
mod subscribe;
mod version;
mod warnings;

pub use catalog::ProgramText;
pub use daemon::{Daemon, Error};
pub use settings::{FactLoader, Limits, Settings};
pub use sources::{Config as SourceConfig, last_debezium_transaction};
pub use tidelog_storage::Options as Retention;

//! Tidelog's commit loop, subscriptions, sources and HTTP API. Imports run one way:
//!
//! ```text
//! daemon ─► http ─► sources ─► database ─► api
//! ```

pub mod api;
mod config;
mod daemon;
mod database;
mod http;
mod settings;
mod sources;

pub use config::Config;
pub use daemon::{Daemon, Error};
pub use database::{Expiry, FactLoader, Limits, NamedToken, ProgramText};
pub use settings::Settings;
pub use sources::{Config as SourceConfig, last_debezium_transaction};
pub use tidelog_storage::Options as Retention;

//! Tidelog's engine: plans run as timely dataflows over shared arrangements.
//!
//! The [`Engine`] decides what to run, and each process's node runs it. Nothing here is generic, so
//! a change in a crate above does not rebuild the operators. Imports run one way:
//!
//! ```text
//! engine ─► cluster ─► node ─► render ─► operators ─► job ─► reduce ─► arrangement ─► trace ─► rows
//! ```

mod arrangement;
mod cluster;
mod config;
mod engine;
mod evidence;
mod job;
mod node;
mod operators;
mod reduce;
mod render;
mod rows;
mod trace;

pub use cluster::serve_worker;
pub use config::{Cancel, Cluster, Config, Error, Limits};
pub use engine::{
    Applied, Branch, Change, Delta, Difference, Editor, Engine, FEWEST_INDEXED, Filter, Follower,
    IndexProfile, IndexRequest, Profile, Progress, Reader, RuleFailure, RuleProfile, Tally, Views,
    Writer,
};
pub use node::release_memory_with;
pub use rows::{Facts, Rows};
pub use tidelog_lang::plan::Upkeep;

/// Threads that call the engine, or handle deeply nested values, need a stack of this size.
pub const STACK_BYTES: usize = 64 << 20;

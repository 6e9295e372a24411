//! What an engine has in common with its readers and branches, which may outlive it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;

use super::nodes::Nodes;
use super::progress::Progress;
use super::stamps::Stamps;
use crate::Limits;

pub(super) struct Common {
    pub nodes: Nodes,
    pub stamps: Stamps,
    pub limits: Limits,
    /// See [`Config::patience`](crate::Config::patience).
    pub patience: u64,
    pub progress: Mutex<Progress>,
    /// Set when tables or indexes may have fallen out of use.
    pub needs_sweep: Arc<AtomicBool>,
}

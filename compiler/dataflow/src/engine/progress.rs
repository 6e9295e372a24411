//! How far the evaluation of a program has come.

use std::sync::Arc;

use super::catalog::Catalog;
use super::table::TableInfo;

/// See [`Engine::progress`](super::Engine::progress).
#[derive(Clone, Debug, Default)]
pub struct Progress {
    /// The strata that are done, and all.
    pub done: usize,
    pub strata: usize,
    /// The first relation of the stratum in hand.
    pub relation: String,
    /// If it is in a recursion, that one's stage and rows.
    pub recursion: Option<(u32, u64)>,
}

impl Catalog {
    pub(super) fn note_stratum(&self, (done, strata): (usize, usize), relation: &str) {
        if !self.is_branch {
            *self.common.progress.lock() =
                Progress { done, strata, relation: relation.into(), recursion: None };
        }
    }

    pub(super) fn note_round(&self, stage: u32, members: &[Arc<TableInfo>]) {
        if !self.is_branch {
            let rows = members.iter().map(|member| member.rows()).sum();
            self.common.progress.lock().recursion = Some((stage, rows));
        }
    }
}

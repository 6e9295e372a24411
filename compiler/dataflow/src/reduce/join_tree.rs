//! The join of a changing set of values, at log n joins for each change.
//!
//! The values are the leaves of a binary tree, with no gap. A node holds the join of its two children, and
//! is brought up to date only when the root is asked for.

use hashbrown::HashMap;
use tidelog_lang::{External, Failure, Value};

use crate::rows::Word;

#[derive(Default)]
pub(super) struct JoinTree {
    positions: HashMap<Word, usize>,
    words: Vec<Word>,
    leaves: Vec<Value>,
    /// From the leaves' parents up.
    levels: Vec<Vec<Value>>,
    /// The leaves whose ancestors are out of date.
    stale: Vec<usize>,
}

impl JoinTree {
    pub(super) fn is_empty(&self) -> bool {
        self.leaves.is_empty()
    }

    pub(super) fn insert(&mut self, word: Word, value: Value) {
        self.positions.insert(word, self.leaves.len());
        self.stale.push(self.leaves.len());
        self.words.push(word);
        self.leaves.push(value);
    }

    /// The last leaf takes its place.
    pub(super) fn remove(&mut self, word: Word) {
        let Some(position) = self.positions.remove(&word) else { return };
        self.words.swap_remove(position);
        self.leaves.swap_remove(position);
        if let Some(&moved) = self.words.get(position) {
            self.positions.insert(moved, position);
        }
        self.stale.extend([position, self.leaves.len().saturating_sub(1)]);
    }

    /// `None` if it has no value. After a failure it is of no more use.
    pub(super) fn root(&mut self, join: &External) -> Result<Option<Value>, Failure> {
        let mut stale = std::mem::take(&mut self.stale);
        stale.retain(|&leaf| leaf < self.leaves.len());
        stale.sort_unstable();
        let height = self.leaves.len().next_power_of_two().ilog2();
        self.levels.resize_with(height as usize, Vec::new);
        let mut children = &self.leaves;
        for parents in &mut self.levels {
            parents.resize(children.len().div_ceil(2), Value::Nil);
            stale.iter_mut().for_each(|node| *node /= 2);
            stale.dedup();
            for &node in &stale {
                let left = &children[2 * node];
                parents[node] = join.join(left, children.get(2 * node + 1).unwrap_or(left))?;
            }
            children = parents;
        }
        Ok(children.first().cloned())
    }
}

//! Blocks, the messages between operators, and the buffers that sort updates into them.

use std::sync::Arc;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use smallvec::{SmallVec, smallvec};
use tidelog_lang::Value;
use tidelog_lang::plan::Target;

use crate::arrangement::{Round, Updates, extend};
use crate::job::Router;
use crate::rows::{Word, pack, unpack};

/// A buffer starts with room for so many words, which is all that most steps of a transaction make.
const FIRST_WORDS: usize = 64;

/// What a block's updates are for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) enum Port {
    /// No updates: the worker's input is complete.
    End,
    /// Input, for the job's seed with this index.
    Seed(usize),
    Step(usize),
    /// Derivations of a member's rows.
    Derive(usize),
    /// Rows to insert into or retract from the one member, a table of stored facts.
    Assign,
    /// Changes to make to a member, whatever its derivations.
    Replace(usize),
    /// A member's changes, for its secondary arrangement with this index.
    Arrange(usize, usize),
    /// A member's changes, for the chains that they start.
    Changed(usize),
    /// A member's changes, for the dataflow's output.
    Output(usize),
}

impl From<Target> for Port {
    fn from(target: Target) -> Self {
        match target {
            Target::Step(step) => Self::Step(step),
            Target::Member(member) => Self::Derive(member),
        }
    }
}

/// Updates for one port and one shard.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Block {
    pub port: Port,
    pub shard: usize,
    /// The columns of a row. In `words`, each row is followed by its two rounds.
    pub width: usize,
    pub words: Updates,
    /// On its way to another process, the values that its words stand for.
    values: Vec<Value>,
}

impl Block {
    pub(crate) fn new(port: Port, shard: usize, width: usize, words: Updates) -> Self {
        Self { port, shard, width, words, values: Vec::new() }
    }

    /// Puts a block that has reached its shard's process in terms of that process's dictionary.
    pub(crate) fn arrive(&mut self, router: &Router) {
        let values = std::mem::take(&mut self.values);
        if !values.is_empty() {
            let words = Arc::make_mut(&mut self.words);
            unpack(words, self.width, self.width + 2, &values, &router.dictionary);
        }
    }
}

/// One for each shard.
type Buffers = SmallVec<[Vec<Word>; 2]>;

/// For each port, the width of its rows and their buffers.
#[derive(Default)]
pub(super) struct Outbox(HashMap<Port, (usize, Buffers)>);

impl Outbox {
    /// Where to put rows of `width` columns, which the first `key` route.
    pub(super) fn open<'a>(
        &'a mut self,
        port: Port,
        width: usize,
        key: usize,
        router: &'a Router,
    ) -> Sink<'a> {
        let (_, buffers) =
            self.0.entry(port).or_insert_with(|| (width, smallvec![Vec::new(); router.shards]));
        Sink { buffers, key, router }
    }

    /// The rows that wait for `port`.
    pub(super) fn rows(&self, port: Port) -> usize {
        self.0
            .get(&port)
            .map_or(0, |(width, buffers)| buffers.iter().map(Vec::len).sum::<usize>() / (width + 2))
    }

    pub(super) fn flush(&mut self, router: &Router, output: &mut Vec<Block>) {
        for (port, (width, buffers)) in self.0.drain() {
            for (shard, mut words) in
                buffers.into_iter().enumerate().filter(|(_, words)| !words.is_empty())
            {
                let values = match router.local.contains(&shard) {
                    true => Vec::new(),
                    false => pack(&mut words, width, width + 2, &router.dictionary),
                };
                output.push(Block { port, shard, width, words: Arc::new(words), values });
            }
        }
    }
}

pub(super) struct Sink<'a> {
    buffers: &'a mut [Vec<Word>],
    pub key: usize,
    router: &'a Router,
}

impl Sink<'_> {
    /// The buffer of the shard that `row` belongs to.
    #[inline(always)]
    pub(super) fn buffer(&mut self, row: &[Word]) -> &mut Vec<Word> {
        let buffer = &mut self.buffers[self.router.shard(&row[..self.key])];
        if buffer.capacity() == 0 {
            *buffer = Vec::with_capacity(FIRST_WORDS);
        }
        buffer
    }

    #[inline(always)]
    pub(super) fn push(&mut self, row: &[Word], from: Round, to: Round) {
        extend(self.buffer(row), row, [from, to]);
    }

    /// Pushes the columns at `positions` of each of `updates`, rows of `width` with their rounds.
    pub(super) fn project(
        &mut self,
        updates: &[Word],
        width: usize,
        positions: &[usize],
        keep: impl Fn(Round, Round) -> bool,
    ) {
        let mut row: SmallVec<[Word; 8]> = smallvec![0; positions.len()];
        for update in
            updates.chunks_exact(width + 2).filter(|update| keep(update[width], update[width + 1]))
        {
            row.iter_mut().zip(positions).for_each(|(word, &at)| *word = update[at]);
            self.push(&row, update[width], update[width + 1]);
        }
    }
}

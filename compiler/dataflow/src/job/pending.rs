//! What is left to do of a recursion between two rounds. It outlasts a job that pauses.

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::arrangement::Round;
use crate::config::DEFAULT_ROUNDS;
use crate::reduce::Agenda;

pub(crate) struct Pending {
    /// One for each shard.
    pub agendas: Vec<Mutex<Agenda>>,
    stages: Mutex<Stages>,
}

/// The last stage that was decided, how many came in a row up to it, and how many in all.
#[derive(Default)]
struct Stages {
    last: u32,
    run: u32,
    total: u32,
}

/// The rows of a member that a round is to decide.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Due {
    pub round: Round,
    pub member: usize,
    /// At least one.
    pub rows: u64,
}

impl Pending {
    pub(super) fn new(shards: usize) -> Self {
        Self { agendas: (0..shards).map(|_| Mutex::default()).collect(), stages: Mutex::default() }
    }

    pub(super) fn next_round(&self) -> Option<Round> {
        self.agendas.iter().filter_map(|agenda| Some(agenda.lock().keys().next()?.0)).min()
    }

    /// What the next round has to decide, shard by shard.
    pub(super) fn due(&self, arity: impl Fn(usize) -> usize) -> Vec<Due> {
        let (mut due, next) = (Vec::new(), self.next_round());
        for agenda in self.agendas.iter().map(Mutex::lock) {
            let entries = agenda.iter().take_while(|((round, _), _)| Some(*round) == next);
            due.extend(entries.map(|(&(round, member), words)| Due {
                round,
                member,
                rows: (words.len() / (arity(member) + 2)).max(1) as u64,
            }));
        }
        due
    }

    /// Notes a stage of a recursion in which values wait for their stages, and says whether it is past the limit.
    ///
    /// Such a recursion takes more stages, in runs with gaps between. The limit is then on one run, and the
    /// default limit on all together.
    pub(super) fn is_past(&self, stage: u32, most: u32) -> bool {
        let Stages { last, run, total } = &mut *self.stages.lock();
        if stage > *last {
            (*run, *total) = (if stage == *last + 1 { *run + 1 } else { 1 }, *total + 1);
            *last = stage;
        }
        *run > most || *total > most.max(DEFAULT_ROUNDS)
    }
}

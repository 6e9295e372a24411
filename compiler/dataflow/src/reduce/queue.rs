//! The rivals of one crowded key, in the order in which they are decided.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};

use crate::arrangement::{NEVER, Round};

/// A key with more rivals than this gets a queue, and loses it with a quarter as many. Small tests must
/// have queues too.
pub(super) const CROWDED: usize = if cfg!(debug_assertions) { 4 } else { 32 };

/// Rivals by the round of their first derivation, and then by value.
pub(super) struct Queue<V> {
    rounds: BTreeMap<V, Round>,
    /// `None` is only searched for, as the start of a round.
    order: BTreeSet<(Round, Option<V>)>,
}

impl<V: Ord + Clone> Queue<V> {
    pub(super) fn new(rivals: impl IntoIterator<Item = (V, Round)>) -> Self {
        let rounds: BTreeMap<_, _> =
            rivals.into_iter().filter(|&(_, round)| round != NEVER).collect();
        let order = rounds.iter().map(|(rival, &round)| (round, Some(rival.clone()))).collect();
        Self { rounds, order }
    }

    pub(super) fn is_short(&self) -> bool {
        self.rounds.len() <= CROWDED / 4
    }

    /// Moves a rival to `round`, or with [`NEVER`] removes it.
    pub(super) fn set(&mut self, rival: V, round: Round) {
        let old = match round {
            NEVER => self.rounds.remove(&rival),
            _ => self.rounds.insert(rival.clone(), round),
        };
        if old != Some(round) {
            old.inspect(|&old| _ = self.order.remove(&(old, Some(rival.clone()))));
            self.order.extend((round != NEVER).then_some((round, Some(rival))));
        }
    }

    /// The least of any round.
    pub(super) fn least(&self) -> Option<&V> {
        self.rounds.keys().next()
    }

    /// The first from `round` on, or with `rival` the first after that one of `round`.
    pub(super) fn next(&self, round: Round, rival: Option<V>) -> Option<(Round, &V)> {
        let (round, rival) = self.order.range((Excluded((round, rival)), Unbounded)).next()?;
        Some((*round, rival.as_ref()?))
    }

    pub(super) fn bytes(&self) -> usize {
        3 * self.rounds.len() * size_of::<(Round, V)>()
    }
}

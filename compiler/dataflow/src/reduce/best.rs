//! Admits the rows of a `min` or `max` relation: those better than every row of an earlier stage.
//!
//! Rows that are overtaken stay, so each row still has one round and is maintained like any other.
//! A component above picks the best of each key.
//!
//! A key is decided in each round in which one of its derivations came or went. It is then scheduled for
//! the next round that the outcome bears on: that of a row which is no longer better, or now is.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use hashbrown::HashMap;
use tidelog_lang::Value;

use super::counting::Counter;
use super::queue::{CROWDED, Queue};
use crate::arrangement::{BARE, Groups, NEVER, Round, Shape};
use crate::rows::{Dictionary, Word, word};

/// One shard's state. The table's one column outside the key is the value.
pub(crate) struct Best {
    greatest: bool,
    crowded: HashMap<Vec<Word>, Crowd>,
}

struct Crowd {
    queue: Queue<Ranked>,
    /// By the round from which each is present.
    admitted: BTreeMap<Round, Word>,
}

/// A value, which is less than those that it is better than.
#[derive(Clone, PartialEq, Eq)]
struct Ranked {
    value: Value,
    word: Word,
    greatest: bool,
}

impl Ord for Ranked {
    fn cmp(&self, other: &Self) -> Ordering {
        self.value.preference(&other.value, self.greatest)
    }
}

impl PartialOrd for Ranked {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

struct Rival {
    value: Word,
    /// The round from which it is present, and that of its first derivation.
    present: Round,
    first: Round,
}

/// One key in one round.
struct Decision<'a, 'b> {
    counter: &'a mut Counter<'b>,
    round: Round,
    /// The key, and room for a value.
    row: Vec<Word>,
    greatest: bool,
    dictionary: &'a Dictionary,
}

impl Best {
    pub(crate) fn new(greatest: bool) -> Self {
        Self { greatest, crowded: HashMap::new() }
    }

    /// Decides the keys of `due`.
    pub(crate) fn decide(
        &mut self,
        counter: &mut Counter,
        round: Round,
        due: &[Word],
        dictionary: &Dictionary,
    ) {
        let (shape, greatest) = (counter.shape, self.greatest);
        let row = vec![0; shape.arity()];
        let mut decision = Decision { counter, round, row, greatest, dictionary };
        let due = due.chunks_exact(shape.arity() + 2);
        for update in due.clone() {
            decision.counter.step(1);
            if let Some(crowd) = self.crowded.get_mut(&update[..shape.key]) {
                let first = decision.counter.rounds(update).map_or(NEVER, |(_, first)| first);
                crowd.queue.set(decision.rank(update[shape.key]), first);
                decision.counter.forget(update);
            }
        }

        let (mut seen, keys) = (Groups::default(), Shape { value: 0, meta: BARE, ..shape });
        let mut rivals = Vec::new();
        for update in due.filter(|update| seen.insert(keys, update).1) {
            let key = &update[..shape.key];
            decision.counter.step(1);
            decision.row[..shape.key].copy_from_slice(key);
            let next = match self.crowded.get_mut(key) {
                Some(crowd) if !crowd.queue.is_short() => decision.among_many(crowd),
                crowd => {
                    let was_crowded = crowd.is_some();
                    decision.list(&mut rivals);
                    let next = decision.among_few(&mut rivals);
                    if rivals.len() > CROWDED {
                        self.crowded.insert(key.to_vec(), decision.crowd(&rivals));
                    } else if was_crowded {
                        self.crowded.remove(key);
                    }
                    next
                }
            };
            if next != NEVER {
                decision.counter.schedule(next, update);
            }
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.crowded.values().map(|crowd| crowd.queue.bytes()).sum()
    }
}

impl Decision<'_, '_> {
    fn rank(&self, word: Word) -> Ranked {
        Ranked { value: self.dictionary.decode(word), word, greatest: self.greatest }
    }

    fn order(&self, left: Word, right: Word) -> Ordering {
        match word::integer(left).zip(word::integer(right)) {
            Some((left, right)) if self.greatest => right.cmp(&left),
            Some((left, right)) => left.cmp(&right),
            None => self.rank(left).cmp(&self.rank(right)),
        }
    }

    fn beats(&self, value: Word, best: Option<Word>) -> bool {
        best.is_none_or(|best| self.order(value, best).is_lt())
    }

    /// Makes `value` present from `round`, and gives the round that it was present from.
    fn shift(&mut self, value: Word, round: Round) -> Round {
        self.row[self.counter.shape.key] = value;
        let from = self.counter.rounds(&self.row).map_or(NEVER, |(present, _)| present);
        if from != round {
            self.counter.shift(&self.row, round);
        }
        if round == NEVER {
            self.counter.forget(&self.row);
        }
        from
    }

    fn list(&self, rivals: &mut Vec<Rival>) {
        let (rows, shape) = (&self.counter.shard.rows, self.counter.shape);
        rivals.clear();
        if let Some(group) = rows.find(shape, &self.row) {
            group.visit(shape, |values, meta| {
                let (present, first) = self.counter.rounds_in(meta);
                rivals.push(Rival { value: values[0], present, first });
            });
        }
    }

    fn crowd(&self, rivals: &[Rival]) -> Crowd {
        let admitted = rivals.iter().filter(|rival| rival.present != NEVER);
        Crowd {
            queue: Queue::new(rivals.iter().map(|rival| (self.rank(rival.value), rival.first))),
            admitted: admitted.map(|rival| (rival.present, rival.value)).collect(),
        }
    }

    /// Gives the next round to decide in.
    fn among_few(&mut self, rivals: &mut [Rival]) -> Round {
        let round = self.round;
        let contenders =
            rivals.iter().filter(|rival| rival.present < round || rival.first == round);
        let best = contenders.map(|rival| rival.value).min_by(|&a, &b| self.order(a, b));
        for Rival { value, present, first } in rivals.iter_mut() {
            let wins = Some(*value) == best && *first == round;
            if wins != (*present == round) || (*present, *first) == (NEVER, NEVER) {
                *present = if wins { round } else { NEVER };
                self.shift(*value, *present);
            }
        }
        let later = rivals.iter().filter(|rival| (round + 1..NEVER).contains(&rival.present));
        let following = later.map(|rival| (rival.present, rival.value)).min();
        let between = round + 1..following.map_or(NEVER, |(round, _)| round);
        let better = rivals
            .iter()
            .filter(|rival| between.contains(&rival.first) && self.beats(rival.value, best));
        better.map(|rival| rival.first).min().unwrap_or_else(|| self.if_beaten(following, best))
    }

    /// As [`Self::among_few`].
    fn among_many(&mut self, Crowd { queue, admitted }: &mut Crowd) -> Round {
        let round = self.round;
        let earlier = admitted.range(..round).next_back().map(|(_, &value)| value);
        let contender = queue
            .next(round, None)
            .filter(|&(first, _)| first == round)
            .map(|(_, rival)| rival.word);
        let winner = contender.filter(|&value| self.beats(value, earlier));
        if let Some(loser) = admitted.remove(&round).filter(|&value| Some(value) != winner) {
            self.shift(loser, NEVER);
        }
        if let Some(winner) = winner {
            admitted.remove(&self.shift(winner, round));
            admitted.insert(round, winner);
        }
        let (best, mut passed) = (winner.or(earlier), round);
        let following = admitted.range(round + 1..).next().map(|(&round, &value)| (round, value));
        if queue.least().is_some_and(|least| self.beats(least.word, best)) {
            let end = following.map_or(NEVER, |(round, _)| round);
            while let Some((round, rival)) =
                queue.next(passed + 1, None).filter(|&(first, _)| first < end)
            {
                if self.beats(rival.word, best) {
                    return round;
                }
                passed = round;
            }
        }
        self.if_beaten(following, best)
    }

    /// The round of an admitted row, unless it is still better than `best`.
    fn if_beaten(&self, admitted: Option<(Round, Word)>, best: Option<Word>) -> Round {
        admitted.filter(|&(_, value)| !self.beats(value, best)).map_or(NEVER, |(round, _)| round)
    }
}

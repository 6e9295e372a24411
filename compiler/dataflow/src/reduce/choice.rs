//! Admits the rows of a `choice-domain` relation: by stage, then by value, unless a key is taken.
//!
//! The choice depends on the rows alone, never on their history. A row that takes a key has its later
//! holder decided again. A row that gives one up offers it to the next rival, which takes it or, if
//! another of its keys is taken, offers it on.

use std::collections::BTreeMap;

use hashbrown::{HashMap, HashSet};
use tidelog_lang::Row;
use tidelog_lang::plan::layout;

use super::counting::Counter;
use super::queue::{CROWDED, Queue};
use crate::arrangement::{Arrangement, BARE, Groups, NEVER, Round, Shape};
use crate::rows::{Dictionary, Word};

/// A shard's rows by each of the relation's keys.
pub(crate) struct Choice {
    domains: Vec<Domain>,
    /// Where each column stands in the table's rows.
    positions: Vec<usize>,
    /// Whether a row may ever give a key up. If not, no candidate is kept.
    is_maintained: bool,
}

struct Domain {
    /// Where each of this domain's columns stands in the table's rows.
    positions: Vec<usize>,
    shape: Shape,
    candidates: Groups,
    admitted: Groups,
    /// The candidates of crowded keys.
    queues: HashMap<Vec<Word>, Queue<Row>>,
    /// The rows to which a key has been offered.
    offers: HashSet<Vec<Word>>,
}

/// Turns a table's rows into their values, by which they are ordered, and back.
struct Values<'a> {
    positions: &'a [usize],
    dictionary: &'a Dictionary,
}

impl Values<'_> {
    fn of(&self, row: &[Word]) -> Row {
        self.positions.iter().map(|&at| self.dictionary.decode(row[at])).collect()
    }

    fn words(&self, values: &Row) -> Vec<Word> {
        let mut row = vec![0; values.len()];
        self.positions
            .iter()
            .zip(values)
            .for_each(|(&at, value)| row[at] = self.dictionary.encode(value));
        row
    }
}

impl Domain {
    fn arrange(&self, row: &[Word]) -> Vec<Word> {
        self.positions.iter().map(|&at| row[at]).collect()
    }

    /// The rows of `among` that have `row`'s key, each with the round from which it is present and
    /// that of its first derivation.
    fn rivals(
        &self,
        among: &Groups,
        row: &[Word],
        counter: &Counter,
    ) -> Vec<(Vec<Word>, (Round, Round))> {
        let mut rivals = Vec::new();
        if let Some(group) = among.find(self.shape, &self.arrange(row)) {
            group.visit(self.shape, |values, _| {
                let mut rival = row.to_vec();
                let positions = &self.positions[self.shape.key..];
                positions.iter().zip(values).for_each(|(&at, &word)| rival[at] = word);
                rivals.extend(counter.rounds(&rival).map(|rounds| (rival, rounds)));
            });
        }
        rivals
    }

    /// Notes the round of a candidate's first derivation, or with [`NEVER`] that it has none.
    fn set_candidate(&mut self, row: &[Word], first: Round, counter: &Counter, values: &Values) {
        let arranged = self.arrange(row);
        let key = &arranged[..self.shape.key];
        match first {
            NEVER => _ = self.candidates.remove(self.shape, &arranged),
            _ => _ = self.candidates.insert(self.shape, &arranged),
        }
        if let Some(queue) = self.queues.get_mut(key) {
            queue.set(values.of(row), first);
            if queue.is_short() {
                self.queues.remove(key);
            }
        } else if self
            .candidates
            .find(self.shape, key)
            .is_some_and(|group| group.len(self.shape) > CROWDED)
        {
            let rivals = self.rivals(&self.candidates, row, counter).into_iter();
            let queue = Queue::new(rivals.map(|(rival, (_, first))| (values.of(&rival), first)));
            self.queues.insert(key.to_vec(), queue);
        }
    }

    /// The candidate for `row`'s key that comes next after `row` in `round`.
    fn next(
        &self,
        row: &[Word],
        round: Round,
        counter: &Counter,
        values: &Values,
    ) -> Option<(Round, Row)> {
        let own = (round, values.of(row));
        if let Some(queue) = self.queues.get(&self.arrange(row)[..self.shape.key]) {
            return queue.next(round, Some(own.1)).map(|(round, rival)| (round, rival.clone()));
        }
        let rivals = self.rivals(&self.candidates, row, counter).into_iter();
        let rivals = rivals.map(|(rival, (_, first))| (first, values.of(&rival)));
        rivals.filter(|rival| *rival > own && rival.0 != NEVER).min()
    }
}

impl Choice {
    pub(crate) fn new(keys: &[Vec<usize>], primary: &Arrangement, is_maintained: bool) -> Self {
        let arity = primary.shape.arity();
        let domain = |key: &Vec<usize>| {
            let key: Vec<_> = (0..arity).filter(|column| key.contains(column)).collect();
            let (candidates, admitted, queues, offers) = Default::default();
            Domain {
                positions: primary.positions(layout(&key, arity)),
                shape: Shape { key: key.len(), value: arity - key.len(), meta: BARE },
                candidates,
                admitted,
                queues,
                offers,
            }
        };
        let domains = keys.iter().map(domain).collect();
        Self { domains, positions: primary.positions(0..arity), is_maintained }
    }

    pub(crate) fn decide(
        &mut self,
        counter: &mut Counter,
        round: Round,
        due: &[Word],
        dictionary: &Dictionary,
    ) {
        let (arity, values) =
            (counter.shape.arity(), Values { positions: &self.positions, dictionary });
        let ordered = |update: &[Word]| (values.of(update), update[..arity].to_vec());
        let mut waiting: BTreeMap<_, _> =
            counter.unlocked(|| due.chunks_exact(arity + 2).map(ordered).collect());

        while let Some((order, row)) = waiting.pop_first() {
            counter.step(8);
            let (present, first) = counter.rounds(&row).unwrap_or((NEVER, NEVER));
            let comes_first = |(rival, (since, _)): &(Vec<Word>, (Round, Round))| {
                *since < round || (*since == round && values.of(rival) < order)
            };
            let holders: Vec<_> = self
                .domains
                .iter()
                .map(|domain| domain.rivals(&domain.admitted, &row, counter))
                .collect();
            let is_taken: Vec<_> =
                holders.iter().map(|holders| holders.iter().any(comes_first)).collect();
            let wins = first == round && !is_taken.contains(&true);
            let has_moved = wins != (present == round);
            if has_moved {
                counter.shift(&row, if wins { round } else { NEVER });
            }

            // Rows to decide again, each with its round.
            let mut later = Vec::new();
            later.extend(
                [present, first]
                    .into_iter()
                    .filter(|&when| when > round)
                    .map(|when| (when, row.clone())),
            );
            for ((domain, holders), is_taken) in self.domains.iter_mut().zip(holders).zip(is_taken)
            {
                if self.is_maintained {
                    domain.set_candidate(&row, first, counter, &values);
                }
                let was_offered = domain.offers.remove(&row);
                if has_moved && wins {
                    domain.admitted.insert(domain.shape, &domain.arrange(&row));
                    let holders = holders.into_iter().filter(|(holder, _)| *holder != row);
                    later.extend(holders.map(|(holder, (since, _))| (since, holder)));
                } else if has_moved {
                    domain.admitted.remove(domain.shape, &domain.arrange(&row));
                }
                if !wins
                    && !is_taken
                    && (has_moved || was_offered)
                    && let Some((round, next)) = domain.next(&row, round, counter, &values)
                {
                    let next = values.words(&next);
                    domain.offers.insert(next.clone());
                    later.push((round, next));
                }
            }
            for (when, rival) in later.into_iter().filter(|&(when, _)| when != NEVER) {
                match when == round {
                    true => _ = waiting.insert(values.of(&rival), rival),
                    false => counter.schedule(when, &rival),
                }
            }
            counter.forget(&row);
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        let queues =
            self.domains.iter().flat_map(|domain| domain.queues.values()).map(Queue::bytes);
        let rows =
            self.domains.iter().map(|domain| domain.candidates.bytes() + domain.admitted.bytes());
        queues.chain(rows).sum()
    }
}

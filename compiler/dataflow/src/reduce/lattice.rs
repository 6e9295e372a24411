//! Admits the rows of a `lub` relation: for each key and round, the join of all that is derived by then.
//!
//! With intervals, and their hull as the join:
//!
//! ```text
//! round   first derived      admitted
//! 1       [0, 0], [4, 4]     [0, 4]
//! 2       [1, 5]             [0, 5]
//! 3       [2, 3]
//! ```
//!
//! Rows that are overtaken stay, so each row has one round and is maintained like any other. The trap is that
//! an admitted row may have no derivation of its own, so the table holds both kinds.
//!
//! A key is decided in each round in which one of its derivations came or went. If that changes its value, the
//! change is *carried* to its next round, and on until a round admits what it did before.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;
use tidelog_lang::{External, Failure, Value};

use super::counting::Counter;
use super::join_tree::JoinTree;
use super::queue::CROWDED;
use crate::arrangement::{BARE, Groups, NEVER, Round, Shape};
use crate::rows::{Dictionary, Word};

/// About what a value of a crowded key takes.
const CANDIDATE_BYTES: usize = 2 * size_of::<Value>() + 32;

/// One shard's state. The table's one column outside the key is the value.
pub(crate) struct Lattice {
    join: Arc<External>,
    crowded: HashMap<Vec<Word>, Crowd>,
    pub(super) failure: Option<Failure>,
}

/// The values of a key that has too many to go through at each change.
#[derive(Default)]
struct Crowd {
    /// The round of each value's first derivation.
    firsts: HashMap<Word, Round>,
    derived: BTreeMap<Round, JoinTree>,
    admitted: BTreeMap<Round, Word>,
}

/// What one key has around one round.
struct Surroundings {
    /// The last value that is admitted before the round.
    earlier: Option<Word>,
    /// The join of those that are first derived in it.
    derived: Option<Value>,
    /// The one that it has admitted so far.
    admitted: Option<Word>,
    /// The next round that derives or admits any.
    next: Round,
}

struct Listed {
    value: Word,
    present: Round,
    first: Round,
}

impl Lattice {
    pub(crate) fn new(join: &Arc<External>) -> Self {
        Self { join: Arc::clone(join), crowded: HashMap::new(), failure: None }
    }

    /// Decides the keys of `due`.
    pub(crate) fn decide(
        &mut self,
        counter: &mut Counter,
        round: Round,
        due: &[Word],
        dictionary: &Dictionary,
    ) {
        let shape = counter.shape;
        let due = due.chunks_exact(shape.arity() + 2);
        for update in due.clone() {
            counter.step(1);
            if let Some(crowd) = self.crowded.get_mut(&update[..shape.key]) {
                let first = counter.rounds(update).map_or(NEVER, |(_, first)| first);
                crowd.set(update[shape.key], first, dictionary);
            }
            counter.forget(update);
        }

        // A derivation is of an earlier round than the one that it is due in.
        let is_carried = |update: &[Word]| update[shape.arity() + 1] == round;
        let carried_first = due.clone().filter(|update| is_carried(update)).chain(due);
        let (mut seen, keys) = (Groups::default(), Shape { value: 0, meta: BARE, ..shape });
        let (mut row, mut listed) = (vec![0; shape.arity()], Vec::new());
        for update in carried_first.filter(|update| seen.insert(keys, update).1) {
            counter.step(1);
            row.copy_from_slice(&update[..shape.arity()]);
            let decided = self
                .surroundings(counter, (&row, round), &mut listed, dictionary)
                .and_then(|around| {
                    Ok((self.admit(counter, (&mut row, round), &around, dictionary)?, around))
                });
            match decided {
                Ok((new, Surroundings { admitted: old, next, .. })) => {
                    if next != NEVER && (new != old || new.is_none() && is_carried(update)) {
                        counter.schedule(next, update);
                    }
                }
                Err(failure) => return self.failure = Some(failure),
            }
        }
    }

    fn surroundings(
        &mut self,
        counter: &Counter,
        (row, round): (&[Word], Round),
        listed: &mut Vec<Listed>,
        dictionary: &Dictionary,
    ) -> Result<Surroundings, Failure> {
        let (shape, key) = (counter.shape, &row[..counter.shape.key]);
        if let Some(crowd) = self.crowded.get_mut(key) {
            if crowd.firsts.len() > CROWDED / 4 {
                return crowd.surroundings(round, &self.join);
            }
            self.crowded.remove(key);
        }
        listed.clear();
        if let Some(group) = counter.shard.rows.find(shape, row) {
            group.visit(shape, |values, meta| {
                let (present, first) = counter.rounds_in(meta);
                listed.push(Listed { value: values[0], present, first });
            });
        }
        if listed.len() > CROWDED {
            let crowd = self.crowded.entry_ref(key).or_insert(Crowd::new(listed, dictionary));
            return crowd.surroundings(round, &self.join);
        }
        let mut derived = None;
        for own in listed.iter().filter(|own| own.first == round) {
            derived = Some(self.join_to(derived, dictionary.decode(own.value))?);
        }
        let admitted = || listed.iter().map(|own| (own.present, own.value));
        let rounds = listed.iter().flat_map(|own| [own.present, own.first]);
        Ok(Surroundings {
            earlier: admitted().filter(|(from, _)| *from < round).max().map(|(_, value)| value),
            derived,
            admitted: admitted().find(|(from, _)| *from == round).map(|(_, value)| value),
            next: rounds.filter(|&later| later > round).min().unwrap_or(NEVER),
        })
    }

    fn join_to(&self, left: Option<Value>, right: Value) -> Result<Value, Failure> {
        left.map_or(Ok(right.clone()), |left| self.join.join(&left, &right))
    }

    /// Gives the value that the round admits for the key of `row`.
    fn admit(
        &mut self,
        counter: &mut Counter,
        (row, round): (&mut [Word], Round),
        around: &Surroundings,
        dictionary: &Dictionary,
    ) -> Result<Option<Word>, Failure> {
        let (column, mut new) = (counter.shape.key, None);
        if let Some(derived) = around.derived.clone() {
            let earlier = around.earlier.map(|word| dictionary.decode(word));
            row[column] = dictionary.encode(&self.join_to(earlier, derived)?);
            let from = counter.rounds(row).map_or(NEVER, |(present, _)| present);
            // An earlier round is never changed, even by a function that is no join.
            new = (from >= round).then_some((row[column], from));
        }
        let mut admitted = self.crowded.get_mut(&row[..column]).map(|crowd| &mut crowd.admitted);
        if let Some(old) = around.admitted.filter(|&old| new != Some((old, round))) {
            row[column] = old;
            counter.shift(row, NEVER);
            counter.forget(row);
            admitted.as_mut().map(|admitted| admitted.remove(&round));
        }
        if let Some((value, from)) = new.filter(|&(_, from)| from != round) {
            row[column] = value;
            counter.shift_underived(row, round);
            if let Some(admitted) = admitted {
                admitted.remove(&from);
                admitted.insert(round, value);
            }
        }
        Ok(new.map(|(value, _)| value))
    }

    pub(crate) fn bytes(&self) -> usize {
        self.crowded.values().map(|crowd| crowd.firsts.len() * CANDIDATE_BYTES).sum()
    }
}

impl Crowd {
    fn new(listed: &[Listed], dictionary: &Dictionary) -> Self {
        let admitted = listed.iter().filter(|own| own.present != NEVER);
        let admitted = admitted.map(|own| (own.present, own.value)).collect();
        let mut crowd = Self { admitted, ..Self::default() };
        listed.iter().for_each(|own| crowd.set(own.value, own.first, dictionary));
        crowd
    }

    /// Notes the round of a value's first derivation.
    fn set(&mut self, value: Word, first: Round, dictionary: &Dictionary) {
        let old = match first {
            NEVER => self.firsts.remove(&value),
            _ => self.firsts.insert(value, first),
        };
        if old == Some(first) {
            return;
        }
        if let Some(old) = old
            && let Some(tree) = self.derived.get_mut(&old)
        {
            tree.remove(value);
            if tree.is_empty() {
                self.derived.remove(&old);
            }
        }
        if first != NEVER {
            self.derived.entry(first).or_default().insert(value, dictionary.decode(value));
        }
    }

    fn surroundings(&mut self, round: Round, join: &External) -> Result<Surroundings, Failure> {
        let next_derived = self.derived.range(round + 1..).next().map(|(&later, _)| later);
        let next_admitted = self.admitted.range(round + 1..).next().map(|(&later, _)| later);
        Ok(Surroundings {
            earlier: self.admitted.range(..round).next_back().map(|(_, &value)| value),
            derived: self.derived.get_mut(&round).map_or(Ok(None), |tree| tree.root(join))?,
            admitted: self.admitted.get(&round).copied(),
            next: next_derived.into_iter().chain(next_admitted).min().unwrap_or(NEVER),
        })
    }
}

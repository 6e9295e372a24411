//! Admits the rows of a `choice-domain` relation: by stage, then by value, unless a key is taken.
//!
//! The choice depends on the rows alone, never on their history. When a row comes or goes, the
//! rivals that come after it in that order are decided again.

use std::collections::BTreeMap;

use tidelog_lang::Row;
use tidelog_lang::plan::{Policy, TableSpec, layout};

use super::counting::Counter;
use crate::arrangement::{Arrangement, BARE, Groups, NEVER, Round, Shape};
use crate::rows::{Dictionary, Word};

/// A shard's rows by each of the relation's keys.
#[derive(Default)]
pub(crate) struct Rivals(Vec<Domain>);

struct Domain {
    /// Where each of this domain's columns stands in the table's rows.
    positions: Vec<usize>,
    shape: Shape,
    candidates: Groups,
    admitted: Groups,
}

impl Domain {
    fn arrange(&self, row: &[Word]) -> Vec<Word> {
        self.positions.iter().map(|&at| row[at]).collect()
    }

    /// The other rows of `among` that have `row`'s key.
    fn rivals(&self, among: &Groups, row: &[Word]) -> Vec<Vec<Word>> {
        let mut rivals = Vec::new();
        if let Some(slot) = among.find(self.shape, &self.arrange(row)) {
            among.visit(self.shape, slot, |values, _| {
                let mut rival = row.to_vec();
                self.positions[self.shape.key..]
                    .iter()
                    .zip(values)
                    .for_each(|(&at, &word)| rival[at] = word);
                rivals.extend((rival != row).then_some(rival));
            });
        }
        rivals
    }
}

impl Rivals {
    pub(crate) fn new(table: &TableSpec, primary: &Arrangement) -> Self {
        let Policy::Choice(keys) = &table.policy else { return Self::default() };
        let domain = |key: &Vec<usize>| {
            let key: Vec<_> = (0..table.arity).filter(|column| key.contains(column)).collect();
            Domain {
                positions: primary.positions(layout(&key, table.arity)),
                shape: Shape { key: key.len(), value: table.arity - key.len(), meta: BARE },
                candidates: Groups::default(),
                admitted: Groups::default(),
            }
        };
        Self(keys.iter().map(domain).collect())
    }

    pub(crate) fn decide(
        &mut self,
        counter: &mut Counter,
        round: Round,
        due: &[Word],
        primary: &Arrangement,
        dictionary: &Dictionary,
    ) {
        let arity = counter.shape.arity();
        let in_order = primary.positions(0..arity);
        let values = |row: &[Word]| -> Row {
            in_order.iter().map(|&at| dictionary.decode(row[at])).collect()
        };
        let mut waiting: BTreeMap<_, _> =
            due.chunks_exact(arity + 2).map(|it| (values(it), it[..arity].to_vec())).collect();

        while let Some((order, row)) = waiting.pop_first() {
            let Some((mut present, first)) = counter.rounds(&row) else { continue };
            self.0.iter_mut().for_each(|it| _ = it.candidates.insert(it.shape, &it.arrange(&row)));
            let comes_first = |rival: Vec<Word>| {
                counter.rounds(&rival).is_some_and(|(since, _)| {
                    since < round || (since == round && values(&rival) < order)
                })
            };
            let wins = first == round
                && !self.0.iter().flat_map(|it| it.rivals(&it.admitted, &row)).any(comes_first);
            if wins != (present == round) {
                present = if wins { round } else { NEVER };
                counter.shift(&row, present);
                for domain in &mut self.0 {
                    let arranged = domain.arrange(&row);
                    if wins {
                        domain.admitted.insert(domain.shape, &arranged);
                    } else {
                        domain.admitted.remove(domain.shape, &arranged);
                    }
                    for rival in domain.rivals(&domain.candidates, &row) {
                        let Some((_, derived)) = counter.rounds(&rival) else { continue };
                        if derived == round && values(&rival) > order {
                            waiting.insert(values(&rival), rival);
                        } else if derived > round && derived != NEVER {
                            counter.schedule(derived, &rival);
                        }
                    }
                }
            }
            for later in [present, first].into_iter().filter(|&it| it > round && it != NEVER) {
                counter.schedule(later, &row);
            }
            if counter.forget(&row) {
                self.0
                    .iter_mut()
                    .for_each(|it| _ = it.candidates.remove(it.shape, &it.arrange(&row)));
            }
        }
    }
}

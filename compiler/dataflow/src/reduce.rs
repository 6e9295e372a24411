//! What is kept about a table's rows beside the rows themselves, and how updates change that: counts of
//! derivations, rivals, totals and orders. None of it knows of jobs or of timely.

mod aggregate;
mod best;
mod choice;
mod counting;
mod pick;
mod priority;
mod queue;

pub(crate) use aggregate::Totals;
use best::Best;
use choice::Choice;
pub(crate) use counting::{Agenda, Counter};
pub(crate) use pick::Picker;
pub(crate) use priority::first_round;
use tidelog_lang::plan::Policy;

use crate::arrangement::{Arrangement, Round};
use crate::rows::{Dictionary, Word};

/// What decides between the rows of one shard that exclude each other.
pub(crate) enum Rivals {
    None,
    Best(Best),
    Choice(Choice),
}

impl Rivals {
    pub(crate) fn new(policy: &Policy, primary: &Arrangement, is_maintained: bool) -> Self {
        match policy {
            Policy::Stored | Policy::All | Policy::Gated => Self::None,
            &Policy::Best { greatest } | &Policy::BestFirst { greatest, .. } => {
                Self::Best(Best::new(greatest))
            }
            Policy::Choice(keys) => Self::Choice(Choice::new(keys, primary, is_maintained)),
        }
    }

    /// Decides which of the rows of `due`, and of their rivals, are present from `round`.
    pub(crate) fn decide(
        &mut self,
        counter: &mut Counter,
        round: Round,
        due: &[Word],
        dictionary: &Dictionary,
    ) {
        match self {
            Self::None => counter.decide(round, due),
            Self::Best(best) => best.decide(counter, round, due, dictionary),
            Self::Choice(choice) => choice.decide(counter, round, due, dictionary),
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        match self {
            Self::None => 0,
            Self::Best(best) => best.bytes(),
            Self::Choice(choice) => choice.bytes(),
        }
    }
}

//! Cases whose transactions are all known before the first is applied.

use std::sync::Arc;

use fastrand::Rng;
use tidelog_dataflow::{Cancel, Change, Config, Engine, Reader, Upkeep, Views};
use tidelog_lang::reference::Model;
use tidelog_testkit::{Edit, Generator, Oracle, Transcript, seeds};

use crate::case::Prepared;
use crate::{on_large_stack, orders};

type Play = fn(&Story, Config, &mut Rng);

/// The transactions of a case.
pub(crate) const VERSIONS: usize = 6;

/// A program, and what it holds at each version.
pub(crate) struct Story {
    transactions: Vec<Vec<Edit>>,
    pub(crate) oracles: Vec<Oracle>,
    pub(crate) models: Vec<Model>,
}

impl Story {
    fn new(first: Oracle, mut transaction: impl FnMut(&Oracle) -> Vec<Edit>) -> Self {
        let (mut transactions, mut oracles) = (Vec::new(), vec![first]);
        for version in 0..VERSIONS {
            let mut oracle = oracles[version].clone();
            transactions.push(transaction(&oracle));
            oracle.apply(&transactions[version]);
            oracles.push(oracle);
        }
        Self { transactions, models: oracles.iter().map(Oracle::model).collect(), oracles }
    }

    pub(crate) fn changes(&self, version: usize) -> Vec<Change> {
        let change = |edit: &Edit| {
            let make = if edit.insert { Change::Insert } else { Change::Retract };
            make(self.oracles[0].program.find(&edit.relation).unwrap(), edit.row.clone())
        };
        self.transactions[version - 1].iter().map(change).collect()
    }

    pub(crate) fn expected(&self, reader: &Reader, views: &Views) -> Prepared {
        self.at(reader.version() as usize, views)
    }

    pub(crate) fn at(&self, version: usize, views: &Views) -> Prepared {
        let (oracle, model) = (self.oracles[version].clone(), self.models[version].clone());
        Prepared { views: views.clone(), model, oracle }
    }

    /// The program's views at version 0, and views of its stored facts alone.
    pub(crate) fn prepare(&self, engine: &Engine) -> (Views, Views) {
        let (first, mut editor) = (self.oracles[0].clone(), engine.edit());
        let bare = Arc::new(first.program.bases_only());
        let live = Prepared::new(engine, &mut editor, first, Upkeep::Maintained, true).views;
        (live, editor.prepare(&bare, vec![], Upkeep::Maintained, &Cancel::default()).unwrap())
    }
}

pub(crate) fn random_programs(salt: u64, cases: u64, config: Config, play: Play) {
    on_large_stack(move || {
        for seed in seeds(cases) {
            let (mut rng, mut transcript) =
                (Rng::with_seed(seed ^ salt << 56), Transcript::new(seed));
            let mut generator = Generator::new(rng.u64(..));
            transcript.note(generator.text());
            let story = Story::new(Oracle::new(&generator.text()), |_| generator.transaction());
            story.transactions.iter().for_each(|edits| transcript.note_edits(edits));
            play(&story, config.clone(), &mut rng);
        }
    });
}

pub(crate) fn ordered_programs(config: Config, play: Play) {
    on_large_stack(move || {
        for seed in seeds(orders::CASES as u64) {
            let (mut rng, mut transcript) = (Rng::with_seed(seed), Transcript::new(seed));
            let (text, kind) = orders::program(seed, &mut rng);
            transcript.note(&text);
            let mut first = Oracle::new(&text);
            first.apply(&orders::transaction(&first, kind, &mut rng));
            let story = Story::new(first, |oracle| orders::transaction(oracle, kind, &mut rng));
            play(&story, config.clone(), &mut rng);
        }
    });
}

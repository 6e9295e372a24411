//! Readers and branches while another thread commits: each sees its own version, and nothing else.

use std::sync::Arc;
use std::sync::mpsc::channel;

use fastrand::Rng;
use tidelog_dataflow::{
    Branch, Cancel, Change, Config, Difference, Engine, Filter, Follower, Reader, Upkeep, Views,
};
use tidelog_lang::reference::Model;
use tidelog_lang::{Keep, Program, Role};
use tidelog_testkit::{Edit, Generator, Oracle, Transcript, seeds};

use crate::case::Prepared;
use crate::{compare, config, on_large_stack, orders, two_processes};

/// The transactions of a case. The last two come after the branch has caught up.
const VERSIONS: usize = 6;

/// A program, and what it holds at each version.
struct Story {
    transactions: Vec<Vec<Edit>>,
    oracles: Vec<Oracle>,
    models: Vec<Model>,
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

    fn changes(&self, version: usize) -> Vec<Change> {
        let change = |edit: &Edit| {
            let make = if edit.insert { Change::Insert } else { Change::Retract };
            make(self.oracles[0].program.find(&edit.relation).unwrap(), edit.row.clone())
        };
        self.transactions[version - 1].iter().map(change).collect()
    }

    fn expected(&self, reader: &Reader, views: &Views) -> Prepared {
        let version = reader.version() as usize;
        let (oracle, model) = (self.oracles[version].clone(), self.models[version].clone());
        Prepared { views: views.clone(), model, oracle }
    }

    /// Makes `version`, after a dry run of another transaction.
    fn commit(
        &self,
        engine: &Engine,
        views: &Views,
        version: usize,
        follower: Option<&mut Follower>,
    ) {
        let mut editor = engine.edit();
        let mut writer = editor.write();
        writer.apply(views, self.changes(VERSIONS + 1 - version)).unwrap();
        writer.undo().unwrap();
        writer.apply(views, self.changes(version)).unwrap();
        follower.map(|follower| writer.update(follower, &Cancel::default()).unwrap());
        writer.set_version(version as u64);
    }
}

fn without_rules(program: &Program) -> Arc<Program> {
    let mut program = Program { rules: Vec::new(), ..program.clone() };
    for relation in &mut program.relations {
        (relation.keep, relation.facts) = (Keep::All, Vec::new());
        if relation.role != Role::Base {
            relation.role = Role::Hidden;
        }
    }
    Arc::new(program)
}

/// A branch evaluates the program a second time, from the stored facts, and indexes the first.
fn play(story: &Story, config: Config, rng: &mut Rng) {
    let (engine, cancel, program) =
        (Engine::start(config).unwrap(), Cancel::default(), &story.oracles[0].program);
    let first = story.oracles[0].clone();
    let live = Prepared::new(&engine, &mut engine.edit(), first, Upkeep::Maintained, true).views;
    let bases = engine
        .edit()
        .prepare(&without_rules(program), vec![], Upkeep::Maintained, &cancel)
        .unwrap();
    let (made, versions) = channel();
    let oldest = engine.read();
    let mut branch = Branch::new(&oldest, &[&bases]).unwrap();
    let mut indexing = Branch::new(&oldest, &[&live]).unwrap();

    let (twin, mut differences) = std::thread::scope(|scope| {
        let (engine, live) = (&engine, &live);
        let commit = move || {
            for version in 1..=VERSIONS - 2 {
                story.commit(engine, live, version, None);
                made.send(engine.read()).unwrap();
            }
        };
        let thread = std::thread::Builder::new().stack_size(tidelog_dataflow::STACK_BYTES);
        thread.spawn_scoped(scope, commit).unwrap();

        let once = Branch::new(&oldest, &[&bases])
            .unwrap()
            .ask(program, false, &cancel)
            .unwrap()
            .ok()
            .unwrap();
        compare::rows(&oldest, &story.expected(&oldest, &once));
        let twin = branch.prepare(program, vec![], Upkeep::Maintained, &cancel).unwrap();
        let mut differences = Vec::new();
        for (id, relation) in program.relations.iter().enumerate() {
            let columns: Vec<_> = (0..relation.arity()).filter(|_| rng.bool()).collect();
            indexing.index(&live.lookup_index(id, &columns), &cancel).unwrap();
            let old = Some((live, id)).filter(|_| rng.bool());
            differences.push((
                id,
                old.is_some(),
                Difference::new(&oldest, old, Some((&twin, id))).unwrap(),
            ));
        }
        for reader in versions {
            compare::all(&reader, &story.expected(&reader, live), rng);
            if rng.bool() {
                branch.advance(&reader, &cancel).unwrap();
                indexing.advance(&reader, &cancel).unwrap();
                compare::all(branch.reader(), &story.expected(&reader, &twin), rng);
                differences
                    .iter_mut()
                    .for_each(|(.., difference)| difference.advance(&reader).unwrap());
            }
        }
        (twin, differences)
    });

    let mut editor = engine.edit();
    editor.merge(indexing).unwrap();
    let mut follower = match rng.bool() {
        true => Some(editor.follow(branch).unwrap()),
        false => editor.merge(branch).map(|()| None).unwrap(),
    };
    drop(editor);
    for version in VERSIONS - 1..=VERSIONS {
        story.commit(&engine, &live, version, follower.as_mut());
    }
    let now = engine.read();
    for (reader, views) in [(&now, &live), (&now, &twin), (&oldest, &live), (&oldest, &twin)] {
        compare::all(reader, &story.expected(reader, views), rng);
    }
    for (id, has_old, difference) in differences.drain(..) {
        let delta = difference.finish(&now, &now).unwrap();
        let rows = now.rows(&twin, id, &Filter::default()).unwrap().sorted();
        assert!(delta.inserted.sorted().iter().eq(rows.iter().filter(|_| !has_old)));
        assert!(delta.retracted.is_empty());
    }
}

fn random_programs(salt: u64, cases: u64, config: Config) {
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

#[test]
fn one_worker_serves_earlier_versions() {
    random_programs(7, 30, config(1, None));
}

#[test]
fn three_workers_serve_earlier_versions() {
    random_programs(8, 20, config(3, Some(3)));
}

#[test]
fn two_processes_serve_earlier_versions() {
    random_programs(9, 8, two_processes());
}

#[test]
fn ordered_and_crowded_tables_serve_earlier_versions() {
    on_large_stack(|| {
        for seed in seeds(orders::CASES as u64) {
            let (mut rng, mut transcript) = (Rng::with_seed(seed), Transcript::new(seed));
            let (text, kind) = orders::program(seed, &mut rng);
            transcript.note(&text);
            let mut first = Oracle::new(&text);
            first.apply(&orders::transaction(&first, kind, &mut rng));
            let story = Story::new(first, |oracle| orders::transaction(oracle, kind, &mut rng));
            play(&story, config(2, Some(64)), &mut rng);
        }
    });
}

//! Readers and branches while another thread commits: each sees its own version, and nothing else.

use std::sync::mpsc::channel;

use fastrand::Rng;
use tidelog_dataflow::{
    Branch, Cancel, Config, Difference, Engine, Filter, Follower, Upkeep, Views,
};

use crate::story::{Story, VERSIONS, ordered_programs, random_programs};
use crate::{compare, config, impatient, two_processes};

impl Story {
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

/// A branch evaluates the program a second time, from the stored facts, and indexes the first. The last two
/// transactions come after it has caught up.
fn play(story: &Story, config: Config, rng: &mut Rng) {
    let (engine, cancel, program) =
        (Engine::start(config).unwrap(), Cancel::default(), &story.oracles[0].program);
    let (live, bases) = story.prepare(&engine);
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

#[test]
fn one_worker_serves_earlier_versions() {
    random_programs(7, 30, config(1, None), play);
}

#[test]
fn three_workers_serve_earlier_versions() {
    random_programs(8, 20, config(3, Some(3)), play);
}

#[test]
fn earlier_versions_outlast_a_fresh_evaluation() {
    random_programs(20, 20, impatient(0, config(2, Some(3))), play);
}

#[test]
fn two_processes_serve_earlier_versions() {
    random_programs(9, 8, two_processes(), play);
}

#[test]
fn ordered_and_crowded_tables_serve_earlier_versions() {
    ordered_programs(config(2, Some(64)), play);
}

//! Transactions that pass through the dataflows together: each has the state and the changes that it would
//! have had alone.

use fastrand::Rng;
use tidelog_dataflow::{Applied, Branch, Cancel, Config, Engine, Upkeep, Views};

use crate::story::{Story, VERSIONS, ordered_programs, random_programs};
use crate::{compare, config, impatient, two_processes};

fn check(story: &Story, version: usize, applied: &Applied, views: &Views, rng: &mut Rng) {
    compare::all(applied.reader(), &story.at(version, views), rng);
    for (id, relation) in views.program().relations.iter().enumerate() {
        let [before, after] = [version - 1, version].map(|at| &story.models[at].rows[id]);
        compare::same_delta(&relation.name, &applied.delta(views, id).unwrap(), before, after);
    }
}

/// Checks what only the views that it was applied to can tell.
fn check_lists(story: &Story, version: usize, applied: &Applied, views: &Views) {
    let [before, after] = [version - 1, version].map(|at| &story.oracles[at].stored);
    let tallies = after.iter().filter_map(|(&id, after)| compare::tally(id, &before[&id], after));
    assert_eq!(applied.stored(), tallies.collect::<Vec<_>>());
    for (&id, after) in after {
        compare::same_delta(
            "stored facts",
            &applied.stored_delta(views, id).unwrap(),
            &before[&id],
            after,
        );
    }
    let [before, after] = [version - 1, version].map(|at| &story.models[at].rows);
    let listed = applied.deltas(views, |_| true).unwrap().into_iter().map(|(id, _)| id);
    assert!(listed.eq((0..after.len()).filter(|&id| before[id] != after[id])));
}

/// The transactions are cut into series at random, and a follower evaluates the program a second time.
fn play(story: &Story, config: Config, rng: &mut Rng) {
    let (engine, cancel) = (Engine::start(config).unwrap(), Cancel::default());
    let (live, bases) = story.prepare(&engine);
    let oldest = rng.bool().then(|| engine.read());
    let mut branch = Branch::new(&engine.read(), &[&bases]).unwrap();
    let twin =
        branch.prepare(&story.oracles[0].program, vec![], Upkeep::Maintained, &cancel).unwrap();
    let mut follower = engine.edit().follow(branch).unwrap();

    let mut first = 1;
    while first <= VERSIONS {
        let versions = first..=VERSIONS.min(first + rng.usize(1..VERSIONS));
        let mut editor = engine.edit();
        let mut writer = editor.write();
        if rng.bool() {
            writer
                .apply_all(&live, (1..=VERSIONS).rev().map(|at| story.changes(at)).collect())
                .unwrap();
            writer.undo().unwrap();
            compare::rows(&writer, &story.at(first - 1, &live));
        }
        let series = writer
            .apply_all(&live, versions.clone().map(|at| story.changes(at)).collect())
            .unwrap();
        writer.update(&mut follower, &cancel).unwrap();
        for (version, applied) in versions.clone().zip(&series) {
            check(story, version, applied, &live, rng);
            check_lists(story, version, applied, &live);
            check(story, version, applied, &twin, rng);
        }
        first = versions.end() + 1;
    }
    for views in [&live, &twin] {
        compare::all(&engine.read(), &story.at(VERSIONS, views), rng);
        oldest.iter().for_each(|oldest| compare::all(oldest, &story.at(0, views), rng));
    }
}

#[test]
fn one_worker_takes_a_series() {
    random_programs(10, 40, config(1, None), play);
}

#[test]
fn three_workers_take_over_the_large_versions_of_a_series() {
    random_programs(11, 20, config(3, Some(3)), play);
}

#[test]
fn versions_of_a_series_are_evaluated_afresh() {
    random_programs(18, 20, impatient(0, config(2, None)), play);
    random_programs(19, 20, impatient(1, config(2, Some(3))), play);
}

#[test]
fn two_processes_take_a_series() {
    random_programs(12, 6, two_processes(), play);
}

#[test]
fn ordered_and_crowded_tables_take_a_series() {
    ordered_programs(config(2, Some(1024)), play);
}

//! Graphs too large for the reference evaluator, under long runs of transactions: maintained rows
//! and their stages are those that a new engine computes from the same facts.

use std::sync::Arc;

use fastrand::Rng;
use tidelog_dataflow::{Cancel, Change, Config, Engine, Error, Filter, Limits, Upkeep, Views};
use tidelog_lang::{Program, Row, Value};
use tidelog_testkit::{Transcript, classics, compiled, seeds};

use crate::{config, on_large_stack, two_processes};

const NODES: i64 = 90;
/// More than any recursion over those nodes takes.
const ROUNDS: u32 = 100;

/// The edges of `b0` and `b1`.
type Edges = [Vec<Row>; 2];

fn edge(rng: &mut Rng) -> Row {
    // Every seventh node is too large for a word, so the dictionary gains and loses entries.
    let node = |id: i64| Value::Int(if id % 7 == 6 { id << 40 } else { id });
    let from = rng.i64(0..NODES);
    let to = if rng.u8(..4) == 0 { rng.i64(0..NODES) } else { (from + rng.i64(1..4)) % NODES };
    vec![node(from), node(to)]
}

fn prepare(
    engine: &Engine,
    program: &Arc<Program>,
    edges: &Edges,
    upkeep: Upkeep,
) -> (Views, State) {
    let facts = edges.iter().enumerate().map(|(id, rows)| {
        let mut facts = engine.facts(id, 2);
        rows.iter().for_each(|row| facts.push(row));
        facts
    });
    let mut editor = engine.edit();
    let views = editor.prepare(program, facts.collect(), upkeep, &Cancel::default()).unwrap();
    let state = state(engine, &views);
    (views, state)
}

/// The rows of `v`, and its working rows.
type State = (Vec<Row>, Vec<(Row, u32)>);

fn state(engine: &Engine, views: &Views) -> State {
    let (reader, id) = (engine.read(), views.program().find("v").unwrap());
    let mut working = reader.working(views, id, &Filter::default()).unwrap();
    working.sort();
    (reader.rows(views, id, &Filter::default()).unwrap().sorted().iter().collect(), working)
}

/// A path from the graph that is too long for the limit on rounds, and a few changes to the graph.
fn runaway(edges: &Edges) -> Vec<Change> {
    let nodes: Vec<_> =
        [3].into_iter().chain(1_000..1_020 + i64::from(ROUNDS)).map(Value::Int).collect();
    let path = nodes.windows(2).flat_map(|pair| [0, 1].map(|id| Change::Insert(id, pair.to_vec())));
    path.chain(edges[1].iter().take(9).map(|row| Change::Retract(1, row.clone()))).collect()
}

/// Gives whether a transaction was stopped half-way.
fn play(seed: u64, text: &str, config: Config, tries_runaway: bool) -> bool {
    let (mut rng, mut transcript) = (Rng::with_seed(seed), Transcript::new(seed));
    transcript.note(text);
    let program = Arc::new(compiled(text));
    let mut edges: Edges = [(); 2].map(|()| (0..NODES).map(|_| edge(&mut rng)).collect());
    let (engine, mut was_stopped) = (Engine::start(config).unwrap(), false);
    let (views, _) = prepare(&engine, &program, &edges, Upkeep::Maintained);
    for step in 1..=if tries_runaway { 20 } else { 60 } {
        if tries_runaway && step == 10 {
            let (before, mut editor) = (state(&engine, &views), engine.edit());
            let mut writer = editor.write();
            match writer.apply(&views, runaway(&edges)) {
                Err(Error::Limit(_)) => was_stopped = true,
                other => other.and_then(|_| writer.undo()).unwrap(),
            }
            drop(writer);
            assert!(state(&engine, &views) == before, "after the runaway");
        }
        let mut changes = Vec::new();
        for _ in 0..if step % 9 == 0 { 40 } else { rng.usize(1..4) } {
            let id = rng.usize(..2);
            if rng.bool() || edges[id].is_empty() {
                edges[id].push(edge(&mut rng));
                changes.extend(edges[id].last().map(|row| Change::Insert(id, row.clone())));
            } else {
                let row = edges[id][rng.usize(..edges[id].len())].clone();
                edges[id].retain(|other| *other != row);
                changes.push(Change::Retract(id, row));
            }
        }
        engine.edit().write().apply(&views, changes).unwrap();
        if step % 20 == 0 {
            let fresh = Engine::start(crate::config(1, None)).unwrap();
            let (_, expected) = prepare(&fresh, &program, &edges, Upkeep::Once);
            assert!(state(&engine, &views) == expected, "after {step} transactions");
        }
    }
    was_stopped
}

#[test]
fn rows_and_stages_do_not_depend_on_the_history() {
    on_large_stack(|| {
        let programs = classics();
        for seed in seeds(programs.len() as u64) {
            let workers = Rng::with_seed(seed).usize(1..4);
            play(seed, &programs[seed as usize % programs.len()], config(workers, Some(10)), false);
        }
    });
}

#[test]
fn a_transaction_that_is_stopped_half_way_leaves_no_trace() {
    on_large_stack(|| {
        let limits = Limits { rounds: Some(ROUNDS), ..Limits::default() };
        let configs = [config(1, None), config(3, Some(10)), two_processes()];
        let mut stopped = [0; 3];
        for (seed, text) in (0..).zip(classics()) {
            let config = Config { limits: limits.clone(), ..configs[seed % 3].clone() };
            stopped[seed % 3] += usize::from(play(seed as u64, &text, config, true));
        }
        assert!(stopped.iter().all(|&count| count >= 2), "{stopped:?}");
    });
}

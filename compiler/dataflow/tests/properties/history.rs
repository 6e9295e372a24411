//! Graphs too large for the reference evaluator, under long runs of transactions: maintained rows
//! and their stages are those that a new engine computes from the same facts.

use std::sync::Arc;

use fastrand::Rng;
use tidelog_dataflow::{Cancel, Change, Engine, Filter, Upkeep, Views};
use tidelog_lang::{Program, Row, Value};
use tidelog_testkit::{Transcript, classics, compiled, seeds};

use crate::{config, on_large_stack};

const NODES: i64 = 90;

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

fn play(seed: u64, text: &str) {
    let (mut rng, mut transcript) = (Rng::with_seed(seed), Transcript::new(seed));
    transcript.note(text);
    let program = Arc::new(compiled(text));
    let mut edges: Edges = [(); 2].map(|()| (0..NODES).map(|_| edge(&mut rng)).collect());
    let engine = Engine::start(config(rng.usize(1..4), Some(10))).unwrap();
    let (views, _) = prepare(&engine, &program, &edges, Upkeep::Maintained);
    for step in 1..=60 {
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
            let fresh = Engine::start(config(1, None)).unwrap();
            let (_, expected) = prepare(&fresh, &program, &edges, Upkeep::Once);
            assert!(state(&engine, &views) == expected, "after {step} transactions");
        }
    }
}

#[test]
fn rows_and_stages_do_not_depend_on_the_history() {
    on_large_stack(|| {
        let programs = classics();
        seeds(programs.len() as u64)
            .for_each(|seed| play(seed, &programs[seed as usize % programs.len()]));
    });
}

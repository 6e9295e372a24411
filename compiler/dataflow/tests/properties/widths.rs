//! Tables of every width, with keys of every length: each copy of a loop that `specialise!` makes
//! for a common shape, and the general loop, agrees with the reference evaluator.
//!
//! The random programs' tables are too small to grow a hash table, and seldom have long keys.

use fastrand::Rng;
use tidelog_dataflow::{Change, Engine, Upkeep};
use tidelog_lang::Value;
use tidelog_testkit::{Edit, Oracle, Transcript, seeds};

use crate::case::Prepared;
use crate::{compare, config, on_large_stack};

/// One more than the widest row that has loops of its own.
const WIDEST: usize = 7;

/// Rules that join, test and scan a stored, a derived and a recursive table by each key.
fn program(arity: usize) -> String {
    let columns = |shared: usize, other: fn(usize) -> String| {
        let column = |at| if at < shared { format!("X{at}") } else { other(at) };
        (0..arity).map(column).collect::<Vec<_>>().join(", ")
    };
    let row = columns(arity, |_| String::new());
    let mut text = format!("derived({row}) :- a({row}), !b({row}).\ncycle({row}) :- b({row}).\n");
    for key in 1..=arity {
        let (matching, any) = (columns(key, |at| format!("Y{at}")), columns(key, |_| "_".into()));
        text += &format!("cycle({matching}) :- cycle({row}), derived({matching}).\n");
        text += &format!("cycle({row}) :- a({row}), cycle({matching}), b({matching}).\n");
        for table in ["b", "derived", "cycle"] {
            text += &format!(
                "join_{table}{key}({matching}) :- a({row}), {table}({matching}), X0 <= X{}.\n\
                 some_{table}{key}({row}) :- a({row}), {table}({any}).\n\
                 none_{table}{key}({row}) :- a({row}), !{table}({any}).\n",
                arity - 1
            );
        }
    }
    // Indexes by the last column, and helper tables that are keyed by two.
    let last = columns(0, |at| format!("Y{at}")).replace(&format!("Y{}", arity - 1), "X0");
    text += &format!("cycle({last}) :- derived({row}), cycle({last}).\n");
    text += &format!("turned({last}) :- a({row}), b({last}).\n");
    if arity == 4 {
        text += "cycle(X, Y, Z, W) :- cycle(X, Y, Z, _), a(X, Y, W, W).\n\
                 cycle(X, Y, Z, W) :- cycle(X, Y, Z, _), a(X, Y, Z, W), b(W, _, _, _).\n";
    }
    text
}

/// Half of the rows have small values alone, so that there are both large groups and many groups.
fn edits(rng: &mut Rng, oracle: &Oracle, arity: usize) -> Vec<Edit> {
    let mut edits = Vec::new();
    for relation in ["a", "b"] {
        let edit = |insert, row| Edit { insert, relation: relation.into(), row };
        let stored = &oracle.stored[&oracle.program.find(relation).unwrap()];
        edits.extend(stored.iter().filter(|_| rng.bool()).map(|row| edit(false, row.clone())));
        for _ in 0..30 {
            let is_spread = rng.bool();
            let value =
                |at| if is_spread || at + 1 == arity { rng.i64(0..24) } else { rng.i64(0..2) };
            edits.push(edit(true, (0..arity).map(value).map(Value::Int).collect()));
        }
    }
    edits
}

fn play(seed: u64, arity: usize) {
    let (mut rng, mut transcript) = (Rng::with_seed(seed), Transcript::new(seed));
    let text = program(arity);
    transcript.note(&text);
    let start = |oracle, upkeep| {
        let engine = Engine::start(config(1, None)).unwrap();
        let prepared = Prepared::new(&engine, &mut engine.edit(), oracle, upkeep, true);
        (engine, prepared)
    };
    let (engine, mut live) = start(Oracle::new(&text), Upkeep::Maintained);
    for _ in 0..3 {
        let edits = edits(&mut rng, &live.oracle, arity);
        transcript.note_edits(&edits);
        let change = |edit: &Edit| {
            let make = if edit.insert { Change::Insert } else { Change::Retract };
            make(live.oracle.program.find(&edit.relation).unwrap(), edit.row.clone())
        };
        engine.edit().write().apply(&live.views, edits.iter().map(change).collect()).unwrap();
        live.apply(&edits);
        compare::rows(&engine.read(), &live);
    }
    // A first evaluation has loops of its own. `Prepared::new` checks its rows.
    for upkeep in [Upkeep::Once, Upkeep::Maintained] {
        start(live.oracle.clone(), upkeep);
    }
}

#[test]
fn every_width_gives_the_same_rows() {
    on_large_stack(|| seeds(2).for_each(|seed| (1..=WIDEST).for_each(|arity| play(seed, arity))));
}

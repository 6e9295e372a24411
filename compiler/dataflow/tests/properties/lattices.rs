//! Relations with `lub`, under insertions and retractions: rows, stages, changes and proofs.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Once};
use std::time::Duration;

use fastrand::Rng;
use tidelog_dataflow::{Cancel, Change, Config, Engine, Error, Filter, Upkeep};
use tidelog_lang::proof::{Extent, why};
use tidelog_lang::{Failure, Function, Value, add_library};
use tidelog_testkit::{Edit, Oracle, Transcript, check_proof, seeds};

use crate::case::Prepared;
use crate::{compare, config, impatient, on_large_stack, two_processes};

const DECLARATIONS: &str = "
    .type Range = [low: number, high: number]
    .functor union(a: number, b: number): number
    .functor counted(a: number, b: number): number
    .functor agree(a: number, b: number): number
    .functor hull(a: Range, b: Range): Range
    .decl edge, seed(a: number, b: number)
    .decl bits, other(node: number, set: number)
    .decl span(bounds: Range, node: number)
    .decl all(set: number)
    .decl full(node: number)";

const RULES: [&str; 8] = [
    "bits(n, lub(@union, 1 bshl v)) :- seed(n, v).",
    "all(lub(@union, 1 bshl v)) :- seed(_, v). all(1 bshl (v + 20)) :- edge(v, v). all(1024).",
    "bits(n, lub(@union, 1 bshl v)) :- seed(n, v). bits(b, s) :- bits(a, s), edge(a, b).",
    "bits(0, 1). bits(b, lub(@union, (s * 2) band 4095)) :- bits(a, s), edge(a, b).
     full(n) :- seed(n, _), !bits(n, 4095).",
    "span(lub(@hull, [v, v]), n) :- seed(n, v).
     span([l, min(h + 1, 16)], b) :- span([l, h], a), edge(a, b).",
    "bits(n, lub(@union, 1 bshl v)) :- seed(n, v).
     other(b, lub(@union, s band t)) :- bits(a, s), bits(b, t), edge(a, b).
     bits(b, s) :- other(a, s), edge(a, b).",
    "full(n) :- seed(n, 0). all(lub(@union, 1 bshl v)) :- full(n), seed(n, v).
     full(b) :- all(s), edge(a, b), (s bshr a) band 1 = 1.",
    // Not monotone: the rows are still those of the stages.
    "bits(n, lub(@union, 1 bshl v)) :- seed(n, v). bits(b, s * 7 % 64) :- bits(a, s), edge(a, b).",
];

static JOINS: AtomicUsize = AtomicUsize::new(0);

fn supply_joins() {
    fn hull(values: &[Value]) -> Result<Value, Failure> {
        let [Value::Record(a), Value::Record(b)] = values else { panic!("{values:?}") };
        let (a, b) = (a.fields(), b.fields());
        let bounds = vec![a[0].clone().min(b[0].clone()), a[1].clone().max(b[1].clone())];
        Ok(Value::record(None, bounds).unwrap())
    }
    fn union(values: &[Value]) -> Result<Value, Failure> {
        let [Value::Int(a), Value::Int(b)] = values else { panic!("{values:?}") };
        Ok(Value::Int(a | b))
    }
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        add_library(|functor| {
            let function: Function = match &*functor.name {
                "hull" => Arc::new(hull),
                "union" => Arc::new(union),
                "counted" => {
                    Arc::new(|values| union(values).inspect(|_| _ = JOINS.fetch_add(1, Relaxed)))
                }
                "agree" => Arc::new(|_| Err(Failure("they differ".into()))),
                _ => return None,
            };
            Some(Ok(function))
        })
    });
}

fn oracle(rules: &str) -> Oracle {
    supply_joins();
    Oracle::new(&format!("{DECLARATIONS} {rules}"))
}

fn transaction(oracle: &Oracle, rng: &mut Rng) -> Vec<Edit> {
    let mut edits = Vec::new();
    for (relation, usual) in [("edge", 16), ("seed", 14)] {
        let stored = &oracle.stored[&oracle.program.find(relation).unwrap()];
        let mut held = Vec::from_iter(stored.iter().cloned());
        rng.shuffle(&mut held);
        let (out, added) = match rng.u8(..8) {
            _ if held.len() < usual / 2 => (0, usual),
            0 => (usual, rng.usize(..usual)),
            _ => (rng.usize(..3), rng.usize(..3)),
        };
        // Low nodes are crowded.
        let mut row = || vec![rng.i64(0..10).min(rng.i64(0..10)).into(), rng.i64(0..10).into()];
        let rows = held.into_iter().take(out).map(|row| (false, row));
        let rows = rows.chain((0..added).map(|_| (true, row())));
        edits.extend(rows.map(|(insert, row)| Edit { insert, relation: relation.into(), row }));
    }
    edits
}

fn play(seed: u64, config: Config) {
    let (mut rng, mut transcript) = (Rng::with_seed(seed), Transcript::new(seed));
    let rules = RULES[seed as usize % RULES.len()];
    transcript.note(rules);
    let (engine, mut first) = (Engine::start(config).unwrap(), oracle(rules));
    let mut editor = engine.edit();
    if rng.bool() {
        first.apply(&transaction(&first, &mut rng));
    }
    let mut live = Prepared::new(&engine, &mut editor, first, Upkeep::Maintained, true);
    for _ in 0..10 {
        let edits = transaction(&live.oracle, &mut rng);
        transcript.note_edits(&edits);
        let change = |edit: &Edit| {
            let make = if edit.insert { Change::Insert } else { Change::Retract };
            make(live.oracle.program.find(&edit.relation).unwrap(), edit.row.clone())
        };
        let mut writer = editor.write();
        writer.apply(&live.views, edits.iter().map(change).collect()).unwrap();
        let (_, before) = live.apply(&edits);
        compare::changes(&writer, &before, &live);
        drop(writer);
        compare::all(&engine.read(), &live, &mut rng);
    }
    let (reader, Prepared { views, oracle, model }) = (engine.read(), &live);
    let evidence = reader.evidence(views, Duration::from_secs(3600));
    for (id, rows) in model.rows.iter().enumerate() {
        for row in rows {
            let proof = why(&oracle.program, &evidence, id, row, Extent::WHOLE);
            check_proof(oracle, model, &proof.unwrap().unwrap());
        }
    }
    let fresh = Engine::start(crate::config(2, None)).unwrap();
    Prepared::new(&fresh, &mut fresh.edit(), oracle.clone(), Upkeep::Once, true);
}

fn play_all(rounds: u64, config: Config) {
    let cases = rounds * RULES.len() as u64;
    on_large_stack(move || seeds(cases).for_each(|seed| play(seed, config.clone())));
}

#[test]
fn one_worker_keeps_joins() {
    play_all(4, config(1, None));
}

#[test]
fn three_workers_keep_joins_and_may_evaluate_them_afresh() {
    play_all(2, config(3, Some(0)));
    play_all(1, impatient(1, config(2, Some(6))));
}

#[test]
fn two_processes_keep_joins() {
    play_all(1, two_processes());
}

#[test]
fn a_change_among_many_values_of_one_key_takes_few_joins() {
    let Oracle { program, .. } = oracle("all(lub(@counted, v)) :- seed(_, v).");
    let [seed, all] = ["seed", "all"].map(|name| program.find(name).unwrap());
    let engine = Engine::start(config(1, None)).unwrap();
    let (mut editor, mut facts) = (engine.edit(), engine.facts(seed, 2));
    (0..=4096).for_each(|value: i64| facts.push(&[0.into(), value.into()]));
    let views =
        editor.prepare(&program, vec![facts], Upkeep::Maintained, &Cancel::default()).unwrap();
    assert!(JOINS.swap(0, Relaxed) <= 4096);
    for (value, left) in [(4096, 4095), (7, 4095)] {
        let retract = Change::Retract(seed, vec![0.into(), value.into()]);
        editor.write().apply(&views, vec![retract]).unwrap();
        assert_eq!(
            engine.read().rows(&views, all, &Filter::default()).unwrap().get(0),
            [left.into()]
        );
        assert!(JOINS.swap(0, Relaxed) <= 2 * 13);
    }
}

#[test]
fn a_join_that_fails_refuses_its_transaction() {
    let rules = "bits(n, lub(@agree, v)) :- seed(n, v). bits(b, v) :- bits(a, v), edge(a, b).";
    let (engine, first) = (Engine::start(config(2, None)).unwrap(), oracle(rules));
    let mut editor = engine.edit();
    let mut live = Prepared::new(&engine, &mut editor, first, Upkeep::Maintained, true);
    for (relation, a, b, is_refused) in
        [("seed", 1, 5, false), ("seed", 2, 6, false), ("edge", 1, 2, true), ("edge", 1, 3, false)]
    {
        let (id, row) = (live.oracle.program.find(relation).unwrap(), vec![a.into(), b.into()]);
        match editor.write().apply(&live.views, vec![Change::Insert(id, row.clone())]) {
            Err(Error::Limit(cause)) if is_refused => {
                assert!(cause.contains("6 and 5 have no `lub`: they differ"), "{cause}")
            }
            applied => {
                assert!(applied.is_ok() && !is_refused);
                live.apply(&[Edit { insert: true, relation: relation.into(), row }]);
            }
        }
        compare::rows(&engine.read(), &live);
    }
}

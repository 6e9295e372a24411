//! One evaluation of programs like people's own, on tables that are large enough to be sampled: it chooses keys,
//! filters what it projects, and stops at a first match.

use fastrand::Rng;
use tidelog_dataflow::{Engine, Profile, Upkeep};
use tidelog_lang::Value;
use tidelog_testkit::{Edit, Oracle, seeds};

use crate::case::Prepared;
use crate::config;

const POINTS_TO: &str = "
    points(H, O, C, V) :- new(O, V), heap(H), context(C).
    points(H, O, C, To) :- points(H, O, C, From), assign(From, To).
    holds(H, O, F, B) :- store(From, F, Base), points(H, O, C, From), points(_, B, C, Base).
    points(H, O, C, To) :- load(Base, F, To), points(_, B, C, Base), holds(H, O, F, B).
    shared(O, F) :- publish(From, F), points(_, O, _, From), new(O, _).
    points(H, O, C, To) :- shared(O, F), load(_, F, To), heap(H), context(C).
    escapes(V) :- publish(V, _), points(_, _, _, V).
    points(H, 0, 0, V) :- escapes(V), heap(H).";

/// Checks the rows against the reference evaluator.
fn evaluate(text: &str, facts: Vec<(&str, Vec<Vec<i64>>)>) -> Profile {
    let mut oracle = Oracle::new(text);
    for (name, rows) in facts {
        let edit = |row: Vec<i64>| {
            let row = row.into_iter().map(Value::Int).collect();
            Edit { insert: true, relation: name.into(), row }
        };
        oracle.apply(&rows.into_iter().map(edit).collect::<Vec<_>>());
    }
    let engine = Engine::start(config(3, Some(8))).unwrap();
    let prepared = Prepared::new(&engine, &mut engine.edit(), oracle, Upkeep::Once, true);
    engine.read().profile(&prepared.views).unwrap()
}

fn random(rng: &mut Rng, rows: usize, domains: &[i64]) -> Vec<Vec<i64>> {
    (0..rows).map(|_| domains.iter().map(|&values| rng.i64(0..values)).collect()).collect()
}

fn work(profile: &Profile) -> u64 {
    profile.rules.iter().map(|rule| rule.rows).sum()
}

#[test]
fn a_first_column_with_one_value_is_not_the_key() {
    for seed in seeds(6) {
        let (rng, heaps) = (&mut Rng::with_seed(seed), [1, 3][seed as usize % 2]);
        let facts = vec![
            ("heap", (0..heaps).map(|heap| vec![heap]).collect()),
            ("context", (0..=seed as i64 % 3).map(|context| vec![context]).collect()),
            ("new", random(rng, 20, &[12, 60])),
            ("assign", random(rng, 50, &[60, 60])),
            ("store", random(rng, 8, &[60, 3, 60])),
            ("load", random(rng, 8, &[60, 3, 60])),
            ("publish", random(rng, 3, &[60, 3])),
        ];
        let profile = evaluate(POINTS_TO, facts);
        let mut indexes = profile.indexes.iter().filter(|index| index.relation == "points");
        assert_eq!(indexes.any(|index| index.key == [0]), heaps > 1, "seed {seed}");
    }
}

#[test]
fn an_atom_that_only_conditions_read_is_left_at_its_first_match() {
    const ROWS: i64 = 400;
    let declared = ".decl a(x: number, y: number) .decl b(x: number, y: number) .decl v(x: number)";
    for rule in [
        "v(X) :- a(X, K), a(Y, K), X != Y.",
        "v(X + 1) :- a(X, K), a(Y, K), X != Y, !b(X, K).",
        "v(X) :- a(X, _), a(Y, _), Y > X.",
        "v(X) :- a(X, _), a(Y, _), Y > X, Y < X + 200.",
        "v(X) :- a(X, _), a(Y, _), Z = X * Y, Z >= X.",
        "v(X) :- a(X, _), b(Y, Y), Y != X.",
        "v(X) :- b(X, K), b(Y, L), Y < X, L < K.",
        "v(X) :- a(X, K), a(Y, K), b(Y, Y).",
        "v(0). v(X + 1) :- v(X), X < 300, a(Y, _), Y * Y >= X.",
    ] {
        let a = (0..ROWS).map(|n| vec![n, n % 2]).chain([vec![ROWS, 2]]).collect();
        let b = (0..ROWS).map(|n| vec![n, n]).collect();
        let rows = work(&evaluate(&format!("{declared} {rule}"), vec![("a", a), ("b", b)]));
        assert!(rows < 30 * ROWS as u64, "{rule}: {rows} rows");
    }
}

#[test]
fn listing_each_clique_once_does_not_pair_the_neighbours_of_a_hub() {
    const SPOKES: i64 = 400;
    let rules = [
        "v(A, B, C) :- a(A, B), a(B, C), a(C, A), A < B, B < C.",
        "v(A, B, C, D) :- a(A, B), A < B, a(B, C), B < C, a(A, C), a(C, D), C < D, a(A, D), a(B, D).",
    ];
    for (rule, hub) in rules.into_iter().flat_map(|rule| [(rule, 0), (rule, SPOKES / 2)]) {
        let links = (0..SPOKES).flat_map(|n| [[hub, n], [n, hub], [n, n + 1], [n + 1, n]]);
        let rows = work(&evaluate(rule, vec![("a", links.map(Vec::from).collect())]));
        assert!(rows < 80 * SPOKES as u64, "{rule}, hub {hub}: {rows} rows");
    }
}

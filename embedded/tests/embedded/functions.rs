//! Closures as functions and as the joins of lattices.

use std::collections::{BTreeSet, HashSet};

use serde::{Deserialize, Serialize};
use tidelog_embedded::{Builder, Database, ErrorKind, Query};

use crate::assert_refused;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum Constant {
    Known(i64),
    Varies,
}

const PROPAGATION: &str = "
    .type Constant = Known { value: number } | Varies {}
    .functor merge(a: Constant, b: Constant): Constant
    .functor add(a: Constant, n: number): Constant
    .decl set(name: symbol, value: number)
    .decl step(from: symbol, to: symbol, by: number)
    .decl value(name: symbol, is: Constant)
    value(x, lub(@merge, $Known(n))) :- set(x, n).
    value(y, @add(c, n)) :- value(x, c), step(x, y, n).";

fn propagation() -> Builder {
    Builder::new()
        .function("merge", |a: Constant, b: Constant| if a == b { a } else { Constant::Varies })
        .function("add", |constant: Constant, by: i64| match constant {
            Constant::Known(value) => Constant::Known(value + by),
            Constant::Varies => Constant::Varies,
        })
}

#[test]
fn a_lattice_settles_on_a_cycle_and_falls_back_when_that_is_cut() {
    let folder = tempfile::tempdir().unwrap();
    let db = propagation().open(&folder, PROPAGATION).unwrap();
    db.transaction().insert("set", ("i", 0)).insert("step", ("i", "j", 1)).commit().unwrap();
    let mut of_j = db.subscribe::<Constant>("value($1, C)", "j").unwrap();
    assert_eq!(of_j.try_next().unwrap().unwrap().inserted, [Constant::Known(1)]);
    let looped = Query::new("value($1, $2)").assume("step(j, i, 0)");
    assert!(db.holds(looped, ("j", Constant::Varies)).unwrap());

    db.insert("step", ("j", "i", 0)).unwrap();
    let changes = of_j.try_next().unwrap().unwrap();
    assert_eq!(
        (changes.retracted, changes.inserted),
        (vec![Constant::Known(1)], vec![Constant::Varies])
    );
    let proof = db.why("value(i, $1)", Constant::Varies).unwrap().unwrap().to_string();
    for part in ["by lub(@merge) of column 2 of value", "value(\"i\", $Known(1))", "set(\"i\", 0)"]
    {
        assert!(proof.contains(part), "{proof}");
    }
    assert!(
        db.why_not("value(i, $1)", Constant::Known(0))
            .unwrap()
            .unwrap()
            .contains("is kept in its place")
    );

    drop(db);
    let db = propagation().resume(&folder).unwrap();
    db.retract("step", ("j", "i", 0)).unwrap();
    assert_eq!(db.query::<Constant>("value(j, C)", ()).unwrap().rows, [Constant::Known(1)]);
}

#[test]
fn hashed_sets_are_a_lattice_in_a_program_with_no_declarations() {
    let db = Builder::new()
        .function("one", |tag: String| HashSet::from([tag]))
        .function("union", |a: HashSet<String>, b: HashSet<String>| &a | &b)
        .max_rounds(100)
        .memory("tags(N, lub(@union, @one(T))) :- tag(N, T). tags(B, S) :- tags(A, S), link(A, B).")
        .unwrap();
    let tag = |node: usize| format!("t{node}");
    let mut transaction = db.transaction();
    transaction.insert_all("tag", (0..12).map(|node| (node, tag(node))));
    transaction.insert_all("link", (0..12).map(|node| (node, (node + 1) % 12))).commit().unwrap();
    let tags = || db.query::<(BTreeSet<String>,)>("tags(3, S)", ()).unwrap().rows;
    assert_eq!(tags(), [((0..12).map(tag).collect(),)]);
    db.retract("link", (11, 0)).unwrap();
    assert_eq!(tags(), [((0..=3).map(tag).collect(),)]);
}

#[test]
fn each_database_has_its_own_functions() {
    let scaled = |by: i64| {
        let builder = Builder::new().function("scale", move |n: Option<i64>| n.map(|n| n * by));
        builder.memory("out(@scale(N)) :- in(N).").unwrap()
    };
    for (db, expected) in [(scaled(2), 14), (scaled(3), 21)] {
        db.transaction().insert_all("in", [Some(7), None]).commit().unwrap();
        assert_eq!(db.query::<Option<i64>>("out", ()).unwrap().rows, [Some(expected), None]);
    }
}

#[test]
fn a_function_that_fails_is_reported_while_its_cause_is_there() {
    let db = Builder::new()
        .function("share", |parts: u8| 100 / parts)
        .function("pair", |n: i64| (n, "two"))
        .memory(
            ".type Pair = [a: number, b: number]
             .functor share(parts: number): number
             .functor pair(n: number): Pair
             .decl parts, share, single(n: number)
             .decl pairs(p: Pair)
             share(@share(n)) :- parts(n).
             pairs(@pair(n)) :- single(n).",
        )
        .unwrap();
    for (relation, cause, text) in [
        ("parts", 0, "rules:6: `@share` failed: it panicked"),
        ("parts", -1, "expected u8"),
        ("single", 1, "expected a value of type `number`, found \"two\""),
    ] {
        db.insert(relation, cause).unwrap();
        let failures = db.failures().unwrap();
        assert!(failures.len() == 1 && failures[0].contains(text), "{failures:?}");
        assert!(!db.holds("share(_); pairs(_)", ()).unwrap());
        db.retract(relation, cause).unwrap();
        assert_eq!(db.failures().unwrap(), [""; 0]);
    }
}

#[test]
fn a_join_that_fails_refuses_its_transaction() {
    let agree = |a: u8, b: u8| if a == b { Ok(a) } else { Err("they differ") };
    let db =
        Builder::new().function("agree", agree).memory("one(lub(@agree, N)) :- in(N).").unwrap();
    db.insert("in", 1).unwrap();
    assert_refused(
        db.insert("in", 2),
        ErrorKind::Limit,
        "have no `lub`: `@agree` failed: they differ",
    );
    assert_eq!(db.query::<u8>("one(N), in(N)", ()).unwrap().rows, [1]);
    assert_eq!(db.version(), 1);
}

#[test]
fn a_missing_function_is_named_and_rules_that_call_one_can_be_replaced() {
    let (folder, rules) = (tempfile::tempdir().unwrap(), "out(@twice(N)) :- in(N).");
    let twice = Builder::new().function("twice", |n: i64| 2 * n);
    assert_refused(
        twice.clone().memory("out(@twise(N)) :- in(N)."),
        ErrorKind::Program,
        "did you mean `@twice`?",
    );
    assert_refused(
        twice.clone().memory("out(@twice(N, N)) :- in(N)."),
        ErrorKind::Program,
        "arity of 1, not 2",
    );
    twice.open(&folder, rules).unwrap().insert("in", 4).unwrap();
    assert_refused(
        Builder::new().resume(&folder),
        ErrorKind::Program,
        "there is no function `@twice`",
    );
    assert!(Database::open(&folder, "out(N + N) :- in(N).").unwrap().holds("out(8)", ()).unwrap());
}

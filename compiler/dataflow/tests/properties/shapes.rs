//! Programs and data whose shape, not whose meaning, is what could go wrong.

use std::sync::Arc;
use std::time::Duration;

use tidelog_dataflow::{Cancel, Change, Config, Engine, Error, Filter, Limits, Upkeep, Views};
use tidelog_lang::{Row, Value};
use tidelog_testkit::Oracle;

struct Live {
    engine: Engine,
    views: Views,
}

fn prepare(
    engine: &Engine,
    text: &str,
    facts: &[(&str, Vec<Row>)],
    cancel: &Cancel,
) -> Result<Views, Error> {
    let program = Arc::clone(&Oracle::new(text).program);
    let encode = |(name, rows): &(&str, Vec<Row>)| {
        let id = program.find(name).unwrap();
        let mut facts = engine.facts(id, program.relations[id].arity());
        rows.iter().for_each(|row| facts.push(row));
        facts
    };
    engine.edit().prepare(&program, facts.iter().map(encode).collect(), Upkeep::Maintained, cancel)
}

fn pairs(pairs: impl IntoIterator<Item = (i64, i64)>) -> Vec<Row> {
    pairs.into_iter().map(|(a, b)| vec![a.into(), b.into()]).collect()
}

impl Live {
    fn new(text: &str, facts: &[(&str, Vec<Row>)]) -> Self {
        Self::limited(text, facts, Limits::default())
    }

    fn limited(text: &str, facts: &[(&str, Vec<Row>)], limits: Limits) -> Self {
        let engine = Engine::start(Config { workers: 3, limits, ..Config::default() }).unwrap();
        Self { views: prepare(&engine, text, facts, &Cancel::default()).unwrap(), engine }
    }

    fn id(&self, name: &str) -> usize {
        self.views.program().find(name).unwrap()
    }

    fn count(&self, name: &str) -> u64 {
        self.engine.read().count(&self.views, self.id(name))
    }

    fn change(&self, insert: bool, name: &str, rows: Vec<Row>) -> Result<(), Error> {
        let change = if insert { Change::Insert } else { Change::Retract };
        let changes = rows.into_iter().map(|row| change(self.id(name), row)).collect();
        self.engine.edit().write().apply(&self.views, changes).map(drop)
    }

    /// The rows that all joins have produced so far: a measure of work that no clock disturbs.
    fn work(&self) -> u64 {
        self.engine.read().profile(&self.views).unwrap().rules.iter().map(|it| it.rows).sum()
    }
}

#[test]
fn a_hub_does_not_make_triangles_quadratic() {
    let edges = pairs((1..2_000).flat_map(|n| [(0, n), (n, 0), (n, n + 1)]));
    let live = Live::new("t(A, B, C) :- e(A, B), e(B, C), e(C, A).", &[("e", edges)]);
    assert_eq!(live.count("t"), 3 * 1_998);
    live.change(false, "e", pairs([(0, 7)])).unwrap();
    assert_eq!(live.count("t"), 3 * 1_997);
    assert!(
        live.work() < 100_000,
        "two-way joins would make 4 million rows, and these made {}",
        live.work()
    );
}

#[test]
fn a_long_rule_does_not_enumerate_its_paths() {
    let hops: Vec<_> = (0..24).map(|n| format!("e(X{n}, X{})", n + 1)).collect();
    let clique = pairs((0..6).flat_map(|a| (0..6).map(move |b| (a, b))));
    let live = Live::new(&format!("far(X0, X24) :- {}.", hops.join(", ")), &[("e", clique)]);
    assert_eq!(live.count("far"), 36);
    live.change(false, "e", pairs((0..6).map(|b| (0, b)))).unwrap();
    assert_eq!(live.count("far"), 30);
}

#[test]
fn a_computed_key_is_looked_up_from_either_side() {
    let numbers = || (0..3_000).map(|n| vec![Value::Int(n)]).collect::<Vec<_>>();
    let live = Live::new("next(X) :- a(X), b(X + 1).", &[("a", numbers()), ("b", numbers())]);
    let before = live.work();
    live.change(false, "b", vec![vec![5.into()]]).unwrap();
    assert_eq!(live.count("next"), 2_998);
    assert!(live.work() - before < 10, "{}", live.work() - before);
}

#[test]
fn a_join_on_inequalities_is_no_cross_product() {
    let numbers = |step| (0..3_000).step_by(step).map(|n| vec![Value::Int(n)]).collect::<Vec<_>>();
    let live = Live::new(
        "near(X, Y) :- a(X), b(Y), X < Y, Y <= X + 2.",
        &[("a", numbers(1)), ("b", numbers(1))],
    );
    assert_eq!(live.count("near"), 2_999 + 2_998);
    assert!(live.work() < 100_000, "a cross product has 9 million rows, not {}", live.work());
    live.change(false, "a", numbers(2)).unwrap();
    assert_eq!(live.count("near"), 2 * 1_499);
}

#[test]
fn a_plan_follows_the_data_that_arrives_later() {
    let live = Live::new("r(X, Y, Z) :- a(X), wide(X, Y), narrow(X, Z).", &[]);
    live.change(true, "wide", pairs((0..20_000).map(|n| (n % 2, n)))).unwrap();
    live.change(true, "narrow", pairs((2..2_000).map(|n| (n, n)))).unwrap();
    let before = live.work();
    live.change(true, "a", vec![vec![1.into()]]).unwrap();
    assert_eq!(live.count("r"), 0);
    assert!(live.work() - before < 10, "{}", live.work() - before);
}

#[test]
fn strings_that_come_and_go_are_collected() {
    let live = Live::new(r#"tagged(cat(X, "!")) :- name(X)."#, &[]);
    let names =
        |batch: i64| (0..200).map(|n| vec![Value::string(&format!("{batch}/{n}"))]).collect();
    live.change(true, "name", names(0)).unwrap();
    let held = live.engine.read().rows(&live.views, live.id("tagged"), &Filter::default()).unwrap();
    for batch in 1..200 {
        live.change(true, "name", names(batch)).unwrap();
        live.change(false, "name", names(batch - 1)).unwrap();
    }
    let entries = live.engine.read().profile(&live.views).unwrap().dictionary_entries;
    assert!(entries < 15_000, "{entries} of 80,000 entries are left");
    assert_eq!(held.sorted().get(0), ["0/0!".into()]);
    let now = live.engine.read().rows(&live.views, live.id("tagged"), &Filter::default()).unwrap();
    assert_eq!((now.len(), now.sorted().get(0)), (200, vec!["199/0!".into()]));
}

#[test]
fn a_program_that_is_stopped_leaves_the_engine_as_it_was() {
    let text = "path(X, Y) :- e(X, Y). path(X, Z) :- path(X, Y), e(Y, Z).";
    let limits = Limits { rounds: Some(100), ..Limits::default() };
    let live = Live::limited(text, &[("e", pairs([(1, 2)]))], limits);
    let stop = |rule: &str, cancel| {
        prepare(&live.engine, &format!("{text}\n{rule}"), &[], &cancel).err().unwrap().to_string()
    };

    let rounds = stop("n(X) :- e(X, _).\nn(X + 1) :- n(X).", Cancel::default());
    assert!(
        rounds.contains("--max-rounds") && rounds.contains(":3: n(X + 1) :- n(X)."),
        "{rounds}"
    );
    let size = stop("s(\"a\").\ns(cat(X, X)) :- s(X).", Cancel::default());
    assert!(size.contains("16 MiB") && size.contains("cat(X, X)"), "{size}");
    let endless = "n(X) :- e(_, _), X = range(0, 1000000000000), X < 0.";
    assert_eq!(stop(endless, Cancel::after(Duration::from_millis(20))), "cancelled");

    live.change(true, "e", pairs([(2, 3)])).unwrap();
    assert_eq!(live.count("path"), 3);
}

#[test]
fn a_transaction_that_is_stopped_breaks_the_engine() {
    let limits = Limits { rounds: Some(100), ..Limits::default() };
    let live = Live::limited("n(X) :- start(X). n(X + 1) :- n(X).", &[], limits);
    assert!(matches!(live.change(true, "start", vec![vec![0.into()]]), Err(Error::Limit(_))));
    let read = live.engine.read().rows(&live.views, live.id("n"), &Filter::default());
    assert!(matches!((live.engine.fault(), read), (Some(_), Err(Error::Unavailable(_)))));
}

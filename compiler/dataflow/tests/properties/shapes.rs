//! Programs and data whose shape, not whose meaning, is what could go wrong.

use std::time::Duration;

use tidelog_dataflow::{Cancel, Change, Error, Filter, Limits};
use tidelog_lang::{Row, Value};

use crate::live::{Live, pairs, prepare};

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

/// The rows that `rules` handle to load `facts`, and then to move the row `from` of `moved` to `to`.
fn work_to_move(
    rules: &str,
    facts: &[(&str, Vec<Row>)],
    moved: &str,
    [from, to]: [(i64, i64); 2],
) -> [u64; 2] {
    let live = Live::new(rules, facts);
    let (loaded, id) = (live.work(), live.id(moved));
    let [from, to] = [from, to].map(|(a, b)| vec![a.into(), b.into()]);
    let changes = vec![Change::Retract(id, from), Change::Insert(id, to)];
    let tallies = live.engine.edit().write().apply(&live.views, changes).unwrap();
    assert_eq!((tallies[0].inserted, tallies[0].retracted), (1, 1));
    [loaded, live.work() - loaded]
}

#[test]
fn order_costs_a_few_rows_for_each_that_is_loaded_or_changed() {
    const BASE: i64 = 1 << 50;
    let declared = ".decl a, b(k: number, x: number)";
    let rules = [
        "v(X, Y) :- a(_, X), a(_, Y), X - 25 < Y, Y < X + 25.",
        "v(X, X) :- a(_, X), a(_, Y), Y < X.",
        "v(T, P) :- a(K, T), P = max Q : { a(K, Q), Q < T }.",
        "v(S, S) :- a(K, S), N = count : { a(K, T), T < S }, N < 3.",
        "v(K, min(X)) :- a(K, X).",
        "v(X, min(Y)) :- a(K, X), a(K, Y), X < Y.",
        "v(K, X) :- a(K, X). v(K, _) <= v(J, _) :- K < J. v(K, X) <= v(K, Y) :- Y < X.",
        "v(K, X) :- a(K, X). v(_, X) <= v(_, Y) :- Y < X.",
    ];
    let facts = [("a", pairs((0..3_000).map(|n| (0, BASE + 10 * n))))];
    for rule in rules {
        let text = format!("{declared} .decl v(a: number, b: number) {rule}");
        let [load, change] = work_to_move(&text, &facts, "a", [(0, BASE), (0, BASE + 15)]);
        assert!(load < 40 * 3_000 && change < 150, "{rule}: {load} and {change} rows");
    }
}

#[test]
fn listing_each_pair_once_does_not_spoil_a_search() {
    let rows: Vec<Row> =
        (0..3_000).map(|n| [n, 10 * n, 10 * n + 15].map(Value::Int).into()).collect();
    for test in ["L < I, M < H", "L < M + 15, M < L + 15"] {
        let rule = format!("v(A, B) :- a(A, L, H), a(B, M, I), A < B, {test}.");
        let live = Live::new(&rule, &[("a", rows.clone())]);
        assert_eq!(live.count("v"), 2_999);
        assert!(live.work() < 40 * 3_000, "{rule}: {} rows", live.work());
    }
}

#[test]
fn reading_an_eqrel_costs_its_members_if_the_result_does() {
    let declared = ".decl e, v(a: number, b: number) .decl s(a: number, b: number) eqrel";
    for rule in [
        "v(x, min(y)) :- s(x, y).",
        "v(x, n) :- e(_, x), n = count : s(x, _).",
        "v(x, m) :- e(_, x), m = max y : s(x, y).",
        "v(y, y) :- e(_, x), s(x, y).",
    ] {
        let rules = format!("{declared} s(a, b) :- e(k, a), e(k, b), a < b. {rule}");
        let live = Live::new(&rules, &[("e", pairs((0..2_000).map(|n| (0, n))))]);
        assert_eq!(live.count("v"), 2_000);
        assert!(live.work() < 100 * 2_000, "{rule}: {} rows", live.work());
    }
}

#[test]
fn one_crowded_key_among_many_is_searched_in_order() {
    let facts = [("a", pairs((0..9_000).map(|n| (if n < 3_000 { 0 } else { n }, n))))];
    let rule = "v(K, S) :- a(K, S), N = count : { a(K, T), T < S }, N < 3.";
    let [_, change] = work_to_move(rule, &facts, "a", [(0, 0), (0, -1)]);
    assert!(change < 150, "{change} rows");
}

#[test]
fn a_moving_bound_costs_the_rows_that_cross_it() {
    let spans = pairs((0..3_000).map(|n| (n, n + 1_000)));
    for test in [
        "Now < B",
        "A <= Now, Now < B",
        "Now - 500 < A, A <= Now",
        "width(_, W), Now - W < A, A <= Now",
    ] {
        let rule = format!("v(A, B) :- span(A, B), clock(_, Now), {test}.");
        let mut facts = vec![("span", spans.clone()), ("clock", pairs([(0, 1_500)]))];
        facts.extend(test.contains("width").then(|| ("width", pairs([(0, 500)]))));
        let [_, tick] = work_to_move(&rule, &facts, "clock", [(0, 1_500), (1, 1_505)]);
        assert!(tick < 50, "{rule}: {tick} rows");
    }
}

#[test]
fn a_bound_may_move_while_a_later_atom_changes() {
    for body in [
        "clock(_, Now), grant(G, Until), owner(G, O)",
        "owner(G, O), grant(G, Until), clock(_, Now)",
    ] {
        let rows = || pairs((0..200).map(|n| (n, n)));
        let facts = [("grant", rows()), ("owner", rows()), ("clock", pairs([(0, 9)]))];
        let live = Live::new(&format!("v(O) :- {body}, Now < Until."), &facts);
        let mut changes = Vec::new();
        for (name, [from, to]) in [("clock", [(0, 9), (0, 19)]), ("owner", [(50, 50), (60, -1)])] {
            changes
                .extend(pairs([from]).into_iter().map(|row| Change::Retract(live.id(name), row)));
            changes.extend(pairs([to]).into_iter().map(|row| Change::Insert(live.id(name), row)));
        }
        live.engine.edit().write().apply(&live.views, changes).unwrap();
        let rows = live.engine.read().rows(&live.views, live.id("v"), &Filter::default()).unwrap();
        let expected = [-1].into_iter().chain(20..200).filter(|&n| n != 50);
        assert!(rows.sorted().iter().eq(expected.map(|n| vec![Value::Int(n)])), "{body}");
    }
}

#[test]
fn sides_that_never_held_together_are_not_joined() {
    let rows = |key| pairs((0..1_000).map(move |n| (key, n)));
    for test in ["K = J", "K <= J, J <= K", "K <= J, J <= K, !b(X, Y)"] {
        let rule = format!("v(X, Y) :- a(K, X), b(J, Y), {test}.");
        let live = Live::new(&rule, &[("a", rows(1)), ("b", rows(2))]);
        let (before, mut changes) = (live.work(), Vec::new());
        for (name, from, to) in [("a", 1, 2), ("b", 2, 1)] {
            changes.extend(rows(from).into_iter().map(|row| Change::Retract(live.id(name), row)));
            changes.extend(rows(to).into_iter().map(|row| Change::Insert(live.id(name), row)));
        }
        live.engine.edit().write().apply(&live.views, changes).unwrap();
        assert_eq!(live.count("v"), 0);
        assert!(live.work() - before < 20_000, "{rule}: {}", live.work() - before);
    }
}

#[test]
fn least_labels_and_classes_are_linear_on_a_chain() {
    let chain = || [("e", pairs((0..2_000).map(|n| (n, n + 1))))];
    // These labels all fall into one band.
    let rules = "v(A, min(A + 1000000000)) :- e(A, _). v(B, min(L)) :- v(A, L), e(A, B).";
    let labels = Live::new(rules, &chain());
    let declared = ".decl e(a: number, b: number) .decl v(a: number, b: number) eqrel";
    let classes = Live::new(&format!("{declared} v(a, b) :- e(a, b)."), &chain());
    assert_eq!([labels.count("v"), classes.count("v")], [2_001, 2_001 * 2_001]);
    assert!(labels.work().max(classes.work()) < 100_000, "{} {}", labels.work(), classes.work());
    classes.change(false, "e", pairs([(999, 1_000)])).unwrap();
    let all =
        classes.engine.read().rows(&classes.views, classes.id("v"), &Filter::default()).unwrap();
    assert_eq!(all.sorted().get(1_000 * 1_000 + 1), [1_000.into(), 1_001.into()]);
    assert_eq!(classes.count("v"), 1_000 * 1_000 + 1_001 * 1_001);
}

#[test]
fn an_eqrel_is_linear_in_a_recursion_and_where_a_rule_pairs_two_sides() {
    const SIZE: i64 = 1_000;
    let declared = ".decl e, f(a: number, b: number) .decl v(a: number, b: number) eqrel";
    let by_key = "v(a, b) :- e(k, a), e(k, b), a != b.";
    let congruence = "v(a, b) :- e(a, b). v(a, b) :- v(x, y), f(x, a), f(y, b).";
    let facts = [
        ("e", pairs((0..SIZE).map(|n| (0, n)))),
        ("f", pairs((0..3 * SIZE).map(|n| (n, n + SIZE)))),
    ];
    for (rules, classes) in [(by_key, 1), (congruence, 4)] {
        let live = Live::new(&format!("{declared} {rules}"), &facts);
        assert_eq!(live.count("v"), (classes * SIZE * SIZE) as u64);
        let loaded = live.work();
        assert!(loaded < 300 * (classes * SIZE) as u64, "{rules}: {loaded} rows");
        live.change(false, "e", pairs([(0, 7)])).unwrap();
        assert_eq!(live.count("v"), (classes * (SIZE - 1) * (SIZE - 1)) as u64);
        assert!(live.work() - loaded < 1_000, "{rules}: {} rows", live.work() - loaded);
    }
}

#[test]
fn a_plan_follows_the_data_that_arrives_later() {
    let live = Live::new("r(X, Y, Z) :- a(X), wide(X, Y), narrow(X, Z).", &[]);
    live.change(true, "wide", pairs((0..20_000).map(|n| (n % 2, n)))).unwrap();
    live.change(true, "narrow", pairs((2..2_000).map(|n| (n, n)))).unwrap();
    while live.engine.edit().sweep() {}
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
fn values_that_wait_do_not_use_up_the_rounds_but_a_negative_cycle_does() {
    let rules = "far(0, 0). far(B, min(D + L)) :- far(A, D), e(A, B), length(B, L).";
    let facts =
        [("e", pairs((1..500).map(|n| (0, n)))), ("length", pairs((1..500).map(|n| (n, n))))];
    let live = Live::limited(rules, &facts, Limits { rounds: Some(20), ..Limits::default() });
    assert_eq!(live.count("far"), 500);
    live.change(true, "length", pairs([(0, -1_000_000_000)])).unwrap();
    assert!(matches!(live.change(true, "e", pairs([(1, 0)])), Err(Error::Limit(_))));
}

#[test]
fn a_transaction_that_is_stopped_in_any_operator_is_taken_back() {
    let endless = "e(K, Y), Z = range(0, Y)";
    let heads = ["v(K, Z)", "v(K, max(Z))"].map(|head| format!("{head} :- {endless}."));
    let counted = format!("v(K, N) :- e(K, _), N = count : {{ {endless} }}.");
    for (rule, rows) in heads.into_iter().chain([counted]).zip([5, 2, 2]) {
        let text = format!("{rule} above(K, X) :- v(K, X), e(_, L), X <= L. beside(Y) :- e(_, Y).");
        let limits = Limits { time: Some(Duration::from_millis(500)), ..Limits::default() };
        let live = Live::limited(&text, &[("e", pairs([(1, 3)]))], limits);
        let stopped = live.change(true, "e", pairs([(1, 2), (2, 1 << 60)]));
        assert!(matches!(stopped, Err(Error::Limit(_))), "{rule}");
        live.change(true, "e", pairs([(2, 2)])).unwrap();
        assert_eq!(
            ["e", "beside", "v", "above"].map(|name| live.count(name)),
            [2, 2, rows, rows],
            "{rule}"
        );
        live.change(false, "e", pairs([(1, 3), (2, 2)])).unwrap();
        assert_eq!(["beside", "v", "above"].map(|name| live.count(name)), [0; 3], "{rule}");
    }
}

//! The oracle itself, against answers worked out by hand.

use tidelog_lang::reference::{Budget, evaluate};
use tidelog_lang::show_fact;
use tidelog_testkit::Oracle;

use crate::facts;

fn stages(text: &str, relation: &str) -> String {
    let oracle = Oracle::new(text);
    let working = &oracle.model().working[oracle.program.find(relation).unwrap()];
    let rows = working.iter().map(|(row, stage)| format!("{}@{stage}", show_fact("", row)));
    rows.collect::<Vec<_>>().join(" ")
}

fn fails(rule: &str) -> bool {
    !Oracle::new(&format!("n(0). n(2). m(2). {rule}")).model().failing.is_empty()
}

#[test]
fn negation_constants_and_repeated_variables() {
    assert_eq!(facts("t(1). t(2). a(1, 7). r(X) :- t(X), !a(X, _).", "r"), "r(2)");
    assert_eq!(facts("b(2). a(1) :- !b(1).", "a"), "a(1)");
    assert_eq!(facts("p(1, 2). p(3, 3). same(X) :- p(X, X).", "same"), "same(3)");
    assert_eq!(facts("p(1, 3). p(2, 2). q(X) :- p(X, Y + 1), p(Y, X + 1).", "q"), "q(1) q(2)");
    let forty = format!("n(1). n(2). n(3). n(4). r(X) :- n(X){}.", ", n(_)".repeat(40));
    assert_eq!(facts(&forty, "r"), "r(1) r(2) r(3) r(4)");
}

#[test]
fn aggregates_count_wildcards_and_give_zero_or_nothing() {
    let base = "k(1). k(2). e(1, 5, a). e(1, 5, b). ";
    let rows = |aggregate| facts(&format!("{base} r(K, N) :- k(K), N = {aggregate}."), "r");
    assert_eq!(rows("count : { e(K, _, _) }"), "r(1, 2) r(2, 0)");
    assert_eq!(rows("sum W : { e(K, W, _) }"), "r(1, 10) r(2, 0)");
    assert_eq!(rows("min W : { e(K, W, _) }"), "r(1, 5)");
    assert_eq!(rows("max C : { k(J), J >= K, C = count : { e(J, _, _) } }"), "r(1, 2) r(2, 0)");
}

#[test]
fn a_range_tests_the_values_that_it_would_give() {
    for range in ["1, 4", "4, 1", "2, 2", "-3, 5, 3", "5, -3, -2", "1, 4, -1", "1, 4, 0"] {
        let given = facts(&format!("r(X) :- X = range({range})."), "r");
        let tested = format!("n(X) :- X = range(-9, 9). r(X) :- n(X), X = range({range}).");
        assert_eq!(facts(&tested, "r"), given, "{range}");
    }
    assert_eq!(
        facts("n(999999999999). r(X) :- n(X), X = range(0, 1000000000000).", "r"),
        "r(999999999999)"
    );
}

#[test]
fn a_stage_is_the_least_height_of_a_proof() {
    let chain = "e(1, 2). e(2, 3). e(3, 4). p(X, Y) :- e(X, Y). p(X, Z) :- p(X, Y), ";
    let first = "(1, 2)@1 (1, 3)@2 (1, 4)@3 (2, 3)@1 (2, 4)@2 (3, 4)@1";
    assert_eq!(stages(&format!("{chain} e(Y, Z)."), "p"), first);
    assert!(stages(&format!("e(4, 5). {chain} p(Y, Z)."), "p").contains("(1, 5)@3"));
}

#[test]
fn keeps_follow_their_stages() {
    let edges =
        ".decl e(a: number, b: number, w: number) e(1, 3, 9). e(1, 2, 1). e(2, 3, 1). e(3, 1, 1).";
    let shortest = format!(
        "{edges} .decl d(a: number, n: number) d(1, 0). d(y, n + w) :- d(x, n), e(x, y, w).
         d(x, a) <= d(x, b) :- b < a."
    );
    assert_eq!(stages(&shortest, "d"), "(1, 0)@1 (2, 1)@2 (3, 2)@3 (3, 9)@2");
    assert_eq!(facts(&shortest, "d"), "d(1, 0) d(2, 1) d(3, 2)");

    let tree = format!(
        "{edges} .decl t(a: number, b: number) choice-domain b
         t(0, 1). t(y, z) :- t(_, y), e(y, z, _)."
    );
    assert_eq!(facts(&tree, "t"), "t(0, 1) t(1, 2) t(1, 3)");

    let front = ".decl p(a: number, b: number) p(1, 5). p(2, 4). p(1, 4). p(0, 0).
                 p(a, b) <= p(c, d) :- a <= c, b <= d.";
    assert_eq!(facts(front, "p"), "p(1, 5) p(2, 4)");

    let classes = ".decl q(a: number, b: number) eqrel q(1, 2). q(3, 2).";
    assert_eq!(
        stages(classes, "q"),
        "(1, 1)@1 (1, 2)@1 (1, 3)@2 (2, 1)@1 (2, 2)@1 (2, 3)@1 (3, 1)@2 (3, 2)@1 (3, 3)@1"
    );
}

#[test]
fn a_failure_counts_only_if_the_rest_of_the_body_holds() {
    assert!(fails("r(Y) :- n(X), Y = 1 / X."));
    assert!(fails("r(Y) :- n(X), Y = 1 / X, Y > 5."));
    assert!(fails("r(1 / X) :- n(X)."));
    assert!(fails("r(X) :- n(X), !m(1 / X)."));
    assert!(fails("r(S) :- S = sum 1 / X : { n(X) }."));
    assert!(!fails("r(Y) :- n(X), Y = 1 / X, X != 0."));
    assert!(!fails("r(Y) :- Y = 1 / X, n(X), m(X)."));
    assert_eq!(facts("n(0). n(2). m(9). r(X) :- n(X), !m(4 / X).", "r"), "r(2)");
}

#[test]
fn a_budget_stops_what_never_ends() {
    let oracle = Oracle::new("n(0). n(X + 1) :- n(X).");
    assert!(evaluate(&oracle.program, &oracle.stored, &Budget::new(10_000)).is_err());
}

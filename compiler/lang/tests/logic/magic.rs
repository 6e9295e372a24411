//! A rewritten program is stratified, gives the same answers, and derives little else.

use std::sync::Arc;

use tidelog_lang::{Program, magic};
use tidelog_testkit::{Generator, Oracle, Transcript, seeds};

/// Checks the answers to `goal`, and gives how many rows the rewritten program derives.
fn derived(oracle: &Oracle, goal: &str, held: impl Fn(usize) -> bool) -> usize {
    let (longer, id) = oracle.program.with_goal(goal, None).unwrap_or_else(|it| panic!("{it}"));
    let program = Arc::new(magic(&longer, &[id], &held));
    assert_stratified(&program);
    let model = Oracle { program: program.clone(), ..oracle.clone() }.model();
    assert_eq!(model.rows[id], oracle.answers(goal), "?- {goal}\n{}", rules(&program, |_| true));
    assert_eq!(rules(&program, &held), rules(&longer, &held));
    let views = model.rows.iter().enumerate().filter(|(id, _)| !oracle.stored.contains_key(id));
    views.map(|(_, rows)| rows.len()).sum()
}

fn rules(program: &Program, of: impl Fn(usize) -> bool) -> String {
    let rules = program.rules.iter().filter(|rule| of(rule.head.relation));
    rules.map(|rule| format!("{}\n", program.show_rule(rule))).collect()
}

fn assert_stratified(program: &Program) {
    for stratum in program.strata() {
        for rule in program.rules.iter().filter(|it| stratum.relations.contains(&it.head.relation))
        {
            rule.visit_atoms(&mut |atom, negative| {
                let is_cycle = negative && stratum.relations.contains(&atom.relation);
                assert!(!is_cycle, "{}", rules(program, |_| true));
            });
        }
    }
}

#[test]
fn random_goals_keep_their_answers() {
    for seed in seeds(100) {
        let mut generator = Generator::new(seed);
        let mut transcript = Transcript::new(seed);
        transcript.note(generator.text());
        let mut oracle = Oracle::new(&generator.text());
        for round in 0..6 {
            let edits = generator.transaction();
            transcript.note_edits(&edits);
            oracle.apply(&edits);
            let (goal, count) = (generator.goal(), oracle.program.relations.len());
            derived(&oracle, &goal, |id| round == 0 && id < count && id % 3 == 0);
        }
    }
}

/// A chain of 40 edges, whose closure has 820 rows.
fn chain(rules: &str) -> Oracle {
    let edges: String = (0..40).map(|from| format!("e({from}, {}). ", from + 1)).collect();
    Oracle::new(&format!("{edges} path(X, Y) :- e(X, Y). {rules}"))
}

#[test]
fn a_bound_goal_over_a_closure_stays_linear() {
    for step in [
        "path(X, Z) :- path(X, Y), e(Y, Z).",
        "path(X, Z) :- e(X, Y), path(Y, Z).",
        "path(X, Z) :- path(Y, Z), path(X, Y).",
    ] {
        let oracle = chain(&format!(
            "{step} through(X, Y) :- path(X, Y). unused(X, Y) :- e(X, _), e(Y, _)."
        ));
        for goal in [
            "path(0, Y)",
            "path(X, 40)",
            "path(0, 40)",
            "through(0, Y)",
            "X = 0, path(X, Y)",
            "e(0, X), path(X, Y)",
            "e(Y, _), !path(0, Y), Y < 1",
            "N = count : { path(0, _) }",
        ] {
            let rows = derived(&oracle, goal, |_| false);
            assert!(rows < 200, "{step} ?- {goal}: {rows} rows");
        }
    }
}

#[test]
fn a_demand_does_not_close_a_cycle_through_negation() {
    let oracle = chain(
        "path(X, Z) :- path(X, Y), e(Y, Z). stop(X) :- path(30, X).
         go(X, Y) :- e(X, Y). go(X, Z) :- go(X, Y), e(Y, Z), !stop(Z).",
    );
    assert!(derived(&oracle, "go(25, Y)", |_| false) < 100);
}

#[test]
fn a_demand_is_not_computed_round_a_recursion() {
    let oracle =
        Oracle::new("n(9). down(X) :- n(X). down(X) :- down(Y), Y = X + 1, ok(X). ok(8). ok(7).");
    assert!(derived(&oracle, "down(7)", |_| false) < 20);
}

#[test]
fn materialised_relations_are_read_as_they_are() {
    let oracle = chain("path(X, Z) :- path(X, Y), e(Y, Z).");
    let (longer, id) = oracle.program.with_goal("path(0, Y)", None).unwrap();
    let rewritten = magic(&longer, &[id], |it| it < oracle.program.relations.len());
    assert_eq!(rules(&rewritten, |_| true), rules(&longer, |_| true));
}

#[test]
fn a_bound_goal_over_least_values_derives_its_own_keys_and_sees_only_the_least() {
    let ring: String = (0..30)
        .map(|n| format!("w({n}, {}, 2). w({n}, {}, 9). ", (n + 1) % 30, (n + 2) % 30))
        .collect();
    let oracle = Oracle::new(&format!(
        "{ring} k(A, B, L) :- w(A, B, L). k(A, C, min(D + L)) :- k(A, B, D), w(B, C, L).
        far(A, B) :- k(A, B, D), D > 8."
    ));
    for (goal, most) in [("k(1, X, D)", 70), ("k(1, X, 9)", 70), ("far(1, X)", 100)] {
        let rows = derived(&oracle, goal, |_| false);
        assert!(rows < most, "{goal} derives {rows} rows, of 900 pairs");
    }
    derived(&oracle, "far(1, X), far(X, Y)", |_| false);
}

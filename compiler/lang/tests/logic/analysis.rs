//! The analyses, on textbook cases, and their findings against the reference evaluator.

use std::sync::Arc;

use tidelog_lang::analysis::{Bound, Class, Graph, Kind, Report, algebra, analyse};
use tidelog_lang::analysis::{CounterExample, uniformly_contained};
use tidelog_lang::{Literal, Span};
use tidelog_testkit::{Generator, Oracle, Transcript, compiled, seeds};

const LINEAR: &str = "t(X, Y) :- e(X, Y).\nt(X, Z) :- e(X, Y), t(Y, Z).\n";
const DOUBLING: &str = "t(X, Y) :- e(X, Y).\nt(X, Z) :- t(X, Y), t(Y, Z).\n";

fn report(text: &str) -> Report {
    analyse(&compiled(text), 4)
}

/// The line and column of each warning of one kind.
fn places(text: &str, kind: Kind) -> Vec<(usize, usize)> {
    let warnings = report(text).warnings.into_iter().filter(|it| it.kind == kind);
    warnings.map(|it| (it.diagnostic.line, it.diagnostic.column)).collect()
}

fn empty(text: &str) -> Vec<String> {
    let warnings = report(text).warnings.into_iter().filter(|it| it.kind == Kind::EmptyView);
    warnings.map(|it| it.diagnostic.message.split('`').nth(1).unwrap().into()).collect()
}

fn bound(text: &str) -> Bound {
    report(text).strata.into_iter().find_map(|it| it.bound).unwrap()
}

fn counter_example(first: &str, second: &str) -> Option<CounterExample> {
    uniformly_contained(&compiled(first), &compiled(second)).unwrap()
}

#[test]
fn classes_and_linearity() {
    let class = |text: &str| (report(text).class, report(text).linear);
    assert_eq!(class("a(X) :- b(X), !c(X). d(X) :- b(X), !a(X)."), (Class::NonRecursive, true));
    assert_eq!(class(LINEAR), (Class::Positive, true));
    assert_eq!(class(DOUBLING), (Class::Positive, false));
    assert_eq!(class(&format!("{LINEAR} u(X) :- t(X, _), !e(X, X).")), (Class::Semipositive, true));
    assert_eq!(class(&format!("{LINEAR} u(X) :- e(X, _), !t(X, X).")), (Class::Stratified, true));
    assert_eq!(class(&format!("{LINEAR} u(X, Z) :- t(X, Y), t(Y, Z).")), (Class::Positive, true));
    assert_eq!(
        class("a(X) :- e(X). a(X) :- b(X), a(X). b(X) :- a(X), f(X)."),
        (Class::Positive, false)
    );
}

#[test]
fn emptiness_is_exact_for_positive_programs() {
    assert_eq!(empty("p(X) :- e(X, Y), p(Y). q(X) :- p(X), e(X, X)."), ["p", "q"]);
    assert_eq!(empty("p(a, X) :- e(X). q(X) :- p(b, X). r(X) :- p(a, X)."), ["q"]);
    assert_eq!(empty("d(X, X) :- e(X). q :- d(1, 2). r :- d(1, 1)."), ["q"]);
    assert_eq!(empty("s(1, 2). s(X, Y) :- s(Y, X). q :- s(2, 1). r(X) :- s(X, X)."), ["r"]);
    // A base relation can come to hold anything, whatever its first facts.
    assert!(empty("e(1). q :- e(2).").is_empty());
    assert_eq!(
        empty("p(X) :- e(X), !e(X). q(X) :- e(X), X != X. r(X) :- e(X), X > 1."),
        ["p", "q"]
    );
    assert_eq!(empty("p(1) :- e(_). q(X) :- p(X), X > 5. r(X) :- e(X), !q(X)."), ["q"]);
}

#[test]
fn redundant_rules_and_atoms() {
    let rule = |text: &str| places(text, Kind::RedundantRule);
    let atom = |text: &str| places(text, Kind::RedundantAtom);
    assert!(report(LINEAR).warnings.is_empty() && report(DOUBLING).warnings.is_empty());
    assert_eq!(rule(&format!("{DOUBLING}t(X, Z) :- e(X, Y), e(Y, Z).")), [(3, 1)]);
    assert_eq!(rule("p(X) :- e(X), !f(X).\np(Y) :- !f(Y), e(Y)."), [(2, 1)]);
    assert!(rule("p(X) :- e(X), X < 1.\np(X) :- e(X), X < 2.").is_empty());
    assert!(rule("p(X, Y) :- e(X, Y), X < Y.\np(X, Y) :- e(X, Y), Y < X.").is_empty());
    assert_eq!(atom("p(X) :- e(X, Y), e(X, Z), f(Y)."), [(1, 18)]);
    assert_eq!(atom("p(X) :- e(X), e(X).").len(), 1);
    assert_eq!(atom(&format!("{LINEAR}u(X, Y) :- e(X, Y), t(X, Y).")), [(3, 21)]);
    assert!(atom("p(X) :- e(X), X < 5. q(X) :- f(X), e(Y), X < Y.").is_empty());
}

#[test]
fn bounded_recursion_comes_with_its_rules() {
    let buys = "buys(X,Y) :- likes(X,Y). buys(X,Y) :- person(X), trendsetter(Z), buys(Z,Y).";
    let rules =
        ["buys(X, Y) :- likes(X, Y).", "buys(X, Y) :- person(X), trendsetter(Z), likes(Z, Y)."];
    assert_eq!(bound(buys), Bound::Bounded { depth: 2, rules: rules.map(String::from).into() });
    let rotate = "r(X, Y, Z) :- e(X, Y, Z), X < Y. r(X, Y, Z) :- r(Y, Z, X).";
    assert!(
        matches!(bound(rotate), Bound::Bounded { depth: 3, rules } if rules[1].ends_with("Y < Z."))
    );
    assert_eq!(analyse(&compiled(rotate), 2).strata[0].bound, Some(Bound::Unknown { unfolded: 2 }));
    assert_eq!(bound(LINEAR), Bound::Unknown { unfolded: 4 });
    assert!(matches!(bound(DOUBLING), Bound::Unknown { .. }));
    assert!(matches!(bound("n(0). n(X + 1) :- n(X)."), Bound::Unknown { .. }));
}

#[test]
fn uniform_containment() {
    assert_eq!(counter_example(LINEAR, DOUBLING), None);
    let example = counter_example(DOUBLING, LINEAR).unwrap();
    assert_eq!(example.database, [r#"t("x", "y")"#, r#"t("y", "z")"#]);
    assert_eq!((&*example.fact, example.line), (r#"t("x", "z")"#, 2));
    // A frozen variable is none of the programs' constants.
    assert_eq!(counter_example("p(X) :- e(X).", "p(x) :- e(x).").unwrap().fact, r#"p("x_2")"#);
    assert_eq!(counter_example("p(X) :- e(X, Y), X = Y.", "p(Z) :- e(Z, Z)."), None);
    assert_eq!(counter_example("p(1) :- e(_).", "q(1). p(X) :- q(X)."), None);

    let refusal =
        |first, second| uniformly_contained(&compiled(first), &compiled(second)).unwrap_err().0;
    assert!(
        refusal(LINEAR, "\np(X) :- e(X, X), !f(X).")
            .starts_with("test.dl:2: this rule has a negation")
    );
    assert!(refusal(LINEAR, "t(X) :- f(X).").starts_with("`t` has arity 2"));
}

#[test]
fn hard_programs_end_in_a_note() {
    let edges = (0..14)
        .flat_map(|a| (0..14).filter(move |b| a != *b).map(move |b| format!("e(X{a}, X{b})")));
    let clique = format!("p :- {}.", edges.collect::<Vec<_>>().join(", "));
    let report = report(&clique);
    assert!(report.warnings.is_empty() && report.incomplete.contains(&"redundancy"));
}

#[test]
fn graphs_show_strata_and_negative_edges() {
    let program =
        compiled(&format!("{LINEAR} u(X, N) :- e(X, _), !t(X, X), N = count : {{ f(X) }}."));
    let (dot, mermaid) =
        (Graph::new(&program).dot().to_string(), Graph::new(&program).mermaid().to_string());
    assert!(
        dot.contains("label=\"stratum 1\";\n    \"t\";") && dot.contains("\"t\" -> \"t\";"),
        "{dot}"
    );
    assert!(
        dot.contains(r#""t" -> "u" [label="not""#)
            && dot.contains(r#""f" -> "u" [label="aggregate""#)
    );
    let id = |name| program.find(name).unwrap();
    assert!(mermaid.contains(&format!("r{} -. not .-> r{}", id("t"), id("u"))), "{mermaid}");
}

#[test]
fn nodes_give_layers_and_leave_out_a_subsumptions_own_relation() {
    let program = compiled(
        ".decl e(x: number) .decl f(x: number) .decl r(x: number) .decl u(x: number)
        r(x) :- e(x).
        r(x) <= r(y) :- f(y), r(x + 1), x < y.
        u(x) :- r(x), !e(x).
        u(x) :- u(x + 1), r(x).",
    );
    let graph = Graph::new(&program);
    let nodes = graph.nodes();
    let node = |name| {
        let node = &nodes[program.find(name).unwrap()];
        let reads =
            node.reads.iter().map(|(&id, &negative)| (&*program.relations[id].name, negative));
        (node.layer, node.is_recursive, reads.collect::<Vec<_>>())
    };
    assert_eq!(node("e"), (0, false, vec![]));
    assert_eq!(node("r"), (1, true, vec![("e", false), ("f", true)]));
    assert_eq!(node("u"), (2, true, vec![("e", true), ("r", false), ("u", false)]));
    assert!(graph.dot().to_string().contains(r#""r" -> "r" [label="not""#));
}

#[test]
fn algebra_spells_each_operator() {
    let text = |rules| algebra(&compiled(rules)).unwrap();
    assert_eq!(
        text("p(X, Z) :- e(X, Y), e(Y, Z), X < Z."),
        "p = π[X, Z](σ[X < Z](ρ[X, Y](e) ⋈ ρ[Y, Z](e)))\n"
    );
    assert_eq!(text("p(X) :- a(X), !e(X, _)."), "p = π[X](ρ[X](a) − π[X](ρ[X, _1](e)))\n");
    assert_eq!(text("p(X) :- a(X), a(Y), !b(Y)."), "p = π[X]((ρ[X](a) × ρ[Y](a)) ▷ ρ[Y](b))\n");
    assert_eq!(
        text("p(7). p(X) :- e(X, X)."),
        "p = {⟨7⟩}\n  ∪ π[X](π[X](σ[_1 = X](ρ[X, _1](e))))\n"
    );
    assert_eq!(text("p(Y) :- a(X), Y = X + 1."), "p = π[Y](ε[Y ← X + 1](ρ[X](a)))\n");
    assert!(algebra(&compiled(LINEAR)).unwrap_err().0.contains("`t` is recursive"));
}

#[test]
fn findings_hold_on_random_databases() {
    let mut acted_on = 0;
    for seed in seeds(100) {
        let (mut generator, mut transcript) = (Generator::new(seed), Transcript::new(seed));
        transcript.note(generator.text());
        let mut oracle = Oracle::new(&generator.text());
        let (program, report) = (oracle.program.clone(), analyse(&oracle.program, 3));
        let is_found = |kind, span: Span| {
            let (_, line, column) = program.sources.locate(span);
            let mut warnings = report.warnings.iter().filter(|it| it.kind == kind);
            warnings.any(|it| (it.diagnostic.line, it.diagnostic.column) == (line, column))
        };
        let mut leaner = (*program).clone();
        leaner.rules.retain(|rule| !is_found(Kind::RedundantRule, rule.span));
        for rule in &mut leaner.rules {
            rule.body.retain(
                |it| !matches!(it, Literal::Atom(it) if is_found(Kind::RedundantAtom, it.span)),
            );
        }
        let leaner = Arc::new(leaner);
        acted_on += report.warnings.len();
        for _ in 0..4 {
            let edits = generator.transaction();
            transcript.note_edits(&edits);
            oracle.apply(&edits);
            let model = oracle.model();
            assert_eq!(
                Oracle { program: leaner.clone(), ..oracle.clone() }.model().rows,
                model.rows
            );
            for (id, relation) in program.relations.iter().enumerate() {
                assert!(model.rows[id].is_empty() || !is_found(Kind::EmptyView, relation.span));
                let stratum = report.strata.iter().find(|it| it.relations.contains(&relation.name));
                if let Some(Bound::Bounded { depth, .. }) = stratum.and_then(|it| it.bound.as_ref())
                {
                    assert!(model.working[id].values().all(|stage| *stage as usize <= *depth));
                }
            }
        }
    }
    assert!(acted_on > 0 || seeds(100).count() < 100);
}

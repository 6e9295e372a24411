//! What proofs look like. The engine's tests check that they are sound.

use std::panic::{AssertUnwindSafe, catch_unwind};

use serde_json::json;
use tidelog_lang::proof::{Evidence, Extent, Premise, Proof, Reason, why, why_not};
use tidelog_lang::reference::Model;
use tidelog_lang::{RelationId, Row, Stopped, Value, parse_fact};
use tidelog_testkit::{Generator, Oracle, Transcript, check_proof, seeds};

struct Evaluated {
    oracle: Oracle,
    model: Model,
}

impl Evidence for Evaluated {
    fn rows(&self, id: RelationId, key: &[(usize, Value)]) -> Result<Vec<Row>, Stopped> {
        let rows = self.working(id, key)?.into_iter().map(|(row, _)| row);
        Ok(rows.filter(|row| self.model.rows[id].contains(row)).collect())
    }

    fn working(&self, id: RelationId, key: &[(usize, Value)]) -> Result<Vec<(Row, u32)>, Stopped> {
        let rows = self.model.working[id].iter();
        let rows = rows.filter(|(row, _)| key.iter().all(|(column, value)| row[*column] == *value));
        Ok(rows.map(|(row, stage)| (row.clone(), *stage)).collect())
    }

    fn is_stored(&self, id: RelationId, row: &Row) -> Result<bool, Stopped> {
        Ok(self.oracle.stored[&id].contains(row))
    }

    fn count(&self, id: RelationId) -> u64 {
        self.model.rows[id].len() as u64
    }

    fn is_indexed(&self, _: RelationId, _: &[usize]) -> bool {
        true
    }

    fn tick(&self) -> Result<(), Stopped> {
        Ok(())
    }
}

impl Evaluated {
    fn new(text: &str) -> Self {
        let oracle = Oracle::new(text);
        Self { model: oracle.model(), oracle }
    }

    fn why(&self, fact: &str, extent: Extent) -> Proof<'_> {
        let ((name, row), program) = (parse_fact(fact).unwrap(), &self.oracle.program);
        why(program, self, program.find(&name).unwrap(), &row, extent).unwrap().unwrap()
    }

    fn why_not(&self, fact: &str) -> String {
        let ((name, row), program) = (parse_fact(fact).unwrap(), &self.oracle.program);
        why_not(program, self, program.find(&name).unwrap(), &row).unwrap().to_string()
    }
}

const FRIENDS: &str = "e(1, 2). e(2, 3). ban(3, x).
p(X, Y) :- e(X, Y).
p(X, Z) :- e(X, Y), p(Y, Z).
ok(X, N) :- p(X, 3), p(2, 3), !ban(X, _), N = count : { e(X, _) }, X < 2.";

#[test]
fn a_tree_shows_each_kind_of_premise_and_shares_subproofs() {
    let expected = "ok(1, 1)
│  by ok(X, N) :- p(X, 3), p(2, 3), !ban(X, _), N = count : { e(X, _) }, X < 2.  (test.dl:4)
├─ p(1, 3)
│  │  by p(X, Z) :- e(X, Y), p(Y, Z).  (test.dl:3)
│  ├─ e(1, 2)  (base fact)
│  └─ p(2, 3)  [1]
│     │  by p(X, Y) :- e(X, Y).  (test.dl:2)
│     └─ e(2, 3)  (base fact)
├─ p(2, 3)  (see [1])
├─ !ban(1, _)  (absent)
├─ 1 = count : { e(1, _) }  (aggregate of 1 row)
└─ 1 < 2
";
    assert_eq!(Evaluated::new(FRIENDS).why("ok(1, 1)", Extent::WHOLE).to_string(), expected);
}

#[test]
fn json_nests_and_marks_what_is_left_out() {
    let evaluated = Evaluated::new(FRIENDS);
    let read = |fact, extent| -> serde_json::Value {
        serde_json::from_str(&evaluated.why(fact, extent).json(7).to_string()).unwrap()
    };
    let expected = json!({
        "fact": "p(1, 3)", "version": 7, "kind": "derived",
        "rule": "p(X, Z) :- e(X, Y), p(Y, Z).", "file": "test.dl", "line": 3,
        "premises": [
            {"fact": "e(1, 2)", "kind": "base"},
            {"fact": "p(2, 3)", "kind": "derived", "truncated": true},
        ],
    });
    assert_eq!(read("p(1, 3)", Extent { depth: 1, ..Extent::WHOLE }), expected);
    assert_eq!(read("p(1, 3)", Extent { limit: 1, ..Extent::WHOLE }), expected);

    let whole = read("ok(1, 1)", Extent::WHOLE);
    assert_eq!(whole["conditions"], json!(["1 < 2"]));
    assert!(whole["premises"][1]["see"].is_u64());
    assert_eq!(whole["premises"][1]["see"], whole["premises"][0]["premises"][1]["id"]);
    assert_eq!(whole["premises"][2], json!({"fact": "!ban(1, _)", "kind": "absent"}));
    assert_eq!(whole["premises"][3]["kind"], "aggregate");
}

#[test]
fn dot_has_one_node_for_each_fact_and_escapes_its_labels() {
    let evaluated = Evaluated::new(r#"s("a\"&b"). t(X) :- s(X), s(X)."#);
    let dot = evaluated.why(r#"t("a\"&b")"#, Extent::WHOLE).dot().to_string();
    assert!(dot.contains(r#"n1 [label="s(\"a\\\"&amp;b\")  (base fact)""#), "{dot}");
    assert!(dot.contains("n0 -> n1;") && !dot.contains("n2"), "{dot}");
}

#[test]
fn a_proof_with_exponentially_many_paths_stays_small() {
    let evaluated =
        Evaluated::new("a(0). b(0). a(N + 1) :- a(N), b(N), N < 60. b(N + 1) :- a(N), b(N).");
    let proof = evaluated.why("a(60)", Extent::WHOLE);
    assert!(proof.to_string().len() < 100_000 && proof.json(1).to_string().len() < 100_000);
}

#[test]
fn why_not_names_the_literal_that_blocks_each_rule() {
    let evaluated = Evaluated::new(FRIENDS);
    let expected = "p(1, 1) does not hold

p(X, Y) :- e(X, Y).  (test.dl:2)
  blocked  e(1, 1)  (no such row)

p(X, Z) :- e(X, Y), p(Y, Z).  (test.dl:3)
  holds    e(1, 2)
  blocked  p(2, 1)  (no such row)
";
    assert_eq!(evaluated.why_not("p(1, 1)"), expected);
    assert!(evaluated.why_not("ok(2, 1)").contains("blocked  2 < 2  (false)"));
    assert!(evaluated.why_not("ok(1, 5)").contains("(it is 1)"));
    assert_eq!(evaluated.why_not("p(1, 2)"), "p(1, 2) holds\n");

    let evaluated = Evaluated::new(
        "n(0). n(1). b(1, x). r(X) :- n(X), !b(X, _), 1 / X > 0. s(2 * X, a) :- n(X).",
    );
    assert!(evaluated.why_not("r(1)").contains(r#"!b(1, _)  (b(1, "x") holds)"#));
    assert!(evaluated.why_not("r(0)").contains("(fails: "));
    assert!(evaluated.why_not("s(5, a)").contains("blocked  2 * 0 = 5  (it is 0)"));
    assert!(evaluated.why_not("s(2, b)").contains("the head does not match"));
    assert!(evaluated.why_not("n(5)").contains("not among the stored"));
}

#[test]
fn a_sum_is_solved_for_its_unknown() {
    let evaluated = Evaluated::new("n(-2). n(Y) :- n(X), Y = 3 + X - 1, X < 2. m(10 - X) :- n(X).");
    assert!(evaluated.why("m(8)", Extent::WHOLE).to_string().contains("n(-2)"));
    assert!(evaluated.why_not("n(7)").contains("blocked  n(5)"));
    assert!(evaluated.why_not("m(11)").contains("blocked  n(-1)"));
}

#[test]
fn why_not_names_the_row_that_is_kept_instead() {
    let declared = ".decl e(a: number, b: number) e(1, 2). e(1, 3). .decl r(a: number, b: number)";
    for keep in
        ["choice-domain a", "r(a, b) <= r(a, c) :- c < b.", "r(a, b) <= r(c, d) :- c <= a, d <= b."]
    {
        let text =
            Evaluated::new(&format!("{declared} {keep} r(a, b) :- e(a, b).")).why_not("r(1, 3)");
        assert!(text.starts_with("r(1, 3) does not hold: r(1, 2) is kept in its place"), "{text}");
    }
}

#[test]
fn the_checker_turns_down_what_is_wrong() {
    let rules =
        "p(X, Y) :- e(X, Y), !cut(X). p(X, Z) :- p(X, Y), e(Y, Z). e(1, 2). e(2, 3). cut(9).";
    let evaluated = Evaluated::new(rules);
    let passes = |against: &Evaluated, proof: &Proof| {
        catch_unwind(AssertUnwindSafe(|| check_proof(&against.oracle, &against.model, proof)))
            .is_ok()
    };
    let mut proof = evaluated.why("p(1, 3)", Extent::WHOLE);
    assert!(passes(&evaluated, &proof));
    // A shorter proof exists; a negation does not hold; a leaf is not stored.
    for other in [
        format!("{rules} e(1, 3)."),
        format!("{rules} cut(1). p(1, 2)."),
        rules.replace("e(1, 2)", "p(1, 2)"),
    ] {
        assert!(!passes(&Evaluated::new(&other), &proof), "{other}");
    }
    let Reason::Rule { premises, .. } = &mut proof.steps[0].reason else { panic!("not derived") };
    premises[0] = Premise::Fact(0);
    assert!(!passes(&evaluated, &proof));
}

#[test]
fn proofs_from_the_reference_model_pass_the_checker() {
    for seed in seeds(60) {
        let (text, mut transcript) = (Generator::new(seed).text(), Transcript::new(seed));
        transcript.note(&text);
        let evaluated = Evaluated::new(&text);
        for (id, rows) in evaluated.model.rows.iter().enumerate() {
            for row in rows {
                let proof = why(&evaluated.oracle.program, &evaluated, id, row, Extent::WHOLE);
                check_proof(&evaluated.oracle, &evaluated.model, &proof.unwrap().unwrap());
            }
        }
    }
}

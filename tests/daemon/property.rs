//! Random programs under random transactions, installs, dry runs, refusals, restarts and resumes.
//! At each version, queries, with and without assumed facts, and the accumulated changes of subscribers equal the reference
//! evaluator's rows.

mod follower;
mod scoped;
mod timed;

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use serde_json::json;
use tidelog_daemon::api::{Answer, Op, Receipt};
use tidelog_formats::{JsonRow, from_json};
use tidelog_lang::{Role, Row};
use tidelog_testkit::{Edit, Generator, Oracle, Transcript, seeds};

use self::follower::{Follower, change, facts};
use super::install;
use crate::harness::{Daemon, Response, Sandbox};

#[test]
fn on_one_worker() {
    seeds(8).for_each(|seed| Case::new(seed, &Sandbox::new(), &["-j", "1"]).run());
}

#[test]
fn on_three_workers() {
    seeds(8).for_each(|seed| Case::new(seed ^ 1 << 32, &Sandbox::new(), &["-j", "3"]).run());
}

#[test]
fn on_two_processes() {
    for seed in seeds(3) {
        let sandbox = Sandbox::new();
        sandbox.write_hosts(2);
        let _worker = sandbox.worker(1);
        Case::new(seed ^ 2 << 32, &sandbox, &["-j", "2", "--hosts", "hosts"]).run();
    }
}

fn spelt(edits: &[Edit]) -> Vec<serde_json::Value> {
    let change = |edit: &Edit| {
        let op = if edit.insert { Op::Insert } else { Op::Retract };
        json!({ "op": op, "relation": edit.relation, "row": JsonRow(edit.row.clone()) })
    };
    edits.iter().map(change).collect()
}

/// The version and the rows of an answer, which must be in order.
#[track_caller]
fn answer(daemon: &Daemon, request: serde_json::Value) -> (u64, BTreeSet<Row>) {
    let response = daemon.http.post("/v1/query", &request);
    assert_eq!(response.status, 200, "{request}: {}", response.text);
    let answer: Answer = from_json(response.text.as_bytes()).unwrap();
    assert!(answer.rows.is_sorted_by(|a, b| a.0 < b.0), "{}", response.text);
    (answer.version, answer.rows.into_iter().map(|row| row.0).collect())
}

struct Case {
    random: Rng,
    generator: Generator,
    transcript: Transcript,
    daemon: Daemon,
    flags: &'static [&'static str],
    /// By version.
    states: Vec<Oracle>,
    /// Of the outputs, and of two patterns.
    followers: [Follower; 2],
    /// A goal that is subscribed to until the next install, which may drop what it reads.
    goal: Option<Follower>,
}

impl Case {
    fn new(seed: u64, sandbox: &Sandbox, flags: &'static [&'static str]) -> Self {
        let (generator, mut transcript) =
            (Generator::new(seed), Transcript::new(seed as u32 as u64));
        let text = Self::constrained(&generator);
        transcript.note(&text);
        sandbox.write("program.dl", &text);
        let daemon = Daemon::serve(sandbox, &[&["program.dl"], flags].concat());
        let patterns = vec!["b0(1, _)".into(), "b0(X, 2)".into()];
        let followers = [Vec::new(), patterns].map(|topics| Follower::open(&daemon, topics));
        let (random, states) = (Rng::with_seed(seed), vec![Oracle::new(&text)]);
        Self { random, generator, transcript, daemon, flags, states, followers, goal: None }
    }

    /// The generator never gives `b0` this row, so a test can choose to be refused.
    fn constrained(generator: &Generator) -> String {
        generator.text() + ":- b0(X, 77), X > 0.\n"
    }

    fn oracle(&self) -> &Oracle {
        self.states.last().unwrap()
    }

    fn version(&self) -> u64 {
        self.states.len() as u64 - 1
    }

    fn run(mut self) {
        for _ in 0..30 {
            match self.random.u8(..23) {
                0 | 1 => self.install(),
                2 | 3 => self.dry_run(),
                4 | 5 => self.refusal(),
                6 => self.restart(),
                7 | 8 => {
                    self.transcript.note("resume");
                    self.followers
                        .iter_mut()
                        .chain(&mut self.goal)
                        .for_each(|it| it.resume(&self.daemon));
                }
                9 | 10 => self.ask(),
                11 => self.check_followers(),
                12..=14 => self.assume(),
                _ => self.transact(),
            }
            self.check_relations(None);
        }
        self.check_followers();
        let past = self.random.u64(..=self.version());
        self.check_relations(Some(past));
    }

    fn post(&mut self, edits: &[Edit], dry_run: bool) -> Response {
        self.transcript.note_edits(edits);
        let changes = spelt(edits);
        self.daemon.http.post("/v1/transactions", json!({ "changes": changes, "dry_run": dry_run }))
    }

    fn transact(&mut self) {
        let (edits, mut next) = (self.generator.transaction(), self.oracle().clone());
        if next.apply(&edits) {
            self.states.push(next);
        }
        assert_eq!(self.post(&edits, false).ok()["version"], self.version());
    }

    fn dry_run(&mut self) {
        self.transcript.note("dry run:");
        let (edits, mut next) = (self.generator.transaction(), self.oracle().clone());
        next.apply(&edits);
        let receipt: Receipt = from_json(self.post(&edits, true).text.as_bytes()).unwrap();
        let mut predicted = facts(self.oracle(), |_| true);
        for it in receipt.changes.unwrap() {
            change(&mut predicted, it.op, &it.relation.unwrap(), it.row.unwrap().0);
        }
        assert_eq!(predicted, facts(&next, |_| true));
    }

    fn refusal(&mut self) {
        let mut edits = self.generator.transaction();
        edits.push(Edit { insert: true, relation: "b0".into(), row: vec![1.into(), 77.into()] });
        self.post(&edits, false).refused(409, "constraint_violated");
    }

    fn install(&mut self) {
        self.check_goal();
        self.goal = None;
        let before = Self::constrained(&self.generator);
        self.generator.change_program();
        let (text, mut next) = (Self::constrained(&self.generator), self.oracle().clone());
        self.transcript.note(format_args!("install:\n{text}"));
        install(&self.daemon, "", &format!("{text}:- 1 = 1.")).refused(409, "constraint_violated");
        if text != before {
            next.install(&text);
            self.states.push(next);
        }
        if self.random.u8(..4) > 0 {
            assert_eq!(install(&self.daemon, "", &text).ok()["version"], self.version());
        } else {
            self.daemon.sandbox.write("program.dl", text);
            self.relaunch(&["program.dl"]);
        }
    }

    fn restart(&mut self) {
        self.relaunch(&[]);
    }

    fn relaunch(&mut self, args: &[&str]) {
        self.transcript.note("restart");
        self.daemon.restart_with(&[args, self.flags].concat());
        self.followers.iter_mut().chain(&mut self.goal).for_each(|it| it.resume(&self.daemon));
    }

    /// Asks a new goal, now and at an earlier version of this program, and subscribes to it.
    fn ask(&mut self) {
        self.check_goal();
        // One atom would be a pattern, whose changes are whole rows.
        let goal = format!("{}, 1 = 1", self.generator.goal());
        self.transcript.note(format_args!("?- {goal}"));
        assert_eq!(self.query(&goal, None), self.oracle().answers(&goal));
        let program = self.oracle().program.clone();
        let first = self.states.iter().position(|it| std::sync::Arc::ptr_eq(&it.program, &program));
        let past = self.random.usize(first.unwrap()..self.states.len());
        assert_eq!(
            self.query(&goal, Some(past as u64)),
            self.states[past].answers(&goal),
            "at {past}"
        );
        self.goal = Some(Follower::open(&self.daemon, vec![goal]));
    }

    fn query(&self, goal: &str, at: Option<u64>) -> BTreeSet<Row> {
        let (version, rows) = answer(&self.daemon, json!({ "q": goal, "at": at }));
        assert_eq!(version, at.unwrap_or(self.version()));
        rows
    }

    /// Asks for each relation, for one of its rows and for a goal, as if a transaction had been made.
    fn assume(&mut self) {
        let (edits, mut next) = (self.generator.transaction(), self.oracle().clone());
        self.transcript.note("assume:");
        self.transcript.note_edits(&edits);
        next.apply(&edits);
        let ask = |goal: &str, params: Row| {
            let request = json!({ "q": goal, "params": JsonRow(params), "assume": spelt(&edits) });
            answer(&self.daemon, request).1
        };
        let before = self.oracle().rows();
        for (name, rows) in next.rows() {
            assert_eq!(ask(&name, Row::new()), rows, "{name}");
            for row in rows.symmetric_difference(&before[&name]).chain(&rows).take(3) {
                let places: Vec<_> = (1..=row.len()).map(|number| format!("${number}")).collect();
                let holds = !ask(&format!("{name}({})", places.join(", ")), row.clone()).is_empty();
                assert_eq!(holds, rows.contains(row), "{name} {row:?}");
            }
        }
        let goal = self.generator.goal();
        assert_eq!(ask(&format!("{goal}, 1 = 1"), Row::new()), next.answers(&goal), "{goal}");
    }

    fn check_relations(&self, at: Option<u64>) {
        let expected = self.states[at.unwrap_or(self.version()) as usize].rows();
        let found: BTreeMap<_, _> =
            expected.keys().map(|name| (name.clone(), self.query(name, at))).collect();
        assert_eq!(found, expected, "at {at:?}");
    }

    fn check_followers(&mut self) {
        let [outputs, patterns] = &mut self.followers;
        outputs.check(&self.states, |_, oracle| facts(oracle, |it| !it.outputs.is_empty()));
        patterns.check(&self.states, |_, oracle| {
            let mut facts = facts(oracle, |it| it.role == Role::Base && it.name == "b0");
            facts.retain(|(_, row)| row[0] == 1.into() || row[1] == 2.into());
            facts
        });
        self.check_goal();
    }

    fn check_goal(&mut self) {
        let Some(follower) = &mut self.goal else { return };
        let goal = follower.topics[0].clone();
        follower.check(&self.states, |_, oracle| {
            oracle.answers(&goal).into_iter().map(|row| ("goal".to_owned(), row)).collect()
        });
    }
}

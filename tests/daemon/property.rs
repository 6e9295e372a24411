//! Random programs under random transactions, installs, dry runs, refusals, restarts and resumes.
//! At each version, queries and the accumulated changes of subscribers equal the reference
//! evaluator's rows.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use serde_json::json;
use tidelog_daemon::api::{Answer, Op, Receipt};
use tidelog_formats::{Entry, JsonRow, LogReader, from_json};
use tidelog_lang::{Role, Row};
use tidelog_testkit::{Edit, Generator, Oracle, Transcript, seeds};

use super::install;
use crate::harness::{Daemon, Response, Sandbox, Stream};

type Facts = BTreeSet<(String, Row)>;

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

/// What a subscriber has been told.
struct Follower {
    topics: Vec<String>,
    stream: Stream,
    facts: Facts,
    version: u64,
}

impl Follower {
    fn open(daemon: &Daemon, topics: Vec<String>) -> Self {
        let stream = Self::connect(daemon, &topics, None);
        let mut follower = Self { topics, stream, facts: Facts::new(), version: 0 };
        while !follower.read_line() {}
        follower
    }

    fn connect(daemon: &Daemon, topics: &[String], since: Option<u64>) -> Stream {
        let since = since.map(|version| version.to_string());
        let topics = topics.iter().map(|topic| ("q", topic.as_str()));
        let query: Vec<_> = topics.chain(since.as_deref().map(|it| ("since", it))).collect();
        daemon.subscribe(&[&query[..], &[("heartbeat", "0.05")]].concat())
    }

    /// Drops the connection, with whatever is unread on it.
    fn resume(&mut self, daemon: &Daemon) {
        self.stream = Self::connect(daemon, &self.topics, Some(self.version));
    }

    /// Gives whether the line told of a version.
    fn read_line(&mut self) -> bool {
        let line = self.stream.next_line().expect("the stream goes on");
        let mut reader = LogReader::new();
        reader.push(format!("{line}\n").as_bytes());
        match reader.next_entry().unwrap().unwrap() {
            Entry::Change { op, relation, row } => change(&mut self.facts, op, &relation, row),
            Entry::Commit { version, .. } | Entry::Heartbeat { version } => {
                assert!(version.unwrap() >= self.version, "{line} after {}", self.version);
                self.version = version.unwrap();
                return true;
            }
            Entry::Begin { .. } => {}
            other => panic!("{other:?}"),
        }
        false
    }

    /// Reads up to the last of `states`, and checks each version on the way.
    fn check(&mut self, states: &[Oracle], expected: impl Fn(&Oracle) -> Facts) {
        let mut checked = None;
        while checked != Some(states.len() as u64 - 1) {
            if checked.is_some() {
                while !self.read_line() {}
            }
            let wanted = expected(&states[self.version as usize]);
            assert_eq!(self.facts, wanted, "{:?} at version {}", self.topics, self.version);
            checked = Some(self.version);
        }
    }
}

/// Changes must be net.
fn change(facts: &mut Facts, op: Op, relation: &str, row: Row) {
    let fact = (relation.to_owned(), row);
    let is_net = if op == Op::Insert { facts.insert(fact.clone()) } else { facts.remove(&fact) };
    assert!(is_net, "{op:?} {fact:?}");
}

fn facts(oracle: &Oracle, wanted: impl Fn(&tidelog_lang::Relation) -> bool) -> Facts {
    let relations = oracle.program.relations.iter().zip(oracle.model().rows);
    let relations = relations.filter(|(relation, _)| relation.is_named() && wanted(relation));
    relations.flat_map(|(it, rows)| rows.into_iter().map(|row| (it.name.clone(), row))).collect()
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
            match self.random.u8(..20) {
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
        let change = |edit: &Edit| {
            let op = if edit.insert { Op::Insert } else { Op::Retract };
            json!({ "op": op, "relation": edit.relation, "row": JsonRow(edit.row.clone()) })
        };
        let changes: Vec<_> = edits.iter().map(change).collect();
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
        let response = self.daemon.http.post("/v1/query", json!({ "q": goal, "at": at }));
        assert_eq!(response.status, 200, "{goal} at {at:?}: {}", response.text);
        let answer: Answer = from_json(response.text.as_bytes()).unwrap();
        assert_eq!(answer.version, at.unwrap_or(self.version()));
        assert!(answer.rows.is_sorted_by(|a, b| a.0 < b.0), "{}", response.text);
        answer.rows.into_iter().map(|row| row.0).collect()
    }

    fn check_relations(&self, at: Option<u64>) {
        let expected = self.states[at.unwrap_or(self.version()) as usize].rows();
        let found: BTreeMap<_, _> =
            expected.keys().map(|name| (name.clone(), self.query(name, at))).collect();
        assert_eq!(found, expected, "at {at:?}");
    }

    fn check_followers(&mut self) {
        let [outputs, patterns] = &mut self.followers;
        outputs.check(&self.states, |oracle| facts(oracle, |it| !it.outputs.is_empty()));
        patterns.check(&self.states, |oracle| {
            let mut facts = facts(oracle, |it| it.role == Role::Base && it.name == "b0");
            facts.retain(|(_, row)| row[0] == 1.into() || row[1] == 2.into());
            facts
        });
        self.check_goal();
    }

    fn check_goal(&mut self) {
        let Some(follower) = &mut self.goal else { return };
        let goal = follower.topics[0].clone();
        follower.check(&self.states, |oracle| {
            oracle.answers(&goal).into_iter().map(|row| ("goal".to_owned(), row)).collect()
        });
    }
}

//! Random rules with `now()`, under a clock that jumps, and transactions, expiry, installs and restarts.
//!
//! The oracle has no clock: it reads the program with a number in place of each `now()`.

use fastrand::Rng;
use serde_json::json;
use tidelog_daemon::api::Receipt;
use tidelog_formats::from_json;
use tidelog_lang::{Value, show_fact};
use tidelog_testkit::{Edit, Oracle, Transcript, seeds};

use super::follower::{Follower, change, facts};
use super::{answer, spelt};
use crate::daemon::install;
use crate::harness::{Daemon, Sandbox};

/// The age at which a `seen` expires.
const AGE: i64 = 9;

/// Each `@` becomes a comparison of the clock with `T`, and each `#` one with `T` and `D`.
const RULES: &[&str] = &[
    "a(K, T) :- until(K, T), @.",
    "a(K, T) :- seen(K, T), @, @.",
    "a(K, T) :- until(K, T), span(K, D), #.",
    "a(K, D) :- until(K, T), link(K, J), span(J, D), #, !link(J, K).",
    "a(K, T) :- a(J, T), link(J, K), @.",
    "a(K, T) :- a(J, _), link(J, K), until(K, T), (@; K = 1).",
    "b(K, N) :- span(K, _), N = count : { seen(K, T), @ }.",
    "b(K, N) :- span(K, D), N = sum T : { until(K, T), # }.",
    "b(K, T) :- span(K, _), T = max S : { until(K, S), S <= now() }, @.",
    "b(K, T) :- until(K, T), !a(K, _), Start = now() - 3, T > Start.",
    "c(K, count(T)) :- seen(K, T), @.",
    "d(K, L) :- span(K, _), L = list T : { until(K, T), @ }.",
    "e(K, max(T)) :- until(K, T), @. e(K, max(T)) :- e(J, T), link(J, K), @.",
    "f(K, A) :- seen(K, T), A = now() - T.",
    "f(K, T) :- until(K, T), T / 4 = now() / 4.",
    "f(K, N) :- span(K, _), N = sum (now() - T) : { seen(K, T) }.",
];

#[test]
fn on_one_worker() {
    seeds(10).for_each(|seed| Case::new(seed, &Sandbox::new(), &["-j", "1"]).run());
}

#[test]
fn on_two_processes() {
    for seed in seeds(2) {
        let sandbox = Sandbox::new();
        sandbox.write_hosts(2);
        let _worker = sandbox.worker(1);
        Case::new(seed ^ 1 << 32, &sandbox, &["--hosts", "hosts"]).run();
    }
}

fn comparison(random: &mut Rng, has_span: bool) -> String {
    let forms: &[(&str, &str)] = match has_span {
        true => &[("now()", "T + D"), ("now() - T", "D"), ("T - now()", "D"), ("D + now()", "T")],
        false => &[("now()", "T"), ("now() - 3", "T"), ("now() - T", "4"), ("now() / 2 * 2", "T")],
    };
    let (mut left, mut right) = forms[random.usize(..forms.len())];
    if random.bool() {
        (left, right) = (right, left);
    }
    format!("{left} {} {right}", ["<", "<=", ">", ">="][random.usize(..4)])
}

fn fill(random: &mut Rng, text: &str) -> String {
    let part = |character| match character {
        '@' | '#' => comparison(random, character == '#'),
        other => other.to_string(),
    };
    text.chars().map(part).collect()
}

fn program(random: &mut Rng) -> String {
    // It names every base relation, and makes views of those that other rules read.
    let mut text = "all(K) :- until(K, _); seen(K, _); span(K, _); link(K, _).\n\
        a(K, K) :- link(K, K). b(K, K) :- link(K, K).\n"
        .to_owned();
    let is_timed = random.u8(..6) > 0;
    for rule in RULES {
        if is_timed && random.u8(..if rule.starts_with('f') { 10 } else { 3 }) == 0 {
            text += &(fill(random, rule) + "\n");
        }
    }
    text
}

fn at(text: &str, now: i64) -> String {
    text.replace("now()", &format!("({now})"))
}

struct Case {
    random: Rng,
    transcript: Transcript,
    daemon: Daemon,
    flags: Vec<&'static str>,
    text: String,
    now: i64,
    oracle: Oracle,
    /// By version: the rows, and the time at which it was made.
    states: Vec<Oracle>,
    times: Vec<i64>,
    /// The first version of this program.
    installed: u64,
    outputs: Follower,
    goal: Option<Follower>,
}

impl Case {
    fn new(seed: u64, sandbox: &Sandbox, flags: &[&'static str]) -> Self {
        let (mut random, mut transcript) =
            (Rng::with_seed(seed), Transcript::new(seed as u32 as u64));
        let text = program(&mut random);
        transcript.note(&text);
        sandbox.write("program.dl", &text);
        sandbox.write(
            "config.toml",
            format!("[expire]\nseen = {{ column = 1, after = \"{AGE}ms\" }}"),
        );
        let flags = [flags, &["--clock", "manual", "--config", "config.toml"]].concat();
        let daemon = Daemon::serve(sandbox, &[&["program.dl"], &flags[..]].concat());
        let (oracle, outputs) = (Oracle::new(&at(&text, 0)), Follower::open(&daemon, Vec::new()));
        let (states, times) = (vec![oracle.clone()], vec![0]);
        Self {
            random,
            transcript,
            daemon,
            flags,
            text,
            now: 0,
            oracle,
            states,
            times,
            installed: 0,
            outputs,
            goal: None,
        }
    }

    fn run(mut self) {
        for _ in 0..50 {
            match self.random.u8(..20) {
                0 => self.install(),
                1 => self.restart(),
                2 | 3 => self.dry_run(),
                4 | 5 => self.ask(),
                6 => self.subscribe(),
                7..=12 => self.tick(),
                _ => self.transact(),
            }
            for (name, rows) in self.oracle.rows() {
                assert_eq!(
                    answer(&self.daemon, json!({ "q": name })),
                    (self.version(), rows),
                    "{name}"
                );
            }
        }
        self.check_followers();
    }

    fn version(&self) -> u64 {
        self.states.len() as u64 - 1
    }

    fn note_version(&mut self) {
        self.states.push(self.oracle.clone());
        self.times.push(self.now);
    }

    /// Says whether any fact was old enough.
    fn expire(&mut self) -> bool {
        let seen = self.oracle.program.find("seen").unwrap();
        let facts = self.oracle.stored.get_mut(&seen).unwrap();
        facts.extract_if(.., |row| row[1] <= Value::Int(self.now - AGE)).count() > 0
    }

    fn goal_rows(&self) -> Option<std::collections::BTreeSet<tidelog_lang::Row>> {
        self.goal.as_ref().map(|goal| self.oracle.answers(&at(&goal.topics[0], self.now)))
    }

    fn tick(&mut self) {
        let before = (self.oracle.rows(), self.goal_rows());
        self.now += self.random.i64(0..4);
        self.transcript.note(format_args!("now = {}", self.now));
        self.oracle.install(&at(&self.text, self.now));
        self.expire();
        let version =
            self.daemon.http.post("/v1/clock", json!({ "now": self.now })).ok()["version"].clone();
        // A goal's warnings make a version too.
        if (self.oracle.rows(), self.goal_rows()) != before
            || self.goal.is_some() && version != self.version()
        {
            self.note_version();
        }
        assert_eq!(version, self.version());
    }

    fn edits(&mut self) -> Vec<Edit> {
        let edit = |_| {
            let relation = ["until", "until", "seen", "span", "link"][self.random.usize(..5)];
            let stored = &self.oracle.stored[&self.oracle.program.find(relation).unwrap()];
            if self.random.u8(..4) == 0
                && let Some(row) = self.random.choice(stored)
            {
                return Edit { insert: false, relation: relation.into(), row: row.clone() };
            }
            let second = match relation {
                "span" | "link" => self.random.i64(0..4).into(),
                _ if self.random.u8(..10) == 0 => Value::Nil,
                _ => (self.now + self.random.i64(-10..10)).into(),
            };
            Edit {
                insert: true,
                relation: relation.into(),
                row: vec![self.random.i64(0..4).into(), second],
            }
        };
        let edits: Vec<_> = (0..4).map(edit).collect();
        self.transcript.note_edits(&edits);
        edits
    }

    fn transact(&mut self) {
        let edits = self.edits();
        if self.oracle.apply(&edits) {
            self.note_version();
        }
        let receipt =
            self.daemon.http.post("/v1/transactions", json!({ "changes": spelt(&edits) })).ok();
        assert_eq!(receipt["version"], self.version());
        if self.expire() {
            self.note_version();
        }
    }

    fn dry_run(&mut self) {
        self.transcript.note("dry run, and assume:");
        let (edits, mut next) = (self.edits(), self.oracle.clone());
        next.apply(&edits);
        let response = self
            .daemon
            .http
            .post("/v1/transactions", json!({ "changes": spelt(&edits), "dry_run": true }));
        let mut predicted = facts(&self.oracle, |_| true);
        for own in from_json::<Receipt>(response.text.as_bytes()).unwrap().changes.unwrap() {
            change(&mut predicted, own.op, &own.relation.unwrap(), own.row.unwrap().0);
        }
        assert_eq!(predicted, facts(&next, |_| true));
        let assume = json!(spelt(&edits));
        for (name, rows) in next.rows() {
            assert_eq!(
                answer(&self.daemon, json!({ "q": name, "assume": assume })).1,
                rows,
                "{name}"
            );
            if let Some(row) =
                rows.first().filter(|row| !matches!(row.last(), Some(Value::Record(_))))
            {
                let fact = show_fact(&name, row).to_string();
                self.daemon
                    .http
                    .get("/v1/why", &[("q", &fact), ("assume", &assume.to_string())])
                    .ok();
            }
        }
    }

    fn goal(&mut self) -> String {
        let goals =
            ["until(K, T), @", "a(K, _), until(K, T), span(K, D), #", "seen(1, T), @, !b(1, _)"];
        let goal = goals[self.random.usize(..goals.len())];
        let goal = fill(&mut self.random, goal);
        self.transcript.note(format_args!("?- {goal}"));
        goal
    }

    /// Asks a goal now and at an earlier version, and for the proof of a row of each relation.
    fn ask(&mut self) {
        let (goal, past) = (self.goal(), self.random.u64(self.installed..=self.version()));
        assert_eq!(
            answer(&self.daemon, json!({ "q": goal })).1,
            self.oracle.answers(&at(&goal, self.now))
        );
        let expected = self.states[past as usize].answers(&at(&goal, self.times[past as usize]));
        assert_eq!(answer(&self.daemon, json!({ "q": goal, "at": past })).1, expected, "at {past}");
        for (name, rows) in self.oracle.rows() {
            if let Some(row) =
                rows.last().filter(|row| !matches!(row.last(), Some(Value::Record(_))))
            {
                self.daemon.http.get("/v1/why", &[("q", &show_fact(&name, row).to_string())]).ok();
            }
        }
    }

    /// A goal with `now()` starts at a version of the present time.
    fn note_joining(&mut self) {
        if self.goal.is_some() && self.times.last() != Some(&self.now) {
            self.note_version();
        }
    }

    fn subscribe(&mut self) {
        self.check_followers();
        let goal = self.goal();
        self.goal = Some(Follower::open(&self.daemon, vec![goal]));
        self.note_joining();
    }

    fn install(&mut self) {
        let text = program(&mut self.random);
        self.transcript.note(format_args!("install:\n{text}"));
        if std::mem::replace(&mut self.text, text) != self.text {
            self.oracle.install(&at(&self.text, self.now));
            self.note_version();
            self.installed = self.version();
        }
        assert_eq!(install(&self.daemon, "", &self.text).ok()["version"], self.version());
        self.check_followers();
    }

    fn restart(&mut self) {
        self.transcript.note("restart");
        self.daemon.restart_with(&self.flags);
        assert_eq!(self.daemon.http.get("/v1/clock", &[]).ok()["now"], self.now);
        [&mut self.outputs]
            .into_iter()
            .chain(&mut self.goal)
            .for_each(|follower| follower.resume(&self.daemon));
        self.note_joining();
    }

    fn check_followers(&mut self) {
        self.outputs.check(&self.states, |_, oracle| {
            facts(oracle, |relation| !relation.outputs.is_empty())
        });
        let Some(follower) = &mut self.goal else { return };
        let goal = follower.topics[0].clone();
        follower.check(&self.states, |version, oracle| {
            let rows = oracle.answers(&at(&goal, self.times[version]));
            rows.into_iter().map(|row| ("goal".to_owned(), row)).collect()
        });
    }
}

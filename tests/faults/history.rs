//! A history recorded by concurrent clients must be that of one copy, which takes each operation at
//! some moment between its request and its answer, in the order of the versions.

use std::collections::{BTreeMap, BTreeSet};
use std::thread;
use std::time::Instant;

use fastrand::Rng;
use serde_json::json;
use tidelog_testkit::seeds;

use crate::harness::*;

const CLIENTS: u64 = 8;
const OPERATIONS: u64 = 60;
const KEYS: u64 = 4;
const PROGRAM: &str = "rank(K, N) :- cell(K, V), N = count : { cell(_, W), W < V }.
both(K, V, N) :- cell(K, V), rank(K, N).";
/// The same rows: from a view, from a goal that is evaluated for the request, and from one that takes
/// many transactions' time between reading its two atoms.
const GOALS: [&str; 3] = ["both", "cell(K, V), rank(K, N)", "late(K, V), rank(K, N)"];
const LATE: &str = "step(0, K, V) :- cell(K, V).
step(I + 1, K, V) :- step(I, K, V), cell(K, V), I < 40.
late(K, V) :- step(40, K, V).";

type Rows = BTreeSet<[u64; 3]>;

#[derive(Debug)]
enum Outcome {
    /// Two keys got a value that no other write has, if the version was the one given.
    Wrote([u64; 2], u64, Option<u64>),
    /// The version was not this one.
    Conflict(u64),
    /// A program with the same views replaced the last one.
    Installed,
    Saw(Rows),
    /// A row that it had seen had a proof, or else had none.
    Proved([u64; 3], bool),
}

#[derive(Debug)]
struct Operation {
    asked: Instant,
    answered: Instant,
    version: u64,
    outcome: Outcome,
}

fn client(http: &Http, number: u64, mut random: Rng) -> Vec<Operation> {
    let mut history: Vec<Operation> = Vec::new();
    for value in number * OPERATIONS..(number + 1) * OPERATIONS {
        let asked = Instant::now();
        let seen = history.iter().rev().find_map(|operation| match &operation.outcome {
            Outcome::Saw(rows) => rows.last().copied(),
            _ => None,
        });
        let kind = random.u8(..20);
        let (version, outcome) = if kind == 0 {
            let text = format!(
                "{PROGRAM}\n{}\nown{value}(K) :- late(K, _).",
                LATE.replace("40", &(30 + value % 9).to_string())
            );
            let text = text.replace("late", "installed").replace("step", "installed_step");
            (
                http.request("PUT", "/v1/program", &text).unwrap().ok()["version"].clone(),
                Outcome::Installed,
            )
        } else if let (1..3, Some(row @ [key, value, rank])) = (kind, seen) {
            let response = http.get("/v1/why", &[("q", &format!("both({key}, {value}, {rank})"))]);
            let holds = response.status == 200;
            let body = if holds { response.json() } else { response.json()["error"].take() };
            (body["version"].clone(), Outcome::Proved(row, holds))
        } else if kind < 10 {
            let goal = random.usize(..GOALS.len());
            let answer = http
                .get(
                    "/v1/query",
                    &[("q", GOALS[goal]), ("rules", if goal == 2 { LATE } else { "" })],
                )
                .ok();
            let rows = serde_json::from_value(answer["rows"].clone()).unwrap();
            (answer["version"].clone(), Outcome::Saw(rows))
        } else {
            let keys = [random.u64(..KEYS), random.u64(..KEYS)];
            let expected = history.last().map(|it| it.version).filter(|_| random.bool());
            let replace = |key| {
                let retract = json!({ "op": "retract", "fact": format!("cell({key}, _)") });
                [retract, json!({ "op": "insert", "relation": "cell", "row": [key, value] })]
            };
            let body = json!({ "changes": keys.map(replace).concat(), "if_version": expected });
            let response = http.post("/v1/transactions", body);
            if response.status == 200 {
                (response.json()["version"].clone(), Outcome::Wrote(keys, value, expected))
            } else {
                response.refused(409, "version_conflict");
                (response.json()["error"]["version"].clone(), Outcome::Conflict(expected.unwrap()))
            }
        };
        let (answered, version) = (Instant::now(), version.as_u64().unwrap());
        history.push(Operation { asked, answered, version, outcome });
    }
    history
}

/// Each commit is a read that was asked for when the stream opened. Ends at the key past the last.
fn subscriber(mut stream: Stream, asked: Instant) -> Vec<Operation> {
    let (mut rows, mut history) = (Rows::new(), Vec::new());
    while rows.last().is_none_or(|row| row[0] < KEYS) {
        let (changes, version) = stream.next_commit();
        let answered = Instant::now();
        for change in changes {
            let row = serde_json::from_str(&change["+both".len()..]).unwrap();
            assert!(if change.starts_with('+') { rows.insert(row) } else { rows.remove(&row) });
        }
        history.push(Operation { asked, answered, version, outcome: Outcome::Saw(rows.clone()) });
    }
    history.pop();
    history
}

/// The rows at each version, from the writes alone.
fn replay(history: &[Operation]) -> Vec<Rows> {
    let (mut cells, mut states) = (BTreeMap::new(), vec![Rows::new()]);
    for operation in history {
        match operation.outcome {
            Outcome::Wrote(keys, value, _) => cells.extend(keys.map(|key| (key, value))),
            Outcome::Installed => {}
            _ => continue,
        }
        assert_eq!(operation.version, states.len() as u64, "each version has one write");
        let rank = |value| cells.values().filter(|&&other| other < value).count() as u64;
        states.push(cells.iter().map(|(&key, &value)| [key, value, rank(value)]).collect());
    }
    states
}

#[test]
fn the_history_of_concurrent_clients_follows_the_versions_and_real_time() {
    seeds(2).for_each(|seed| check(&Daemon::start(PROGRAM), seed));
}

#[test]
fn a_cluster_keeps_that_history_too() {
    for seed in seeds(1) {
        let sandbox = Sandbox::with(&[("program.dl", PROGRAM)]);
        sandbox.write_hosts(2);
        let _worker = sandbox.worker(1);
        check(&Daemon::serve(&sandbox, &["program.dl", "--hosts", "hosts"]), seed);
    }
}

fn check(daemon: &Daemon, seed: u64) {
    let (http, opened) = (&daemon.http, Instant::now());
    let streams = ["both", "cell(K, V), rank(K, N), K < 99"].map(|goal| {
        let stream = daemon.subscribe(&[("q", goal)]);
        thread::spawn(move || subscriber(stream, opened))
    });
    let mut history: Vec<_> = thread::scope(|scope| {
        let random = |number| Rng::with_seed(seed * CLIENTS + number);
        let start = |number| scope.spawn(move || client(http, number, random(number)));
        let clients: Vec<_> = (0..CLIENTS).map(start).collect();
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    let end = daemon.commit(&[&format!("+cell({KEYS}, 0)")]);
    let written = |operation: &&Operation| matches!(operation.outcome, Outcome::Wrote(..));
    let versions: BTreeSet<_> =
        history.iter().filter(written).map(|write| write.version).chain([0]).collect();
    let [view, goal] = streams.map(|stream| stream.join().unwrap());
    assert!(view.iter().map(|commit| commit.version).eq(versions), "the stream has a gap");
    history.extend(view.into_iter().chain(goal));

    // A write comes before all else of its version.
    let place = |it: &Operation| {
        (it.version, !matches!(it.outcome, Outcome::Wrote(..) | Outcome::Installed))
    };
    history.sort_by_key(place);
    let states = replay(&history);
    assert_eq!(states.len() as u64, end);
    for (index, it) in history.iter().enumerate() {
        match &it.outcome {
            Outcome::Wrote(.., expected) => {
                assert!(expected.is_none_or(|expected| expected + 1 == it.version), "{it:?}");
            }
            Outcome::Conflict(expected) => assert!(*expected < it.version, "{it:?}"),
            Outcome::Installed => {}
            Outcome::Proved(row, holds) => {
                assert_eq!(states[it.version as usize].contains(row), *holds, "{it:?}")
            }
            Outcome::Saw(rows) => assert_eq!(*rows, states[it.version as usize], "{it:?}"),
        }
        for later in history[index..].iter().filter(|later| place(later) > place(it)) {
            assert!(later.answered >= it.asked, "{later:?} ended before {it:?} began");
        }
    }
}

//! Permission checks over HTTP: spelt out, with parameters, and with two assumed facts.

use std::fmt::Write;

use anyhow::{Result, ensure};
use serde_json::json;

use crate::Bench;
use crate::daemon::Daemon;
use crate::http::Request;

const USERS: u64 = 100_000;
const CHECKS: u64 = 3_000;
/// The folders are in chains of this length, each granted at its top.
const DEPTH: u64 = 4;

/// The address and the device count only in `may` and, inside a recursion, in `opens`.
const PROGRAM: &str = r#"
open_to(F, T) :- grant(T, F).
open_to(F, T) :- open_to(P, T), inside(F, P).
can(U, F) :- member(U, T), open_to(F, T).
trusted(T) :- network(T, Block), address(A), in_cidr(A, Block), device(managed).
may(U, F) :- member(U, T), open_to(F, T), trusted(T).
opens(U, F) :- member(U, T), grant(T, F), trusted(T).
opens(U, F) :- inside(F, P), opens(U, P).
"#;

/// What is asked, the goal, and the one that depends on the assumed facts.
const GOALS: [(&str, &str, &str); 3] = [
    ("a row of a view", "can($1, $2)", "may($1, $2)"),
    ("a join", "member($1, T), open_to($2, T)", "member($1, T), open_to($2, T), trusted(T)"),
    ("a row of a view, against a recursion", "can($1, $2)", "opens($1, $2)"),
];

pub(super) fn measure(bench: &Bench) -> Result<()> {
    let users = bench.options.data.scaled(USERS).max(100);
    let teams = users / 10;
    let daemon = Daemon::start(bench, PROGRAM, None, bench.options.workers)?;
    let mut connection = daemon.connect()?;
    let mut facts = [(); 4].map(|()| String::new());
    for user in 0..users {
        writeln!(facts[0], r#"["u{user}","t{}"]"#, user % teams)?;
    }
    for team in 0..teams {
        writeln!(facts[1], r#"["t{team}","f{}"]"#, team * DEPTH)?;
        writeln!(facts[2], r#"["t{team}","10.0.0.0/8"]"#)?;
        for folder in team * DEPTH + 1..(team + 1) * DEPTH {
            writeln!(facts[3], r#"["f{folder}","f{}"]"#, folder - 1)?;
        }
    }
    for (relation, rows) in ["member", "grant", "network", "inside"].iter().zip(&facts) {
        connection.call(&Request::load(relation, rows))?;
    }
    let assume = json!([
        {"op": "insert", "relation": "address", "row": ["10.1.2.3"]},
        {"op": "insert", "relation": "device", "row": ["managed"]},
    ]);
    for (row, goal, conditional) in GOALS {
        let mut times = [(); 3].map(|()| Vec::new());
        for check in 0..CHECKS.min(users) {
            // Every other one is for another team's folder.
            let number = check * 7_919 % users;
            let team = (number + check % 2) % teams;
            let (user, folder) =
                (format!("u{number}"), format!("f{}", team * DEPTH + check / 2 % DEPTH));
            let spelt =
                goal.replace("$1", &format!("{user:?}")).replace("$2", &format!("{folder:?}"));
            let requests = [
                json!({"q": spelt}),
                json!({"q": goal, "params": [user, folder]}),
                json!({"q": conditional, "params": [user, folder], "assume": assume}),
            ];
            // Whichever goes first finds the rows out of the caches.
            for turn in 0..3 {
                let kind = (turn + check as usize) % 3;
                times[kind].push(connection.call(&Request::query(&requests[kind]))?);
                let count = connection.json()?["count"].clone();
                ensure!(count == 1 - check % 2, "{} has {count} answers", requests[kind]);
            }
        }
        for (series, times) in ["checks.spelt", "checks.bound", "checks.assumed"].iter().zip(&times)
        {
            bench.report.record_latencies(series, row, times);
        }
    }
    Ok(())
}

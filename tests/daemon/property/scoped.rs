//! Two daemons agree in what a token may read, and differ in all else: facts, rules and names. Whatever that
//! token sends, both answer alike.

use fastrand::Rng;
use serde_json::{Value as Json, json};
use tidelog_testkit::{Generator, Transcript, seeds};

use super::spelt;
use crate::harness::{Daemon, Http, Sandbox};

/// `known` reads a hidden relation, and `alone` is defined in one rule with another.
const SHARED: &str = "
    reach(X, Y) :- link(X, Y).
    reach(X, Z) :- reach(X, Y), link(Y, Z).
    known(X) :- secret(X, _), link(X, _).
    alone(X), lonely(X) :- link(X, X).
    copy(X, S) :- secret(X, S), link(X, _), inbox(_).
";

/// One daemon has these rules too, with failures, a constraint, and names that invite suggestions.
const EXTRA: &str = r#"
    reaches(X, "hush") :- secret(X, S), 1 / S = 1.
    links(X) :- secret(X, _), ord("hush") > 0.
    :- secret(X, _), link(X, 9).
"#;

const NAMES: &[&str] = &[
    "reach", "link", "known", "alone", "inbox", "secret", "copy", "lonely", "reaches", "links",
    "reachs", "b0", "v0", "nothing",
];

const CONFIG: &str = r#"
    [tokens.app]
    token_file = "token"
    read = ["reach", "link", "known", "alone", "reachs"]
    write = ["link", "inbox"]
"#;

/// Gives the daemon, and a client with the named token.
fn start(seed: u64, is_other: bool) -> (Daemon, Http) {
    let mut generators = (100 * seed..).map(Generator::new);
    let mut generator = generators.find(|generator| !generator.text().contains(".decl")).unwrap();
    let own =
        if is_other { format!("{EXTRA}:- link(X, 9), X >= 0.") } else { ":- link(_, 9).".into() };
    let program = format!("{SHARED}{own}\n{}", generator.text());
    let sandbox =
        Sandbox::with(&[("program.dl", &program), ("config.toml", CONFIG), ("token", "app")]);
    let flags = ["program.dl", "--config", "config.toml", "--token", "admin", "--clock", "manual"];
    let daemon = Daemon::serve(&sandbox, &flags);
    let mut changes = spelt(&generator.transaction());
    let secrets = (0..3)
        .flat_map(|key| (0..=seed % 3).map(move |other| json!([key, format!("{seed}-{other}")])));
    changes.extend(secrets.map(|row| json!({ "op": "insert", "relation": "secret", "row": row })));
    daemon
        .http
        .header("authorization", "Bearer admin")
        .post("/v1/transactions", json!({ "changes": changes }))
        .ok();
    let client = daemon.http.header("authorization", "Bearer app");
    (daemon, client)
}

fn atom(random: &mut Rng, terms: &[&str]) -> String {
    let terms: Vec<_> =
        (0..[1, 2, 2][random.usize(..3)]).map(|_| terms[random.usize(..terms.len())]).collect();
    let most = if random.bool() { 5 } else { NAMES.len() };
    format!("{}({})", NAMES[random.usize(..most)], terms.join(", "))
}

/// A method, a path and a body.
fn request(random: &mut Rng) -> (&'static str, String, String) {
    let (fact, name) =
        (atom(random, &["0", "1", "2", "9", "10.0.0.1"]), NAMES[random.usize(..NAMES.len())]);
    let [pattern, other] = [(); 2].map(|()| atom(random, &["X", "Y", "_", "1"]));
    let goals = [
        name.to_owned(),
        pattern.clone(),
        format!("{pattern}, {other}"),
        format!("link(X, Y), !{other}"),
        format!("N = count : {{ {pattern} }}, H = ord(\"hush\")"),
    ];
    let goal = &goals[random.usize(..goals.len())];
    let change = [
        json!({ "op": "insert", "fact": fact }),
        json!({ "op": "insert", "relation": "link", "row": [random.u8(..3), random.u8(..10)] }),
        json!({ "op": "retract", "fact": pattern }),
        json!({ "op": "retract", "fact": "link(X, Y)", "where": other }),
        json!({ "op": "upsert", "fact": fact, "key": [0] }),
    ][random.usize(..5)]
    .clone();
    let post = |path: &str, body: Json| ("POST", path.to_owned(), body.to_string());
    let get = |path: &str, goal: &str| {
        (
            "GET",
            format!("{path}{}", serde_urlencoded::to_string([("q", goal)]).unwrap()),
            String::new(),
        )
    };
    let rules = format!("{name}(X, Y) :- link(Y, X). own(X) :- link(X, _), {other}.");
    match random.u8(..16) {
        0 | 1 => post("/v1/query", json!({ "q": goal })),
        2 => post("/v1/query", json!({ "q": goal, "at": 0 })),
        3 => post("/v1/query", json!({ "q": goal, "rules": rules })),
        4 => post("/v1/queries", json!({ "queries": [{ "q": goal, "assume": [change] }] })),
        5 => post("/v1/subscribe", json!({ "q": [goal], "until": 0 })),
        6 => post("/v1/subscribe", json!({ "since": 0, "until": 1 })),
        7 => get("/v1/why?", &fact),
        8 => get("/v1/why-not?", &fact),
        9 => post("/v1/transactions", json!({ "changes": [change], "dry_run": true })),
        10..=12 => post("/v1/transactions", json!({ "changes": [change], "inverse": true })),
        13 => ("POST", "/v1/changes".into(), format!("+link(1, 2).\ncommit\n+{fact}.\ncommit\n")),
        14 => ("POST", format!("/v1/load?relation={name}"), "[1, 9]".into()),
        _ => {
            let paths =
                ["/v1/status?rules=true", "/v1/program", "/metrics", "/v1/backup", "/v1/clock"];
            ("GET", paths[random.usize(..paths.len())].into(), String::new())
        }
    }
}

#[test]
fn answers_depend_only_on_what_the_token_may_read() {
    for seed in seeds(4) {
        let (mut random, mut transcript) = (Rng::with_seed(seed), Transcript::new(seed));
        let daemons = [start(2 * seed, false), start(2 * seed + 1, true)];
        let mut granted = 0;
        for _ in 0..300 {
            let (method, path, body) = request(&mut random);
            transcript.note(format_args!("{method} {path} {body}"));
            let [first, second] = daemons.each_ref().map(|(_, client)| {
                let response = client.request(method, &path, &body).unwrap();
                let mut lines: Vec<_> = response.text.lines().map(String::from).collect();
                if path.starts_with("/v1/status") {
                    let mut status = response.json();
                    status["uptime_seconds"].take();
                    lines = vec![status.to_string()];
                }
                (response.status, lines)
            });
            assert_eq!(first, second);
            granted += usize::from(first.0 == 200);
        }
        assert!(granted > 50, "only {granted} requests were answered");
    }
}

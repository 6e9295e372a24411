//! Three processes on loopback: that they answer as one does, and what the loss of one does.

use std::net::TcpListener;
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use serde_json::json;
use tidelog_testkit::seeds;

use super::kill_rounds;
use super::ledger::{Ledger, Subscriber, program};
use crate::harness::*;

/// Process 0, and processes 1 and 2.
fn start(program: &str, flags: &[&str]) -> (Daemon, [Process; 2]) {
    let sandbox = Sandbox::with(&[("program.dl", program)]);
    sandbox.write_hosts(3);
    let workers = [1, 2].map(|process| sandbox.worker(process));
    (Daemon::serve(&sandbox, &[&["program.dl", "--hosts", "hosts"], flags].concat()), workers)
}

/// Waits until the daemon gives `cause` for being down, and checks that it serves nothing.
#[track_caller]
pub(super) fn assert_unavailable(daemon: &Daemon, cause: &str) {
    eventually(cause, || daemon.http.get("/v1/status", &[]).text.contains(cause));
    for path in ["/healthz", "/readyz", "/v1/status", "/v1/query?q=state", "/v1/subscribe"] {
        daemon.http.get(path, &[]).refused(503, "unavailable");
    }
    daemon.http.post("/v1/changes", "+done(9, 9).").refused(503, "unavailable");
}

#[track_caller]
pub(super) fn assert_calm<'a>(processes: impl IntoIterator<Item = &'a mut Process>) {
    for process in processes {
        assert!(!process.has_ended(), "process {} has ended", process.id());
        assert!(!process.stderr().contains("panic"), "process {} panicked", process.id());
    }
}

const ROUTES: &str = r#"
.type Route = [stop: symbol, rest: Route]
.type Place = Inner { name: symbol, children: number } | Leaf { weight: float }
.decl hop(a: symbol, b: symbol)
.decl route(to: symbol, route: Route, spelt: symbol)
.decl place(name: symbol, place: Place)
.decl depth(name: symbol, depth: number)
.decl alike(a: symbol, b: symbol) eqrel
.decl share(name: symbol, share: number)
route("n0", ["n0", nil], "n0").
route(b, [b, r], cat(s, "→", b)) :- route(a, r, s), hop(a, b).
place(a, $Inner(cat(a, "!"), n)) :- hop(a, _), n = count : { hop(a, _) }.
place(b, $Leaf(to_float(strlen(s)) / 4.0)) :- route(b, _, s), !hop(b, _).
depth("n0", 0).
depth(b, min(d + 1)) :- depth(a, d), hop(a, b).
alike(b, c) :- hop(a, b), hop(a, c).
share(a, 10000000000000 / (d - 2)) :- depth(a, d).
:- hop(a, a).
"#;

#[test]
fn three_processes_answer_as_one_does() {
    let ((cluster, _workers), alone) = (start(ROUTES, &[]), Daemon::start(ROUTES));
    let topics = [("q", "place"), ("q", "route(X, [_, [Y, _]], _), X > Y")];
    let mut streams = [&cluster, &alone].map(|daemon| daemon.subscribe(&topics));
    let mut change = |method, path, body: &str| {
        let [ours, theirs] =
            [&cluster, &alone].map(|it| it.http.request(method, path, body).unwrap());
        assert_eq!((ours.status, &ours.text), (theirs.status, &theirs.text));
        let version = alone.version();
        let [ours, theirs] = streams.each_mut().map(|stream| {
            std::iter::repeat_with(|| stream.next_commit()).find(|it| it.1 == version)
        });
        assert_eq!(ours, theirs);
        for (path, question) in [
            ("/v1/query", "route"),
            ("/v1/query", "place"),
            ("/v1/query", "share"),
            ("/v1/query", "alike(n5, X)"),
            ("/v1/query", "hop(X, n700)"),
            ("/v1/query", r#"route(X, [_, ["n4", R]], S), T = cat(S, X)"#),
            ("/v1/why", "depth(n700, 6)"),
            ("/v1/why", r#"place(n1, $Inner("n1!", 3))"#),
            ("/v1/why-not", "depth(n700, 5)"),
        ] {
            let [ours, theirs] = [&cluster, &alone].map(|it| it.http.get(path, &[("q", question)]));
            assert!(matches!(ours.status, 200 | 404), "{question}: {}", ours.text);
            assert_eq!(ours.text, theirs.text, "{question}");
        }
        let [ours, theirs] = [&cluster, &alone].map(Daemon::status);
        assert_eq!(ours["relations"], theirs["relations"]);
        assert_eq!(ours["failures"], theirs["failures"]);
    };
    let tree: String = (1..1100).map(|it| format!("[\"n{}\",\"n{it}\"]\n", (it - 1) / 3)).collect();
    change("POST", "/v1/load?relation=hop", &tree);
    assert_eq!(cluster.rows("route(n13, _, S)"), ["n0→n1→n4→n13"]);
    cluster.http.get("/v1/why", &[("q", "depth(n700, 6)")]).ok();
    cluster
        .http
        .post("/v1/changes", "-hop(n0, _).\n+hop(n2, n2).")
        .refused(409, "constraint_violated");
    change("POST", "/v1/changes", "-hop(n1, n4).\n+hop(n3, n4).");
    change("PUT", "/v1/program", &ROUTES.replace('→', " then "));
    assert_eq!(cluster.rows("route(n13, _, S)"), ["n0 then n3 then n4 then n13"]);
    change("POST", "/v1/changes", "-hop(n0, _).");
    assert_eq!(cluster.status()["processes"], 3);
}

#[test]
fn a_string_that_a_process_holds_only_in_an_index_is_not_collected() {
    let (cluster, _workers) = start("flagged(X) :- owns(X, Y), flag(Y).", &[]);
    let name = |number: u32| format!("{number:0>200}");
    let rows: String = (0..9_000).map(|it| format!("[\"{}\",{}]\n", name(it), it / 30)).collect();
    cluster.http.post("/v1/load?relation=owns", &rows).ok();
    cluster.commit(&["+flag(7)"]);
    assert_eq!(cluster.rows("flagged"), (210..240).map(name).collect::<Vec<_>>());
}

#[test]
fn limits_stop_every_process_and_the_cluster_goes_on() {
    let counting = "n(X) :- go(X).\nn(X + 1) :- n(X).";
    let cube = "d(X) :- go(_), X = range(0, 2000).\nn(A, B, C) :- d(A), d(B), d(C).";
    let doubling =
        "n(\"x\") :- go(_).\nn(cat(S, S, S, S, S, S, S, S, S, S, S, S, S, S, S, S, S)) :- n(S).";
    for (rules, flags, cause) in [
        (counting, ["--max-rounds", "50"], "--max-rounds"),
        (cube, ["--max-time", "5s"], "--max-time"),
        (cube, ["--max-memory", "200M"], "--max-memory"),
        (doubling, ["--max-rounds", "50"], "a value grew"),
    ] {
        let (mut daemon, mut workers) = start(&format!("{rules}\n{PATHS}"), &flags);
        daemon.commit(&["+link(1, 2)"]);
        let refused = daemon.http.post("/v1/changes", "+go(1).\n+link(8, 9).");
        assert_has(&refused.refused(422, "limit_exceeded"), &[cause, "program.dl:2"]);
        let endless = json!({ "q": "m(X)", "rules": "m(0). m(X + 1) :- m(X).", "timeout": 0.3 });
        assert_eq!(daemon.http.post("/v1/query", endless).status, 422);
        assert_eq!(daemon.commit(&["+link(2, 3)"]), 2);
        assert_eq!(daemon.rows("path"), ["1 2", "1 3", "2 3"]);
        assert_calm(workers.iter_mut().chain([&mut daemon.process]));
    }
}

#[test]
fn a_worker_that_is_killed_under_writes_costs_nothing_but_time() {
    let (mut daemon, mut workers) = start(&program(0), &[]);
    let (ledger, mut subscriber) = (Ledger::default(), Subscriber::new(&daemon));
    let mut random = Rng::with_seed(seeds(1).start);
    for round in 0..kill_rounds(4) {
        let lost = random.usize(..2);
        ledger.under_load(&daemon.http, || {
            ledger.await_writes(random.u64(1..10));
            assert_calm(&mut workers);
            workers[lost].kill();
            assert_unavailable(&daemon, "cluster process");
            workers[lost] = daemon.sandbox.worker(lost + 1);
            if round % 2 == 1 {
                // Again, while it connects or the views are rebuilt.
                thread::sleep(Duration::from_millis(random.u64(..400)));
                workers[lost].kill();
                workers[lost] = daemon.sandbox.worker(lost + 1);
            }
            ledger.await_writes(5);
        });
        daemon.await_health(200);
        subscriber.catch_up(&daemon, &ledger);
    }
    assert_calm(workers.iter_mut().chain([&mut daemon.process]));
}

#[test]
fn a_process_that_dies_amid_a_flood_of_rows_takes_no_other_with_it() {
    let (mut daemon, mut workers) = start(PATHS, &[]);
    let mut random = Rng::with_seed(seeds(1).start);
    let flood = "d(X) :- X = range(0, 100000). n(A + B) :- d(A), d(B).";
    for round in 0..kill_rounds(6) as usize {
        let http = daemon.http.clone();
        let body = json!({ "q": "n(X)", "rules": flood, "timeout": 600 }).to_string();
        let query = thread::spawn(move || http.request("POST", "/v1/query", &body));
        thread::sleep(Duration::from_millis(random.u64(200..600)));
        if let Some(worker) = workers.get_mut(round % 3) {
            worker.kill();
            query.join().unwrap().unwrap().refused(503, "unavailable");
            *worker = daemon.sandbox.worker(round % 3 + 1);
        } else {
            daemon.restart();
            assert!(query.join().unwrap().is_err());
        }
        daemon.await_health(200);
        assert_calm(workers.iter_mut().chain([&mut daemon.process]));
    }
}

#[test]
fn a_worker_that_stands_still_is_given_up_and_rejoins() {
    let (mut daemon, mut workers) = start(&program(0), &[]);
    let (ledger, mut subscriber) = (Ledger::default(), Subscriber::new(&daemon));
    ledger.under_load(&daemon.http, || {
        ledger.await_writes(5);
        workers[0].signal("STOP");
        assert_unavailable(&daemon, "cluster process 1");
        workers[0].signal("CONT");
        ledger.await_writes(5);
    });
    subscriber.catch_up(&daemon, &ledger);
    assert_calm(workers.iter_mut().chain([&mut daemon.process]));
}

#[test]
fn process_0_restarts_while_the_workers_stay_and_a_restart_rescales() {
    let (mut daemon, workers) = start(&program(0), &[]);
    let (sandbox, mut workers) = (daemon.sandbox.clone(), Vec::from(workers));
    let (ledger, mut subscriber) = (Ledger::default(), Subscriber::new(&daemon));
    for (processes, threads) in [(3, "2"), (3, "1"), (2, "3"), (1, "2"), (4, "1")] {
        ledger.under_load(&daemon.http, || {
            ledger.await_writes(8);
            daemon.process.kill();
        });
        subscriber.read_to(u64::MAX, &ledger);
        if processes != workers.len() + 1 {
            sandbox.write_hosts(processes);
            workers = (1..processes).map(|process| sandbox.worker(process)).collect();
        }
        daemon.restart_with(&["--hosts", "hosts", "-j", threads]);
        subscriber.resume(&daemon);
        subscriber.catch_up(&daemon, &ledger);
        assert_eq!(daemon.status()["processes"], processes);
        assert_calm(&mut workers);
    }
}

#[test]
fn a_daemon_says_why_it_cannot_reach_a_worker_and_waits_for_it() {
    let sandbox = Sandbox::with(&[("program.dl", PATHS)]);
    sandbox.write_hosts(3);
    let hosts = sandbox.read("hosts");
    let hosts: Vec<_> = hosts.lines().collect();
    sandbox.write("hosts", hosts[..2].join("\n"));
    sandbox.write("longer", hosts.join("\n"));
    // `serve` prints its address only once the cluster is whole.
    let serve = ["serve", "program.dl", "--hosts", "hosts", "--listen", hosts[2]];
    let process = sandbox.tidelog(&serve).spawn();
    let http = Http::new(&format!("http://{}", hosts[2]));
    let says = |parts: &[&str]| {
        eventually(&format!("a 503 with {parts:?}"), || {
            let answer = http.request("GET", "/v1/query?q=path", "");
            answer
                .is_ok_and(|it| it.status == 503 && parts.iter().all(|part| it.text.contains(part)))
        });
    };
    says(&["process 1", hosts[1], "refused"]);

    let worker = |file| sandbox.tidelog(&["worker", "--hosts", file, "--process", "1"]);
    let stranger = worker("hosts").env("TIDELOG_CLUSTER_SECRET", "another").spawn();
    says(&["different secrets"]);
    assert_has(&stranger.stderr(), &["different secrets"]);
    assert!(!stranger.stderr().contains("joined") && !stranger.stderr().contains("another"));
    drop(stranger);
    let misled = worker("longer").spawn();
    says(&["hosts files differ"]);
    drop(misled);

    // A greeting is its length, the release's length and text, and a nonce.
    let (later, release) = (TcpListener::bind(hosts[1]).unwrap(), "tidelog 99.0.0");
    let lengths = [8 + release.len() + 32, release.len()].map(|it| (it as u64).to_le_bytes());
    let greeting = [lengths.as_flattened(), release.as_bytes(), &[0; 32]].concat();
    let mut callers = Vec::new();
    later.set_nonblocking(true).unwrap();
    eventually("the release to be named", || {
        if let Ok((mut caller, _)) = later.accept() {
            let _ = std::io::Write::write_all(&mut caller, &greeting);
            callers.push(caller);
        }
        http.get("/v1/status", &[]).text.contains(release)
    });
    drop((later, callers));

    let _worker = sandbox.worker(1);
    assert_eq!(Daemon::adopt(&sandbox, process).commit(&["+link(1, 2)"]), 1);
}

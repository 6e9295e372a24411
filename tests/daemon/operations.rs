use serde_json::json;

use super::*;
use crate::harness::*;

#[test]
fn fact_files_fill_only_a_new_store_and_a_restart_needs_no_program() {
    let sandbox = Sandbox::with(&[("program.dl", PATHS), ("in/link.facts", "1\t2\n2\t3\n")]);
    assert_has(&sandbox.tidelog(&["serve"]).refused(), &["no program"]);
    let mut daemon = Daemon::serve(&sandbox, &["program.dl", "-F", "in"]);
    assert_eq!(daemon.commit(&["-link(1, 2)"]), 1);
    daemon.restart();
    assert_eq!(daemon.rows("path"), ["2 3"]);
    daemon.restart_with(&[]);
    assert_eq!((daemon.version(), daemon.rows("path").len()), (1, 1));
}

#[test]
fn a_second_daemon_is_refused_the_folder_and_the_port() {
    let daemon = Daemon::start(PATHS);
    let serve = |args: &[&str]| {
        daemon.sandbox.tidelog(&[&["serve", "program.dl"], args].concat()).refused()
    };
    assert_has(&serve(&["--listen", "127.0.0.1:0"]), &["in use"]);
    assert_has(
        &serve(&["--listen", daemon.address(), "--data", "other"]),
        &["cannot listen", daemon.address()],
    );
    assert_eq!(daemon.commit(&["+link(1, 2)"]), 1);
}

#[test]
fn a_signal_stops_the_daemon_cleanly_and_subscribers_are_told() {
    for signal in ["TERM", "INT"] {
        let mut daemon = Daemon::with(PATHS, &["--print"]);
        let mut stream = daemon.subscribe(&[("since", "0")]);
        daemon.commit(&["+link(1, 2)", "+link(2, 3)"]);
        daemon.process.signal(signal);
        let outcome = daemon.process.wait();
        assert_eq!(outcome.status, Some(0));
        assert_eq!(outcome.stdout, "+path(1, 2).\n+path(1, 3).\n+path(2, 3).\ncommit\n");
        assert_eq!(stream.next_commit().1, 1);
        let end = next_entry(&mut stream);
        assert_eq!((&end["code"], &end["version"]), (&json!("shutting_down"), &json!(1)));
    }
}

#[test]
fn the_end_of_standard_input_stops_the_daemon_cleanly_if_asked() {
    let mut daemon = Daemon::with(PATHS, &["--until-stdin-closes"]);
    let mut stream = daemon.subscribe(&[("since", "0")]);
    daemon.process.send("input is ignored\n");
    daemon.commit(&["+link(1, 2)"]);
    assert_eq!(stream.next_commit().1, 1);
    assert_eq!(daemon.process.wait().status, Some(0));
    assert_eq!(next_entry(&mut stream)["code"], "shutting_down");
}

#[test]
fn a_store_that_fails_refuses_writes_and_keeps_reads() {
    let sandbox = Sandbox::with(&[("program.dl", "seen(N) :- note(N, _).")]);
    // Files may not grow past a few megabytes, and a write that would gets an error.
    let script = r#"trap '' XFSZ; ulimit -f 4096; exec "$0" serve program.dl --listen 127.0.0.1:0"#;
    let process = sandbox.call("sh", &["-c", script, binary()]).spawn();
    let mut daemon = Daemon::adopt(&sandbox, process);
    daemon.commit(&["+note(1, small)"]);
    let mut stream = daemon.subscribe(&[("since", "1")]);
    let mut random = fastrand::Rng::with_seed(1);
    let mut note = |n| {
        format!(
            "+note({n}, \"{}\").\n",
            (0..20_000).map(|_| random.alphanumeric()).collect::<String>()
        )
    };
    let log = format!(
        "-note(1, _).\n{}commit\n+note(2, later).\ncommit\n",
        (10..500).map(&mut note).collect::<String>()
    );
    assert_has(&daemon.http.post("/v1/changes", log).refused(503, "read_only"), &["restart"]);

    assert_eq!((daemon.rows("seen"), daemon.version()), (vec!["1".to_owned()], 1));
    assert_eq!(daemon.rows("note(N, T), N > 0"), ["1 small"]);
    daemon.http.post("/v1/changes", "+note(3, small).").refused(503, "read_only");
    install(&daemon, "", "other(N) :- note(N, _).").refused(503, "read_only");
    daemon.http.get("/healthz", &[]).refused(503, "read_only");
    assert_eq!(daemon.http.get("/readyz", &[]).ok()["state"], "read_only");
    assert!(daemon.status()["problem"].is_string());
    daemon.stop();
    assert_eq!(next_entry(&mut stream)["code"], "shutting_down");
    daemon.restart_with(&[]);
    assert_eq!(daemon.commit(&["+note(3, small)"]), 2);
    assert_eq!(daemon.rows("seen"), ["1", "3"]);
}

#[test]
fn status_gives_the_graph_and_the_failures_that_last() {
    let daemon = Daemon::start(&format!("{PATHS}apart(X, 6 / Y) :- link(X, Y), !path(Y, X).\n"));
    daemon.commit(&["+link(1, 0)", "+link(1, 2)"]);
    let status = daemon.http.get("/v1/status", &[("rules", "true")]).ok();
    let summary = |name: &str| {
        let it =
            status["relations"].as_array().unwrap().iter().find(|it| it["name"] == name).unwrap();
        let mut reads: Vec<_> = it["reads"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| json!([it["relation"], it["negative"]]))
            .collect();
        reads.sort_by_key(Json::to_string);
        json!([it["kind"], it["arity"], it["rows"], it["stratum"], it["recursive"], reads])
    };
    assert_eq!(summary("link"), json!(["base", 2, 2, 0, false, []]));
    assert_eq!(summary("path"), json!(["view", 2, 2, 1, true, [["link", false], ["path", false]]]));
    assert_eq!(
        summary("apart"),
        json!(["view", 2, 1, 2, false, [["link", false], ["path", true]]])
    );
    assert_eq!(
        (&status["failures"][0]["line"], &status["commits"]["count"]),
        (&json!(3), &json!(1))
    );
    assert!(
        status["profile"]["rules"].as_array().unwrap().iter().any(|rule| rule["head"] == "path")
    );
    daemon.commit(&["-link(1, 0)"]);
    assert_eq!(daemon.status()["failures"], json!([]));
}

#[test]
fn metrics_count_what_happened() {
    let daemon = Daemon::start(PATHS);
    daemon.commit(&["+link(1, 2)", "+link(2, 3)"]);
    daemon.http.post("/v1/changes?if_version=0", "+link(3, 4).").refused(409, "version_conflict");
    for (name, value) in [
        ("version", 1.0),
        ("healthy", 1.0),
        ("transactions_total", 1.0),
        ("transactions_refused_total", 1.0),
        ("facts_inserted_total", 2.0),
        ("engine_seconds_count", 1.0),
        (r#"commit_seconds_bucket{le="+Inf"}"#, 1.0),
        (r#"relation_rows{relation="path"}"#, 3.0),
    ] {
        assert_eq!(metric(&daemon, name), value, "{name}");
    }
}

#[test]
fn json_logs_have_one_object_on_each_line() {
    let mut daemon =
        Daemon::with("a(X) :- b(X), c(X).\nb(1).\nd(one) :- b(1).", &["--log-format", "json"]);
    let lines = json_lines(&daemon.stop().stderr);
    assert!(lines.iter().all(|line| line["timestamp"].is_string()), "{lines:?}");
    assert!(
        lines.iter().any(|line| line["level"] == "WARN" && line["file"] == "program.dl"),
        "{lines:?}"
    );
    assert!(
        lines.iter().any(|line| line["message"] == "ready" && line["url"] == daemon.url),
        "{lines:?}"
    );
}

#[test]
fn the_description_lists_routes_that_exist_and_other_requests_get_json_errors() {
    let daemon = Daemon::start(PATHS);
    let description = daemon.http.get("/v1/openapi.json", &[]).ok();
    for (path, methods) in description["paths"].as_object().unwrap() {
        for method in methods.as_object().unwrap().keys() {
            // The unknown parameter keeps streams from opening.
            let response = daemon
                .http
                .request(&method.to_uppercase(), &format!("{path}?unknown=1"), "")
                .unwrap();
            assert!(matches!(response.status, 200 | 400), "{method} {path}: {response:?}");
        }
    }
    let fields = description["components"]["schemas"]["Status"]["required"].as_array().unwrap();
    let status = daemon.status();
    assert!(fields.iter().all(|field| !status[field.as_str().unwrap()].is_null()));
    assert_eq!(fields.len(), status.as_object().unwrap().len());
    daemon.http.get("/v2/query", &[]).refused(404, "not_found");
    daemon.http.get("/v1/transactions", &[]).refused(405, "method_not_allowed");
}

use serde_json::json;

use super::*;
use crate::harness::*;

#[test]
fn each_token_allows_its_level_and_no_more() {
    let mut daemon = Daemon::with(
        PATHS,
        &["--token", "s3cret-a", "--write-token", "s3cret-w", "--read-token", "s3cret-r"],
    );
    // Each route with the least level that may use it.
    let routes = [
        (0, "GET", "/", ""),
        (0, "GET", "/healthz", ""),
        (0, "GET", "/readyz", ""),
        (0, "GET", "/v1/openapi.json", ""),
        (1, "GET", "/metrics", ""),
        (1, "GET", "/v1/status", ""),
        (1, "GET", "/v1/program", ""),
        (1, "GET", "/v1/query?q=path", ""),
        (1, "POST", "/v1/query", r#"{"q":"path"}"#),
        (1, "GET", "/v1/subscribe?until=0", ""),
        (2, "POST", "/v1/transactions", r#"{"changes":[]}"#),
        (2, "POST", "/v1/changes", ""),
        (2, "POST", "/v1/load?relation=link", ""),
        (3, "PUT", "/v1/program", PATHS),
        (3, "GET", "/v1/backup", ""),
    ];
    for (level, token) in [
        (0, ""),
        (0, "Bearer s3cret"),
        (0, "Basic s3cret-a"),
        (1, "Bearer s3cret-r"),
        (2, "bearer s3cret-w"),
        (3, "Bearer s3cret-a"),
    ] {
        let http = if token.is_empty() {
            daemon.http.clone()
        } else {
            daemon.http.header("authorization", token)
        };
        for (needed, method, path, body) in routes {
            let expected = if level >= needed {
                200
            } else if level == 0 {
                401
            } else {
                403
            };
            assert_eq!(
                http.request(method, path, body).unwrap().status,
                expected,
                "{token}: {method} {path}"
            );
        }
    }
    assert!(!daemon.stop().stderr.contains("s3cret"));
}

#[test]
fn an_address_beyond_loopback_needs_a_token() {
    let sandbox = Sandbox::with(&[("program.dl", PATHS)]);
    let serve = || sandbox.tidelog(&["serve", "program.dl", "--listen", "0.0.0.0:0"]);
    assert_has(&serve().exits(2).stderr, &["--token", "--insecure"]);
    assert_has(&serve().env("TIDELOG_TOKEN", "").exits(2).stderr, &["empty"]);
    assert!(!sandbox.path("tidelog-data").exists());
}

#[test]
fn a_page_from_another_origin_can_neither_write_nor_read() {
    let daemon = Daemon::with(PATHS, &["--allow-host", "views.test"]);
    let port = daemon.address().rsplit(':').next().unwrap();
    let (rebound, allowed) = (format!("evil.test:{port}"), format!("views.test:{port}"));
    let http = &daemon.http;
    for foreign in [
        http.header("origin", "http://evil.test"),
        http.header("origin", "null"),
        http.header("origin", "http://127.0.0.1:1"),
        http.header("sec-fetch-site", "cross-site"),
        http.header("host", &rebound),
        http.header("host", &rebound).header("origin", &format!("http://{rebound}")),
        http.header("host", "localhost.evil.test"),
    ] {
        foreign.post("/v1/changes", "+link(1, 2).").refused(403, "forbidden");
        let read = foreign.get("/v1/query", &[("q", "path")]);
        read.refused(403, "forbidden");
        assert!(!read.headers.contains_key("access-control-allow-origin"));
    }
    for own in [
        http.header("origin", &daemon.url).header("sec-fetch-site", "same-origin"),
        http.header("host", &format!("localhost:{port}")),
        http.header("host", &format!("[::1]:{port}")),
        http.header("host", &allowed).header("origin", &format!("https://{allowed}")),
    ] {
        assert_eq!(own.get("/v1/status", &[]).ok()["version"], 0);
    }
    // A link on another site may still lead to the console.
    assert_eq!(http.header("sec-fetch-site", "cross-site").get("/", &[]).status, 200);
}

#[test]
fn a_program_sent_over_http_reads_and_writes_no_file() {
    let daemon = Daemon::start(PATHS);
    let private = daemon.sandbox.write("private.dl", ".decl private(x: number)\nprivate(4711).\n");
    daemon.sandbox.write("a.facts", "4711\n");
    for include in [".include", "#include"] {
        let text = format!("{include} {private:?}\n");
        let response = install(&daemon, "", &text);
        assert!(!response.refused(400, "invalid_program").contains("4711"));
        daemon
            .http
            .get("/v1/query", &[("q", "private(X)"), ("rules", &text)])
            .refused(400, "invalid_goal");
    }
    install(
        &daemon,
        "",
        ".decl a(x: number)\n.input a(filename=\"a.facts\")\n.output a(filename=\"out.csv\")",
    )
    .ok();
    daemon.commit(&["+a(1)"]);
    assert_eq!(daemon.rows("a"), ["1"]);
    assert!(!daemon.sandbox.path("out.csv").exists());
}

#[test]
fn tls_serves_a_client_that_trusts_the_certificate() {
    let key = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let (certificate, secret) = (key.cert.pem(), key.signing_key.serialize_pem());
    let sandbox =
        Sandbox::with(&[("program.dl", PATHS), ("cert.pem", &certificate), ("key.pem", &secret)]);
    let swapped = sandbox.tidelog(&[
        "serve",
        "program.dl",
        "--tls-cert",
        "cert.pem",
        "--tls-key",
        "cert.pem",
    ]);
    assert_has(&swapped.refused(), &["private key", "cert.pem"]);
    let daemon =
        Daemon::serve(&sandbox, &["program.dl", "--tls-cert", "cert.pem", "--tls-key", "key.pem"]);
    assert!(daemon.url.starts_with("https://"));
    assert!(daemon.http.request("GET", "/healthz", "").is_err());
    assert!(
        Http::new(&format!("http://{}", daemon.address())).request("GET", "/healthz", "").is_err()
    );
    let trusting = |args: &[&str]| daemon.cli(args).env("TIDELOG_CACERT", "cert.pem").ok();
    trusting(&["insert", "link(1, 2)"]);
    assert_eq!(trusting(&["query", "path"]), "1\t2\n");
}

#[test]
fn users_text_stays_text_in_logs_and_printed_changes() {
    let mut daemon = Daemon::with(PATHS, &["--print"]);
    install(&daemon, "name=a%1B%5B2J%0Aforged", &format!("{PATHS}to(Y) :- link(_, Y).")).ok();
    let change =
        json!({ "op": "insert", "relation": "link", "row": [1, "\u{1b}[2J\u{9b}\ncommit"] });
    daemon.http.post("/v1/transactions", json!({ "changes": [change] })).ok();
    let outcome = daemon.stop();
    assert_has(&outcome.stderr, &["forged"]);
    assert_eq!(outcome.stdout.lines().filter(|line| line.starts_with("commit")).count(), 1);
    for text in [outcome.stdout, outcome.stderr] {
        assert!(!text.contains(['\u{1b}', '\u{9b}']) && !text.contains("\nforged"), "{text:?}");
    }
}

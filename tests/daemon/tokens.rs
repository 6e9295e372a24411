//! Named tokens, and the pages of other sites. `property::scoped` looks for leaks.

use serde_json::json;

use crate::harness::*;

const PROGRAM: &str = "total(R, N) :- region(R), N = count : { sale(R, _) }. big(R) :- region(R).";
const SITE: &str = "https://app.example.com";

const CONFIG: &str = r#"
    [tokens.reports]
    token_file = "reports"
    read = ["total", "region", "big"]
    [tokens.till]
    token_file = "till"
    write = ["sale"]
    [tokens.auditor]
    token_file = "auditor"
    read = ["*"]
    write = ["region"]
"#;

fn sandbox() -> Sandbox {
    let secrets = ["reports", "till", "auditor"].map(|name| (name, name));
    Sandbox::with(&[&[("program.dl", PROGRAM), ("config.toml", CONFIG)], &secrets[..]].concat())
}

fn with_token(daemon: &Daemon, token: &str) -> Http {
    daemon.http.header("authorization", &format!("Bearer {token}"))
}

#[test]
fn each_named_token_has_its_relations_and_its_own_ids() {
    let daemon =
        Daemon::serve(&sandbox(), &["program.dl", "--config", "config.toml", "--clock", "manual"]);
    let insert = |fact: &str, dry_run: bool| {
        json!({ "id": "1", "changes": [{ "op": "insert", "fact": fact }], "dry_run": dry_run })
            .to_string()
    };
    let get = |path: &str| ("GET", path.to_owned(), String::new());
    let post = |path: &str, body: String| ("POST", path.to_owned(), body);
    for ((method, path, body), allowed) in [
        (post("/v1/transactions", insert("sale(north, 5)", false)), "till"),
        (post("/v1/transactions", insert("region(north)", false)), "auditor"),
        (post("/v1/transactions", insert("sale(north, 6)", true)), ""),
        (post("/v1/changes", "+sale(north, 7).".into()), "till"),
        (post("/v1/load?relation=region", r#"["south"]"#.into()), "auditor"),
        (post("/v1/clock", r#"{"now": 5}"#.into()), ""),
        (post("/v1/debezium", String::new()), ""),
        (get("/v1/query?q=total"), "reports auditor"),
        (get("/v1/query?q=sale"), "auditor"),
        (get("/v1/subscribe?until=0"), "reports auditor"),
        (get("/v1/why?q=big(north)"), "reports auditor"),
        (get("/v1/why?q=total(north,2)"), "auditor"),
        (get("/v1/program"), "auditor"),
        (get("/metrics"), "auditor"),
        (get("/v1/backup"), ""),
        (get("/v1/status"), "reports till auditor"),
    ] {
        for token in ["reports", "till", "auditor"] {
            let response = with_token(&daemon, token).request(method, &path, &body).unwrap();
            let expected = if allowed.contains(token) { 200 } else { 403 };
            assert_eq!(response.status, expected, "{token}: {path} {body}: {}", response.text);
        }
    }
    let reports = with_token(&daemon, "reports");
    assert_eq!(reports.get("/v1/query", &[("q", "total(north, N)")]).ok()["rows"], json!([[2]]));
    let assume = |fact: &str| {
        reports.post(
            "/v1/query",
            json!({ "q": "total", "assume": [{ "op": "insert", "fact": fact }] }),
        )
    };
    assert_eq!(
        (assume("region(east)").ok()["count"].clone(), assume("sale(a, 1)").status),
        (json!(3), 403)
    );
    daemon.http.get("/v1/status", &[]).refused(401, "unauthorized");
}

#[test]
fn a_named_site_may_use_a_token_and_no_other_may() {
    let daemon = Daemon::serve(
        &sandbox(),
        &[
            "program.dl",
            "--config",
            "config.toml",
            "--allow-origin",
            "https://App.example.com:443/",
        ],
    );
    let from = |http: &Http, origin: &str| {
        http.header("origin", origin).header("sec-fetch-site", "cross-site")
    };
    let preflight = |origin| {
        from(&daemon.http, origin)
            .header("access-control-request-method", "POST")
            .request("OPTIONS", "/v1/query", "")
            .unwrap()
    };
    let asked = preflight(SITE);
    assert_eq!(
        (asked.status, &asked.headers["access-control-allow-origin"]),
        (204, &SITE.parse().unwrap())
    );
    assert_has(asked.headers["access-control-allow-headers"].to_str().unwrap(), &["authorization"]);
    for (http, status) in [(with_token(&daemon, "reports"), 200), (daemon.http.clone(), 401)] {
        let response = from(&http, SITE).get("/v1/query", &[("q", "total")]);
        assert_eq!(
            (response.status, &response.headers["access-control-allow-origin"]),
            (status, &SITE.parse().unwrap())
        );
    }
    for other in ["https://app.example.com.example.org", "http://app.example.com", "null"] {
        for response in
            [preflight(other), from(&with_token(&daemon, "reports"), other).get("/v1/status", &[])]
        {
            assert_eq!(
                (response.status, response.headers.get("access-control-allow-origin")),
                (403, None)
            );
        }
    }
}

#[test]
fn settings_that_would_open_too_much_are_refused() {
    let serve = |flags: &[&str]| {
        sandbox().tidelog(&[&["serve", "program.dl", "--listen", "127.0.0.1:0"], flags].concat())
    };
    assert_has(&serve(&["--allow-origin", SITE]).exits(2).stderr, &["needs a token"]);
    assert_has(
        &serve(&["--token", "a", "--allow-origin", "*"]).exits(2).stderr,
        &["takes one site"],
    );
    assert_has(
        &serve(&["--token", "till", "--config", "config.toml"]).exits(2).stderr,
        &["`till` is the same as another"],
    );
}

#[test]
fn a_token_that_only_writes_loads_a_file() {
    let program = ".decl sale(region: symbol, amount: number?) .input sale";
    let sandbox = sandbox();
    sandbox.write("program.dl", program);
    sandbox.write("sales.csv", "amount,region\n5,007\n,north\n");
    let daemon = Daemon::serve(&sandbox, &["program.dl", "--config", "config.toml"]);
    daemon.cli(&["load", "sale", "sales.csv", "--token", "till"]).ok();
    let sales = with_token(&daemon, "auditor").get("/v1/query", &[("q", "sale")]).ok();
    assert_eq!(sales["rows"], json!([["007", 5], ["north", null]]));
    assert_has(
        &daemon.cli(&["load", "sale", "sales.csv", "--token", "reports"]).refused(),
        &["may not write"],
    );
}

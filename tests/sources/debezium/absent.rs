//! NULL as `nil`, and parts of documents.

use super::*;

const OPTIONAL: &str = ".decl t(id: number, v: symbol?)\n.decl u(id: number, v: symbol)\n";
const UNDECLARED: &str = "seen(Id) :- t(Id, _).\nseen(Id) :- u(Id, _).";

#[test]
fn null_is_nil_through_reads_updates_and_deletions() {
    let events = [
        read(1, "first", 1, "").with("after.v", NULL),
        read(1, "last", 2, "b"),
        change(2, "u", 1, "a"),
        change(3, "u", 2, NULL),
        change(4, "u", 2, UNAVAILABLE),
        change(5, "c", 3, NULL),
        change(6, "d", 3, NULL),
    ];
    let daemon = assert_settles(Daemon::start(OPTIONAL), &events, &["1 a", "2 null"]);
    assert_eq!(source(&daemon)["null_rows"]["t"], NULL);
}

#[test]
fn equal_rows_with_a_null_are_counted_in_a_table_with_no_key() {
    let config = listed("").replace("t = {}", "t = { key = [] }");
    let mut daemon = serve(&Sandbox::new(), OPTIONAL, &config);
    let events = [change(1, "c", 1, NULL), change(2, "c", 1, NULL), change(3, "d", 1, NULL)];
    assert_eq!(after(&daemon, &events), ["1 null"]);
    daemon.restart();
    assert_eq!(after(&daemon, &[change(4, "d", 1, NULL)]), [""; 0]);
}

#[test]
fn a_new_setting_of_nulls_applies_to_the_kept_rows_with_no_new_event() {
    let mut daemon = serve(&Sandbox::new(), UNDECLARED, &listed(""));
    send(&daemon, &[change(1, "c", 1, NULL), change(2, "c", 2, NULL).with("source.table", "u")])
        .ok();
    assert_eq!(source(&daemon)["null_rows"], json!({ "t": 1, "u": 1 }));
    let config = listed("nulls = 'nil'").replace("u = {}", "u = { nulls = 'skip' }");
    daemon.sandbox.write("sources.toml", config);
    daemon.restart();
    settles(&daemon, "t", &["1 null"]);
    assert_eq!(source(&daemon)["null_rows"], json!({ "u": 1 }));
    daemon.sandbox.write("sources.toml", listed(""));
    daemon.restart();
    settles(&daemon, "t", &[]);

    let unlisted = "[sources.cdc]\nkind = 'debezium'\nnulls = 'nil'";
    assert_eq!(
        after(&serve(&Sandbox::new(), UNDECLARED, unlisted), &[change(1, "c", 1, NULL)]),
        ["1 null"]
    );
}

#[test]
fn an_install_that_adds_or_drops_the_mark_leaves_no_row_missing() {
    let mut daemon = serve(&Sandbox::new(), PROGRAM, &listed(""));
    assert_eq!(after(&daemon, &[change(1, "c", 1, NULL), change(2, "c", 2, "b")]), ["2 b"]);
    install(&daemon, OPTIONAL);
    settles(&daemon, "t", &["1 null", "2 b"]);

    // The source does not see the program that drops the fact.
    daemon.restart_with(&[]);
    install(&daemon, PROGRAM);
    install(&daemon, OPTIONAL);
    assert_eq!(daemon.rows("t"), ["2 b"]);
    daemon.restart_with(&["--config", "sources.toml"]);
    settles(&daemon, "t", &["1 null", "2 b"]);

    install(&daemon, PROGRAM);
    wait(&daemon, "count", || source(&daemon)["null_rows"]["t"] == 1);
}

#[test]
fn a_document_is_compact_text_or_is_read_by_path() {
    let program = ".decl t(id: number, v: symbol)\n.decl u(ip: symbol, port: number?)";
    let config =
        listed("").replace("u = {}", "u = { table = 't', columns = ['v.ip', 'v.ports.0'] }");
    let daemon = serve(&Sandbox::new(), program, &config);
    let document = json!({ "type": "string", "name": "io.debezium.data.Json" });
    let text = r#"{"ports": [80], "ip": "a"}"#;
    let events = [
        with_schema(change(1, "c", 1, text), &json!({}), &document),
        change(2, "c", 2, json!({ "ip": "b" })),
        change(3, "c", 3, json!([])),
        change(4, "u", 1, UNAVAILABLE),
    ];
    assert_eq!(
        after(&daemon, &events),
        [r#"1 {"ip":"a","ports":[80]}"#, r#"2 {"ip":"b"}"#, "3 []"]
    );
    assert_eq!(daemon.rows("u"), ["a 80", "b null"]);
    assert_eq!(source(&daemon)["null_rows"], json!({ "u": 1 }));
    assert_has(&send(&daemon, &[change(5, "c", 4, "plain")]).refused(), &["`v`", "no JSON"]);
}

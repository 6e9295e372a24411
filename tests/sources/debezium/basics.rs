//! Mapping tables to relations, from a followed file and through `apply`.

use super::*;

const STAFF: &str = "pair(X, Y) :- manager(X, Y).\nnamed(N) :- name(N).\n";
const MAPPING: &str = r#"
[sources.cdc]
kind = "debezium"
relations.manager = { table = "public.staff", columns = ["no", "boss"], key = ["no"] }
relations.name = { table = "public.staff", columns = ["name"] }
"#;

fn row(no: i64, boss: impl Into<Json>, name: &str) -> Json {
    json!({ "no": no, "boss": boss.into(), "name": name })
}

fn envelope(lsn: u64, op: &str, before: Json, after: Json) -> Json {
    let source = json!({ "db": "shop", "schema": "public", "table": "staff", "lsn": lsn, "txId": lsn, "ts_ms": 1000 + lsn });
    json!({ "op": op, "before": before, "after": after, "source": source })
}

fn event(lsn: u64, op: &str, before: Json, after: Json) -> String {
    format!("{}\n", envelope(lsn, op, before, after))
}

#[test]
fn a_followed_file_keeps_relations_equal_to_the_table() {
    let sandbox = Sandbox::new();
    let mut daemon = serve(&sandbox, STAFF, &format!("{MAPPING}path = 'events.jsonl'"));
    let wrapped = json!({ "schema": {}, "payload": envelope(2, "c", NULL, row(3, 1, "bo")) });
    let mut elsewhere = envelope(3, "c", NULL, json!({ "sku": 1 }));
    elsewhere["source"]["table"] = "stock".into();
    let lines = [
        event(1, "r", NULL, row(1, NULL, "al")),
        event(1, "r", NULL, row(2, 1, "bo")),
        format!("{wrapped}\r\n{elsewhere}\n{{\"ts_ms\":5}}\n{{\"status\":\"END\",\"id\":\"3\"}}\n"),
    ];
    append(&sandbox, "events.jsonl", lines.concat());
    reaches(&daemon, "line 6");
    assert_eq!(daemon.rows("pair"), ["2 1", "3 1"], "a NULL gives no fact");
    assert_eq!(daemon.rows("named"), ["al", "bo"]);
    assert_eq!(source(&daemon)["null_rows"], json!({ "manager": 1 }));

    daemon.restart();
    let lines = [
        event(4, "d", json!({ "no": 2, "boss": null, "name": "" }), NULL),
        "null\n\n{\"schema\":null,\"payload\":null}\n".into(),
        event(5, "u", NULL, row(3, 7, "__debezium_unavailable_value")),
        event(6, "u", json!({ "no": 1 }), row(9, 3, "__debezium_unavailable_value")),
    ];
    append(&sandbox, "events.jsonl", lines.concat());
    reaches(&daemon, "line 12");
    assert_eq!(daemon.rows("pair"), ["3 7", "9 3"]);
    assert_eq!(daemon.rows("named"), ["al", "bo"], "another row still gives `bo`");

    append(
        &sandbox,
        "events.jsonl",
        event(7, "t", NULL, NULL) + event(8, "c", NULL, row(1, 1, "cy")).trim_end(),
    );
    settles(&daemon, "named", &["cy"]);
    assert_eq!(daemon.rows("pair"), ["1 1"]);
}

#[test]
fn redelivery_changes_nothing_even_for_a_moment() {
    let mut daemon = serve(&Sandbox::new(), STAFF, MAPPING);
    let lines = [
        event(1, "c", NULL, row(5, 5, "gone")),
        event(2, "t", NULL, NULL),
        event(3, "r", NULL, row(1, 2, "al")),
        event(4, "c", NULL, row(2, 3, "bo")),
        event(5, "u", NULL, row(1, 4, "al")),
        event(6, "d", json!({ "no": 2 }), NULL),
    ];
    assert_eq!(apply(&daemon, &lines).ok(), "applied 6 events; version 6\n");
    daemon.restart();
    for from in 0..lines.len() {
        apply(&daemon, &lines[from..]).ok();
    }
    assert_eq!((daemon.version(), daemon.rows("pair")), (6, vec!["1 4".into()]));
    // Another partition may lag behind this one.
    apply(&daemon, &[event(3, "c", NULL, row(8, 1, "late"))]).ok();
    assert_eq!(daemon.rows("pair"), ["1 4", "8 1"]);
}

#[test]
fn a_change_of_key_is_one_version_and_keeps_unavailable_values() {
    let daemon = serve(&Sandbox::new(), STAFF, MAPPING);
    let moved = event(2, "c", NULL, row(2, 0, "__debezium_unavailable_value"));
    apply(
        &daemon,
        &[
            event(1, "c", NULL, row(1, 0, "al")),
            event(2, "d", json!({ "no": 1 }), NULL),
            "null\n".into(),
            moved,
        ],
    )
    .ok();
    assert_eq!(
        (daemon.version(), daemon.rows("pair"), daemon.rows("named")),
        (2, vec!["2 0".into()], vec!["al".into()])
    );
}

#[test]
fn with_no_config_a_table_fills_the_relation_of_its_name() {
    let daemon =
        Daemon::start(".decl staff(name: symbol, pay: float)\n.decl link(a: number, b: number)");
    let decimal = json!({ "field": "pay", "name": "org.apache.kafka.connect.data.Decimal", "parameters": { "scale": "2" } });
    let schema = json!({ "fields": [{ "field": "after", "fields": [decimal] }] });
    let paid = envelope(1, "c", NULL, json!({ "id": 1, "name": "al", "pay": "+x4=" }));
    let link = |key: &str, op: &str, after: &str| {
        format!("{key}\t{{\"op\":\"{op}\",\"after\":{after},\"source\":{{\"table\":\"link\"}}}}\n")
    };
    let lines = [
        format!("{}\n", json!({ "schema": schema, "payload": paid })),
        link(r#"{"to":2}"#, "c", r#"{"to":2,"from":1}"#),
        link(r#"{"to":2}"#, "u", r#"{"to":2,"from":3}"#),
        "{\"to\":9}\tNULL\n".into(),
    ];
    apply(&daemon, &lines).ok();
    assert_eq!(
        (daemon.rows("staff"), daemon.rows("link")),
        (vec!["al -12.5".into()], vec!["2 3".into()])
    );
    apply(&daemon, &[event(2, "d", json!({ "id": 1 }), NULL)]).ok();
    assert_eq!(daemon.rows("staff"), [""; 0]);
}

#[test]
fn a_bad_event_is_named_and_those_before_it_stay() {
    let daemon = serve(
        &Sandbox::new(),
        ".decl manager(a: number, b: number)\n.decl name(n: symbol)",
        MAPPING,
    );
    let cases = [
        ("{\"op\":\"c\",\n".into(), "each line holds one event"),
        (format!("{}\n", row(1, 2, "flat")), "no `op`"),
        (event(9, "x", NULL, NULL), "unknown op"),
        (event(9, "d", NULL, NULL), "`before` is null"),
        (event(9, "c", NULL, json!({ "no": 2, "name": "bo" })), "no column `boss`"),
        (event(9, "c", NULL, row(2, "many", "bo")), "column `boss` holds \"many\""),
        (event(9, "u", NULL, row(2, 1, "__debezium_unavailable_value")), "`name` is unavailable"),
    ];
    for (bad, cause) in cases {
        let lines =
            [event(1, "c", NULL, row(1, 1, "al")), bad, event(10, "c", NULL, row(3, 3, "cy"))];
        assert_has(&apply(&daemon, &lines).refused(), &["line 2", cause]);
        assert_eq!(daemon.rows("manager"), ["1 1"]);
    }
}

#[test]
fn a_table_with_no_known_key_needs_whole_old_rows() {
    let daemon = Daemon::start(".decl staff(boss: number)");
    let first = [
        event(1, "c", NULL, row(1, 5, "al")),
        event(2, "c", NULL, row(2, 5, "bo")),
        event(3, "d", row(1, 5, "al"), NULL),
    ];
    apply(&daemon, &first).ok();
    assert_eq!(daemon.rows("staff"), ["5"]);
    assert_has(&apply(&daemon, &[event(4, "d", row(2, NULL, ""), NULL)]).refused(), &["set `key`"]);
    apply(&daemon, &[event(4, "u", row(2, 5, "bo"), row(2, 6, "bo"))]).ok();
    assert_eq!(daemon.rows("staff"), ["6"]);
}

#[test]
fn a_changed_mapping_is_filled_from_the_kept_rows_or_asks_for_a_replay() {
    let sandbox = Sandbox::new();
    let mut daemon = serve(&sandbox, STAFF, MAPPING);
    let first = [event(1, "c", NULL, json!({ "no": 1, "boss": 2, "name": "al", "pay": 3 }))];
    apply(&daemon, &first).ok();
    sandbox.write("sources.toml", MAPPING.replace(r#"["no", "boss"]"#, r#"["boss", "name"]"#));
    daemon.restart();
    apply(&daemon, &[]).ok();
    assert_eq!(daemon.rows("pair"), ["2 al"]);

    sandbox.write("sources.toml", MAPPING.replace(r#"["no", "boss"]"#, r#"["no", "pay"]"#));
    daemon.restart();
    assert_has(&apply(&daemon, &first).refused(), &["column `pay`", "forget the source"]);
    let forget = || daemon.http.request("DELETE", "/v1/sources?name=cdc", "").unwrap();
    assert_eq!(forget().status, 204);
    forget().refused(404, "not_found");
    daemon.commit(&["-manager(_, _)"]);
    apply(&daemon, &first).ok();
    assert_eq!(daemon.rows("pair"), ["1 3"]);
}

#[test]
fn a_pipe_that_stays_open_is_applied_as_it_comes() {
    let daemon = serve(&Sandbox::new(), STAFF, MAPPING);
    let mut pipe = daemon.cli(&["apply", "--from", "debezium", "-"]).spawn();
    for (lsn, name) in [(1, "al"), (2, "bo")] {
        pipe.send(&event(lsn, "u", NULL, row(1, 1, name)));
        settles(&daemon, "named", &[name]);
    }
    pipe.send("broken\n");
    eventually("the error", || pipe.stderr().contains("line 3"));
    assert_eq!(pipe.wait().status, Some(1));
}

#[test]
fn tables_of_one_name_are_kept_apart_and_naming_one_keeps_its_rows() {
    let sandbox = Sandbox::new();
    let mut daemon = serve(&sandbox, PROGRAM, &listed(""));
    let of =
        |schema: &str, event: Json| event.with("source.db", "shop").with("source.schema", schema);
    let events = [
        of("public", change(1, "c", 1, "al")),
        of("archive", change(2, "d", 1, "al")),
        of("public", change(3, "c", 2, "bo")),
        of("public", change(4, "d", 1, "al")),
    ];
    assert_has(&send(&daemon, &events).refused(), &["line 2", "shop.public.t and shop.archive.t"]);
    daemon.restart();
    let elsewhere = of("public", change(2, "c", 1, "x")).with("source.db", "test");
    assert_has(&send(&daemon, &[elsewhere]).refused(), &["test.public.t", "set `table`"]);
    assert_eq!(daemon.rows("t"), ["1 al"]);
    sandbox.write("sources.toml", listed("").replace("t = {}", "t = { table = 'public.t' }"));
    for _ in 0..2 {
        daemon.restart();
        assert_eq!(after(&daemon, &events[1..]), ["2 bo"]);
    }
}

#[test]
fn a_column_named_id_is_the_key_only_until_two_rows_share_one() {
    let read = |value| read(5, "true", 1, value);
    for pair in [[change(1, "c", 1, "al"), change(2, "c", 1, "bo")], [read("al"), read("bo")]] {
        let daemon = Daemon::start(PROGRAM);
        assert_has(&send(&daemon, &pair).refused(), &["line 2", "second row", "set `key`"]);
        assert_eq!(daemon.rows("t"), ["1 al"]);
        assert_eq!(after(&keyless(), &pair), ["1 al", "1 bo"]);
    }
    let keyed = |key: &str, event: Json| format!("{key}\t{event}\n");
    let daemon = Daemon::start(PROGRAM);
    apply(&daemon, &[keyed("", change(1, "c", 1, "al")), keyed("NULL", change(2, "c", 1, "bo"))])
        .ok();
    assert_eq!(daemon.rows("t"), ["1 al", "1 bo"], "a null key says that there is none");

    let rekeyed = [
        keyed(r#"{"id":1}"#, change(1, "c", 1, "al")),
        keyed(r#"{"v":"bo"}"#, change(2, "c", 1, "bo")),
    ];
    assert_has(&apply(&Daemon::start(PROGRAM), &rekeyed).refused(), &["line 2", "its key is (v)"]);
}

#[test]
fn the_events_of_mongodb_are_refused_by_name() {
    let daemon = serve(&Sandbox::new(), PROGRAM, &listed(""));
    let source = json!({ "connector": "mongodb", "db": "shop", "collection": "t", "ord": 1 });
    let created = json!({ "op": "c", "after": "{\"_id\": 1}", "source": source });
    let deleted = json!({ "op": "d", "before": null, "after": null, "source": source });
    for event in [json!({ "schema": {}, "payload": created }), created, deleted] {
        assert_has(&send(&daemon, &[event]).refused(), &["line 1", "MongoDB"]);
    }
}

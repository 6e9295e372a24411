//! NULL as `nil`, times as numbers, and parts of documents.

use super::*;

const OPTIONAL: &str = ".decl manager(id: number, boss: number?)";
const REQUIRED: &str = ".decl manager(id: number, boss: number)";

#[test]
#[ignore = "needs PostgreSQL"]
fn null_is_nil_in_the_copy_and_the_stream_with_or_without_a_key() {
    let cluster = database(&format!(
        "{STAFF}; INSERT INTO staff VALUES (1, NULL), (2, 1);
        CREATE TABLE visit (who text, hits int); ALTER TABLE visit REPLICA IDENTITY FULL;
        INSERT INTO visit VALUES (NULL, NULL), (NULL, NULL), ('al', NULL)"
    ));
    let program = format!("{OPTIONAL}\n.decl visit(who: symbol?, hits: number?)");
    let mut daemon = follow(&cluster, &program, &format!("{MANAGER}\nrelations.visit = {{}}"));
    assert_eq!(daemon.rows("manager"), ["1 null", "2 1"]);
    assert_eq!(daemon.rows("visit"), ["al null", "null null"]);
    daemon.restart();
    cluster.sql(
        "UPDATE staff SET boss_id = CASE id WHEN 1 THEN 2 END; INSERT INTO staff VALUES (3);
        UPDATE visit SET hits = 1 WHERE ctid = (SELECT min(ctid) FROM visit) OR who = 'al'",
    );
    settles(&daemon, "manager", &["1 2", "2 null", "3 null"]);
    assert_eq!(daemon.rows("visit"), ["al 1", "null 1", "null null"]);
    cluster.sql("DELETE FROM staff WHERE id = 2; DELETE FROM visit WHERE who IS NULL");
    settles(&daemon, "manager", &["1 2", "3 null"]);
    assert_eq!(daemon.rows("visit"), ["al 1"]);
    assert_never_copied_again(&daemon);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_change_of_the_mark_or_of_nulls_leaves_no_row_missing() {
    let cluster = database(&format!("{STAFF}; INSERT INTO staff VALUES (1, NULL), (2, 1)"));
    let mut daemon = follow(&cluster, REQUIRED, &format!("nulls = 'nil'\n{MANAGER}"));
    assert_eq!(source(&daemon)["null_rows"]["manager"], 1);
    install(&daemon, OPTIONAL);
    settles(&daemon, "manager", &["1 null", "2 1"]);

    // The source does not see the program that drops the fact.
    daemon.restart_with(&[]);
    install(&daemon, REQUIRED);
    install(&daemon, OPTIONAL);
    assert_eq!(daemon.rows("manager"), ["2 1"]);
    daemon.restart_with(&["--config", "sources.toml"]);
    settles(&daemon, "manager", &["1 null", "2 1"]);

    install(&daemon, REQUIRED);
    wait(&daemon, "count", || source(&daemon)["null_rows"]["manager"] == 1);
    install(&daemon, ABOVE);
    settles(&daemon, "manager", &["1 null", "2 1"]);
    daemon.sandbox.write("sources.toml", config(&cluster, "", MANAGER));
    daemon.restart();
    settles(&daemon, "manager", &["2 1"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_time_in_a_number_column_is_what_the_server_extracts() {
    let rows = |first| {
        format!(
            "INSERT INTO t SELECT {first} + row_number() OVER (), moment::date, moment::timestamp,
                moment::timestamptz, clock::time, span::interval FROM (VALUES
            ('2026-03-04 09:00:00.123999+09', '01:02:03.4567', '1 year 2 mons 3 days 04:05:06.789'),
            ('1969-12-31 23:59:59.9995+00', '24:00', '-1 days +02:00'),
            ('0044-03-15 12:00+00 BC', '00:00', '-1 year -2 mons -0.0005 sec'),
            ('0001-02-29 12:00+00 BC', '00:00', '1000000 hours'),
            ('29400-02-28 12:00+00', '00:00', '0')) given(moment, clock, span);"
        )
    };
    let cluster = database(&format!(
        "CREATE DOMAIN instant AS timestamptz; CREATE TABLE t (id int PRIMARY KEY, day date,
            local timestamp, zoned instant, clock time, span interval); {}",
        rows(0)
    ));
    let columns = ["day", "local", "zoned", "clock", "span"];
    let declared = columns.map(|name| format!("{name}: number")).join(", ");
    let daemon = follow(&cluster, &format!(".decl t(id: number, {declared})"), "relations.t = {}");
    cluster.sql(&rows(10));
    let extracted = columns.map(|name| format!("floor(extract(epoch FROM {name}) * 1000)::int8"));
    equals(&cluster, &daemon, "t", &format!("SELECT id, {} FROM t", extracted.join(", ")));
    cluster.sql(
        "TRUNCATE t; INSERT INTO t VALUES (1, 'infinity', '-infinity', 'infinity', '0:00', '0')",
    );
    settles(&daemon, "t", &[&format!("1 {0} {1} {0} 0 0", i64::MAX, i64::MIN)]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_path_reads_a_document_that_an_update_leaves_out() {
    let cluster = database(
        r#"CREATE TABLE login (id int PRIMARY KEY, hits int, meta jsonb, "meta.os" text);
        ALTER TABLE login ALTER meta SET STORAGE EXTERNAL;
        INSERT INTO login VALUES (1, 0, '{"ip": "::1", "os": "lost", "ok": true, "at": "1970-01-01T00:00:01Z",
            "tags": [{"bb": 1.50, "c": 2}]}'::jsonb || jsonb_build_object('pad', repeat('x', 9000)), 'kept'),
            (2, 0, '{"ip": "::2", "ok": null}', NULL), (3, 0, NULL, NULL)"#,
    );
    let daemon = follow(
        &cluster,
        ".decl login(hits: number, ip: symbol, os: symbol?, ok: symbol?, at: number?, tag: symbol?)",
        "relations.login.columns = ['hits', 'meta.ip', 'meta.os', 'meta.ok', 'meta.at', 'meta.tags.0']",
    );
    assert_eq!(source(&daemon)["null_rows"]["login"], 1);
    cluster.sql("UPDATE login SET hits = 1");
    let rows = [r#"1 ::1 kept true 1000 {"bb":1.5,"c":2}"#, "1 ::2 null null null null"];
    settles(&daemon, "login", &rows);
    assert_never_copied_again(&daemon);
}

//! What each kind of change to a table does to its relations.

use super::*;

/// Runs one database transaction, and gives the changes of the one version that it makes.
#[track_caller]
fn changes(cluster: &Cluster, stream: &mut Stream, statements: &str) -> Vec<String> {
    cluster.sql(statements);
    stream.next_commit().0
}

#[test]
#[ignore = "needs PostgreSQL"]
fn changes_that_carry_only_a_key_are_made_whole_also_after_a_restart() {
    let cluster = database(&format!(
        "{STAFF}; INSERT INTO staff VALUES (1, NULL, 'al'), (2, 1, 'bo'), (3, 1, 'bo')"
    ));
    let names = "relations.name = { table = 'staff', columns = ['name'] }";
    let mut daemon =
        follow(&cluster, &format!("{ABOVE}named(N) :- name(N)."), &format!("{MANAGER}\n{names}"));
    assert_eq!((daemon.version(), daemon.rows("manager")), (1, vec!["2 1".into(), "3 1".into()]));
    daemon.restart();
    let mut stream = daemon.subscribe(&[("q", "manager"), ("q", "name"), ("since", "1")]);
    let mut check = |statements, expected: &[&str]| {
        assert_eq!(changes(&cluster, &mut stream, statements), expected)
    };
    check("DELETE FROM staff WHERE id = 2", &["-manager[2,1]"]);
    check("UPDATE staff SET id = 4 WHERE id = 3", &["+manager[4,1]", "-manager[3,1]"]);
    check(
        "UPDATE staff SET boss_id = NULL, name = 'al' WHERE id = 4",
        &["-manager[4,1]", r#"-name["bo"]"#],
    );
    check(
        "INSERT INTO staff VALUES (5, 1, 'cy'); TRUNCATE staff; INSERT INTO staff VALUES (6, 1, 'al'), (7, 6, NULL)",
        &["+manager[6,1]", "+manager[7,6]"],
    );
    assert_eq!(daemon.version(), 5);
    daemon.restart();
    cluster.sql("ALTER TABLE staff ADD COLUMN pay int; DELETE FROM staff WHERE id = 6");
    settles(&daemon, "named", &[]);
    assert_eq!(daemon.rows("above"), ["7 6"]);
    assert_never_copied_again(&daemon);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn toasted_values_keyless_rows_and_partitions() {
    let cluster = database(
        "CREATE TABLE page (id int PRIMARY KEY, hits int, body text);
        ALTER TABLE page ALTER body SET STORAGE EXTERNAL;
        INSERT INTO page VALUES (1, 0, repeat('x', 9000));
        CREATE TABLE \"Visit\" (who text, note text, hits int); ALTER TABLE \"Visit\" REPLICA IDENTITY FULL;
        ALTER TABLE \"Visit\" ALTER note SET STORAGE EXTERNAL;
        INSERT INTO \"Visit\" VALUES ('al', repeat('y', 9000), 0), ('al', repeat('y', 9000), 0);
        CREATE TABLE part (id int PRIMARY KEY) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF part FOR VALUES FROM (0) TO (10);
        CREATE TABLE high PARTITION OF part FOR VALUES FROM (10) TO (20); INSERT INTO part VALUES (1), (12)",
    );
    let program = ".decl page(hits: number, body: symbol)\n.decl visit(who: symbol, note: symbol, hits: number)
        .decl part(id: number)\n.decl size(hits: number, bytes: number)
        size(hits, strlen(body)) :- page(hits, body).\nsize(hits, -strlen(note)) :- visit(_, note, hits).";
    let daemon = follow(
        &cluster,
        program,
        "relations = { page = {}, part = {}, visit = { table = '\"Visit\"' } }",
    );
    assert_eq!(daemon.rows("size"), ["0 -9000", "0 9000"]);
    let one = "WHERE ctid = (SELECT min(ctid) FROM \"Visit\" WHERE hits = 0)";
    cluster.sql(&format!("UPDATE page SET hits = 1; UPDATE page SET id = 2, hits = 2; UPDATE \"Visit\" SET hits = 3 {one}"));
    settles(&daemon, "size", &["0 -9000", "2 9000", "3 -9000"]);
    cluster.sql(&format!("DELETE FROM \"Visit\" {one}; UPDATE part SET id = 11 WHERE id = 1"));
    settles(&daemon, "size", &["2 9000", "3 -9000"]);
    assert_eq!(daemon.rows("part"), ["11", "12"]);
    assert_never_copied_again(&daemon);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn each_type_maps_alike_in_the_copy_and_in_the_stream() {
    /// A type, a value of it, and the JSON that it gives.
    type Case = (&'static str, &'static str, &'static str);
    let cases = [
        ("bigint", "-9223372036854775808", "-9223372036854775808"),
        ("age", "7", "7"),
        ("float8", "0.1", "0.1"),
        ("real", "2", "2.0"),
        ("numeric(6, 2)", "10", "10.0"),
        ("numeric", "10.50", "10.5"),
        ("boolean", "t", r#""true""#),
        ("text", "a\tb\\N\né", r#""a\tb\\N\né""#),
        ("varchar", "007", r#""007""#),
        ("date", "2026-03-04", r#""2026-03-04""#),
        ("timestamptz", "2026-03-04 09:00+09", r#""2026-03-04 00:00:00+00""#),
        ("bytea", "ab", r#""\\x6162""#),
        ("jsonb", r#"{"a":1}"#, r#""{\"a\":1}""#),
        ("int[]", "{1,2}", r#""{1,2}""#),
        ("numeric", "10", "10.0"),
        ("serial_number", "12", "12"),
    ];
    let list = |each: &dyn Fn(usize, &Case) -> String| {
        cases
            .iter()
            .enumerate()
            .map(|(index, case)| each(index, case))
            .collect::<Vec<_>>()
            .join(",")
    };
    let (columns, values) =
        (list(&|index, it| format!("c{index} {}", it.0)), list(&|_, it| format!("'{}'", it.1)));
    let cluster = database(&format!(
        "CREATE DOMAIN age AS smallint; CREATE DOMAIN serial_number AS numeric(12);
        CREATE TABLE t (id int PRIMARY KEY, {columns}); INSERT INTO t VALUES (1, {values})"
    ));
    let variables = list(&|index, _| format!("C{index}"));
    let mut daemon =
        follow(&cluster, &format!("seen(I) :- t(I, {variables})."), "relations.t = {}");
    cluster.sql(&format!("INSERT INTO t VALUES (2, {values})"));
    settles(&daemon, "seen", &["1", "2"]);
    let expected = list(&|_, it| it.2.into());
    let expected: Json = serde_json::from_str(&format!("[[1,{expected}],[2,{expected}]]")).unwrap();
    assert_eq!(daemon.http.get("/v1/query", &[("q", "t")]).ok()["rows"], expected);

    daemon
        .sandbox
        .write("typed.dl", ".decl t(c5: symbol, c6: number, c1: float, c8: unsigned, id: symbol)");
    daemon.restart_with(&["typed.dl", "--drop", "--config", "sources.toml"]);
    settles(&daemon, "t", &["10.50 1 7.0 7 1", "10.50 1 7.0 7 2"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_row_that_does_not_fit_stops_the_source_or_is_skipped() {
    let cluster = database(&format!("{STAFF}; INSERT INTO staff VALUES (1, 1, '10')"));
    let mut daemon =
        follow(&cluster, ".decl staff(id: number, name: number)", "relations.staff = {}");
    cluster.sql("INSERT INTO staff VALUES (2, 1, '20'); UPDATE staff SET name = 'al' WHERE id = 1");
    fails(
        &daemon,
        "stopped",
        &["LSN", "public.staff, the row with id = 1", "column `name` holds \"al\""],
    );
    assert_eq!(daemon.rows("staff"), ["1 10"]);
    append(&daemon.sandbox, "sources.toml", "on_error = 'skip'");
    daemon.restart();
    settles(&daemon, "staff", &["2 20"]);
    assert_eq!(source(&daemon)["skipped"], 1);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_fault_that_is_mended_upstream_releases_all_that_waited_as_one_version() {
    let mut cluster =
        database(&format!("{STAFF}; INSERT INTO staff VALUES (1, 1, 'al'), (2, 1, '20')"));
    let program = ".decl staff(id: number, name: number)\n:- staff(_, n), n < 0.";
    let mut daemon = serve(&Sandbox::new(), program, &config(&cluster, "", "relations.staff = {}"));
    fails(&daemon, "stopped", &["the row with id = 1"]);
    cluster.sql("UPDATE staff SET name = '10' WHERE id = 1");
    settles(&daemon, "staff", &["1 10", "2 20"]);
    for (round, (bad, cause)) in (1..).zip([("'al'", "id = 1"), ("'-1'", "constraint")]) {
        for is_interrupted in [false, true] {
            let (before, facts) = (daemon.version(), daemon.rows("staff"));
            cluster.sql(&format!("UPDATE staff SET name = {bad} WHERE id = 1"));
            cluster.sql("UPDATE staff SET name = name || '0' WHERE id = 2");
            fails(&daemon, "stopped", &[cause]);
            if is_interrupted {
                // A fast shutdown waits for the source, which has confirmed nothing.
                cluster.stop("INT");
                cluster.start();
                daemon.restart();
                fails(&daemon, "stopped", &[cause]);
            }
            assert_eq!(daemon.rows("staff"), facts);
            cluster.sql(&format!("UPDATE staff SET name = '{round}' WHERE id = 1"));
            equals(&cluster, &daemon, "staff", "SELECT id, name FROM staff");
            catch_up(&cluster, &daemon);
            let source = source(&daemon);
            assert_eq!((&source["state"], &source["error"]), (&"running".into(), &Json::Null));
            assert_eq!(daemon.version(), before + 1);
            assert_never_copied_again(&daemon);
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn rows_that_a_null_leaves_out_are_counted() {
    let cluster =
        database(&format!("{STAFF}; INSERT INTO staff VALUES (1, NULL), (2, NULL), (3, 1)"));
    let mut daemon = follow(&cluster, ABOVE, MANAGER);
    assert_has(&daemon.cli(&["status"]).ok(), &["shop: 2 rows left out of manager for a NULL"]);
    cluster.sql("UPDATE staff SET boss_id = 1 WHERE id = 2");
    daemon.restart();
    wait(&daemon, "count", || source(&daemon)["null_rows"]["manager"] == 1);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_value_that_the_server_cannot_send_is_got_past_once_it_is_mended() {
    let cluster = database("SELECT");
    cluster.sql("CREATE DATABASE old OWNER app ENCODING 'WIN1252' TEMPLATE template0");
    let sql =
        |statements: &str| cluster::succeed(cluster.psql().args(["-d", "old", "-c", statements]));
    sql(&format!(
        "GRANT ALL ON SCHEMA public TO app; SET ROLE app; {STAFF}; INSERT INTO staff VALUES (2, 1)"
    ));
    let daemon = serve(&Sandbox::new(), ABOVE, &config(&cluster, "?dbname=old", MANAGER));
    settles(&daemon, "above", &["2 1"]);
    sql("UPDATE staff SET name = E'\\x81'; UPDATE staff SET name = 'bo', boss_id = 3");
    settles(&daemon, "above", &["2 3"]);
}

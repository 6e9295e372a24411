//! Rights and publications: what is refused, with which remedy, and that no writer is harmed.

use std::process::Stdio;

use super::*;

#[test]
#[ignore = "needs PostgreSQL"]
fn each_missing_setting_or_right_gets_the_statement_that_mends_it() {
    let mut cluster = Cluster::new("fsync = off");
    cluster.sql("CREATE ROLE app LOGIN PASSWORD 'other'");
    let mut daemon = serve(&Sandbox::new(), ABOVE, &config(&cluster, "", MANAGER));
    fails(&daemon, "retrying", &["password authentication failed"]);
    let mut shown = daemon.status().to_string() + &daemon.process.stderr();
    cluster.sql(&format!("ALTER ROLE app PASSWORD '{PASSWORD}'"));
    for start in
        ["ALTER SYSTEM", "ALTER ROLE", "", "ALTER TABLE", "GRANT SELECT", "CREATE PUBLICATION"]
    {
        // Spares the test the back-off.
        daemon.restart();
        if start.is_empty() {
            fails(&daemon, "retrying", &["there is no table public.staff"]);
            cluster
                .sql("CREATE TABLE staff (id int, boss_id int); INSERT INTO staff VALUES (2, 1)");
            continue;
        }
        fails(&daemon, "retrying", &[&format!("run `{start}")]);
        let error = follow_advice(&cluster, &daemon);
        if start == "ALTER SYSTEM" {
            cluster.stop("INT");
            cluster.start();
        }
        shown += &(error + &daemon.process.stderr());
    }
    settles(&daemon, "above", &["2 1"]);
    assert!(!shown.contains(PASSWORD), "{shown}");
}

const PAIRS: &str = ".decl t(id: number, n: number)";
const PARTITIONED: &str =
    "PARTITION BY RANGE (id); CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10)";

/// Updates `t`, follows the advice that has `parts`, updates it again, and sees that arrive.
#[track_caller]
fn is_mended_by_advice(cluster: &Cluster, daemon: &Daemon, parts: &[&str]) {
    fails(daemon, "retrying", parts);
    cluster.sql("UPDATE t SET n = n + 1");
    follow_advice(cluster, daemon);
    is_followed(cluster, daemon);
}

#[track_caller]
fn is_followed(cluster: &Cluster, daemon: &Daemon) {
    catch_up(cluster, daemon);
    cluster.sql("UPDATE t SET n = n + 1");
    equals(cluster, daemon, "t", "SELECT id, n FROM t");
}

fn serve_pairs(cluster: &Cluster, rest: &str) -> Daemon {
    serve(&Sandbox::new(), PAIRS, &config(cluster, "", &format!("relations.t = {{}}\n{rest}")))
}

#[test]
#[ignore = "needs PostgreSQL"]
fn no_partition_is_published_without_an_identity_not_even_a_later_one() {
    let cluster = database(&format!(
        "CREATE TABLE t (id int, n int) {PARTITIONED}; ALTER TABLE t REPLICA IDENTITY FULL; INSERT INTO t VALUES (1, 0)"
    ));
    let mut daemon = serve_pairs(&cluster, "");
    is_mended_by_advice(&cluster, &daemon, &["public.low", "FULL"]);
    daemon.process.kill();
    cluster.sql(
        "SET ROLE app; CREATE TABLE high PARTITION OF t FOR VALUES FROM (10) TO (20);
        INSERT INTO t VALUES (11, 0); UPDATE t SET n = n + 1",
    );
    daemon.restart();
    is_mended_by_advice(&cluster, &daemon, &["public.high", "FULL"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn partitions_of_mixed_identities_are_followed_by_the_key_that_all_name() {
    let cluster = database(&format!(
        "CREATE TABLE t (id int PRIMARY KEY, n int NOT NULL) {PARTITIONED}; ALTER TABLE t REPLICA IDENTITY FULL;
        CREATE TABLE high PARTITION OF t FOR VALUES FROM (10) TO (20); ALTER TABLE high REPLICA IDENTITY FULL;
        INSERT INTO t VALUES (1, 0), (11, 0)"
    ));
    let daemon = serve_pairs(&cluster, "");
    is_followed(&cluster, &daemon);
    assert_never_copied_again(&daemon);
    cluster.sql(
        "CREATE UNIQUE INDEX by_n ON low (n); ALTER TABLE low REPLICA IDENTITY USING INDEX by_n",
    );
    is_mended_by_advice(&cluster, &daemon, &["ALTER TABLE public.low REPLICA IDENTITY DEFAULT"]);
    cluster.sql("ALTER TABLE high SET UNLOGGED");
    is_mended_by_advice(&cluster, &daemon, &["public.high is unlogged"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_table_that_loses_its_key_is_taken_out_of_the_sources_own_publication() {
    let cluster =
        database("CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0)");
    let daemon = serve_pairs(&cluster, "");
    is_followed(&cluster, &daemon);
    cluster.sql("ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (id) DEFERRABLE");
    is_mended_by_advice(&cluster, &daemon, &["public.t has no replica identity"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn generated_columns_never_block_a_writer() {
    let cluster = database(
        "CREATE TABLE t (id int PRIMARY KEY, n int, twice int GENERATED ALWAYS AS (n * 2) STORED);
        ALTER TABLE t REPLICA IDENTITY FULL; INSERT INTO t VALUES (1, 0)",
    );
    let mut daemon = serve_pairs(&cluster, "");
    is_followed(&cluster, &daemon);
    daemon.sandbox.write("twice.dl", ".decl t(id: number, twice: number)");
    daemon.restart_with(&["twice.dl", "--config", "sources.toml"]);
    if version(&cluster) < 18 {
        return fails(&daemon, "retrying", &["column `twice` of public.t is generated"]);
    }
    equals(&cluster, &daemon, "t", "SELECT id, twice FROM t");
    cluster.sql("UPDATE t SET n = 21");
    settles(&daemon, "t", &["1 42"]);
    daemon.restart_with(&["program.dl", "--config", "sources.toml"]);
    cluster.sql("ALTER PUBLICATION tidelog_shop SET (publish_generated_columns = none)");
    is_mended_by_advice(&cluster, &daemon, &["`twice`", "publish_generated_columns = stored"]);
    cluster.sql("ALTER TABLE t ADD COLUMN thrice int GENERATED ALWAYS AS (n * 3) VIRTUAL");
    is_mended_by_advice(&cluster, &daemon, &["`thrice`", "REPLICA IDENTITY DEFAULT"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn anothers_publication_is_used_if_it_sends_everything_and_is_never_narrowed() {
    let cluster = database(&format!(
        "CREATE TABLE t (id int PRIMARY KEY, n int) {PARTITIONED}; INSERT INTO t VALUES (1, 0)"
    ));
    let mut publications = vec![
        ("FOR ALL TABLES", ""),
        ("FOR TABLE low", ""),
        ("FOR TABLE t WITH (publish = 'insert')", "leaves out some changes"),
    ];
    if version(&cluster) >= 15 {
        publications.extend([
            ("FOR TABLES IN SCHEMA public WITH (publish_via_partition_root)", ""),
            ("FOR TABLE low WHERE (id > 5)", "every row"),
            ("FOR TABLE t (id) WITH (publish_via_partition_root)", "mapped column"),
        ]);
    }
    for (definition, fault) in publications {
        cluster.sql(&format!(
            "DROP PUBLICATION IF EXISTS shared; CREATE PUBLICATION shared {definition}"
        ));
        let daemon = serve_pairs(&cluster, "publication = 'shared'");
        match fault {
            "" => is_followed(&cluster, &daemon),
            _ => fails(&daemon, "retrying", &[fault, "one of its own"]),
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_table_and_its_own_partition_each_fill_a_relation() {
    let cluster = database(&format!(
        "CREATE TABLE t (id int PRIMARY KEY, n int) {PARTITIONED}; INSERT INTO t VALUES (1, 0)"
    ));
    let program = format!("{PAIRS}\n.decl low(id: number, n: number)");
    let daemon = follow(&cluster, &program, "relations = { t = {}, low = {} }");
    is_followed(&cluster, &daemon);
    assert_eq!(daemon.rows("low"), ["1 1"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_locked_table_delays_no_other() {
    let cluster =
        database(&format!("{STAFF}; CREATE TABLE t (id int PRIMARY KEY, n int) {PARTITIONED}"));
    let program = format!("{ABOVE}v(I) :- t(I, _).");
    let daemon = follow(&cluster, &program, &format!("relations.t = {{}}\n{MANAGER}"));
    let mut locker = cluster.psql().stdin(Stdio::piped()).spawn().unwrap();
    locker.stdin.as_ref().unwrap().write_all(b"BEGIN; LOCK t;\n").unwrap();
    let locks = "SELECT count(*) FROM pg_locks WHERE relation = 'low'::regclass";
    eventually("the lock", || cluster.sql(locks) == "1");
    // The catalog is read before the first change, and before each confirmation.
    for id in 1..3 {
        cluster.sql(&format!("INSERT INTO staff VALUES ({id}, 0)"));
        catch_up(&cluster, &daemon);
    }
    assert_eq!(daemon.rows("above"), ["1 0", "2 0"]);
    assert_eq!(cluster.sql(locks), "1");
    locker.wait().unwrap();
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_table_that_is_no_longer_followed_leaves_the_publication() {
    let cluster =
        database("CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0)");
    let daemon = serve_pairs(&cluster, "");
    is_followed(&cluster, &daemon);
    cluster.sql(
        "SET ROLE app; ALTER TABLE t RENAME TO old; CREATE TABLE t (LIKE old INCLUDING ALL);
        INSERT INTO t VALUES (2, 0)",
    );
    settles(&daemon, "t", &["2 0"]);
    cluster.sql("ALTER TABLE old REPLICA IDENTITY NOTHING; DELETE FROM old");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn writes_that_anothers_publication_blocks_are_reported() {
    let cluster = database("CREATE TABLE t (id int, n int); CREATE PUBLICATION shared FOR TABLE t");
    let daemon = serve_pairs(&cluster, "publication = 'shared'");
    fails(
        &daemon,
        "retrying",
        &["updates and deletes of public.t fail", "DROP TABLE ONLY public.t"],
    );
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_copy_gives_way_to_a_migration() {
    let cluster = database(
        "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t SELECT generate_series(1, 2000000), 0",
    );
    let daemon = serve_pairs(&cluster, "");
    let copies =
        "SELECT count(*) FROM pg_locks WHERE relation = 't'::regclass AND mode = 'AccessShareLock'";
    eventually("the copy", || cluster.sql(copies) == "1");
    cluster.sql("TRUNCATE t; INSERT INTO t VALUES (1, 0)");
    settles(&daemon, "t", &["1 0"]);
    assert_has(&daemon.process.stderr(), &["gave way"]);
}

//! Changes to a table's values of which the stream says nothing.

use super::*;

const SCHEMA: &str = "
    CREATE TYPE mood AS ENUM ('sad'); CREATE TYPE size AS ENUM ('big');
    CREATE DOMAIN moods AS mood[]; CREATE TYPE pair AS (a int, b int);
    CREATE TABLE named ();
    CREATE TABLE t (id int PRIMARY KEY, n int, spare int, m moods, p pair, r regclass, e size)
        PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10);
    CREATE TABLE high PARTITION OF t FOR VALUES FROM (10) TO (20);
    INSERT INTO t SELECT k, k, -k, '{sad}', '(1,2)', 'named', 'big' FROM generate_series(7, 13) k";
const PROGRAM: &str = ".decl t(id: number, n: number, m: symbol, p: symbol, r: symbol, e: symbol)";
const ROWS: &str = "SELECT id, n, m, p, r, e FROM t";
const ALL_CHANGES: &str =
    "ALTER PUBLICATION tidelog_shop SET (publish = 'insert, update, delete, truncate')";

/// Each is a list of transactions. Many end with the catalog reading as it did before.
const CHANGES: &[&[&str]] = &[
    &["ALTER TABLE t ALTER n TYPE int USING n * 100"],
    &["ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'"],
    &[
        "ALTER TYPE mood ADD VALUE 'new'",
        "UPDATE t SET m = '{new}'",
        "ALTER TYPE mood RENAME VALUE 'new' TO 'newer'",
    ],
    &["ALTER TYPE size RENAME VALUE 'big' TO 'large'"],
    &[
        "ALTER TYPE size ADD VALUE 'new'",
        "UPDATE t SET e = 'new'",
        "ALTER TYPE size RENAME VALUE 'new' TO 'newer'",
    ],
    &["ALTER TYPE pair ADD ATTRIBUTE c int"],
    &["ALTER TABLE named RENAME TO renamed"],
    &[
        "ALTER TABLE t RENAME n TO x; ALTER TABLE t RENAME spare TO n; ALTER TABLE t RENAME x TO spare",
        "UPDATE t SET n = n + 1",
        "ALTER TABLE t RENAME n TO x; ALTER TABLE t RENAME spare TO n; ALTER TABLE t RENAME x TO spare",
    ],
    &[
        "ALTER PUBLICATION tidelog_shop SET (publish = 'insert')",
        "DELETE FROM t WHERE id = 7",
        ALL_CHANGES,
    ],
    &[
        "ALTER PUBLICATION tidelog_shop DROP TABLE t; UPDATE t SET n = n + 1; ALTER PUBLICATION tidelog_shop ADD TABLE t",
    ],
    &["ALTER TABLE low SET UNLOGGED", "UPDATE low SET n = n + 1", "ALTER TABLE low SET LOGGED"],
    &[
        "ALTER TABLE t DETACH PARTITION low",
        "UPDATE low SET n = n + 1",
        "ALTER TABLE t ATTACH PARTITION low FOR VALUES FROM (0) TO (10)",
    ],
    &[
        "CREATE TABLE brief PARTITION OF t DEFAULT; INSERT INTO t SELECT 99, n, spare, m, p, r, e FROM t LIMIT 1; DROP TABLE brief",
        "UPDATE high SET n = n + 1",
    ],
    &[
        "CREATE TABLE emptied PARTITION OF t FOR VALUES FROM (50) TO (60)",
        "INSERT INTO t SELECT 50, n, spare, m, p, r, e FROM t LIMIT 1",
        "TRUNCATE emptied",
    ],
    &["CREATE TABLE filled (LIKE t); INSERT INTO filled SELECT 60, n, spare, m, p, r, e FROM t LIMIT 1;
        ALTER TABLE t ATTACH PARTITION filled FOR VALUES FROM (60) TO (70)"],
    &["TRUNCATE low"],
    &["ALTER TABLE t DETACH PARTITION high"],
    &["ALTER TABLE t ATTACH PARTITION high DEFAULT"],
    &["DROP TABLE high"],
];

fn each_is_noticed(is_down: bool) {
    let cluster = database(SCHEMA);
    let mut daemon = follow(&cluster, PROGRAM, "relations.t = {}");
    for transactions in CHANGES {
        eprintln!("{transactions:?}");
        catch_up(&cluster, &daemon);
        if is_down {
            daemon.process.kill();
        }
        transactions.iter().for_each(|statements| drop(cluster.sql(statements)));
        if is_down {
            daemon.restart();
        }
        equals(&cluster, &daemon, "t", ROWS);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn each_is_noticed_while_the_daemon_runs() {
    each_is_noticed(false);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn each_is_noticed_after_a_restart() {
    each_is_noticed(true);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn no_version_mixes_rows_from_before_and_after_a_rewrite() {
    let cluster = database(&format!("{STAFF}; INSERT INTO staff VALUES (2, 1)"));
    let daemon = follow(&cluster, ABOVE, MANAGER);
    let mut stream = daemon.subscribe(&[("q", "manager"), ("since", "1")]);
    cluster.sql("ALTER TABLE staff ALTER boss_id TYPE int USING 5");
    cluster.sql("INSERT INTO staff VALUES (4, 5)");
    assert_has(&stream.next_commit().0.concat(), &["-manager[2,1]", "+manager[2,5]"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_server_that_is_put_back_from_a_backup_is_followed_in_its_new_history() {
    let mut cluster =
        database(&format!("{STAFF}; CREATE TABLE other (n int); INSERT INTO staff VALUES (2, 1)"));
    let mut daemon = follow(&cluster, ABOVE, MANAGER);
    let filler = "INSERT INTO other SELECT generate_series(1, 5000)";
    // What the daemon sees after the backup, and what is written in its place.
    let histories = [
        ("UPDATE staff SET boss_id = boss_id + 1", "UPDATE staff SET boss_id = boss_id + 2"),
        ("UPDATE staff SET boss_id = boss_id + 1", "SELECT"),
        (filler, "UPDATE staff SET boss_id = boss_id + 2"),
    ];
    for (lost, instead) in histories {
        catch_up(&cluster, &daemon);
        back_up(&mut cluster);
        cluster.sql(lost);
        catch_up(&cluster, &daemon);
        daemon.process.kill();
        restore(&mut cluster);
        [instead, filler, filler].into_iter().for_each(|statement| drop(cluster.sql(statement)));
        daemon.restart();
        equals(&cluster, &daemon, "manager", "SELECT id, boss_id FROM staff");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn everyday_migrations_call_for_no_copy() {
    let cluster = database(&format!("{SCHEMA}; {STAFF}"));
    let program =
        ".decl t(id: number, n: number, e: symbol)\n.decl manager(id: number, boss: number)";
    let mut daemon = follow(&cluster, program, &format!("relations.t = {{}}\n{MANAGER}"));
    let migrations = [
        "VACUUM FULL staff",
        "ALTER TABLE staff ALTER boss_id SET NOT NULL",
        "CREATE INDEX ON t (n); ALTER TABLE staff ALTER name TYPE varchar(9), ADD pay float8 DEFAULT random()",
        "ALTER TABLE t ALTER n SET DEFAULT 1",
        "CREATE TABLE later (LIKE t); ALTER TABLE t ATTACH PARTITION later DEFAULT",
    ];
    for (number, migration) in (1..).zip(migrations) {
        cluster.sql(migration);
        // The catalog is read before a confirmation.
        cluster.sql(&format!("INSERT INTO staff VALUES ({number}, 0)"));
        catch_up(&cluster, &daemon);
    }
    cluster.sql(
        "CREATE TABLE made PARTITION OF t FOR VALUES FROM (50) TO (70);
        INSERT INTO t (id, n, e) VALUES (50, 0, 'big')",
    );
    cluster.sql("ALTER TYPE size ADD VALUE 'small'");
    cluster.sql("UPDATE t SET id = id + 10, e = 'small'");
    equals(&cluster, &daemon, "t", "SELECT id, n, e FROM t");
    assert_never_copied_again(&daemon);
    catch_up(&cluster, &daemon);
    daemon.restart();
    cluster.sql("DELETE FROM later");
    equals(&cluster, &daemon, "t", "SELECT id, n, e FROM t");
    assert_never_copied_again(&daemon);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_new_label_or_partition_is_stored_with_the_first_row_that_rests_on_it() {
    let cluster = database(SCHEMA);
    let mut daemon = follow(&cluster, ".decl t(id: number, e: symbol)", "relations.t = {}");
    let cases = [
        [
            "ALTER TYPE size ADD VALUE 'new'",
            "UPDATE t SET e = 'new'",
            "ALTER TYPE size RENAME VALUE 'new' TO 'newer'",
        ],
        [
            "CREATE TABLE brief PARTITION OF t DEFAULT",
            "UPDATE t SET id = 99 WHERE id = 7",
            "DROP TABLE brief",
        ],
    ];
    for [addition, change, removal] in cases {
        catch_up(&cluster, &daemon);
        cluster.sql(addition);
        cluster.sql(change);
        equals(&cluster, &daemon, "t", "SELECT id, e FROM t");
        daemon.process.kill();
        cluster.sql(removal);
        daemon.restart();
        equals(&cluster, &daemon, "t", "SELECT id, e FROM t");
    }
}

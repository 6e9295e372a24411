//! Crashes on either side, and changes to the slot and the schema.

use std::process::Stdio;

use super::*;

#[test]
#[ignore = "needs PostgreSQL"]
fn a_recursive_view_ends_equal_to_postgres_own_answer_despite_kills_and_restarts() {
    let mut cluster = database(&format!(
        "{STAFF}; INSERT INTO staff SELECT n, n / 2 FROM generate_series(1, 60) n"
    ));
    let mut random = fastrand::Rng::with_seed(6);
    let mut daemon = serve(&Sandbox::new(), ABOVE, &config(&cluster, "", MANAGER));
    let rounds = std::env::var("TIDELOG_KILL_ROUNDS").map_or(12, |it| it.parse().unwrap());
    for round in 0..rounds {
        let script: String = (0..200).map(|_| transaction(&mut random)).collect();
        std::fs::write(cluster.path("script.sql"), script).unwrap();
        let version = daemon.version();
        let mut writer =
            cluster.psql().args(["-f", "script.sql"]).stderr(Stdio::null()).spawn().unwrap();
        // The first kill comes during the set-up or the copy.
        wait(&daemon, "progress", || round == 0 || daemon.version() > version);
        if round % 3 != 1 {
            daemon.restart();
        }
        if round % 3 != 0 {
            cluster.stop(if round % 2 == 0 { "QUIT" } else { "INT" });
            cluster.start();
        }
        writer.wait().unwrap();
        fails(&daemon, "running", &[]);
        assert_never_copied_again(&daemon);
    }
    catch_up(&cluster, &daemon);
    let expected = cluster.sql(
        "WITH RECURSIVE above(x, y) AS (SELECT id, boss_id FROM staff WHERE boss_id IS NOT NULL
            UNION SELECT x, boss_id FROM above JOIN staff ON id = y WHERE boss_id IS NOT NULL)
        SELECT * FROM above",
    );
    assert!(expected.lines().count() > 20);
    assert_eq!(daemon.rows("above"), sorted_lines(&expected));
}

fn transaction(random: &mut fastrand::Rng) -> String {
    let mut text = String::from("BEGIN;");
    for _ in 0..random.usize(1..4) {
        let (id, other) = (random.u8(..80), random.u8(..80));
        text += &match random.u16(..1000) {
            0 => "TRUNCATE staff; INSERT INTO staff SELECT n, n / 3 FROM generate_series(1, 60) n;"
                .into(),
            1..200 => format!("DELETE FROM staff WHERE id = {id};"),
            200..300 => format!("UPDATE staff SET boss_id = NULL WHERE id = {id};"),
            300..450 => format!(
                "UPDATE staff SET id = {other} WHERE id = {id} AND NOT EXISTS (SELECT FROM staff WHERE id = {other});"
            ),
            _ => format!(
                "INSERT INTO staff VALUES ({id}, {other}) ON CONFLICT (id) DO UPDATE SET boss_id = {other};"
            ),
        };
    }
    text + if random.u8(..10) == 0 { "ROLLBACK;\n" } else { "COMMIT;\n" }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_slot_advances_while_idle_and_may_rewind_or_go() {
    let cluster =
        database(&format!("{STAFF}; CREATE TABLE other (n int); INSERT INTO staff VALUES (2, 1)"));
    let mut daemon = follow(&cluster, ABOVE, MANAGER);
    cluster.sql("INSERT INTO other SELECT generate_series(1, 1000)");
    catch_up(&cluster, &daemon);
    assert_eq!(daemon.version(), 1);

    let drop_slot = |daemon: &mut Daemon| {
        daemon.process.kill();
        let is_active = "SELECT active FROM pg_replication_slots WHERE slot_name = 'tidelog_shop'";
        eventually("the slot's release", || cluster.sql(is_active) == "f");
        cluster.sql("SELECT pg_drop_replication_slot('tidelog_shop')");
    };
    cluster.sql("SELECT pg_copy_logical_replication_slot('tidelog_shop', 'early')");
    cluster.sql("UPDATE staff SET boss_id = 3");
    cluster.sql("UPDATE staff SET boss_id = 4");
    settles(&daemon, "above", &["2 4"]);
    drop_slot(&mut daemon);
    cluster.sql("SELECT pg_copy_logical_replication_slot('early', 'tidelog_shop')");
    cluster.sql("SELECT pg_drop_replication_slot('early')");
    daemon.restart();
    catch_up(&cluster, &daemon);
    assert_eq!(daemon.version(), 3, "nothing is applied again");
    assert_never_copied_again(&daemon);

    // A new slot is ahead of changes that the daemon has not seen.
    drop_slot(&mut daemon);
    cluster.sql("INSERT INTO staff VALUES (4, 5)");
    cluster.sql("SELECT pg_create_logical_replication_slot('tidelog_shop', 'pgoutput')");
    daemon.restart();
    settles(&daemon, "above", &["2 4", "2 5", "4 5"]);

    drop_slot(&mut daemon);
    cluster.sql("DELETE FROM staff WHERE id = 2");
    daemon.restart();
    let difference = daemon.subscribe(&[("q", "manager"), ("since", "4")]).next_commit();
    assert_eq!(difference, (vec!["-manager[2,4]".into()], 5));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_dropped_column_is_a_clear_stop_and_a_remade_table_is_copied_again() {
    let cluster = database(&format!("{STAFF}; INSERT INTO staff VALUES (2, 1)"));
    let daemon = follow(&cluster, ABOVE, MANAGER);
    cluster
        .sql(&format!("SET ROLE app; DROP TABLE staff; {STAFF}; INSERT INTO staff VALUES (3, 1)"));
    settles(&daemon, "above", &["3 1"]);
    cluster.sql("ALTER TABLE staff DROP COLUMN boss_id; INSERT INTO staff VALUES (4, 'al')");
    fails(&daemon, "stopped", &["public.staff has no column `boss_id`"]);
    assert_eq!(daemon.rows("above"), ["3 1"]);
    cluster.sql("ALTER TABLE staff ADD COLUMN boss_id int DEFAULT 9");
    settles(&daemon, "above", &["3 9", "4 9"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_source_that_lists_no_columns_keeps_to_those_of_its_first_copy() {
    let cluster = database(&format!("{STAFF}; INSERT INTO staff VALUES (2, 1, 'bo')"));
    let mut daemon = follow(&cluster, "seen(I) :- staff(I, _, _).", "relations.staff = {}");
    cluster.sql("ALTER TABLE staff ADD COLUMN pay int DEFAULT 5; UPDATE staff SET name = 'cy'");
    settles(&daemon, "staff", &["2 1 cy"]);
    daemon.restart();
    catch_up(&cluster, &daemon);
    assert_never_copied_again(&daemon);
    cluster.sql("ALTER TABLE staff RENAME name TO called; UPDATE staff SET called = 'di'");
    settles(&daemon, "staff", &["2 1 di"]);
    // Three columns are left, but they mean something else.
    cluster.sql("ALTER TABLE staff DROP COLUMN boss_id");
    fails(&daemon, "stopped", &["staff has no column `boss_id`"]);
}

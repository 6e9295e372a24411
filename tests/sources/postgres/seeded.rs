//! Seeded rounds of transactions, with a migration and a fault on either side. After each round the
//! relations equal the tables, or the source has stopped for a true reason, and no statement failed.
//!
//! A round has one migration at most, since the copy that one calls for would hide a missed other.

use fastrand::Rng;
use tidelog_testkit::{Transcript, seeds};

use super::*;

const ROUNDS: usize = 14;

/// Each leaves the schema fit for the next. `$` stands for some transactions.
const MIGRATIONS: &[&str] = &[
    "ALTER TABLE item ALTER n TYPE int USING (n + 1) % 3;",
    "ALTER TABLE part ALTER n TYPE bigint USING (n + 1) % 3;",
    "ALTER TABLE visit ALTER n TYPE int USING 2 - n;",
    "ALTER TABLE item ALTER price TYPE numeric(10, 0); $ ALTER TABLE item ALTER price TYPE numeric(10, 2);",
    "ALTER TABLE item ADD extra float8 DEFAULT random(); $ ALTER TABLE item DROP extra;",
    "ALTER TABLE tally ADD extra int DEFAULT 1; $ ALTER TABLE tally DROP extra;",
    "ALTER TABLE visit ADD extra int GENERATED ALWAYS AS (n + 1) STORED; $ ALTER TABLE visit DROP extra;",
    "ALTER TABLE page DROP n; ALTER TABLE page ADD n int DEFAULT 1;",
    "ALTER TABLE item RENAME n TO x; ALTER TABLE item RENAME spare TO n; $ ALTER TABLE item RENAME x TO spare;",
    "VACUUM FULL item, part; $ ANALYZE; REINDEX TABLE page; CLUSTER page USING page_pkey;",
    "ALTER TABLE item REPLICA IDENTITY FULL; $ ALTER TABLE item REPLICA IDENTITY DEFAULT;",
    "ALTER TABLE part_low REPLICA IDENTITY FULL; $ ALTER TABLE part_low REPLICA IDENTITY DEFAULT;",
    "ALTER TABLE part_low SET UNLOGGED; $ ALTER TABLE part_low SET LOGGED;",
    "ALTER TABLE item ALTER n SET DEFAULT 1; $ ALTER TABLE part ALTER n SET STATISTICS 5;",
    "TRUNCATE part_teens;",
    "TRUNCATE tally_low;",
    "ALTER TABLE part DETACH PARTITION part_low; DELETE FROM part_low WHERE id < 5;
    ALTER TABLE part ATTACH PARTITION part_low FOR VALUES FROM (0) TO (10);",
    "ALTER TABLE tally DETACH PARTITION tally_low; UPDATE tally_low SET n = 1;
    ALTER TABLE tally ATTACH PARTITION tally_low FOR VALUES FROM (0) TO (15);",
    "CREATE TABLE brief PARTITION OF part DEFAULT; INSERT INTO part VALUES (100, 1); $ DROP TABLE brief;",
    "DROP TABLE part_teens; CREATE TABLE part_teens PARTITION OF part_high FOR VALUES FROM (10) TO (20);",
    // The new partition has no replica identity.
    "DROP TABLE tally_high; CREATE TABLE tally_high PARTITION OF tally FOR VALUES FROM (15) TO (100);",
    "CREATE TABLE copy (LIKE visit); ALTER TABLE copy REPLICA IDENTITY FULL; INSERT INTO copy SELECT id, 1 FROM visit;
    BEGIN; DROP TABLE visit; ALTER TABLE copy RENAME TO visit; COMMIT;",
    "ALTER PUBLICATION tidelog_shop SET (publish = 'insert'); $
    ALTER PUBLICATION tidelog_shop SET (publish = 'insert, update, delete, truncate');",
    "ALTER PUBLICATION tidelog_shop DROP TABLE page;",
    "DROP PUBLICATION tidelog_shop;",
    // The first statement makes the source copy, and the locks are taken against the copy's order.
    "ALTER TABLE item ALTER n TYPE int; SELECT pg_sleep(1); BEGIN; LOCK page; SELECT pg_sleep(0.5); LOCK tally, part, visit, item; COMMIT;",
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    None,
    DaemonKilled,
    /// For the whole round.
    DaemonDown,
    /// The signal comes after the writes, which the daemon may not have read yet.
    ServerStopped(&'static str),
    /// The round's first writes are lost, after the daemon has applied them.
    ServerRestored,
}

const FAULTS: [Fault; 8] = [
    Fault::None,
    Fault::DaemonKilled,
    Fault::DaemonKilled,
    Fault::DaemonDown,
    Fault::DaemonDown,
    Fault::ServerStopped("INT"),
    Fault::ServerStopped("QUIT"),
    Fault::ServerRestored,
];

#[test]
#[ignore = "needs PostgreSQL"]
fn the_relations_equal_the_tables_after_migrations_restarts_and_kills() {
    for seed in seeds(1) {
        let (mut random, mut transcript) = (Rng::with_seed(seed), Transcript::new(seed));
        let mut cluster = database(workload::SCHEMA);
        let relations = workload::TABLES.map(|(table, _)| format!("relations.{table} = {{}}\n"));
        let mut daemon = follow(&cluster, workload::PROGRAM, &relations.concat());
        for _ in 0..ROUNDS {
            let migration =
                if random.u8(..5) == 0 { "" } else { random.choice(MIGRATIONS).unwrap() };
            let fault = random.choice(FAULTS).unwrap();
            transcript.note(format!("{fault:?}: {migration}"));
            round(&mut cluster, &mut daemon, &mut random, migration, fault);
            check(&cluster, &daemon, &mut transcript);
        }
    }
}

fn round(
    cluster: &mut Cluster,
    daemon: &mut Daemon,
    random: &mut Rng,
    migration: &str,
    fault: Fault,
) {
    if fault == Fault::ServerRestored {
        back_up(cluster);
        assert!(write(cluster, random, "$").wait().unwrap().success());
        catch_up(cluster, daemon);
        restore(cluster);
    }
    if fault == Fault::DaemonDown {
        daemon.process.kill();
    }
    let mut writer = write(cluster, random, &format!("$ {migration} $"));
    if fault == Fault::DaemonKilled {
        for _ in 0..random.u8(1..4) {
            std::thread::sleep(std::time::Duration::from_millis(random.u64(..150)));
            daemon.restart();
        }
    }
    assert!(writer.wait().unwrap().success(), "a statement of the application's failed");
    match fault {
        Fault::DaemonDown => daemon.restart(),
        Fault::ServerStopped(signal) => {
            cluster.stop(signal);
            cluster.start();
        }
        _ => {}
    }
}

fn write(cluster: &Cluster, random: &mut Rng, script: &str) -> std::process::Child {
    let mut text = String::from("SET ROLE app; SET client_min_messages = error;\n");
    for part in script.split_inclusive('$') {
        text += part.trim_end_matches('$');
        if part.ends_with('$') {
            text.extend((0..random.usize(10..60)).map(|_| workload::transaction(random)));
        }
    }
    std::fs::write(cluster.path("script.sql"), text).unwrap();
    cluster.psql().args(["-f", "script.sql", "-o", "/dev/null"]).spawn().unwrap()
}

fn check(cluster: &Cluster, daemon: &Daemon, transcript: &mut Transcript) {
    if cluster.sql("SELECT relreplident FROM pg_class WHERE relname = 'tally_high'") != "f" {
        fails(daemon, "retrying", &["public.tally_high", "no replica identity"]);
        cluster.sql("UPDATE tally SET n = n");
        follow_advice(cluster, daemon);
    }
    let mut last = None;
    wait(daemon, "equal relations", || {
        let difference = workload::difference(cluster, daemon);
        if let Some(new) = difference.as_ref().filter(|_| difference != last) {
            transcript.note(format!("  so far, {new}"));
        }
        last = difference;
        last.is_none()
    });
    catch_up(cluster, daemon);
    assert_eq!(workload::difference(cluster, daemon), None);
}

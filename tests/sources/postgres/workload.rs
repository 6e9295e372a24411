//! Seeded transactions on plain, keyless, TOASTed and partitioned tables, and the check that the
//! relations equal the tables. With one writer, no statement fails by itself.

use fastrand::Rng;

use super::cluster::Cluster;
use crate::harness::{Daemon, sorted_lines};

pub(in crate::sources) const SCHEMA: &str = "
    CREATE TABLE item (id int PRIMARY KEY, n int, label text, price numeric(10, 2), spare int);
    CREATE TABLE page (id int PRIMARY KEY, n int, body text);
    ALTER TABLE page ALTER body SET STORAGE EXTERNAL;
    CREATE TABLE visit (id int, n int);
    ALTER TABLE visit REPLICA IDENTITY FULL;
    CREATE TABLE part (id int PRIMARY KEY, n int) PARTITION BY RANGE (id);
    CREATE TABLE part_low PARTITION OF part FOR VALUES FROM (0) TO (10);
    CREATE TABLE part_high PARTITION OF part FOR VALUES FROM (10) TO (100) PARTITION BY RANGE (id);
    CREATE TABLE part_teens PARTITION OF part_high FOR VALUES FROM (10) TO (20);
    CREATE TABLE part_rest (n int, id int NOT NULL);
    ALTER TABLE part_high ATTACH PARTITION part_rest DEFAULT;
    CREATE TABLE tally (id int, n int) PARTITION BY RANGE (id);
    CREATE TABLE tally_low PARTITION OF tally FOR VALUES FROM (0) TO (15);
    CREATE TABLE tally_high PARTITION OF tally FOR VALUES FROM (15) TO (100);
    ALTER TABLE tally REPLICA IDENTITY FULL;
    ALTER TABLE tally_low REPLICA IDENTITY FULL;
    ALTER TABLE tally_high REPLICA IDENTITY FULL;
    CREATE TABLE unlisted (id int PRIMARY KEY, n int)";

/// Each relation has the name of its table, and its columns have their names too.
pub(in crate::sources) const PROGRAM: &str = "
    .decl item(id: number, n: number, label: symbol, price: symbol)
    .decl page(id: number, n: number, body: symbol)
    .decl visit(id: number, n: number)
    .decl part(id: number, n: number)
    .decl tally(id: number, n: number)";

/// The tables that are followed, and their relations' columns.
pub(in crate::sources) const TABLES: [(&str, &str); 5] = [
    ("item", "id, n, label, price"),
    ("page", "id, n, body"),
    ("visit", "id, n"),
    ("part", "id, n"),
    ("tally", "id, n"),
];

const KEYS: u8 = 30;

/// One transaction, as a line of SQL.
pub(in crate::sources) fn transaction(random: &mut Rng) -> String {
    let mut text = String::from("BEGIN;");
    for _ in 0..random.usize(1..5) {
        let statement = statement(random);
        text += &match random.u8(..20) {
            0 => format!("SAVEPOINT s; {statement}; ROLLBACK TO s;"),
            _ => format!("{statement};"),
        };
    }
    text + if random.u8(..15) == 0 { "ROLLBACK;\n" } else { "COMMIT;\n" }
}

pub(in crate::sources) fn statement(random: &mut Rng) -> String {
    let table = random.choice(["item", "page", "visit", "part", "tally", "unlisted"]).unwrap();
    let is_keyless = matches!(table, "visit" | "tally");
    let (id, other) = (random.u8(..KEYS), random.u8(..KEYS));
    let n = if random.u8(..10) == 0 { "NULL::int".into() } else { random.u8(..3).to_string() };
    let (columns, values) = match table {
        "item" => (", label, price", format!(", 'label {other}', {other} / 4.0")),
        "page" => (", body", format!(", repeat('{other}.', 1500)")),
        _ => ("", String::new()),
    };
    let insert = |last: u8| {
        format!(
            "INSERT INTO {table} (id, n{columns}) SELECT k, {n}{values}
            FROM generate_series({id}, {last}) k ON CONFLICT DO NOTHING"
        )
    };
    let one =
        format!("(tableoid, ctid) = (SELECT tableoid, ctid FROM {table} WHERE id = {id} LIMIT 1)");
    let statement = match random.u16(..1000) {
        0..3 => format!("TRUNCATE {table}"),
        3..60 => insert(id + 5),
        60..400 => insert(id),
        400..550 => format!("UPDATE {table} SET n = {n} WHERE {one}"),
        550..600 => format!("UPDATE {table} SET n = {n} WHERE id BETWEEN {id} AND {id} + 4"),
        600..680 => format!("UPDATE {table} SET (n{columns}) = ROW({n}{values}) WHERE id = {id}"),
        680..800 => format!(
            "UPDATE {table} SET id = {other} WHERE {one}
            AND ({is_keyless} OR NOT EXISTS (SELECT FROM {table} WHERE id = {other}))"
        ),
        800..830 => format!("DELETE FROM {table} WHERE id BETWEEN {id} AND {id} + 3"),
        _ => format!("DELETE FROM {table} WHERE {one}"),
    };
    statement.replace('\n', "")
}

/// How the first relation that is not equal to its table differs from it.
pub(in crate::sources) fn difference(cluster: &Cluster, daemon: &Daemon) -> Option<String> {
    TABLES.iter().find_map(|(table, columns)| {
        let select =
            format!("SELECT DISTINCT {columns} FROM {table} WHERE ({columns}) IS NOT NULL");
        let (rows, facts) = (sorted_lines(&cluster.sql(&select)), daemon.rows(table));
        let only = |these: &[String], those: &[String]| -> Vec<String> {
            let lines = these.iter().filter(|line| !those.contains(line));
            lines.map(|line| line.chars().take(40).collect()).collect()
        };
        let (missing, extra) = (only(&rows, &facts), only(&facts, &rows));
        (rows != facts).then(|| format!("{table} lacks {missing:?}, and should not have {extra:?}"))
    })
}

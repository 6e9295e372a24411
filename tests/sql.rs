//! The script that `sql` prints gives, in real SQLite, the rows that Tidelog does.

use std::collections::BTreeSet;

use rusqlite::Connection;
use rusqlite::types::ValueRef;
use tidelog_formats::JsonRow;
use tidelog_lang::{Row, Value};
use tidelog_testkit::{Generator, Oracle, Transcript, seeds};

use crate::harness::*;

fn database(script: &str) -> Connection {
    let connection = Connection::open_in_memory().unwrap();
    connection.execute_batch(script).unwrap_or_else(|error| panic!("{error}\n{script}"));
    connection
}

/// The first `arity` columns of a table, which must hold no row twice.
fn table(connection: &Connection, name: &str, arity: usize) -> BTreeSet<Row> {
    let cell = |value: ValueRef| match value {
        ValueRef::Integer(number) => Value::Int(number),
        ValueRef::Real(number) => Value::float(number),
        ValueRef::Text(bytes) => Value::string(str::from_utf8(bytes).unwrap()),
        other => panic!("{other:?} in {name}"),
    };
    let mut statement = connection.prepare(&format!("SELECT * FROM \"{name}\"")).unwrap();
    let rows =
        statement.query_map([], |row| (0..arity).map(|at| row.get_ref(at).map(cell)).collect());
    let rows: Vec<Row> = rows.unwrap().map(Result::unwrap).collect();
    let set = BTreeSet::from_iter(rows.iter().cloned());
    assert_eq!(set.len(), rows.len(), "{name} repeats a row");
    set
}

/// Compares every relation with the daemon's. `renamed` gives the SQL names that differ.
fn agrees(program: &str, renamed: &[(&str, &str)]) {
    let script = Sandbox::with(&[("p.dl", program)]).tidelog(&["sql", "p.dl"]).ok();
    let (connection, daemon) = (database(&script), Daemon::start(program));
    for relation in daemon.status()["relations"].as_array().unwrap() {
        let (name, arity) =
            (relation["name"].as_str().unwrap(), relation["arity"].as_u64().unwrap());
        let answer = daemon.http.get("/v1/query", &[("q", name)]).ok();
        let rows: Vec<JsonRow> = serde_json::from_value(answer["rows"].clone()).unwrap();
        let in_sql = renamed.iter().find(|it| it.0 == name).map_or(name, |it| it.1);
        let expected: BTreeSet<_> = rows.into_iter().map(|it| it.0).collect();
        assert_eq!(table(&connection, in_sql, arity as usize), expected, "{name} in\n{script}");
    }
}

#[test]
fn awkward_names_and_strings() {
    let program = r#"
        select("it's"). select("a\"b"). select("--;"). select("é\r\n\t\\"). select(""). select("1").
        select(1). select(1). select(-9223372036854775808). select(0.5).
        order(X, Y) :- select(X), select(Y), X < Y.
        oRDER(X) :- select(X), !order(X, _).
        sqlite_master(X) :- select(X), X != "1".
        t1(X + 1) :- select(X), X != -9223372036854775808.
        größe(strlen(X), cat(X, "'")) :- select(X), X >= "".
        table :- select(1).
        where :- !table.
        from(X) :- select(X), table, !where.
    "#;
    agrees(program, &[("oRDER", "oRDER_2"), ("sqlite_master", "_sqlite_master")]);
    agrees("Metro-Line(1, \"a\", \"b\")\nOn-Line(l, s') ← Metro-Line(l, s, s')\n", &[]);
}

#[test]
fn linear_recursion_negation_and_aggregates() {
    let program = r#"
        .decl e(from: number, From: number) .input e
        e(1, 2). e(2, 3). e(3, 1). e(3, 4). e(0, 0).
        e(y, x) :- e(x, y), y = 4.
        .decl path(a: number, b: number)
        path(9, 1).
        path(x, y) :- e(x, y).
        path(x, z) :- path(x, y), e(y, z).
        path(x, z) :- e(x, y), path(y, z).
        .decl even(n: number) .decl odd(name: symbol, n: number) .decl never(n: number)
        even(0).
        odd("7", n + 1) :- even(n), n < 6.
        even(n + 1) :- odd(_, n).
        never(n) :- never(n), even(n).
        .decl apart(a: number, b: number)
        apart(x, y) :- e(x, _), e(y, _), !path(x, y), !even(6 / x).
        .decl degree(a: number, n: number, s: number, m: number)
        degree(x, n, s, m) :- even(x), n = count : { path(x, _) }, s = sum y : { e(x, y) }, m = max y : { path(x, y) }.
    "#;
    agrees(program, &[]);
}

#[test]
fn totals_in_a_head() {
    agrees("e(a, 1). e(a, 2). e(b, 2). total(K, count(N), sum(N)) :- e(K, N).", &[]);
}

#[test]
fn what_sql_cannot_say_is_refused_with_the_place_and_the_reason() {
    for (program, reason) in [
        ("t(X, Y) :- e(X, Y).\nt(X, Z) :- t(X, Y), t(Y, Z).", "not linear"),
        ("\n.decl r(a: number, b: number) eqrel", "`eqrel`"),
        ("\nr(X) :- X = range(1, 5).", "`range`"),
        ("\nr(substr(X, 0, 1)) :- s(X).", "`substr`"),
        ("\nr(1.0). r(1).", "cannot tell 1.0"),
        ("\nr(X) :- s(X), X > now().", "`now`"),
        ("\nr(X) :- s(X, nil).", "`nil`"),
    ] {
        let errors = Sandbox::with(&[("p.dl", program)]).tidelog(&["sql", "p.dl"]).refused();
        assert_has(&errors, &["p.dl:2: cannot translate to SQL", reason]);
    }
}

#[test]
fn random_programs_that_translate_agree_with_the_reference() {
    let mut translated = 0;
    for seed in seeds(250) {
        let (text, mut transcript) = (Generator::new(seed).text(), Transcript::new(seed));
        let oracle = Oracle::new(&text);
        // SQLite's integers do not wrap, and its sums of floats round at each step.
        let is_exact = !text.contains("9223372036854775807")
            && !text.contains("1099511627776")
            && !text.contains("0.1");
        let Some(script) = tidelog_lang::analysis::sql(&oracle.program).ok().filter(|_| is_exact)
        else {
            continue;
        };
        transcript.note(format!("{text}\n{script}"));
        let connection = database(&script);
        for (name, rows) in oracle.rows() {
            let arity = oracle.program.relations[oracle.program.find(&name).unwrap()].arity();
            assert_eq!(table(&connection, &name, arity), rows, "{name}");
        }
        translated += 1;
    }
    assert!(translated >= seeds(250).count() / 50, "only {translated} programs translate");
}

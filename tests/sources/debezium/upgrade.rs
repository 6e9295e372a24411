//! A store that release 5b87d18 wrote. `release.backup` is its backup after `release.jsonl`, with
//! no config file and no declarations. `t` is from PostgreSQL and `u` from MySQL, `bag` has no key,
//! `money` holds decimals, and `wide` has a key of 21 digits.

use super::*;

const EVENTS: &str = include_str!("release.jsonl");

fn restored() -> Daemon {
    let sandbox = Sandbox::new();
    sandbox.write("backup", include_bytes!("release.backup"));
    sandbox.tidelog(&["restore", "backup"]).ok();
    Daemon::serve(&sandbox, &[])
}

fn events_of(table: &str) -> Vec<String> {
    let lines = EVENTS.split_inclusive('\n');
    lines.filter(|line| line.contains(&format!(r#""table":"{table}""#))).map(Into::into).collect()
}

#[test]
fn a_replay_of_what_it_applied_changes_nothing() {
    let tables = [("t", ["1 b", "3 a"]), ("u", ["1 b", "3 a"]), ("bag", ["1 a", "3 a"])];
    for (table, rows) in tables {
        let events = events_of(table);
        for from in 0..events.len() {
            let daemon = restored();
            apply(&daemon, &events[from..]).ok();
            assert_eq!(daemon.rows(table), rows, "{table}, from event {from}");
            if table == "bag" {
                let delete = |n: i64| {
                    change(90 + n as u64, "d", 0, "")
                        .with("before", json!({ "n": n, "v": "a" }))
                        .with("source.table", table)
                };
                send(&daemon, &[delete(1), delete(3)]).ok();
                assert_eq!(daemon.rows(table), [""; 0], "from event {from}");
            }
        }
    }
}

#[test]
fn its_rows_take_new_changes_and_snapshots() {
    let daemon = restored();
    let changes =
        [change(50, "u", 3, UNAVAILABLE), change(51, "d", 1, NULL), change(52, "c", 2, "new")];
    assert_eq!(after(&daemon, &changes), ["2 new", "3 a"]);
    assert_eq!(after(&restored(), &[read(60, "last_in_data_collection", 4, "a")]), ["4 a"]);
}

#[test]
fn its_decimals_take_one_type_and_a_key_that_it_rounded_is_named() {
    let daemon = restored();
    assert_eq!(daemon.rows("money"), ["10 10", "2.5 2.5"]);
    let later =
        |line: &str| line.replace(r#""op":"c""#, r#""op":"u""#).replace(r#""lsn":"#, r#""lsn":9"#);
    apply(&daemon, &[later(&events_of("money")[1])]).ok();
    assert_eq!(daemon.rows("money"), ["10.0 10.0", "2.5 2.5"]);
    let refusal = apply(&daemon, &[later(&events_of("wide")[0])]).refused();
    assert_has(&refusal, &["rounded the key `id`", "forget the source"]);
}

//! Snapshots after the first.

use super::*;

fn start(settings: &str) -> Daemon {
    serve(&Sandbox::new(), PROGRAM, &listed(settings))
}

fn in_u(event: Json) -> Json {
    event.with("source.table", "u")
}

fn first() -> Vec<Json> {
    vec![read(10, "first", 1, "a"), read(10, "true", 2, "a"), read(10, "last", 3, "a")]
}

#[test]
fn a_snapshot_removes_what_it_lacks_once_it_has_ended() {
    let mut daemon = start("");
    let interrupted =
        [change(11, "c", 4, "a"), read(20, "first", 5, "b"), read(20, "true", 1, "b")];
    assert_eq!(after(&daemon, &[&first()[..], &interrupted].concat()).len(), 5);
    daemon.commit(&[r#"+t(9, "by hand")"#]);
    let whole = [read(30, "first", 1, "c"), read(30, "last", 3, "c"), change(31, "c", 6, "c")];
    send(&daemon, &whole[..1]).ok();
    daemon.restart();
    assert_eq!(after(&daemon, &whole[1..]), ["1 c", "3 c", "6 c"]);
    assert_settles(daemon, &[&first()[..], &interrupted, &whole].concat(), &["1 c", "3 c", "6 c"]);
}

#[test]
fn a_snapshot_is_known_at_the_same_position_or_a_lower_one_and_by_its_only_row() {
    let later = |event: Json| event.with("source.ts_ms", 99);
    let seconds = [
        vec![later(read(10, "first", 1, "a")), later(read(10, "last", 3, "b"))],
        vec![
            later(read(2, "first_in_data_collection", 1, "a")),
            later(read(2, "last_in_data_collection", 3, "b")),
        ],
        vec![read(20, "last", 3, "b"), change(21, "c", 1, "a")],
    ];
    for second in seconds {
        assert_eq!(after(&start(""), &[first(), second].concat()), ["1 a", "3 b"]);
    }
}

#[test]
fn other_partitions_may_be_ahead_of_a_snapshot_or_behind_it() {
    let sent = |event: Json, time: u64| event.with("ts_ms", time);
    let second = [
        sent(change(21, "c", 4, "ahead"), 105),
        sent(read(20, "last", 3, "b"), 102),
        sent(read(20, "first", 1, "b"), 101),
        // It was deleted while the connector was away.
        sent(change(12, "c", 5, "behind"), 50),
        // Its transaction was open during the snapshot.
        sent(change(15, "c", 6, "open"), 104),
    ];
    assert_settles(
        start(""),
        &[&first()[..], &second].concat(),
        &["1 b", "3 b", "4 ahead", "6 open"],
    );
}

#[test]
fn a_partial_snapshot_removes_nothing() {
    let incremental = |time: u64, value: &str| {
        let source = json!({ "table": "t", "snapshot": "incremental", "ts_ms": time });
        change(0, "r", 1, value).with("source", source)
    };
    let events =
        [&first()[..], &[incremental(20, "b"), change(21, "u", 1, "c"), incremental(22, "c")]]
            .concat();
    assert_settles(start(""), &events, &["1 c", "2 a", "3 a"]);
    let filtered = [first(), vec![read(20, "last", 1, "b")]].concat();
    assert_settles(start("snapshots = 'some-rows'"), &filtered, &["1 b", "2 a", "3 a"]);
}

#[test]
fn a_table_that_a_second_snapshot_does_not_read_takes_a_setting() {
    let added = [in_u(read(20, "last", 1, "a")), change(21, "c", 4, "a")];
    let again = [in_u(read(30, "last", 2, "a")), in_u(change(31, "c", 3, "a"))];
    for (setting, left) in [("all-tables", 0), ("some-tables", 4)] {
        let sandbox = Sandbox::new();
        let mut daemon = serve(&sandbox, PROGRAM, &listed(""));
        assert_eq!(
            after(&daemon, &[&first()[..], &added].concat()).len(),
            4,
            "a new table was read"
        );
        for sent in [&again[..1], &again[1..]] {
            assert_has(&send(&daemon, sent).refused(), &["no row of t", "`snapshots`"]);
        }
        sandbox.write("sources.toml", listed(&format!("snapshots = '{setting}'")));
        daemon.restart();
        assert_eq!(after(&daemon, &again).len(), left);
        assert_eq!(daemon.rows("u"), ["2 a", "3 a"]);
    }
}

#[test]
fn the_last_read_may_be_of_a_table_that_is_not_listed() {
    let second = [read(20, "true", 1, "b"), read(20, "last", 1, "b").with("source.table", "other")];
    assert_settles(start(""), &[&first()[..], &second].concat(), &["1 b"]);
}

/// A blocking snapshot at the time 5000, with the position at which the stream paused.
fn blocking(marker: &str, id: i64, value: &str) -> Json {
    let read = read(20, marker, id, value).with("source.sequence", r#"["19","20"]"#);
    read.with("source.ts_ms", 5000).with("ts_ms", 5050)
}

/// A change that was committed at `time`, and is sent after [`blocking`].
fn resumed(lsn: u64, time: u64, op: &str, id: i64, value: &str) -> Json {
    change(lsn, op, id, value).with("source.ts_ms", time).with("ts_ms", 6000 + lsn)
}

#[test]
fn changes_that_a_blocking_snapshot_holds_may_come_after_it() {
    let moved = |lsn, time, from, to| {
        [resumed(lsn, time, "d", from, ""), resumed(lsn, time, "c", to, UNAVAILABLE)]
    };
    let before =
        [in_u(read(10, "first", 1, "a")), read(10, "true", 1, "one"), read(10, "last", 2, "two")];
    let snapshot = [blocking("first", 1, "two"), blocking("last", 2, "one")];
    // The rows change places before the snapshot, and one moves on after it.
    let swap =
        |time| [moved(21, time, 1, 3), moved(22, time, 2, 1), moved(23, time, 3, 2)].concat();
    let update = [resumed(20, 3000, "u", 9, UNAVAILABLE), resumed(24, 4000, "d", 9, "")];
    let mut daemon = start("snapshots = 'all-tables'");
    let events = [&before[..], &snapshot, &update, &swap(4000), &moved(25, 7000, 2, 4)].concat();
    for from in [0, 3, 0, 7] {
        assert_eq!(after(&daemon, &events[from..]), ["1 two", "4 one"]);
        daemon.restart();
    }
    assert_eq!(daemon.rows("u"), ["1 a"], "a blocking snapshot need not read every table");

    let unclear = [&before[..], &snapshot, &moved(21, 5000, 1, 3), &moved(22, 5000, 2, 1)].concat();
    assert_has(&send(&start(""), &unclear).refused(), &["line 9", "as a snapshot began"]);
}

#[test]
fn a_table_with_no_key_does_not_count_again_what_a_blocking_snapshot_holds() {
    let events = [
        blocking("first", 1, "a"),
        blocking("last", 2, "b"),
        resumed(21, 4000, "t", 0, ""),
        resumed(22, 4000, "c", 1, "a"),
        resumed(23, 4000, "c", 2, "b"),
        resumed(24, 7000, "d", 1, "a"),
    ];
    let daemon = assert_settles(keyless(), &events, &["2 b"]);
    let unclear = [resumed(25, 5010, "c", 2, "b")];
    assert_has(&send(&daemon, &unclear).refused(), &["as a snapshot began", "not written"]);
}

#[test]
fn a_snapshot_whose_start_is_unknown_removes_nothing() {
    let daemon = serve(&Sandbox::new(), PROGRAM, &listed(""));
    let counted = [read(1, "true", 1, "a"), read(2, "last", 2, "b")];
    assert_eq!(after(&daemon, &counted), ["1 a", "2 b"]);

    let daemon = serve(&Sandbox::new(), PROGRAM, &listed(""));
    let unplaced = counted.map(|read| read.with("source.lsn", NULL).with("source.txId", NULL));
    for _ in 0..2 {
        assert_eq!(after(&daemon, &unplaced), ["1 a", "2 b"]);
    }
}

#[test]
fn a_snapshot_is_whole_though_its_last_read_overtakes_the_end_of_the_one_before() {
    let unfinished = [read(10, "first", 1, "a"), in_u(read(10, "true", 2, "a"))];
    let seconds = [
        vec![read(20, "last", 3, "b"), read(20, "first", 4, "b")],
        vec![read(20, "last_in_data_collection", 3, "b"), read(20, "first", 4, "b"), {
            read(20, "last", 0, "").with("source.table", "other")
        }],
    ];
    for second in seconds {
        let daemon = start("snapshots = 'all-tables'");
        assert_eq!(after(&daemon, &[&unfinished[..], &second].concat()), ["3 b", "4 b"]);
        assert_eq!(daemon.rows("u"), [""; 0]);
    }
}

#[test]
fn a_table_is_emptied_though_all_its_events_come_after_the_snapshot_that_lacks_it() {
    let daemon = start("snapshots = 'all-tables'");
    send(&daemon, &[read(20, "first", 1, "b"), read(20, "last", 2, "b")]).ok();
    send(&daemon, &[in_u(read(10, "true", 7, "a")), in_u(change(21, "c", 8, "c"))]).ok();
    assert_eq!(daemon.rows("u"), ["8 c"]);
}

#[test]
fn a_first_read_that_is_delivered_again_does_not_start_its_snapshot_again() {
    let sent = |time: u64, marker, id| read(20, marker, id, "b").with("ts_ms", time);
    let second =
        [sent(21, "first", 1), sent(22, "true", 2), sent(21, "first", 1), sent(23, "last", 4)];
    assert_eq!(after(&start(""), &[&first()[..], &second].concat()), ["1 b", "2 b", "4 b"]);
}

//! Tables with no key, which may hold a row several times.

use super::*;

/// The connector makes an event this many microseconds after some start.
fn sent(event: &Json, microseconds: u64) -> Json {
    event.clone().with("ts_us", 1_000_000_001 + microseconds)
}

/// How many copies of the row `(1, "a")` there are, by deleting them.
#[track_caller]
fn copies(daemon: &Daemon) -> usize {
    let delete = |count: &u64| after(daemon, &[change(1000 + count, "d", 1, "a")]);
    (1..9).find(|count| !delete(count).contains(&"1 a".into())).unwrap() as usize
}

#[test]
fn copies_are_counted_once_however_often_they_come() {
    let updated = change(4, "u", 1, "b").with("before", json!({ "id": 1, "v": "a" }));
    let create = |lsn| change(lsn, "c", 1, "a");
    let events = [create(1), create(2), create(3), updated, create(5), change(6, "d", 1, "a")];
    assert_eq!(copies(&assert_settles(keyless(), &events, &["1 a", "1 b"])), 2);

    let twice = [&events[..], &events].concat();
    assert_eq!(copies(&assert_settles(keyless(), &twice[..11], &["1 a", "1 b"])), 2);
}

#[test]
fn a_deletion_may_overtake_its_insertion() {
    let events = [change(1, "c", 2, "b"), change(3, "d", 1, "a"), change(2, "c", 1, "a")];
    assert_settles(keyless(), &events, &["2 b"]);
    let never_seen = [change(1, "c", 2, "b"), change(2, "d", 1, "a"), change(3, "c", 1, "a")];
    assert_settles(keyless(), &never_seen, &["1 a", "2 b"]);
}

#[test]
fn equal_rows_of_one_copy_statement_are_told_from_a_redelivery() {
    let row = change(5, "c", 1, "a");
    let numbered =
        |order: u64| row.clone().with("transaction", json!({ "id": "5:5", "total_order": order }));
    let second = 1_000_000;
    let cases = [
        (vec![numbered(2), numbered(1), numbered(2), numbered(3)], 3),
        // A consumer starts again; then the connector does.
        (vec![sent(&row, 0), sent(&row, 9), sent(&row, 0), sent(&row, 9), sent(&row, 20)], 3),
        (
            vec![
                sent(&row, 0),
                sent(&change(6, "c", 2, "b"), 9),
                sent(&row, second),
                sent(&row, second + 9),
            ],
            2,
        ),
    ];
    for (events, count) in cases {
        let mut daemon = keyless();
        send(&daemon, &events).ok();
        daemon.restart();
        send(&daemon, &events).ok();
        assert_eq!(copies(&daemon), count, "{}", lines(&events));
    }
}

#[test]
fn a_copy_that_may_be_a_redelivery_stops_the_source_only_when_it_matters() {
    let row = change(5, "c", 1, "a");
    let mut daemon = keyless();
    assert_eq!(after(&daemon, &[row.clone(), row]), ["1 a"]);
    daemon.restart();
    let both = [6, 7].map(|lsn| change(lsn, "d", 1, "a").with("source.txId", 6));
    assert_has(
        &send(&daemon, &both[..1]).refused(),
        &["came twice", "provide.transaction.metadata"],
    );
    assert_eq!(daemon.rows("t"), ["1 a"]);
    assert_eq!(after(&daemon, &both), [""; 0]);
}

#[test]
fn equal_statements_of_a_compressed_transaction_are_told_apart_by_their_time() {
    let at = |pos: u64, op: &str| {
        let source =
            json!({ "table": "t", "file": "binlog.000001", "pos": pos, "row": 0, "ts_ms": 7 });
        change(0, op, 1, "a").with("source", source)
    };
    let events = [at(1, "c"), at(2, "c"), at(3, "d"), at(3, "d")];
    assert_has(&send(&keyless(), &events).refused(), &["line 4", "came twice"]);
    let timed: Vec<_> = events.iter().zip(0..).map(|(event, time)| sent(event, time)).collect();
    assert_settles(keyless(), &timed, &[]);
}

#[test]
fn a_snapshot_counts_copies_afresh() {
    let reads = |lsn, markers: &[&str]| -> Vec<Json> {
        markers.iter().map(|marker| read(lsn, marker, 1, "a")).collect()
    };
    let plain = [
        reads(10, &["first", "true", "true", "last"]),
        reads(20, &["first", "true"]),
        reads(30, &["first", "true", "last"]),
    ]
    .concat();
    let timed: Vec<_> = plain.iter().zip(0..).map(|(event, time)| sent(event, time)).collect();
    for events in [plain, timed] {
        assert_eq!(copies(&assert_settles(keyless(), &events, &["1 a"])), 3);
    }
    let deleted = [read(10, "first", 1, "a"), read(10, "last", 2, "b"), change(11, "d", 1, "a")];
    assert_settles(keyless(), &deleted, &["2 b"]);
}

#[test]
fn a_change_from_before_what_is_remembered_stops_the_source() {
    let event = |lsn: u64| {
        let source = format!(r#"{{"table":"t","txId":1,"lsn":{lsn},"ts_ms":{lsn}}}"#);
        format!("{{\"op\":\"c\",\"after\":{{\"id\":1,\"v\":\"a\"}},\"source\":{source}}}\n")
    };
    let daemon = keyless();
    apply(&daemon, &(0..100_000).map(event).collect::<Vec<_>>()).ok();
    apply(&daemon, &[event(50_000)]).ok();
    assert_has(&apply(&daemon, &[event(0)]).refused(), &["cannot be told from a redelivery"]);
}

#[test]
fn a_restarted_connector_may_give_a_row_a_lower_ordinal() {
    let copied = |ordinal: u64, sent: u64| {
        let block = json!({ "id": "10", "total_order": ordinal });
        change(10, "c", 1, "a").with("transaction", block).with("ts_ms", sent)
    };
    let events = [copied(3, 11), copied(4, 11), copied(2, 5000), change(20, "d", 1, "a")];
    let daemon = keyless();
    assert_eq!(after(&daemon, &events), ["1 a"]);
    assert!(after(&daemon, &[change(30, "d", 1, "a")]).is_empty());
}

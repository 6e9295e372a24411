//! Positions that are not in the order of commits, partitions that interleave, and redelivery.

use super::*;

/// Sets each event's `source`, in turn.
fn placed<const N: usize>(events: [Json; N], sources: [Json; N]) -> Vec<Json> {
    let place = |(event, source): (Json, Json)| event.with("source", source.with("table", "t"));
    events.into_iter().zip(sources).map(place).collect()
}

/// An insertion waits for a deletion's commit, so the log has it first.
#[test]
fn a_change_that_is_written_earlier_may_commit_later() {
    let postgres = |id: u64, lsn: u64| json!({ "txId": id, "lsn": lsn, "ts_ms": 7 });
    let sequenced = |id: u64, lsn: u64| {
        postgres(id, lsn).with("sequence", format!(r#"["{}","{lsn}"]"#, id * 100))
    };
    let sql_server = |id: u64, lsn: u64| {
        let at = |number: u64| format!("00000027:{number:08x}:0001");
        json!({ "commit_lsn": at(id * 100), "change_lsn": at(lsn), "event_serial_no": 1, "ts_ms": 7 })
    };
    let oracle = |id: u64, scn: u64| {
        let [commit, scn] = [id * 100, scn].map(|number| number.to_string());
        json!({ "txId": format!("0a{id}"), "commit_scn": commit, "scn": scn, "ts_ms": 7 })
    };
    let connectors: [&dyn Fn(u64, u64) -> Json; 4] = [&postgres, &sequenced, &sql_server, &oracle];
    for at in connectors {
        let events = [("c", "a"), ("u", "b"), ("d", "b"), ("c", "c")]
            .map(|(op, value)| change(0, op, 1, value));
        let events = placed(events, [at(1, 5), at(2, 9), at(2, 30), at(3, 20)]);
        let daemon = assert_settles(Daemon::start(PROGRAM), &events, &["1 c"]);
        assert_eq!(after(&daemon, &events[2..3]), ["1 c"], "the deletion alone, again");
    }
}

#[test]
fn sql_server_may_send_a_transaction_in_another_order_than_its_positions() {
    let at = |change: &str| json!({ "commit_lsn": "27:758:9", "change_lsn": change, "ts_ms": 7 });
    let events =
        placed([change(0, "d", 1, "a"), change(0, "c", 1, "b")], [at("27:758:5"), at("27:758:2")]);
    let first = change(0, "c", 1, "a").with("source", json!({ "table": "t" }));
    let daemon = Daemon::start(PROGRAM);
    send(&daemon, &[first]).ok();
    assert_settles(daemon, &events, &["1 b"]);
}

#[test]
fn a_compressed_transaction_has_one_position_for_all_its_statements() {
    let at = |row: u64| json!({ "file": "binlog.000003", "pos": 500, "row": row, "ts_ms": 7 });
    let events =
        [("c", 1), ("c", 2), ("d", 2), ("d", 1), ("c", 1)].map(|(op, id)| change(0, op, id, "a"));
    let events = placed(events, [at(0), at(1), at(0), at(0), at(0)]);
    assert_settles(Daemon::start(PROGRAM), &events, &["1 a"]);
}

#[test]
fn a_log_may_go_on_under_a_name_or_position_that_sorts_lower() {
    let at = |file: &str, pos: u64, time: u64| json!({ "file": file, "pos": pos, "row": 0, "ts_ms": time });
    let sources = [
        at("mysql.999999", 900, 7),
        at("mysql.1000000", 4, 7),
        // A failover, and then a log that starts again.
        at("backup.000001", 800, 7).with("gtid", "0-1-9"),
        at("backup.000001", 4, 7).with("gtid", "0-2-10"),
        at("backup.000001", 2, 8).with("gtid", "0-2-1"),
    ];
    let values = ["a", "b", "c", "d", "e"];
    let events = placed(values.map(|value| change(0, "u", 1, value)), sources);
    let daemon = Daemon::start(PROGRAM);
    for (event, value) in events.chunks(1).zip(values) {
        assert_eq!(after(&daemon, event), [format!("1 {value}")]);
    }
    assert_settles(daemon, &events, &["1 e"]);
}

#[test]
fn a_truncation_removes_what_was_before_it_whenever_that_arrives() {
    let (old, new, truncation) =
        (change(1, "c", 1, "old"), change(3, "c", 2, "new"), truncation(2));
    let first = change(0, "c", 3, "older");
    let orders = [
        [&old, &new, &truncation, &first],
        [&first, &new, &truncation, &old],
        [&truncation, &old, &first, &new],
    ];
    for order in orders {
        for daemon in [Daemon::start(PROGRAM), keyless()] {
            assert_settles(daemon, &order.map(Json::clone), &["2 new"]);
        }
    }
}

#[test]
fn a_replay_from_before_what_is_remembered_ends_at_the_same_rows() {
    let mut daemon = Daemon::start(PROGRAM);
    // The log starts again lower, so that no position shows the first events to be the older.
    let early = [change(1, "c", 1, "a"), change(2, "c", 2, "a"), change(3, "d", 2, "a")];
    let early = early.map(|event| {
        event.clone().with("source.lsn", event["source"]["lsn"].as_u64().unwrap() << 40)
    });
    let late = [change(200_000, "u", 1, "b"), change(200_001, "c", 2, "b")];
    let filler: String = (10..100_010)
        .map(|lsn| format!(r#"{{"op":"u","after":{{"id":3,"v":"c"}},"source":{{"table":"t","txId":1,"lsn":{lsn},"ts_ms":{lsn}}}}}"#) + "\n")
        .collect();
    apply(&daemon, &[lines(&early), filler, lines(&late)]).ok();
    daemon.restart();
    assert_eq!(after(&daemon, &[&early[..], &late].concat()), ["1 b", "2 b", "3 c"]);
}

#[test]
fn a_deferrable_key_stops_the_source_and_works_as_no_key() {
    let rows = [change(1, "c", 1, "a"), change(2, "c", 2, "b")];
    let shift = [(10, "d", 1, "a"), (10, "c", 2, "a"), (11, "d", 2, "b"), (11, "c", 3, "b")];
    let shift = shift.map(|(lsn, op, id, value)| {
        change(lsn, op, id, value).with("source.txId", 9).with("source.ts_ms", 9)
    });
    let config = listed("").replace("t = {}", "t = { key = ['id'] }");
    let daemon = serve(&Sandbox::new(), PROGRAM, &config);
    send(&daemon, &rows).ok();
    assert_has(&send(&daemon, &shift).refused(), &["deferrable", "`key = []`"]);
    assert_eq!(daemon.rows("t"), ["1 a", "2 b"]);
    assert_eq!(after(&keyless(), &[&rows[..], &shift].concat()), ["2 a", "3 b"]);
}

#[test]
fn an_update_of_a_guessed_key_that_no_row_has_stops_the_source() {
    let daemon = serve(&Sandbox::new(), PROGRAM, &listed(""));
    send(&daemon, &[read(5, "last", 1, "a")]).ok();
    let update = change(20, "u", 2, "a").with("source.sequence", r#"["10","20"]"#);
    assert_has(&send(&daemon, &[update]).refused(), &["`id` 2", "set `key`"]);
    assert_eq!(daemon.rows("t"), ["1 a"]);
}

#[test]
fn a_deletion_under_another_name_of_a_table_is_refused() {
    let daemon = Daemon::start(PROGRAM);
    send(&daemon, &[change(1, "c", 1, "a").with("source.schema", "public")]).ok();
    assert_has(&send(&daemon, &[change(2, "d", 1, "a")]).refused(), &["would fill one relation"]);
}

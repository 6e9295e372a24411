//! A transaction is applied whole, where the events can tell.

use super::*;

/// It breaks if half of a [`transfer`] is applied.
const BALANCED: &str = "
    .decl t(id: number, v: number)
    .decl u(id: number, v: number)
    :- A = sum V : { t(_, V) }, B = sum V : { u(_, V) }, A + B != 0.";

/// `BEGIN`, two events of `t`, one of `u`, and `END`, as PostgreSQL's connector numbers them.
fn transfer(number: u64) -> [Json; 5] {
    let id = |step: u64| format!("{number}:{}", number * 10 + step);
    let event = |step: u64, table: &str, order: u64, amount: i64| {
        let lsn = number * 10 + step;
        let block = json!({ "id": id(step), "total_order": step, "data_collection_order": order });
        let source = json!({ "db": "d", "schema": "s", "table": table, "txId": number, "lsn": lsn, "ts_ms": number });
        change(0, "c", lsn as i64, amount).with("source", source).with("transaction", block)
    };
    let counts = [("s.t", 2), ("s.u", 1), ("s.unread", 4)]
        .map(|(table, count)| json!({ "data_collection": table, "event_count": count }));
    [
        json!({ "status": "BEGIN", "id": id(0) }),
        event(1, "t", 1, 2),
        event(2, "t", 2, 3),
        event(3, "u", 1, -5),
        json!({ "status": "END", "id": id(4), "event_count": 7, "data_collections": counts }),
    ]
}

#[test]
fn events_wait_through_requests_and_restarts_for_the_rest_of_their_transaction() {
    let mut daemon = serve(&Sandbox::new(), BALANCED, &listed(""));
    let orders: [&[usize]; 4] =
        [&[0, 1, 2, 3, 4], &[0, 4, 3, 2, 1], &[0, 1, 1, 3, 0, 4, 1, 2], &[4, 1, 2, 3]];
    for (done, order) in orders.into_iter().enumerate() {
        let events = transfer(done as u64 + 1);
        for &index in order {
            assert_eq!(daemon.rows("t").len(), done * 2, "before event {index} of {order:?}");
            send(&daemon, &events[index..=index]).ok();
            if index == 2 {
                daemon.restart();
            }
        }
        assert_eq!(daemon.rows("t").len(), done * 2 + 2);
    }
    // The topic of transactions is replayed from further back than the others.
    let [begin, _, second, _, end] = transfer(1);
    assert_eq!(after(&daemon, &[&[begin, second, end][..], &transfer(9)].concat()).len(), 10);
}

#[test]
fn transactions_whose_events_interleave_are_applied_together() {
    let daemon = Daemon::start(BALANCED);
    let (one, two) = (transfer(1), transfer(2));
    let most = [&one[0], &one[4], &two[0], &two[4], &one[1], &two[3], &one[2], &one[3], &two[1]];
    let outcome = send(&daemon, &most.map(Json::clone)).exits(0);
    assert_has(&outcome.stderr, &["holds 5 events"]);
    assert_eq!(send(&daemon, &two[2..3]).ok(), "applied 6 events; version 1\n");
}

#[test]
fn a_followed_file_that_pauses_within_a_transaction_shows_none_of_it() {
    let sandbox = Sandbox::new();
    let mut daemon = serve(&sandbox, BALANCED, &listed("path = 'events'"));
    append(&sandbox, "events", lines(&[&transfer(1)[..], &transfer(2)[..3]].concat()));
    reaches(&daemon, "line 8, waiting for the rest of transaction 2");
    assert_eq!(daemon.rows("t"), ["11 2", "12 3"]);
    daemon.restart();
    append(&sandbox, "events", lines(&transfer(2)[3..]).trim_end());
    settles(&daemon, "u", &["13 -5", "23 -5"]);
}

#[test]
fn a_bad_event_leaves_out_its_whole_transaction() {
    let daemon = Daemon::start(BALANCED);
    let mut bad = transfer(2);
    bad[3]["after"]["v"] = "much".into();
    assert_has(&send(&daemon, &[transfer(1), bad].concat()).refused(), &["line 9", "\"much\""]);
    assert_eq!(daemon.rows("t").len(), 2);
    assert_eq!(after(&daemon, &transfer(2)).len(), 4);
}

#[test]
fn apply_does_not_cut_a_transaction_that_is_larger_than_a_request() {
    let sandbox = Sandbox::new();
    let daemon = serve(&sandbox, BALANCED, &listed(""));
    let event = |id: i64| {
        let source = json!({ "table": "t", "gtid": format!("0-1-{}", id / 500), "query": "x".repeat(10_000) });
        change(0, "c", id, if id % 500 == 499 { -499 } else { 1 }).with("source", source)
    };
    sandbox.write("events", lines(&(0..1500).map(event).collect::<Vec<_>>()));
    let applied = daemon.cli(&["apply", "--from", "debezium", "events"]).ok();
    assert_eq!(applied, "applied 1500 events; version 3\n");
}

#[test]
fn a_transaction_that_never_ends_gives_way_to_a_snapshot_or_a_setting() {
    let sandbox = Sandbox::new();
    let mut daemon = serve(&sandbox, PROGRAM, &listed(""));
    assert_eq!(after(&daemon, &transfer(1)[..2]), [""; 0]);
    let read = read(15, "last", 7, "a").with("source.db", "d").with("source.schema", "s");
    assert_eq!(after(&daemon, &[&[read][..], &transfer(20)[..2]].concat()), ["7 a"]);
    sandbox.write("sources.toml", listed("whole_transactions = false"));
    daemon.restart();
    assert_eq!(after(&daemon, &[]), ["201 2", "7 a"]);
}

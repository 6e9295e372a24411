//! Placeholders, and numbers that a float cannot hold.

use super::*;

const UNDECLARED: &str = "seen(Id, V) :- t(Id, V).";

fn decimal(scale: &str) -> Json {
    json!({ "type": "bytes", "name": "org.apache.kafka.connect.data.Decimal", "parameters": { "scale": scale } })
}

/// An event with `json` for `"?"`, spelt just so.
fn spelt(event: &Json, json: &str) -> String {
    format!("{event}\n").replace("\"?\"", json)
}

#[test]
fn every_spelling_of_the_placeholder_keeps_the_value() {
    let base64 = "X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ==";
    let hstore = json!({ UNAVAILABLE: UNAVAILABLE });
    let uuid = "b68a35a7-17ad-35b3-af2a-ae46edb4545a";
    let default = json!([
        UNAVAILABLE,
        [UNAVAILABLE],
        base64,
        [base64],
        UNAVAILABLE.as_bytes(),
        [uuid],
        hstore,
        hstore.to_string()
    ]);
    let cases = [
        ("", default),
        ("placeholder = 'é?'", json!(["é?", "w6k/", "w6k_", "c3a93f", [-61, -87, 63]])),
        ("placeholder = 'hex:41ff'", json!(["A\u{fffd}", "Qf8=", [65, -1], "hex:41ff"])),
    ];
    for (setting, spellings) in cases {
        let daemon = serve(&Sandbox::new(), PROGRAM, &listed(setting));
        send(&daemon, &[change(1, "c", 1, "long")]).ok();
        for (spelling, lsn) in spellings.as_array().unwrap().iter().zip(2..) {
            assert_eq!(
                after(&daemon, &[change(lsn, "u", 1, spelling.clone())]),
                ["1 long"],
                "{spelling}"
            );
        }
    }
}

#[test]
fn a_changed_key_takes_its_values_from_the_row_that_was_deleted_with_it() {
    let mut daemon = Daemon::start(PROGRAM);
    let rows = [1, 2, 3].map(|id| change(id, "c", id as i64, format!("of {id}")));
    let deletions = [change(10, "d", 1, NULL), change(11, "d", 2, NULL)];
    send(&daemon, &[&rows[..], &deletions].concat()).ok();
    daemon.restart();
    let rest = [
        change(10, "c", 7, UNAVAILABLE),
        change(12, "c", 8, UNAVAILABLE),
        change(12, "d", 3, NULL),
    ];
    let daemon =
        assert_settles(daemon, &[&rows[..], &deletions, &rest].concat(), &["7 of 1", "8 of 3"]);
    let alone = [change(20, "d", 7, NULL), change(21, "c", 9, UNAVAILABLE)];
    assert_has(
        &send(&daemon, &alone).refused(),
        &["line 2", "`v` is unavailable", "REPLICA IDENTITY"],
    );
}

#[test]
fn the_placeholder_is_never_taken_for_a_key() {
    let daemon =
        serve(&Sandbox::new(), PROGRAM, &listed("").replace("t = {}", "t = { key = ['v'] }"));
    let updated = change(2, "u", 5, UNAVAILABLE).with("before", json!({ "id": null, "v": "long" }));
    assert_eq!(after(&daemon, &[change(1, "c", 1, "long"), updated]), ["5 long"]);
    let deleted = [change(3, "d", 5, UNAVAILABLE)];
    assert_has(&send(&daemon, &deleted).refused(), &["its key `v` is unavailable"]);
    let daemon = keyless();
    send(&daemon, &[change(1, "c", 5, "long")]).ok();
    assert_has(&send(&daemon, &deleted).refused(), &["not a whole row"]);
}

#[test]
fn a_null_that_may_stand_for_an_unchanged_array_stops_the_source() {
    let daemon = Daemon::start(PROGRAM);
    let large = json!(vec![0.5; 500]);
    let rows = [change(1, "c", 1, large.clone()), change(2, "c", 2, json!([0.5]))];
    assert_eq!(after(&daemon, &[&rows[..], &[change(3, "u", 2, NULL)]].concat()).len(), 1);
    let update = change(4, "u", 1, NULL);
    assert_has(
        &send(&daemon, std::slice::from_ref(&update)).refused(),
        &["`v` is null", "REPLICA IDENTITY"],
    );
    assert_eq!(after(&daemon, &[update.with("before", json!({ "id": 1, "v": large }))]), [""; 0]);
}

#[test]
fn keys_differ_in_their_last_digit() {
    let event = |lsn, op, value| {
        change(lsn, op, 0, value).with(if op == "d" { "before.id" } else { "after.id" }, "?")
    };
    let (one, two) = ("BWvHXi1jEAAB", "BWvHXi1jEAAC");
    let variable = |bytes| format!(r#"{{"scale":20,"value":"{bytes}"}}"#);
    let cases = [
        (Some(decimal("0")), [one, two].map(|bytes| format!("{bytes:?}")), "100000000000000000002"),
        (None, [one, two].map(variable), "1.00000000000000000002"),
        (
            None,
            ["18446744073709551615", "18446744073709551616"].map(Into::into),
            "18446744073709551616",
        ),
        (None, ["0.1", "0.10000000000000000001"].map(Into::into), "0.10000000000000000001"),
        (None, ["\"1.50\"", "\"1.51\""].map(Into::into), "1.51"),
    ];
    for (schema, [one, two], kept) in cases {
        let mut daemon = Daemon::start(".decl t(id: symbol, v: symbol)");
        let line = |event: Json, key: &str| match &schema {
            Some(id) => spelt(&with_schema(event, id, &json!({})), key),
            None => spelt(&event, key),
        };
        apply(&daemon, &[line(event(1, "c", "a"), &one), line(event(2, "c", "b"), &two)]).ok();
        assert_eq!(daemon.rows("t").len(), 2, "{kept}");
        daemon.restart();
        apply(&daemon, &[line(event(3, "d", "a"), &one)]).ok();
        assert_eq!(daemon.rows("t"), [format!("{kept} b")]);
    }
    let double = [spelt(&event(1, "c", "a"), "1.0E20")];
    assert_has(&apply(&Daemon::start(UNDECLARED), &double).refused(), &["decimal.handling.mode"]);
}

#[test]
fn a_column_gives_one_type() {
    let typed = |value: &Json, events: &[Json]| {
        let events: Vec<_> =
            events.iter().map(|event| with_schema(event.clone(), &json!({}), value)).collect();
        after(&Daemon::start(UNDECLARED), &events)
    };
    let money = [change(1, "c", 1, "A+g="), change(2, "c", 2, "APo=")];
    assert_eq!(typed(&decimal("2"), &money), ["1 10.0", "2 2.5"]);
    assert_eq!(typed(&decimal("0"), &money), ["1 1000", "2 250"]);
    assert_eq!(typed(&json!({ "type": "double" }), &[change(1, "c", 1, 10)]), ["1 10.0"]);

    let mut daemon = Daemon::start(UNDECLARED);
    assert_eq!(
        after(&daemon, &[change(1, "c", 1, 10), change(2, "c", 2, 2.5)]),
        ["1 10.0", "2 2.5"]
    );
    daemon.restart();
    assert_eq!(after(&daemon, &[change(3, "d", 1, 10), change(4, "u", 2, 3)]), ["2 3.0"]);
    let long = [spelt(&change(5, "c", 3, "?"), "100000000000000000001")];
    assert_has(&apply(&daemon, &long).refused(), &["column `v`", "`symbol`"]);
}

#[test]
fn a_deletion_that_comes_again_leaves_its_creation_in_place() {
    let own = |event: Json| event.with("source.txId", 10);
    let deletion = own(change(10, "d", 1, NULL));
    let moved = [own(change(10, "c", 2, UNAVAILABLE)), own(change(11, "u", 2, UNAVAILABLE))];
    let events = [&[change(1, "c", 1, "long"), deletion.clone()], &moved[..], &[deletion]].concat();
    assert_eq!(after(&Daemon::start(PROGRAM), &events), ["2 long"]);
}

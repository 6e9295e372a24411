//! Times, as Debezium 3.6's connector for PostgreSQL sends them in each `time.precision.mode`.

use super::*;

const NUMBERS: &str = ".decl t(id: number, v: number)\n.decl u(id: number, v: number)";

fn timed(event: Json, name: &str) -> Json {
    let package = if name.contains('.') { "org.apache.kafka." } else { "io.debezium.time." };
    with_schema(event, &json!({}), &json!({ "name": format!("{package}{name}") }))
}

#[test]
fn every_encoding_gives_milliseconds_in_a_number_column_and_is_unchanged_in_others() {
    let (day, time, clock): (i64, i64, i64) = (1_772_582_400_000, 1_772_614_800_123, 3_723_456);
    let (never, ever) = (i64::MAX, i64::MIN);
    let cases = json!({
        "Date": [[20516, day], [-622191234, never], [-2147472692, never], [-625821272, ever],
            [-2147472691, ever], [-735160, -63517824000000i64]],
        "connect.data.Date": [[20516, day]],
        "IsoDate": [["2026-03-04Z", day], ["+292278994-08-16Z", never], ["-5877611-06-22Z", ever]],
        "Timestamp": [[time, time], [9223372036825200i64, never], [-9223372036832400i64, ever]],
        "connect.data.Timestamp": [[time, time]],
        "MicroTimestamp": [[1772614800123456i64, time], [-500, -1],
            [9223372036825200000i64, never], [-9223372036832400000i64, ever]],
        "NanoTimestamp": [[1772614800123456000i64, time], [never, never], [ever, ever]],
        "IsoTimestamp": [["2026-03-04T09:00:00.123456Z", time]],
        "ZonedTimestamp": [["2026-03-04T09:00:00.123456Z", time], ["-infinity", ever]],
        "Time": [[clock, clock]],
        "connect.data.Time": [[clock, clock]],
        "MicroTime": [[3723456789i64, clock]],
        "NanoTime": [[3723456789000i64, clock]],
        "IsoTime": [["01:02:03.456789Z", clock]],
        "ZonedTime": [["01:02:03.456789Z", clock]],
        "MicroDuration": [[-79200000000i64, -79200000]],
        "Interval": [["P0Y0M-1DT2H0M0S", -79200000]],
        "Year": [[2026, 2026]],
    });
    let (mut program, mut config) =
        (String::new(), "[sources.cdc]\nkind = 'debezium'\n".to_owned());
    let cases = || cases.as_object().unwrap().iter().enumerate();
    for (table, _) in cases() {
        program += &format!(
            ".decl n{table}(id: number, v: number)\n.decl s{table}(id: number, v: symbol)\n"
        );
        config +=
            &format!("relations.n{table} = {{}}\nrelations.s{table} = {{ table = 'n{table}' }}\n");
    }
    let daemon = serve(&Sandbox::new(), &program, &config);
    for (table, (name, pairs)) in cases() {
        let pairs = || pairs.as_array().unwrap().iter().zip(1..);
        let event = |(pair, id): (&Json, i64)| {
            timed(
                change(id as u64, "c", id, pair[0].clone())
                    .with("source.table", format!("n{table}")),
                name,
            )
        };
        send(&daemon, &pairs().map(event).collect::<Vec<_>>()).ok();
        for (relation, side) in [("s", 0), ("n", 1)] {
            let expected =
                pairs().map(|(pair, id)| format!("{id} {}", pair[side]).replace('"', ""));
            assert_eq!(
                daemon.rows(&format!("{relation}{table}")),
                Vec::from_iter(expected),
                "{name}"
            );
        }
    }
}

#[test]
fn kept_rows_keep_their_time_when_the_unit_changes() {
    let mut daemon = Daemon::start(NUMBERS);
    send(&daemon, &[timed(change(1, "c", 1, 1), "Date")]).ok();
    daemon.restart();
    let events = [
        timed(change(2, "c", 2, 2_000_000), "MicroTimestamp"),
        timed(change(3, "c", 3, 3000), "Timestamp"),
        timed(change(4, "c", 4, "1970-01-01T00:00:04Z"), "IsoTimestamp"),
    ];
    assert_settles(daemon, &events, &["1 86400000", "2 2000", "3 3000", "4 4000"]);
}

#[test]
fn with_no_schema_text_is_read_as_a_time_and_a_count_waits_for_its_unit() {
    let daemon = Daemon::start(NUMBERS);
    let events = [change(1, "c", 1, "1970-01-01T00:00:01Z"), change(2, "c", 2, 2_000_000)];
    assert_eq!(after(&daemon, &events), ["1 1000", "2 2000000"]);
    let known = [timed(change(3, "c", 3, 3_000_000), "MicroTimestamp")];
    assert_eq!(after(&daemon, &known), ["1 1000", "2 2000", "3 3000"]);
    assert_has(&send(&daemon, &[change(4, "c", 4, "soon")]).refused(), &["`v` holds \"soon\""]);
}

use tidelog_formats::{
    Encoding, Entry, Error, LogReader, MAX_LINE_BYTES, Op, Position, Spelling, last_commit,
};
use tidelog_lang::Value;

use crate::saved_forms;

/// `Ċ` and `ਅ` have a byte 0x0A in UTF-16.
const LOG: &str = "begin\n+name(1, \"Zoë Ċਅ\").\n% a comment\n-link(2, _).\ncommit\n\
                   {\"op\": \"retract\", \"relation\": \"name\", \"row\": [2, \"b\"]}\n\
                   {\"op\":\"heartbeat\",\"version\":9}\n{\"op\":\"commit\",\"version\":10}\n";

fn entries() -> Vec<Entry> {
    let change = |op, id: i64, name: &str| Entry::Change {
        op,
        relation: "name".into(),
        row: vec![id.into(), name.into()],
    };
    vec![
        Entry::Begin { snapshot: false },
        change(Op::Insert, 1, "Zoë Ċਅ"),
        Entry::RetractMatching("link(2, _).".into()),
        Entry::Commit { version: None },
        change(Op::Retract, 2, "b"),
        Entry::Heartbeat { version: Some(9) },
        Entry::Commit { version: Some(10) },
    ]
}

pub(crate) fn read_with(
    mut reader: LogReader,
    bytes: &[u8],
    piece: usize,
) -> Vec<Result<(Entry, Position), Error>> {
    let mut read = Vec::new();
    for piece in bytes.chunks(piece).map(Some).chain([None]) {
        match piece {
            Some(piece) => reader.push(piece),
            None => reader.finish(),
        }
        while let Some(entry) = reader.next_entry().transpose() {
            read.push(entry.map(|entry| (entry, reader.position())));
        }
    }
    read
}

fn read(bytes: &[u8], piece: usize) -> Result<Vec<Entry>, Error> {
    read_with(LogReader::new(), bytes, piece).into_iter().map(|it| Ok(it?.0)).collect()
}

#[test]
fn every_saved_form_reads_alike_in_pieces_of_any_size() {
    for (form, bytes) in saved_forms(LOG) {
        for piece in [1, 2, 3, 7, 4096] {
            assert_eq!(read(&bytes, piece), Ok(entries()), "{form} in pieces of {piece}");
        }
    }
}

#[test]
fn reading_resumes_from_any_position() {
    for (form, bytes) in saved_forms(LOG) {
        let whole = read_with(LogReader::new(), &bytes, 5);
        for (index, entry) in whole.iter().enumerate() {
            let position = entry.as_ref().unwrap().1;
            let reader = LogReader::resume(position, &bytes[..4], Encoding::default()).unwrap();
            let rest = read_with(reader, &bytes[position.offset as usize..], 5);
            assert_eq!(rest, whole[index + 1..], "{form} from {position:?}");
        }
    }
}

#[test]
fn what_is_written_reads_back() {
    let record =
        Value::record(Some("Leaf".into()), vec![Value::Nil, Value::float(f64::NAN)]).unwrap();
    let row = vec![
        i64::MIN.into(),
        Value::unsigned(u64::MAX),
        Value::float(2.0),
        "\"\n\u{1b}\\".into(),
        record,
    ];
    let entries = [
        Entry::Change { op: Op::Retract, relation: "a.b".into(), row },
        Entry::Commit { version: None },
    ];
    for spelling in [Spelling::Json, Spelling::Datalog] {
        let mut text = Vec::new();
        entries.iter().for_each(|entry| spelling.write(&mut text, entry));
        assert_eq!(read(&text, 100).unwrap(), entries);
        assert!(!text.contains(&0x1b));
    }
}

#[test]
fn a_bad_line_is_named_and_reading_goes_on() {
    for (line, cause) in [
        (&b"+link(X, 2)."[..], "quote"),
        (b"link(1, 2).", "`+fact.`"),
        (b"{\"op\":\"insert\",\"relation\":\"r\",\"row\":[1,]}", "invalid JSON"),
        (b"{\"op\":\"insert\",\"relation\":\"r\",\"row\":7}", "expected an array"),
        (b"{\"op\":\"insert\",\"row\":[1]}", "\"relation\""),
        (b"{\"op\":\"merge\"}", "unknown op"),
        (b"+seen(1, now()).", "calls no functions"),
        (b"+name(\"Zo\xeb\").", "--encoding windows-1252"),
        (b"begin", "need a `commit`"),
    ] {
        let read = read_with(LogReader::new(), &[b"+a(1).\n", line, b"\ncommit\n"].concat(), 9);
        let error = read[1].as_ref().unwrap_err();
        assert!(error.line == 2 && error.message.contains(cause), "{error}");
        assert_eq!(read[2].as_ref().unwrap().1.line, 3);
    }
}

#[test]
fn a_line_past_the_limit_is_refused_and_skipped() {
    let log = [&vec![b'x'; MAX_LINE_BYTES + (3 << 20)][..], b"\ncommit\n"].concat();
    let read = read_with(LogReader::new(), &log, 1 << 20);
    assert!(matches!(read[0], Err(Error { line: 1, too_large: true, .. })));
    let end = Position { offset: log.len() as u64, line: 2 };
    assert_eq!(read[1..], [Ok((Entry::Commit { version: None }, end))]);
}

#[test]
fn commits_are_found_without_mistaking_values_for_them() {
    let finished = "{\"op\": \"commit\"}\n+a(1).\n  COMMIT  % two\r\n";
    let rest = "{\"op\":\"insert\",\"relation\":\"commit\",\"row\":[\"commit\"]}\ncommitted\n";
    assert_eq!(last_commit(&format!("{finished}{rest}")), (2, finished.len()));
}

use std::io::Cursor;

use tidelog_formats::{
    Encoding, Format, JsonRow, Layout, LogReader, RowWriter, Text, from_json, write_json_row,
};
use tidelog_lang::Value;

use crate::{gzip, on_a_large_stack, saved_forms};

#[test]
fn json_spells_every_value_without_its_type() {
    let leaf = Value::record(Some("Leaf".into()), vec![]).unwrap();
    let floats = [1.0, 1e300, 0.1 + 0.2, 2.225073858507201e-308, f64::NEG_INFINITY, f64::NAN];
    let mut row = vec![
        Value::unsigned(u64::MAX),
        "7".into(),
        Value::record(None, vec![Value::Nil, leaf]).unwrap(),
    ];
    row.extend(floats.map(Value::float));
    let mut text = Vec::new();
    write_json_row(&mut text, &row);
    assert!(text.starts_with(br#"[18446744073709551615,"7",[null,{"$Leaf":[]}],1.0,"#));
    assert!(text.ends_with(br#"{"float":"-inf"},{"float":"nan"}]"#));
    assert_eq!(serde_json::to_vec(&JsonRow(row.clone())).unwrap(), text);
    assert_eq!(from_json::<JsonRow>(&text).unwrap().0, row);
}

#[test]
fn json_nests_as_deeply_as_values_and_no_deeper() {
    on_a_large_stack(|| {
        let nested =
            |depth| from_json::<JsonRow>(("[".repeat(depth) + &"]".repeat(depth)).as_bytes());
        assert!(nested(Value::MAX_DEPTH + 1).is_ok());
        for depth in [Value::MAX_DEPTH + 2, 1_000_000] {
            assert!(nested(depth).unwrap_err().to_string().contains("too large"));
        }
    });
}

#[test]
fn text_is_the_same_however_it_was_saved() {
    let read = |bytes, encoding| Text::new(Cursor::new(bytes), encoding)?.read_all();
    let text = "p(\"Zoë €\").\nq(X) :- p(X).\n";
    let mut forms = saved_forms(text);
    forms.extend([("CR", text.replace('\n', "\r").into()), ("gzip", gzip(text.as_bytes()))]);
    for (form, bytes) in forms {
        assert_eq!(read(bytes, Encoding::default()).unwrap().trim(), text.trim(), "{form}");
    }
    let legacy = b"\n p(\"Zo\xeb \x80\").".to_vec();
    assert_eq!(read(legacy.clone(), "cp1252".parse().unwrap()).unwrap(), "\n p(\"Zoë €\").");
    let error = read(legacy, Encoding::default()).unwrap_err();
    assert_eq!((error.line, error.column), (2, 7));
    let cut = gzip(text.as_bytes())[..20].to_vec();
    assert!(read(cut, Encoding::default()).unwrap_err().message.contains("cut short"));
    assert!(
        read(b"PK\x03\x04".to_vec(), Encoding::default()).unwrap_err().message.contains(".xlsx")
    );
}

#[test]
fn a_binary_table_is_named_and_text_that_starts_alike_is_read() {
    let read = |bytes: Vec<u8>| Text::new(Cursor::new(bytes), Encoding::default())?.read_all();
    for (start, format) in [
        (&b"PAR1\x15\x04\x15\x10\n"[..], "Parquet"),
        (b"ARROW1\0\0\xff\xff\xff\xff", "Arrow"),
        (b"\xff\xff\xff\xff\x78\0\0\0", "Arrow"),
        (b"ORC\x11\0\0\n\x06", "ORC"),
        (b"Obj\x01\x04\x14avro.codec", "Avro"),
    ] {
        let mut log = LogReader::new();
        log.push(start);
        log.finish();
        let errors = [read(start.into()).err(), read(gzip(start)).err(), log.next_entry().err()];
        for error in errors.map(Option::unwrap) {
            assert!(error.message.contains(format) && error.message.contains("convert"), "{error}");
        }
    }
    for text in ["PAR1\tgene\n", "ORCL,1\n", "PARENT,CHILD\n", "ORC\n"] {
        assert_eq!(read(text.into()).unwrap(), text);
    }
}

fn printed(layout: Layout) -> String {
    let mut text = Vec::new();
    let layout =
        Layout { relation: "r".into(), columns: vec!["id".into(), "text".into()], ..layout };
    let mut writer = RowWriter::new(&mut text, layout);
    writer.row(&[(-1).into(), "=a\t\"b\"\\".into()]).unwrap();
    writer.row(&[200.into(), "\u{1b}[2J".into()]).unwrap();
    writer.finish().unwrap();
    String::from_utf8(text).unwrap()
}

#[test]
fn each_output_format() {
    for (format, expected) in [
        (Format::Table, "id   text\n---  ---------\n -1  =a\\t\"b\"\\\n200  \\u{1b}[2J\n"),
        (Format::Tsv, "-1\t=a\\t\"b\"\\\\\n200\t\u{1b}[2J\n"),
        (Format::Csv, "id,text\n-1,\"=a\t\"\"b\"\"\\\"\n200,\u{1b}[2J\n"),
        (Format::JsonLines, "[-1,\"=a\\t\\\"b\\\"\\\\\"]\n[200,\"\\u001b[2J\"]\n"),
        (Format::Datalog, "r(-1, \"=a\\t\\\"b\\\"\\\\\").\nr(200, \"\\u{1b}[2J\").\n"),
    ] {
        assert_eq!(printed(Layout { format, ..Layout::default() }), expected);
        assert!(
            !printed(Layout { format, terminal: true, ..Layout::default() }).contains('\u{1b}')
        );
    }
}

#[test]
fn formulas_are_guarded_on_request_and_numbers_are_not() {
    let guarded =
        printed(Layout { format: Format::Csv, guard_formulas: true, ..Layout::default() });
    assert!(guarded.starts_with("id,text\n-1,\"'=a"), "{guarded}");
}

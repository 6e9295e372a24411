use std::io::Cursor;

use tidelog_formats::{EachRow, Encoding, Error, Format, Layout, RowWriter, Schema, TableKind};
use tidelog_formats::{TableOptions, Text, read_table};
use tidelog_lang::{Column, Row, Type, TypeDefinition, Value};

use crate::{gzip, on_a_large_stack, saved_forms};

type Columns<'a> = &'a [(&'a str, Type)];

const PEOPLE: Columns =
    &[("full_name", Type::Symbol), ("age", Type::Number), ("score", Type::Float)];
const NAMES: Columns = &[("name", Type::Symbol), ("boss", Type::Symbol)];
const UNDECLARED: Columns = &[("X", Type::Any), ("Y", Type::Any)];
/// `[head: number, tail: itself]`.
const LIST: Type = Type::Defined(0);

/// The rows, and what was assumed.
fn load(
    columns: Columns,
    bytes: impl Into<Vec<u8>>,
    options: &TableOptions,
) -> Result<(Vec<Row>, String), Error> {
    let named = |columns: Columns| -> Vec<_> {
        columns
            .iter()
            .map(|(name, kind)| Column { name: name.to_string(), kind: *kind, ..Column::default() })
            .collect()
    };
    let fields = named(&[("head", Type::Number), ("tail", LIST)]);
    let types = [TypeDefinition::Record { name: "List".into(), fields }];
    let schema = Schema { columns: &named(columns), types: &types };
    let (text, mut rows) = (Text::new(Cursor::new(bytes.into()), Encoding::default())?, Vec::new());
    let mut sink = EachRow::new(|row: &[Value]| rows.push(row.to_vec()));
    let summary = read_table(text, schema, options, &mut sink)?;
    assert_eq!(summary.rows, rows.len() as u64);
    Ok((rows, summary.assumed.join("; ")))
}

fn csv() -> TableOptions {
    TableOptions { kind: Some(TableKind::Csv), ..TableOptions::default() }
}

/// The rows in Datalog's spelling.
#[track_caller]
fn shown(columns: Columns, text: &str, options: &TableOptions) -> String {
    let row = |row: &Row| row.iter().map(Value::to_string).collect::<Vec<_>>().join(" ");
    load(columns, text, options).unwrap().0.iter().map(row).collect::<Vec<_>>().join(" | ")
}

fn people() -> Vec<Row> {
    let person = |name: &str, age: i64, score| vec![name.into(), age.into(), Value::float(score)];
    vec![person("Zoë", 31, 1.5), person("Lee, \"Al\";\nJr", 7, -1234.25)]
}

#[test]
fn every_saved_form_of_every_format_reads_alike() {
    for text in [
        "full_name,age,score\nZoë,31,1.5\n\"Lee, \"\"Al\"\";\nJr\",7,-1234.25\n",
        "Zoë\t31\t1.5\nLee, \"Al\";\\nJr\t7\t-1234.25\n",
        "[\"Zoë\",31,1.5]\n[\"Lee, \\\"Al\\\";\\nJr\",7,-1234.25]\n",
    ] {
        let mut forms = saved_forms(text);
        forms.extend([("CR", text.replace('\n', "\r").into()), ("gzip", gzip(text.as_bytes()))]);
        for (form, bytes) in forms {
            let rows = load(PEOPLE, bytes, &TableOptions::default()).map(|it| it.0);
            assert_eq!(rows, Ok(people()), "{form} of {text}");
        }
    }
}

#[test]
fn every_layout_reads_alike_and_says_what_it_assumed() {
    for (text, assumed) in [
        ("Zoë,31,1.5\nLEE,7,-1234.25", "no header"),
        ("Zoë;31;1.5\nLEE;7;-1234.25", "semicolons"),
        ("Zoë\t31\t1.5\nLEE\t7\t-1234.25", "tabs"),
        ("sep=|\nZoë|31|1.5\nLEE|7|-1234.25", "\"|\""),
        ("FULL NAME,Age,Score\nZoë,31,1.5\nLEE,7,-1234.25", "header on line 1"),
        ("score,full_name,age\n1.5,Zoë,31\n-1234.25,LEE,7", "in the order"),
        ("id,full_name,age,score\n1,Zoë,31,1.5\n2,LEE,7,-1234.25", "leaving out \"id\""),
        ("Person,Years,Mark\nZoë,31,1.5\nLEE,7,-1234.25", "header on line 1"),
        ("Staff, by age\n\nfull_name,age,score\nZoë,31,1.5\nLEE,7,-1234.25", "under a title"),
        ("Staff,,\n,,\nPerson,Years,Mark\nZoë,31,1.5\nLEE,7,-1234.25", "header on line 3"),
        ("Zoë,31,1.5,,\n\n,,,,\nLEE,7,-1234.25,,\n,,\n", "commas"),
        ("Zoë;31;1,5\nLEE;7;-1.234,25", "decimal commas"),
        ("Zoë,31,\"1,5\"\nLEE,7,\"-1234,25\"", "decimal commas"),
        ("Zoë,31,1.5\nLEE,7,\"-1,234.25\"", "between thousands"),
        ("Zoë,  31 ,1.50 \nLEE,007,\u{2212}1.23425E3", "commas"),
        ("Zoë, 31.0, 1.5\nLEE, +7, -1234.25", "spaces around cells"),
        ("\"Zoë\",\"31\",\"1.5\"\nLEE,\"7\",\"-1234.25\"", "commas"),
        ("age,score,full_name\n31,1.5,Zoë\n\u{feff}age,score,full_name\n7,-1234.25,LEE", "repeats"),
    ] {
        let text = text.replace("LEE", "\"Lee, \"\"Al\"\";\nJr\"");
        let (rows, said) =
            load(PEOPLE, &*text, &csv()).unwrap_or_else(|error| panic!("{text}: {error}"));
        assert_eq!(rows, people(), "{text}");
        assert!(said.contains(assumed), "{text}: {said}");
    }
}

#[test]
fn a_bad_or_ambiguous_row_is_named_with_its_cause() {
    for (columns, text, line, column, cause) in [
        (PEOPLE, &b"a,1,2\nb,x,2"[..], 2, 2, "not an integer"),
        (PEOPLE, b"a,x,2\nb,1,2", 1, 2, "--header"),
        (PEOPLE, b"\"a\nb\",1,2\nc,,2", 3, 2, "empty"),
        (PEOPLE, b"a,1,2\nb,1", 2, 3, "expected 3 cells"),
        (PEOPLE, b"a,1,2\nb,c,1,2\nd,1,2", 2, 4, "needs quotes"),
        (PEOPLE, b"a,1,2\n\"b,1,2\nc,1,2", 2, 1, "never closed"),
        (PEOPLE, b"a,1,2\n\"b\"c,1,2", 2, 1, "closing quote"),
        (PEOPLE, b"a,1,2\nb,9223372036854775808,2", 2, 2, "out of range"),
        (PEOPLE, b"a;1.000;2", 1, 2, "not an integer"),
        (PEOPLE, b"a;1;1,234", 1, 3, "--decimal-comma"),
        (PEOPLE, b"a;1;1,5\nb;1;2.5", 2, 3, "decimal comma"),
        (PEOPLE, b"a,1,2\nZo\xeb,1,2", 2, 3, "--encoding windows-1252"),
        (PEOPLE, b"age,who,score\n1,a,2", 1, 1, "--columns"),
        (UNDECLARED, b"a,1\n b,  2\nc,3", 2, 2, "--trim"),
        (UNDECLARED, b"a;1,50\nb;2", 1, 2, "--decimal-comma"),
        (NAMES, b"a,b;c\nd,e;f", 1, 0, "--delimiter"),
        (NAMES, b"a,b\nname,boss\nc,d", 2, 0, "--no-header"),
        (NAMES, b"Staff,\n,\nWho,Whom\na,b", 1, 0, "title"),
        (NAMES, b"name,boss,name\na,b,c", 1, 0, "twice"),
        (NAMES, b"a,b,c\nd,e,f", 1, 3, "--columns"),
    ] {
        let error = load(columns, text, &csv()).unwrap_err();
        assert_eq!((error.line, error.column), (line, column), "{error}");
        assert!(error.message.contains(cause), "{error}");
    }
}

#[test]
fn what_may_not_be_meant_as_a_fact_is_pointed_out() {
    let (rows, said) = load(PEOPLE, "a ,1,2\nb,3,4\nTotal,4,6", &csv()).unwrap();
    assert_eq!(rows.len(), 3);
    assert!(
        said.contains("--trim (line 1)") && said.contains("total read as a fact (line 3)"),
        "{said}"
    );
}

#[test]
fn options_settle_what_is_ambiguous() {
    let columns = |names: &[&str]| Some(names.iter().map(|it| it.to_string()).collect());
    for (text, options, expected) in [
        ("who,whom\na,b", TableOptions { header: Some(true), ..csv() }, r#""a" "b""#),
        ("name,boss", TableOptions { header: Some(false), ..csv() }, r#""name" "boss""#),
        ("a,b;c", TableOptions { delimiter: Some(";".into()), ..csv() }, r#""a,b" "c""#),
        ("a,b,c", TableOptions { columns: columns(&["3", "1"]), ..csv() }, r#""c" "a""#),
        ("P,Q,R\na,b,c", TableOptions { columns: columns(&["r", "2"]), ..csv() }, r#""c" "b""#),
        ("\"a\tb\",c", TableOptions::default(), r#""a\tb" "c""#),
        ("a,b|c", csv(), r#""a" "b|c""#),
        ("x,y,z\na,b", TableOptions { skip: 1, ..csv() }, r#""a" "b""#),
        (" a,b ", TableOptions { trim: Some(true), ..csv() }, r#""a" "b""#),
        ("a, b", TableOptions { trim: Some(false), ..csv() }, r#""a" " b""#),
        (
            "\"a\"\tC:\\new",
            TableOptions { quotes: Some(false), escapes: Some(false), ..csv() },
            r#""\"a\"" "C:\\new""#,
        ),
        ("\"5\" disk\tC:\\new\\dir", csv(), r#""\"5\" disk" "C:\\new\\dir""#),
    ] {
        assert_eq!(shown(NAMES, text, &options), expected);
    }
    for (comma, expected) in [(true, "\"a\" 1 1.234"), (false, "\"a\" 1 1234.0")] {
        let options = TableOptions { decimal_comma: Some(comma), ..csv() };
        assert_eq!(shown(PEOPLE, "a;1;1,234", &options), expected);
    }
}

#[test]
fn an_undeclared_cell_is_a_number_only_if_it_prints_back_the_same() {
    let text = "7,007\n-7,-0\n1.5,1.10\n+1,1e3\n18446744073709551615,18446744073709551616\nx,y";
    let expected = r#"7 "007" | -7 "-0" | 1.5 "1.10" | "+1" "1e3" | 18446744073709551615 "18446744073709551616" | "x" "y""#;
    assert_eq!(shown(UNDECLARED, text, &csv()), expected);
    assert_eq!(shown(UNDECLARED, "from,to\n1,2\n2,3", &csv()), "1 2 | 2 3");
    assert_eq!(shown(UNDECLARED, "Child ID,parent\na,b", &csv()), r#""a" "b""#);
    assert_eq!(shown(UNDECLARED, "start,end\nend,b", &csv()), r#""start" "end" | "end" "b""#);
    let options = TableOptions { decimal_comma: Some(true), trim: Some(true), ..csv() };
    assert_eq!(shown(UNDECLARED, "1,50; 2\n3;4", &options), "1.5 2 | 3 4");
    assert_eq!(shown(UNDECLARED, "x,y\ny,z", &csv()), r#""x" "y" | "y" "z""#);
}

#[test]
fn json_rows_are_arrays_or_objects_on_lines_or_in_a_document() {
    let options = TableOptions::default();
    for text in [
        "{\"Age\": \"1\", \"score\": 2, \"full name\": \"a\", \"other\": [null]}",
        "[{\"full_name\": \"a\", \"age\": 1.0, \"score\": 2.0}]",
        "[\n  [\n    \"a\", 1, 2\n  ]\n]",
        "{\n  \"full_name\": \"a\",\n  \"age\": 1, \"score\": 2\n}\n",
        "{\"version\":3,\"columns\":[\"A\",\"B\",\"C\"],\"rows\":[[\"a\",1,2.0]]}",
    ] {
        assert_eq!(shown(PEOPLE, text, &options), "\"a\" 1 2.0", "{text}");
    }
    assert_eq!(
        shown(UNDECLARED, "{\"q\":\"1\",\"p\":1}\n{\"p\":2.0,\"q\":3}", &options),
        "\"1\" 1 | 3 2.0"
    );
    for (text, line, cause) in [
        ("[\"a\",1,2]\n[\"a\",null,2]", 2, "null"),
        ("[\"a\",1,2]\n\n[\"a\",1]", 3, "expected 3 values"),
        ("[[\"a\",1,2],\n[\"a\",1.5,2]]", 2, "not an integer"),
        ("{\"full_name\":\"a\",\"age\":1}", 1, "no key \"score\""),
        ("{\"full_name\":\"a\",\"age\":1,\"age\":2,\"score\":1}", 1, "twice"),
        ("[\"a\",1,2]\n[\"a\",1,2", 2, "invalid JSON"),
    ] {
        let error = load(PEOPLE, text, &options).unwrap_err();
        assert!(error.line == line && error.message.contains(cause), "{text}: {error}");
    }
}

#[test]
fn what_a_query_prints_loads_back() {
    let columns: Columns = &[("text", Type::Symbol), ("list", LIST), ("size", Type::Float)];
    let list = Value::record(None, vec![1.into(), Value::Nil]).unwrap();
    let texts = ["", " padded ", "a\tb\\n", "line\nbreak\r\nend", "5\" disk", "a,b;c"];
    let sizes = [0.1, f64::INFINITY, 1e300, -2.0, f64::NAN, 1e-7].map(Value::float);
    let rows: Vec<Row> = texts
        .into_iter()
        .zip(sizes)
        .map(|(text, size)| vec![text.into(), list.clone(), size])
        .collect();
    for format in [Format::Tsv, Format::Csv, Format::Json, Format::JsonLines] {
        let (mut text, names) = (Vec::new(), columns.iter().map(|it| it.0.into()).collect());
        let mut writer =
            RowWriter::new(&mut text, Layout { format, columns: names, ..Layout::default() });
        rows.iter().for_each(|row| writer.row(row).unwrap());
        writer.finish().unwrap();
        assert_eq!(load(columns, text, &TableOptions::default()).unwrap().0, rows, "{format:?}");
    }
}

#[test]
fn rows_cross_the_blocks_of_a_large_file() {
    let row = |id| format!("\"name\n{id}\",{id},0.5\n");
    let text: String = (0..40_000).map(row).collect();
    let rows = load(PEOPLE, &*text, &csv()).unwrap().0;
    assert!(
        rows.iter()
            .map(|it| it[0].clone())
            .eq((0..40_000).map(|id| Value::string(&format!("name\n{id}"))))
    );
    assert_eq!(load(PEOPLE, text + "a,b,c", &csv()).unwrap_err().line, 80_001);
}

#[test]
fn a_record_that_nests_too_deeply_is_refused() {
    on_a_large_stack(|| {
        let columns: Columns = &[("id", Type::Number), ("list", LIST)];
        let list = |depth, end: &str| "[1, ".repeat(depth) + end + &"]".repeat(depth);
        for (depth, fits) in [(Value::MAX_DEPTH, true), (Value::MAX_DEPTH + 1, false)] {
            for text in
                [format!("1\t{}", list(depth, "nil")), format!("[1, {}]", list(depth, "null"))]
            {
                assert_eq!(load(columns, text, &TableOptions::default()).is_ok(), fits);
            }
        }
    });
}

//! Absent values, documents and times, in tables and fact files.

use std::io::Cursor;
use std::path::Path;
use std::sync::Mutex;

use tidelog_formats::{EachRow, Encoding, Error, Format, Inputs, Layout, Outputs, RowSource};
use tidelog_formats::{RowWriter, Schema, TableOptions, Text};
use tidelog_formats::{read_inputs, read_table, write_output};
use tidelog_lang::{Program, Row, Value};

use crate::{program, spelt};

const OPTIONAL: &str = ".decl r(id: number, boss: number?, note: symbol?)";
const UNDECLARED: &str = "q(X) :- r(X, Y).";

/// The rows of `r` in Datalog's spelling, and what was assumed.
fn load(rules: &str, text: &str, columns: &str) -> Result<(String, String), Error> {
    let program = program(rules);
    let relation = &program.relations[program.find("r").unwrap()];
    let schema = Schema { columns: &relation.columns, types: &program.types };
    let columns = (!columns.is_empty()).then(|| columns.split(',').map(Into::into).collect());
    let (text, mut rows) = (Text::new(Cursor::new(text.to_owned()), Encoding::default())?, vec![]);
    let mut sink = EachRow::new(|row: &[Value]| rows.push(spelt(row)));
    let options = TableOptions { columns, ..TableOptions::default() };
    let summary = read_table(text, schema, &options, &mut sink)?;
    Ok((rows.join(" | "), summary.assumed.join("; ")))
}

#[track_caller]
fn rows(rules: &str, text: &str, columns: &str) -> String {
    load(rules, text, columns).unwrap().0
}

fn read_facts(program: &Program, folder: &Path) -> Vec<Row> {
    let (folder, encoding) = (folder.into(), Encoding::default());
    let inputs = Inputs { folder, encoding, threads: 1, every_base_relation: true };
    let rows = Mutex::new(Vec::new());
    let sink = |_| EachRow::new(|row: &[Value]| rows.lock().unwrap().push(row.to_vec()));
    read_inputs(program, &inputs, &sink).unwrap();
    rows.into_inner().unwrap()
}

#[test]
fn an_optional_column_reads_each_spelling_of_nothing() {
    for text in [
        "1,,\n2,3,a",
        "1,nil,nil\n2,3,a",
        "id,boss,note\n1,NULL,\\N\n2,3,a",
        "\"1\",\"\",\n\"2\",\"3\",\"a\"",
        "1, , \n2, 3, a",
        "1\t\\N\t\\N\n2\t3\ta",
        "[1,null,null]\n[2,3,\"a\"]",
        "{\"id\":1,\"boss\":\"\"}\n{\"id\":2,\"boss\":3,\"note\":\"a\"}",
    ] {
        assert_eq!(rows(OPTIONAL, text, ""), r#"1 nil nil | 2 3 "a""#, "{text}");
    }
    assert_eq!(rows(OPTIONAL, "1\t\\N\ta\\tb\n2\t3\t\\\\N", ""), r#"1 nil "a\tb" | 2 3 "\\N""#);
    let pairs = ".type Pair = [left: number?, right: symbol?]\n.decl r(id: number, pair: Pair?)";
    let expected = r#"1 [nil, "nile"] | 2 nil"#;
    assert_eq!(rows(pairs, "1\t[nil, nile]\n2\t", ""), expected);
    assert_eq!(rows(pairs, "[1,{\"right\":\"nile\"}]\n[2,null]", ""), expected);
}

#[test]
fn text_stays_text_and_other_columns_read_as_ever() {
    let (found, said) = load(OPTIONAL, "1,1,\"\"\n2,1,\"nil\"\n3,1,NULL", "").unwrap();
    assert_eq!(found, r#"1 1 "" | 2 1 "nil" | 3 1 "NULL""#);
    assert!(said.contains("NULL read as text (line 3)"), "{said}");
    assert_eq!(rows(UNDECLARED, "1,nil\n2,\n3,\\N", ""), r#"1 "nil" | 2 "" | 3 "\\N""#);
    for text in [",1,a", "[null,1,\"a\"]", "{\"boss\":1}"] {
        assert!(load(OPTIONAL, text, "").unwrap_err().message.contains("`?`"), "{text}");
    }
}

#[test]
fn a_key_may_be_missing_but_one_that_no_row_has_is_pointed_out() {
    let text = "{\"a\":1}\n{\"a\":null,\"b\":true}";
    assert_eq!(rows(UNDECLARED, text, "a,b"), r#"1 nil | nil "true""#);
    let error = load(UNDECLARED, text, "a,c").unwrap_err();
    assert!(error.line == 1 && error.message.contains("no key \"c\""), "{error}");
    let (_, said) = load(OPTIONAL, "{\"id\":1,\"bos\":2,\"note\":null}", "").unwrap();
    assert_eq!(said, "JSON; no row has \"boss\", so boss is always nil");
}

#[test]
fn nested_json_loads_as_text_or_by_path() {
    let text = r#"{"id":1, "meta":{"ip":"::1", "n":2}, "tags":["a", "b"]}
        {"id":2, "meta":{"ip":"lost"}, "meta.ip":"kept", "tags":[]}"#;
    assert_eq!(rows(UNDECLARED, text, "meta.ip,tags.0"), r#""::1" "a" | "kept" nil"#);
    assert_eq!(rows(OPTIONAL, text, "id,meta.n,tags"), r#"1 2 "[\"a\",\"b\"]" | 2 nil "[]""#);
    let error = load(OPTIONAL, text, "meta.n,id,tags").unwrap_err();
    assert!(error.line == 2 && error.message.contains("nothing at \"meta.n\""), "{error}");
    for (text, columns, expected) in [
        (r#"[{"b":1, "a":2}, 3]"#, "", r#""{\"a\":2,\"b\":1}" 3"#),
        ("[[1], [2]]\n[[3], [4]]", "", r#""[1]" "[2]" | "[3]" "[4]""#),
        ("[[1, 2], [3, 4]]", "", "1 2 | 3 4"),
        (r#"[0, {"a":[5]}]"#, "2.a.0,1", "5 0"),
    ] {
        assert_eq!(rows(UNDECLARED, text, columns), expected);
    }
}

#[test]
fn a_time_fills_a_number_column() {
    let times = ".decl r(name: symbol, time: number)";
    let text = "Who,When\na,2026-03-04T09:00:00.1239Z\nb,1970-01-01 01:00:00+02:00\nc,9999-12-31T23:59:59Z";
    assert_eq!(rows(times, text, ""), r#""a" 1772614800123 | "b" -3600000 | "c" 253402300799000"#);
    assert_eq!(rows(times, r#"["a","1969-12-31T23:59:59.9999Z"]"#, ""), r#""a" -1"#);
    assert_eq!(rows(UNDECLARED, "1,2026-03-04T09:00:00Z", ""), r#"1 "2026-03-04T09:00:00Z""#);
    for local in ["a,2026-03-04T09:00:00", "a,2026-03-04"] {
        assert!(load(times, local, "").unwrap_err().message.contains("offset"), "{local}");
    }
}

/// A row of nothing, and with `tells_text` the strings that look like it.
fn sample(tells_text: bool) -> Vec<Row> {
    let texts = if tells_text { &["a", "", "nil", "\\N", "NULL"][..] } else { &["a", "NULL"] };
    let rows = texts.iter().map(|text| vec![2.into(), 3.into(), Value::string(text)]);
    [vec![1.into(), Value::Nil, Value::Nil]].into_iter().chain(rows).collect()
}

#[test]
fn nil_reads_back_from_what_a_query_prints() {
    for format in [Format::Tsv, Format::Csv, Format::Json, Format::JsonLines] {
        let (written, mut text) = (sample(format != Format::Tsv), Vec::new());
        let columns = ["id", "boss", "note"].map(Into::into).into();
        let mut writer = RowWriter::new(&mut text, Layout { format, columns, ..Layout::default() });
        written.iter().for_each(|row| writer.row(row).unwrap());
        writer.finish().unwrap();
        let expected: Vec<_> = written.iter().map(|row| spelt(row)).collect();
        assert_eq!(rows(OPTIONAL, str::from_utf8(&text).unwrap(), ""), expected.join(" | "));
    }
}

#[test]
fn nil_reads_back_from_each_output_directive() {
    for io in ["IO=file", "rfc4180=true", "IO=jsonfile", "IO=jsonfile, format=object", "IO=sqlite"]
    {
        let directive = format!("r({io}, filename=\"r.data\")");
        let program = program(&format!("{OPTIONAL}\n.input {directive}\n.output {directive}"));
        let (folder, written) = (tempfile::tempdir().unwrap(), sample(io != "IO=file"));
        let relation = program.find("r").unwrap();
        let output = (relation, &program.relations[relation].outputs[0]);
        let read = |index: usize, row: &mut Row| row.clone_from(&written[index]);
        let source = RowSource { len: written.len(), read: &read };
        let outputs = Outputs { folder: Some(folder.path().into()), threads: 1 };
        write_output(&program, output, source, &outputs, &mut Vec::new()).unwrap().unwrap();
        assert_eq!(read_facts(&program, folder.path()), written, "{io}");
    }
}

#[test]
fn an_empty_cell_of_a_fact_file_is_nil_only_in_an_optional_column() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("r.facts"), "1\t\t\n").unwrap();
    let read = |rules| spelt(&read_facts(&program(rules), folder.path())[0]);
    assert_eq!(read(OPTIONAL), "1 nil nil");
    assert_eq!(read("q(X) :- r(X, _, _)."), r#"1 "" """#);
}

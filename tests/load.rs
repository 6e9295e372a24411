//! `load` against a daemon. The forms that a table may take are tested in the formats crate.

use crate::harness::{Daemon, PATHS, assert_has, sorted_lines};

const STAFF: &str = ".decl person(name: symbol, age: number, score: float)\n.input person";

#[test]
fn a_spreadsheets_export_loads_and_the_assumptions_are_told() {
    let daemon = Daemon::start(STAFF);
    let text =
        "\u{feff}Staff list;;\r\n;;\r\nScore;NAME;Age\r\n1,5;\"Zoë; Jr\"; 31\r\n;;\r\n2;Al;7";
    daemon
        .sandbox
        .write("staff.csv", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let outcome = daemon.cli(&["load", "person", "staff.csv"]).exits(0);
    assert_has(
        &outcome.stderr,
        &["2 rows", "UTF-16LE", "semicolons", "header on line 3", "decimal commas"],
    );
    assert_eq!(daemon.rows("person"), ["Al 7 2.0", "Zoë; Jr 31 1.5"]);
}

#[test]
fn flags_settle_what_is_ambiguous() {
    let daemon = Daemon::start(STAFF);
    let load = |flags: &[&str]| {
        daemon
            .cli(&[&["load", "person", "-"], flags].concat())
            .stdin(b"a|b|c|d\n1,234|x|Zo\xeb|3\n")
    };
    assert_has(&load(&[]).refused(), &["--encoding"]);
    let flags =
        ["--encoding", "windows-1252", "--delimiter", "|", "--header", "--columns", "3,4,1"];
    assert_has(&load(&flags).refused(), &["line 2, column 1", "--decimal-comma"]);
    load(&[&flags[..], &["--decimal-comma"]].concat()).ok();
    assert_eq!(daemon.rows("person"), ["Zoë 3 1.234"]);
}

#[test]
fn a_bad_row_late_in_a_file_loads_nothing() {
    let daemon = Daemon::start(STAFF);
    daemon.commit(&["+person(kept, 1, 1.0)"]);
    let rows: String = (0..40_000).map(|id| format!("p{id},{id},0.5\n")).collect();
    daemon.sandbox.write("staff.csv", rows + "last,old,1\n");
    let message = daemon.cli(&["load", "person", "staff.csv", "--replace"]).refused();
    assert_has(&message, &["staff.csv, line 40001, column 2", "\"old\"", "nothing was loaded"]);
    daemon.commit(&["+person(next, 2, 2.0)"]);
    assert_eq!(daemon.rows("person"), ["kept 1 1.0", "next 2 2.0"]);
}

#[test]
fn replace_commits_only_the_difference() {
    let daemon = Daemon::start(PATHS);
    daemon.commit(&["+link(1, 2)", "+link(3, 4)"]);
    let replace = |flags: &[&str]| {
        daemon
            .cli(&[&["load", "link", "-", "--replace"], flags].concat())
            .stdin("[1, 2]\n[5, 6]\n")
            .ok()
    };
    assert_eq!(
        sorted_lines(&replace(&["--dry-run"])),
        ["+link(5, 6).", "+path(5, 6).", "-link(3, 4).", "-path(3, 4)."]
    );
    assert_has(&replace(&[]), &["1 inserted, 1 retracted"]);
    let version = daemon.version();
    replace(&[]);
    assert_eq!(daemon.version(), version);
}

#[test]
fn only_a_base_relation_can_be_loaded() {
    let daemon = Daemon::start(PATHS);
    assert_has(&daemon.cli(&["load", "path", "-"]).refused(), &["view"]);
    assert_has(&daemon.cli(&["load", "lnik", "-"]).refused(), &["did you mean `link`"]);
    assert_has(&daemon.cli(&["load", "link", "missing.csv"]).refused(), &["missing.csv"]);
}

#[test]
fn csv_output_loads_back_and_guards_formulas_on_request() {
    let daemon = Daemon::start(PATHS);
    daemon.commit(&["+link(\"=1+1\", -2)", "+link(\"a,\\\"b\\\"\\n\", \"007\")"]);
    let exported = daemon.cli(&["query", "link", "--format", "csv"]).ok();
    let reloaded = daemon.cli(&["load", "link", "-", "--replace"]).stdin(exported).ok();
    assert_has(&reloaded, &["0 inserted, 0 retracted"]);
    assert_has(
        &daemon.cli(&["query", "link", "--format", "csv", "--guard-formulas"]).ok(),
        &["'=1+1,-2"],
    );
}

#[test]
fn replacing_with_no_rows_warns_that_the_relation_was_emptied() {
    let daemon = Daemon::start(STAFF);
    let replace = |input: &str, flags: &[&str]| {
        let command = [&["load", "person", "-", "--replace"], flags].concat();
        daemon.cli(&command).stdin(input).exits(0).stderr
    };
    for input in ["", "\n\n", "\u{feff}", "name,age,score\r\n"] {
        assert!(!replace("Al,7,2\nBo,8,3\n", &[]).contains("warning"));
        assert_has(&replace(input, &["--dry-run"]), &["warning: ", "would empty `person`"]);
        assert_has(&replace(input, &[]), &["warning: ", "emptied `person` of all its 2 facts"]);
        assert!(daemon.rows("person").is_empty());
    }
    assert!(!replace("", &[]).contains("warning"), "nothing was lost");
    daemon.commit(&["+person(al, 1, 1.0)"]);
    let load =
        |parameters| daemon.http.post(&format!("/v1/load?relation=person{parameters}"), "").ok();
    assert!(load("").get("warnings").is_none());
    assert_has(&load("&replace=true")["warnings"].to_string(), &["emptied `person`"]);
}

#[test]
fn replacing_with_one_line_that_may_be_a_header_warns() {
    let daemon = Daemon::start(PATHS);
    for (input, flag, warns) in [
        ("from,to\n", "--replace", true),
        ("name,age\n", "--replace", true),
        ("ann,ops\n", "--replace", false),
        ("name,7\n", "--replace", false),
        ("from,to\n", "--trim", false),
    ] {
        daemon.commit(&["+link(1, 2)"]);
        let stderr = daemon.cli(&["load", "link", "-", flag]).stdin(input).exits(0).stderr;
        assert_eq!(stderr.contains("warning: <stdin> may be empty"), warns, "{input}: {stderr}");
    }
}

#[test]
fn absent_values_paths_and_times_load_and_what_a_query_prints_loads_back() {
    let daemon = Daemon::start(".decl login(user: symbol, ip: symbol?, time: number?)");
    let events = r#"{"user":"ann","meta":{"ip":"::1"},"time":"1970-01-01T00:00:01Z"}
        {"user":{"id":7, "bot":true},"time":null}"#;
    daemon.cli(&["load", "login", "-", "--columns", "user,meta.ip,time"]).stdin(events).ok();
    let rows = ["ann ::1 1000", r#"{"bot":true,"id":7} null null"#];
    assert_eq!(daemon.rows("login"), rows);
    for format in ["tsv", "csv", "json", "jsonl"] {
        let printed = daemon.cli(&["query", "login", "--format", format]).ok();
        let outcome = daemon.cli(&["load", "login", "-", "--replace"]).stdin(printed).ok();
        assert_has(&outcome, &["0 inserted, 0 retracted"]);
    }
}

#[test]
fn parquet_is_named_by_each_command_that_reads_it() {
    let daemon = Daemon::start(PATHS);
    let parquet = b"PAR1\x15\x04\x15\x10\x15\x14L\x15\x02\x15\0\x12\0\0\nPAR1";
    daemon.sandbox.write("link.facts", parquet);
    daemon.sandbox.write("paths.dl", PATHS);
    for call in [
        daemon.cli(&["load", "link", "link.facts"]),
        daemon.cli(&["load", "link", "-"]).stdin(parquet),
        daemon.cli(&["apply", "link.facts"]),
        daemon.cli(&["apply", "--from", "debezium", "link.facts"]),
        daemon.sandbox.tidelog(&["run", "paths.dl", "-F", "."]),
        daemon.sandbox.tidelog(&["check", "link.facts"]),
    ] {
        assert_has(&call.refused(), &["a Parquet file", "convert it"]);
    }
}

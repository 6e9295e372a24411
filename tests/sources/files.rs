//! Followed change logs.

mod coalescing;
mod gaps;
mod rotations;
mod seeded;

use std::fs;
use std::time::{Duration, SystemTime};

use super::*;

const COPY: &str = "seen(X) :- n(X).\n";

fn follow(log: &str) -> Daemon {
    let sandbox = Sandbox::with(&[("program.dl", COPY), ("in.log", log)]);
    Daemon::serve(&sandbox, &["program.dl", "--follow", "in.log"])
}

fn rename(sandbox: &Sandbox, from: &str, to: &str) {
    fs::rename(sandbox.path(from), sandbox.path(to)).unwrap();
}

fn remove(sandbox: &Sandbox, name: &str) {
    fs::remove_file(sandbox.path(name)).unwrap();
}

fn copy_and_truncate(sandbox: &Sandbox, copy: &str) {
    sandbox.write(copy, fs::read(sandbox.path("in.log")).unwrap());
    sandbox.write("in.log", "");
}

/// Replaces a file with `NAME.gz`, which keeps its time, as gzip does.
fn gzip(sandbox: &Sandbox, name: &str) {
    let (plain, packed) = (sandbox.path(name), sandbox.path(&format!("{name}.gz")));
    let mut encoder =
        flate2::write::GzEncoder::new(fs::File::create(packed).unwrap(), Default::default());
    encoder.write_all(&fs::read(&plain).unwrap()).unwrap();
    encoder.finish().unwrap().set_modified(plain.metadata().unwrap().modified().unwrap()).unwrap();
    remove(sandbox, name);
}

fn set_age(sandbox: &Sandbox, name: &str, hours: u64) {
    let file = fs::File::options().write(true).open(sandbox.path(name)).unwrap();
    file.set_modified(SystemTime::now() - Duration::from_secs(hours * 3600)).unwrap();
}

/// Waits until the source has read all that it can, and has this many bytes left over.
fn waits_with(daemon: &Daemon, bytes: u64) {
    wait(daemon, "left-over bytes", || source(daemon)["lag_bytes"] == bytes);
}

#[test]
fn each_transaction_applies_once_across_kills() {
    // Each transaction changes something whenever it is applied, so versions count them.
    let step = |number: u64| format!("-n(_).\n+n({number}).\ncommit\n");
    let mut daemon = follow("");
    for round in 0..4 {
        append(
            &daemon.sandbox,
            "in.log",
            (1..=300).map(|it| step(round * 300 + it)).collect::<String>(),
        );
        wait(&daemon, "progress", || daemon.version() > round * 300);
        daemon.restart();
    }
    settles(&daemon, "seen", &["1200"]);
    assert_eq!(daemon.version(), 1200);
}

#[test]
fn half_written_lines_and_transactions_wait_for_the_rest() {
    let mut daemon =
        follow("+n(1).\ncommit\n+n(2).\n{\"op\":\"insert\",\"relation\":\"n\",\"row\":[3");
    waits_with(&daemon, 38);
    settles(&daemon, "seen", &["1"]);
    daemon.restart();
    append(&daemon.sandbox, "in.log", "4]}\ncom");
    waits_with(&daemon, 3);
    assert_eq!(daemon.rows("seen"), ["1"]);
    // A last line needs no line end, and one that comes later is no new line.
    append(&daemon.sandbox, "in.log", "mit");
    settles(&daemon, "seen", &["1", "2", "34"]);
    append(&daemon.sandbox, "in.log", "\n+n(5).\ncommit\n");
    reaches(&daemon, "in.log, line 7");
    assert_eq!(daemon.version(), 3);
}

#[test]
fn a_file_that_is_not_there_yet_is_awaited() {
    let daemon = Daemon::with(COPY, &["--follow", "later/in.log"]);
    fails(&daemon, "waiting", &[]);
    let text = "\u{feff}+n(\"é\").\r\ncommit\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    daemon.sandbox.write("later/in.log", text.collect::<Vec<_>>());
    settles(&daemon, "seen", &["é"]);
}

#[test]
fn a_rotated_file_is_read_to_its_end_even_if_that_cuts_a_transaction() {
    let daemon = follow("+n(1).\ncommit\n");
    settles(&daemon, "seen", &["1"]);
    rename(&daemon.sandbox, "in.log", "in.log.1");
    daemon.sandbox.write("in.log", "");
    append(&daemon.sandbox, "in.log.1", "+n(2).\ncommit\n+n(3).\n");
    append(&daemon.sandbox, "in.log", "-n(1).\ncommit\n");
    settles(&daemon, "seen", &["2", "3"]);
    assert_eq!(daemon.version(), 3);
}

#[test]
fn rotations_while_the_daemon_is_down_are_read_in_order() {
    let mut daemon = follow("+n(1).\ncommit\n");
    settles(&daemon, "seen", &["1"]);
    daemon.stop();
    append(&daemon.sandbox, "in.log", "+n(2).\ncommit\n");
    rename(&daemon.sandbox, "in.log", "in.log.2");
    daemon.sandbox.write("in.log.1", "-n(2).\n+n(3).\n+n(4).\ncommit\n");
    daemon.sandbox.write("in.log", "-n(3).\ncommit\n");
    daemon.restart();
    reaches(&daemon, "in.log, line 2");
    settles(&daemon, "seen", &["1", "4"]);
    assert_eq!(daemon.version(), 4);
}

#[test]
fn a_truncated_file_is_read_from_its_start_and_its_copy_to_its_end() {
    let mut daemon = follow("+n(1).\ncommit\n+n(99).\n");
    settles(&daemon, "seen", &["1"]);
    daemon.sandbox.write("in.log", "+n(2).\ncommit\n+n(3).\ncommit\n");
    settles(&daemon, "seen", &["1", "2", "3"]);
    daemon.stop();
    append(&daemon.sandbox, "in.log", "+n(4).\ncommit\n");
    fs::copy(daemon.sandbox.path("in.log"), daemon.sandbox.path("in.log-20260101")).unwrap();
    daemon.sandbox.write("in.log", "-n(1).\ncommit\n");
    daemon.restart();
    settles(&daemon, "seen", &["2", "3", "4"]);
}

#[test]
fn a_bad_record_stops_the_source_until_an_editor_mends_it() {
    let good = "+n(1).\ncommit\n-n(1).\ncommit\n+n(2).\n";
    let daemon = follow(&format!("{good}+n(3, 4).\ncommit\n"));
    fails(&daemon, "stopped", &["in.log, line 6", "`n` has 1 column"]);
    assert_eq!(daemon.commit(&["+n(7)"]), 3);
    daemon.sandbox.write("draft", format!("{good}+n(3).\ncommit\n"));
    rename(&daemon.sandbox, "draft", "in.log");
    settles(&daemon, "seen", &["2", "3", "7"]);
    assert_eq!(daemon.version(), 4, "nothing is applied again");
    wait(&daemon, "end of the error", || source(&daemon)["error"].is_null());
}

#[test]
fn a_refused_transaction_stops_the_source_until_the_program_allows_it() {
    let sandbox = Sandbox::with(&[("in.log", "+n(1).\ncommit\n+n(13).\ncommit\n+n(2).\ncommit\n")]);
    let daemon =
        serve(&sandbox, &format!("{COPY}:- n(13).\n"), "[sources.a]\nkind='file'\npath='in.log'");
    fails(&daemon, "stopped", &["in.log, line 4", "13"]);
    assert_eq!(daemon.rows("seen"), ["1"]);
    sandbox.write("free.dl", COPY);
    daemon.cli(&["install", "free.dl"]).ok();
    settles(&daemon, "seen", &["1", "13", "2"]);
}

#[test]
fn skipped_records_are_counted_across_restarts() {
    let sandbox = Sandbox::with(&[("in.log", "+n(1).\nnonsense\n+seen(2).\ncommit\n")]);
    let mut daemon =
        serve(&sandbox, COPY, "[sources.a]\nkind='file'\npath='in.log'\non_error='skip'");
    settles(&daemon, "seen", &["1"]);
    daemon.restart();
    append(&sandbox, "in.log", "+m(1).\n+n(5).\ncommit\n");
    settles(&daemon, "seen", &["1", "5"]);
    assert_eq!(source(&daemon)["skipped"], 3);
}

#[test]
fn a_row_may_be_an_object_and_hold_a_document() {
    let sandbox = Sandbox::new();
    let change = |row| format!("{{\"op\":\"insert\",\"relation\":\"r\",\"row\":{row}}}\ncommit\n");
    let rows = [r#"{"id":1}"#, "[2, [true, null]]", r#"{"id":3,"nose":4}"#];
    sandbox.write("log", rows.map(change).concat());
    let config = "[sources.log]\nkind = 'file'\npath = 'log'";
    let daemon = serve(&sandbox, ".decl r(id: number, note: symbol?)", config);
    fails(&daemon, "stopped", &["line 5", "did you mean `note`?"]);
    assert_eq!(daemon.rows("r"), ["1 null", "2 [true,null]"]);
}

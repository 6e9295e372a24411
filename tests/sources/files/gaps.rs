//! Logs of which a part may be missing: the source stops, says why, and can be told to go on.

use super::*;

const HALF: &str = "+n(1).\ncommit\n-n(1).\n+n(2).\n";
const REST: &str = "+n(3).\ncommit\n+n(4).\ncommit\n";
/// How a file in xz's format starts.
const XZ: &[u8] = b"\xfd7zXZ\0";

/// A daemon that has applied the first transaction of [`HALF`].
fn halfway() -> Daemon {
    let daemon = follow(HALF);
    settles(&daemon, "seen", &["1"]);
    daemon
}

/// Creates the file that the error names for `word`.
fn answer(daemon: &Daemon, word: &str) {
    let error = source(daemon)["error"].as_str().unwrap().to_owned();
    let name = error.split(' ').find(|name| name.starts_with(&format!("in.log.{word}-")));
    daemon.sandbox.write(name.expect(&error), "");
}

#[test]
fn a_missing_number_stops_the_source_until_the_file_is_back() {
    let mut daemon = halfway();
    daemon.stop();
    rename(&daemon.sandbox, "in.log", "in.log.3");
    daemon.sandbox.write("in.log", REST);
    daemon.restart();
    fails(&daemon, "stopped", &["between in.log.3 and in.log is missing"]);
    daemon.sandbox.write("in.log.1", "+n(6).\n");
    fails(&daemon, "stopped", &["between in.log.3 and in.log.1 is missing"]);
    assert_eq!(daemon.rows("seen"), ["1"]);
    daemon.sandbox.write("in.log.2", "+n(5).\n");
    settles(&daemon, "seen", &["2", "3", "4", "5", "6"]);
    assert_eq!(daemon.version(), 3);
}

#[test]
fn a_deleted_rotation_can_be_skipped_with_the_transaction_that_it_cuts() {
    let mut daemon = halfway();
    daemon.stop();
    remove(&daemon.sandbox, "in.log");
    daemon.sandbox.write("in.log.1", "0).\n+n(7).\n");
    daemon.sandbox.write("in.log", REST);
    daemon.restart();
    fails(&daemon, "stopped", &["in none of its rotations", "first transaction of in.log.1"]);
    answer(&daemon, "skip");
    settles(&daemon, "seen", &["1", "4"]);

    // The answer was for that gap alone.
    daemon.stop();
    remove(&daemon.sandbox, "in.log");
    daemon.sandbox.write("in.log", "+n(8).\ncommit\n");
    daemon.restart();
    fails(&daemon, "stopped", &["is gone"]);
    answer(&daemon, "read");
    settles(&daemon, "seen", &["1", "4", "8"]);
}

#[test]
fn a_truncation_inside_a_transaction_stops_the_source_also_after_a_kill() {
    let mut daemon = halfway();
    daemon.sandbox.write("in.log", "");
    append(&daemon.sandbox, "in.log", REST);
    fails(&daemon, "stopped", &["inside a transaction"]);
    daemon.restart();
    fails(&daemon, "stopped", &["inside a transaction"]);
    assert_eq!(daemon.rows("seen"), ["1"]);
    daemon.sandbox.write("in.log.1", HALF);
    settles(&daemon, "seen", &["2", "3", "4"]);
}

#[test]
fn a_file_that_is_replaced_between_transactions_is_read_with_a_warning() {
    for (old, new) in [("+n(1).\ncommit\n", REST.into()), (HALF, format!("begin\n{REST}"))] {
        let daemon = follow(old);
        settles(&daemon, "seen", &["1"]);
        daemon.sandbox.write("draft", new);
        rename(&daemon.sandbox, "draft", "in.log");
        settles(&daemon, "seen", &["1", "3", "4"]);
        fails(&daemon, "running", &["truncated or replaced"]);
    }
}

#[test]
fn a_change_between_the_first_and_the_last_bytes_is_noticed() {
    let padding = "# padding\n".repeat(200);
    let log = |number| format!("{padding}+n({number}).\n{padding}commit\n");
    let mut daemon = follow(&log(1));
    settles(&daemon, "seen", &["1"]);
    daemon.stop();
    daemon.sandbox.write("in.log", log(2) + REST);
    daemon.restart();
    settles(&daemon, "seen", &["1", "2", "3", "4"]);
}

#[test]
fn a_rotation_that_cannot_be_read_stops_the_source_until_it_can() {
    let mut daemon = halfway();
    daemon.stop();
    rename(&daemon.sandbox, "in.log", "in.log.2");
    daemon.sandbox.write("in.log.1.xz", XZ);
    daemon.sandbox.write("in.log", REST);
    daemon.restart();
    fails(&daemon, "stopped", &["in.log.1.xz", "decompress it"]);
    daemon.sandbox.write("draft", "+n(5).\ncommit\n");
    gzip(&daemon.sandbox, "draft");
    let packed = fs::read(daemon.sandbox.path("draft.gz")).unwrap();
    daemon.sandbox.write("in.log.1.gz", &packed[..packed.len() - 6]);
    remove(&daemon.sandbox, "in.log.1.xz");
    fails(&daemon, "stopped", &["in.log.1.gz cannot be read"]);
    assert_eq!(daemon.rows("seen"), ["1"]);
    daemon.sandbox.write("in.log.1.gz", packed);
    settles(&daemon, "seen", &["2", "3", "4", "5"]);
}

#[test]
fn a_file_that_is_open_may_be_compressed_in_any_way() {
    let daemon = halfway();
    rename(&daemon.sandbox, "in.log", "in.log.1");
    let written = daemon.sandbox.path("in.log.1").metadata().unwrap().modified().unwrap();
    let packed = daemon.sandbox.write("in.log.1.xz", XZ);
    fs::File::options().write(true).open(packed).unwrap().set_modified(written).unwrap();
    remove(&daemon.sandbox, "in.log.1");
    daemon.sandbox.write("in.log", REST);
    settles(&daemon, "seen", &["2", "3", "4"]);
}

#[test]
fn a_hole_shows_the_bytes_that_a_copy_missed() {
    let mut daemon = halfway();
    daemon.stop();
    copy_and_truncate(&daemon.sandbox, "in.log.1");
    append(&daemon.sandbox, "in.log", "\0".repeat(HALF.len() + 7) + REST);
    daemon.restart();
    fails(&daemon, "stopped", &["truncated after 35 bytes, of which 28 were found"]);
    answer(&daemon, "skip");
    settles(&daemon, "seen", &["1", "4"]);
}

#[test]
fn the_hole_of_a_copy_that_was_first_seen_empty_is_measured() {
    let first = "+n(1).\ncommit\n";
    let mut daemon = follow(first);
    settles(&daemon, "seen", &["1"]);
    daemon.stop();
    copy_and_truncate(&daemon.sandbox, "in.log-20260101");
    daemon.sandbox.write("in.log-20260102", "");
    daemon.restart();
    wait(&daemon, "the empty copy", || {
        source(&daemon)["position"].to_string().contains("20260102")
    });
    // No line ends, so no bad line can be what shows the hole.
    append(&daemon.sandbox, "in.log-20260102", "\0".repeat(first.len() + 7) + "+n(2");
    fails(&daemon, "stopped", &["truncated after 21 bytes, of which 14 were found"]);
    assert_eq!(daemon.rows("seen"), ["1"]);
}

#[test]
fn a_new_source_does_not_begin_inside_a_transaction() {
    let sandbox = Sandbox::with(&[("in.log.1", HALF), ("in.log", REST)]);
    let daemon = serve(&sandbox, COPY, "[sources.a]\nkind='file'\npath='in.log'");
    fails(&daemon, "stopped", &["in.log.1 ends inside a transaction"]);
    answer(&daemon, "skip");
    settles(&daemon, "seen", &["4"]);
}

#[test]
fn a_later_file_is_not_taken_for_one_of_which_nothing_was_applied() {
    for is_compressed in [true, false] {
        let mut daemon = follow("+n(1).\n+n(2");
        waits_with(&daemon, 4);
        daemon.stop();
        if is_compressed {
            daemon.sandbox.write("in.log.2.xz", XZ);
        }
        remove(&daemon.sandbox, "in.log");
        daemon.sandbox.write("in.log.1", "+n(3).\ncommit\n");
        daemon.sandbox.write("in.log", REST);
        daemon.restart();
        fails(&daemon, "stopped", &["first transaction of in.log.1"]);
        assert_eq!(daemon.version(), 0);
    }
}

#[test]
fn a_transaction_that_its_writer_gave_up_is_never_applied() {
    let sandbox = Sandbox::with(&[("in.log", "begin\n+n(1).\nbegin\n+n(2).\ncommit\n")]);
    let mut daemon = serve(&sandbox, COPY, "[sources.a]\nkind='file'\npath='in.log'\n");
    fails(&daemon, "stopped", &["line 3", "must be deleted"]);
    append(&sandbox, "sources.toml", "on_error='skip'");
    daemon.restart();
    settles(&daemon, "seen", &["2"]);
}

#[test]
fn a_bad_line_can_be_mended_in_a_rotation() {
    let mut daemon = halfway();
    daemon.stop();
    rename(&daemon.sandbox, "in.log", "in.log.1");
    append(&daemon.sandbox, "in.log.1", "+n(5\n");
    daemon.sandbox.write("in.log", REST);
    daemon.restart();
    fails(&daemon, "stopped", &["in.log.1, line 5"]);
    daemon.sandbox.write("in.log.1", format!("{HALF}+n(5).\n"));
    settles(&daemon, "seen", &["2", "3", "4", "5"]);
}

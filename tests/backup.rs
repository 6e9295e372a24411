//! `backup` and `restore`, and what `serve` says of a damaged store.

use std::fs;

use crate::harness::*;

#[test]
fn a_backup_taken_among_commits_is_of_one_version_and_resumes_its_source() {
    let log: String =
        (1..=2000).map(|it| format!("-link(_, _).\n+link({it}, 0).\ncommit\n")).collect();
    let sandbox = Sandbox::with(&[("program.dl", PATHS), ("in.log", &log)]);
    let daemon = Daemon::serve(&sandbox, &["program.dl", "--follow", "in.log"]);
    eventually("a commit", || daemon.version() > 0);
    assert_has(&daemon.cli(&["backup", "saved"]).ok(), &["saved version", "1 fact"]);
    assert_has(&sandbox.tidelog(&["restore", "saved"]).refused(), &["in use"]);

    let bytes = fs::read(sandbox.path("saved")).unwrap();
    sandbox.tidelog(&["restore", "-", "--data", "copy"]).stdin(bytes).ok();
    assert_has(
        &sandbox.tidelog(&["restore", "saved", "--data", "copy"]).refused(),
        &["already holds"],
    );
    let mut copy = Daemon::serve(&sandbox, &["--data", "copy"]);
    assert_eq!(copy.rows("path"), [format!("{} 0", copy.version())]);
    copy.restart_with(&["--data", "copy", "--follow", "in.log"]);
    eventually("the rest of the log", || copy.rows("path") == ["2000 0"]);
    assert_eq!(copy.version(), 2000);
}

#[test]
fn a_backup_needs_the_admin_token_and_a_failed_one_keeps_the_old_file() {
    let daemon = Daemon::with(PATHS, &["--token", "admin", "--write-token", "write"]);
    daemon.sandbox.write("saved", "old");
    daemon.cli(&["backup", "saved"]).env("TIDELOG_TOKEN", "write").refused();
    assert_eq!(daemon.sandbox.read("saved"), "old");
    daemon.cli(&["backup", "saved"]).env("TIDELOG_TOKEN", "admin").ok();
    assert_has(&daemon.cli(&["restore", "saved", "--check"]).ok(), &["saved is whole"]);
}

#[test]
fn a_damaged_backup_or_store_is_named_and_not_served() {
    let mut daemon = Daemon::start(PATHS);
    for number in 0..20 {
        daemon.commit(&[&format!("+link({number}, 0)")]);
    }
    daemon.cli(&["backup", "saved"]).ok();
    daemon.process.kill();
    let sandbox = &daemon.sandbox;
    for name in ["saved", "tidelog-data/log-00000001/db"] {
        // sled pads its file with zeros.
        let bytes = fs::read(sandbox.path(name)).unwrap();
        sandbox.write(name, &bytes[..bytes.iter().rposition(|byte| *byte != 0).unwrap()]);
    }
    assert_has(
        &sandbox.tidelog(&["restore", "saved", "--data", "copy"]).refused(),
        &["saved is damaged"],
    );
    assert!(!sandbox.path("copy").exists());
    let error = sandbox.tidelog(&["serve", "--listen", "127.0.0.1:0"]).refused();
    assert_has(&error, &["log-00000001 is damaged", "acknowledged"]);
}

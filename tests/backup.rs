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
fn a_subscriber_resumes_only_from_a_version_that_a_restored_store_shares() {
    let mut daemon = Daemon::start(PATHS);
    daemon.commit(&["+link(1, 2)"]);
    daemon.cli(&["backup", "saved"]).ok();
    daemon.commit(&["+link(3, 4)"]);
    let epoch =
        daemon.http.get("/v1/subscribe", &[("until", "0")]).headers["tidelog-epoch"].clone();
    let resume = |daemon: &Daemon, since| {
        let from = [("since", since), ("epoch", epoch.to_str().unwrap()), ("until", "2")];
        daemon.http.get("/v1/subscribe", &from)
    };
    daemon.restart();
    daemon.restart();
    assert_eq!(resume(&daemon, "2").status, 200);

    daemon.sandbox.tidelog(&["restore", "saved", "--data", "copy"]).ok();
    let address = daemon.address().to_owned();
    let mut command = daemon.cli(&["subscribe", "path"]).spawn();
    while !command.next_line().unwrap().contains("commit") {}
    let mut copy = Daemon::serve(&daemon.sandbox, &["--data", "copy"]);
    copy.commit(&["+link(5, 6)"]);
    assert_has(&resume(&copy, "1").text, &["[5,6]"]);
    assert_has(&resume(&copy, "2").refused(410, "version_gone"), &["restored", "at version 1"]);
    assert_has(
        &resume(&Daemon::start(PATHS), "0").refused(410, "version_gone"),
        &["another store"],
    );

    daemon.stop();
    copy.restart_with(&["--data", "copy", "--listen", &address]);
    assert_has(&command.wait().stderr, &["take a new snapshot"]);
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

#[test]
fn a_store_whose_facts_do_not_fit_its_program_is_refused() {
    // The storage crate's fixture holds rows of any kind.
    let (sandbox, backup) =
        (Sandbox::new(), repository().join("storage/tests/fixtures/format-1/backup"));
    sandbox.tidelog(&["restore", backup.to_str().unwrap()]).ok();
    let error = sandbox.tidelog(&["serve", "--listen", "127.0.0.1:0"]).refused();
    assert_has(&error, &["the store is damaged", "has an arity of"]);
}

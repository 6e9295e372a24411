//! A disk that fills up or fails to sync, under commits, new logs and checkpoints alike.

use super::is_isolated;
use super::ledger::{Ledger, Subscriber, program};
use crate::harness::*;

/// Writes until the store fails of `cause`, checks what is served then, and stops the daemon. Gives the
/// last version.
#[track_caller]
fn assert_turns_read_only(
    daemon: &mut Daemon,
    ledger: &Ledger,
    subscriber: &mut Subscriber,
    cause: &str,
) -> u64 {
    ledger.under_load(&daemon.http, || daemon.await_health(503));
    daemon.http.post("/v1/changes", "+done(9, 9).").refused(503, "read_only");
    assert_has(daemon.status()["problem"].as_str().unwrap(), &[cause]);
    let version = subscriber.catch_up(daemon, ledger);
    assert_eq!(daemon.stop().status, Some(0));
    version
}

#[test]
#[ignore = "needs root, to mount a tmpfs"]
fn a_full_disk_refuses_writes_and_loses_nothing() {
    if !is_isolated("faults::disk::a_full_disk_refuses_writes_and_loses_nothing") {
        return;
    }
    let (sandbox, ledger) = (Sandbox::with(&[("program.dl", &program(0))]), Ledger::default());
    let shell = |script: &str| sandbox.call("sh", &["-c", script]).ok();
    shell("mkdir disk && mount -t tmpfs -o size=200m tmpfs disk");
    let mut daemon = Daemon::serve(&sandbox, &["program.dl", "--data", "disk/data"]);
    let mut subscriber = Subscriber::new(&daemon);
    for free_kib in [0, 100, 700, 1_500, 3_000, 6_000] {
        let used = "$(df --output=used -k disk | tail -1)";
        shell(&format!("mount -o remount,size=$(({used} + {free_kib}))k disk"));
        let version = assert_turns_read_only(&mut daemon, &ledger, &mut subscriber, "No space");

        shell("mount -o remount,size=200m disk");
        daemon.restart_with(&["--data", "disk/data"]);
        subscriber.resume(&daemon);
        assert_eq!(subscriber.catch_up(&daemon, &ledger), version);
        ledger.under_load(&daemon.http, || ledger.await_writes(5));
    }
    daemon.stop();
    shell("umount disk");
}

#[test]
#[ignore = "needs strace"]
fn a_failed_sync_refuses_writes_and_loses_nothing() {
    // A commit syncs its log and then the head. With `+`, every later sync of that thread fails too.
    for failing in ["11", "12", "11+", "12+"] {
        let (sandbox, ledger) = (Sandbox::with(&[("program.dl", &program(0))]), Ledger::default());
        let inject = format!("inject=fdatasync:error=EIO:when={failing}");
        let strace = ["-D", "-f", "-o", "trace", "-e", "trace=fdatasync", "-e", &inject, binary()];
        let args = [&strace[..], &["serve", "program.dl", "--listen", "127.0.0.1:0"]].concat();
        let mut daemon = Daemon::adopt(&sandbox, sandbox.call("strace", &args).spawn());
        let mut subscriber = Subscriber::new(&daemon);
        let version = assert_turns_read_only(&mut daemon, &ledger, &mut subscriber, "Input/output");
        daemon.restart_with(&[]);
        subscriber.resume(&daemon);
        assert_eq!(subscriber.catch_up(&daemon, &ledger), version);
        ledger.under_load(&daemon.http, || ledger.await_writes(5));
    }
}

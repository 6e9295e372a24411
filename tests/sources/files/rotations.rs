//! Rotations that lose nothing: all of them are read, in order, and no other file.

use super::*;

/// A transaction that replaces the one number.
fn set(number: u64) -> String {
    format!("-n(_).\n+n({number}).\ncommit\n")
}

/// Stops a daemon that has applied `set(1)`, lets `rotate` leave the files up to `set(last)`, and
/// checks that each was applied once.
fn catches_up(before: &[(&str, &str)], last: u64, rotate: impl FnOnce(&Sandbox)) {
    let sandbox = Sandbox::with(&[("program.dl", COPY), ("in.log", &set(1))]);
    before.iter().for_each(|(name, text)| drop(sandbox.write(name, text)));
    let mut daemon = Daemon::serve(&sandbox, &["program.dl", "--follow", "in.log"]);
    settles(&daemon, "seen", &["1"]);
    daemon.stop();
    rotate(&sandbox);
    daemon.restart();
    settles(&daemon, "seen", &[&last.to_string()]);
    let mut versions = daemon.subscribe(&[("q", "seen"), ("since", "1")]);
    for number in 2..=last {
        let changes = vec![format!("+seen[{number}]"), format!("-seen[{}]", number - 1)];
        assert_eq!(versions.next_commit(), (changes, number));
    }
}

#[test]
fn names_give_the_order_whatever_the_times_say() {
    for names in [
        ["in.log.3", "in.log.2", "in.log.1"],
        ["in.log.2", "in.log.1", "in.log.0"],
        ["in.3.log", "in.2.log", "in.1.log"],
        ["old/in.log.3", "old/in.log.2", "old/in.log.1"],
        ["in-1.log", "in-2.log", "in-3.log"],
        ["in.log-20251231", "in.log-20260101", "in.log-20260108"],
        ["in-2026-01-01-9.log", "in-2026-01-01-10.log", "in-2026-01-02-1.log"],
    ] {
        catches_up(&[], 5, |sandbox| {
            fs::create_dir(sandbox.path("old")).unwrap();
            append(sandbox, "in.log", set(2));
            rename(sandbox, "in.log", names[0]);
            sandbox.write(names[1], set(3));
            sandbox.write(names[2], set(4));
            sandbox.write("in.log", set(5));
            (0..3).for_each(|index| set_age(sandbox, names[index], index as u64));
            names[..2].iter().for_each(|name| gzip(sandbox, name));
        });
    }
}

#[test]
fn other_logs_and_backups_are_not_read() {
    let others = ["in-2.log", "in2.log", "in.2.log", "in.log.bak", "in.log~", "in-2.log.1"];
    catches_up(&[("in.log.1", &set(66))], 3, |sandbox| {
        others.iter().for_each(|name| drop(sandbox.write(name, set(1) + &set(67))));
        sandbox.write("other/in.log", set(68));
        sandbox.write("other/in.log.1", set(1) + &set(68));
        rename(sandbox, "in.log.1", "in.log.2");
        append(sandbox, "in.log", set(2));
        copy_and_truncate(sandbox, "in.log.1");
        append(sandbox, "in.log", set(3));
        set_age(sandbox, "in.log.1", 1);
    });
}

#[test]
fn files_that_start_alike_are_told_apart() {
    let header = format!("{}commit\n", "# the same in every file\n".repeat(100));
    let sandbox = Sandbox::with(&[("program.dl", COPY), ("in.log", &header)]);
    sandbox.write("in.log.1", header.clone() + &set(66));
    let mut daemon = Daemon::serve(&sandbox, &["program.dl", "--follow", "in.log"]);
    reaches(&daemon, "line 101");
    // It stays up, and finds the live file as it was and longer.
    daemon.process.signal("STOP");
    rename(&sandbox, "in.log.1", "in.log.3");
    for (number, copy) in [(1, "in.log.2"), (2, "in.log.1")] {
        append(&sandbox, "in.log", set(number));
        copy_and_truncate(&sandbox, copy);
        gzip(&sandbox, copy);
        append(&sandbox, "in.log", &header);
    }
    append(&sandbox, "in.log", set(3));
    daemon.process.signal("CONT");
    settles(&daemon, "seen", &["3"]);
    daemon.restart();
    append(&sandbox, "in.log", set(4));
    settles(&daemon, "seen", &["4"]);
    assert_eq!(daemon.version(), 4);
}

#[test]
fn a_copy_of_a_file_that_goes_on_is_not_read_twice() {
    catches_up(&[], 3, |sandbox| {
        append(sandbox, "in.log", set(2) + "-n(_");
        fs::copy(sandbox.path("in.log"), sandbox.path("in.log.1")).unwrap();
        append(sandbox, "in.log", ").\n+n(3).\ncommit\n");
    });
}

#[test]
fn a_last_line_without_its_end_is_joined_only_if_it_is_cut() {
    catches_up(&[], 4, |sandbox| {
        append(sandbox, "in.log", "-n(_).\n+n(2).\ncommit");
        rename(sandbox, "in.log", "in.log.4");
        sandbox.write("in.log.3", "-n(_).");
        sandbox.write("in.log.2", "+n(3)");
        sandbox.write("in.log.1", ".\ncommit");
        sandbox.write("in.log", format!(".\n{}", set(4)));
    });
}

#[test]
fn a_first_transaction_spans_three_files_and_a_kill() {
    let mut daemon = follow("+n(1).\n+n(2");
    waits_with(&daemon, 4);
    rename(&daemon.sandbox, "in.log", "in.log.1");
    daemon.sandbox.write("in.log", "0).\n+n(3");
    daemon.process.kill();
    rename(&daemon.sandbox, "in.log.1", "in.log.2");
    gzip(&daemon.sandbox, "in.log.2");
    rename(&daemon.sandbox, "in.log", "in.log.1");
    daemon.sandbox.write("in.log", "0).\ncommit\nnonsense\n");
    daemon.restart();
    fails(&daemon, "stopped", &["in.log, line 3", "nonsense"]);
    assert_eq!(daemon.rows("seen"), ["1", "20", "30"]);
    assert_eq!(daemon.version(), 1);
}

#[test]
fn a_debezium_event_may_span_files() {
    let event = |id: u64| {
        let source = format!(r#""source":{{"table":"n","lsn":{id},"txId":{id}}}"#);
        format!(r#"{{"op":"c","before":null,"after":{{"id":{id}}},{source}}}"#)
    };
    let (second, config) = (event(2), "[sources.a]\nkind='debezium'\npath='in.log'");
    let sandbox = Sandbox::with(&[("in.log", &format!("{}\n{}", event(1), &second[..30]))]);
    let mut daemon = serve(&sandbox, COPY, config);
    settles(&daemon, "seen", &["1"]);
    copy_and_truncate(&sandbox, "in.log.1");
    append(&sandbox, "in.log", format!("{}\n{}", &second[30..], event(3)));
    daemon.process.kill();
    rename(&sandbox, "in.log.1", "in.log.2");
    rename(&sandbox, "in.log", "in.log.1");
    sandbox.write("in.log", event(4) + "\n");
    daemon.restart();
    settles(&daemon, "seen", &["1", "2", "3", "4"]);
}

#[test]
#[ignore = "needs logrotate"]
fn logrotate_loses_nothing() {
    for options in
        ["create compress", "copytruncate compress delaycompress", "create start=0 olddir=old"]
    {
        catches_up(&[], 5, |sandbox| {
            let options = options.replace(' ', "\n").replace('=', " ");
            let log = sandbox.path("in.log");
            sandbox.write("conf", format!("{} {{\nrotate 9\n{options}\n}}\n", log.display()));
            fs::create_dir(sandbox.path("old")).unwrap();
            for piece in (2..=5).map(set).collect::<String>().as_bytes().chunks(17) {
                sandbox.call("/usr/sbin/logrotate", &["--force", "--state", "state", "conf"]).ok();
                append(sandbox, "in.log", piece);
            }
        });
    }
}

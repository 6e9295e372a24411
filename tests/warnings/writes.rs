//! A manual write to a relation that a source lists.

use super::*;
use crate::harness::*;

#[test]
fn a_write_to_a_sources_relation_names_the_source() {
    let sandbox = Sandbox::with(&[
        ("program.dl", "open(X) :- link(X, _), !closed(X)."),
        (
            "sources.toml",
            "[sources.shop]\nkind = \"debezium\"\nrelations.link = { table = \"links\" }",
        ),
    ]);
    let daemon = Daemon::serve(&sandbox, &["program.dl", "--config", "sources.toml"]);
    let warning = "`link` belongs to the source `shop`, whose next copy will undo this write";
    let long_log: String = (0..3_000).map(|n| format!("+link({n}, 0).\n")).collect();
    for (command, input) in [
        (&["insert", "link(1, 2)", "closed(1)", "link(2, 3)"][..], ""),
        (&["retract", "link(1, _)", "--format", "json"], ""),
        (&["apply", "-"], "+link(3, 4).\ncommit\n+closed(2).\ncommit\n-link(3, 4).\ncommit\n"),
        (&["apply", "-"], &long_log),
        (&["repl"], "link(5, 6).\n"),
        (&["load", "link", "-", "--replace"], "[7, 8]\n"),
    ] {
        let stderr = daemon.cli(command).stdin(input).exits(0).stderr;
        let warned: Vec<_> =
            stderr.lines().filter_map(|line| line.strip_prefix("warning: ")).collect();
        assert_eq!(warned, [warning], "{command:?}");
    }
    assert_eq!(daemon.rows("link"), ["7 8"]);
    let receipt = daemon.http.post("/v1/changes?dry_run=true", "-link(_, _).").ok();
    assert_eq!(only_warning(&receipt), warning);
    assert_eq!(warnings(&daemon.http.post("/v1/changes", "+closed(3).").ok()), [""; 0]);
}

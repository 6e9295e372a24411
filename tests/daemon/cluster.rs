use super::*;
use crate::harness::*;

#[test]
fn a_lost_worker_means_503_until_it_is_back_and_subscribers_go_on() {
    let sandbox = Sandbox::with(&[("program.dl", PATHS)]);
    sandbox.write_hosts(2);
    let mut first = sandbox.worker(1);
    let daemon = Daemon::serve(&sandbox, &["program.dl", "--hosts", "hosts"]);
    daemon.commit(&["+link(1, 2)"]);
    let mut stream = daemon.subscribe(&[("q", "path"), ("q", "link(X, Y), X > 1"), ("since", "1")]);
    first.kill();
    daemon.await_health(503);
    for path in ["/readyz", "/v1/status", "/v1/query?q=path", "/v1/subscribe"] {
        daemon.http.get(path, &[]).refused(503, "unavailable");
    }
    daemon.http.post("/v1/changes", "+link(8, 9).").refused(503, "unavailable");
    assert_eq!(metric(&daemon, "healthy"), 0.0);
    let _second = sandbox.worker(1);
    daemon.await_health(200);
    assert_eq!(daemon.commit(&["+link(2, 3)"]), 2);
    assert_eq!(stream.next_commit(), commit("+path[1,3] +path[2,3] +goal[2,3]", 2));
    assert_eq!(daemon.status()["processes"], 2);
}

#[test]
fn a_cluster_needs_a_secret_and_a_sound_hosts_file() {
    let sandbox = Sandbox::with(&[
        ("program.dl", PATHS),
        ("hosts", "# two\n127.0.0.1:1\n\n127.0.0.1:2\n"),
        ("bad", "127.0.0.1:1\n127.0.0.1\n"),
    ]);
    let call = |args: &[&str]| sandbox.tidelog(args);
    let unset = sandbox
        .tidelog(&["serve", "program.dl", "--hosts", "hosts"])
        .env("TIDELOG_CLUSTER_SECRET", "");
    assert_has(&unset.exits(2).stderr, &["TIDELOG_CLUSTER_SECRET"]);
    assert_has(
        &call(&["worker", "--hosts", "bad", "--process", "1"]).refused(),
        &["bad, line 2", "host:port"],
    );
    for process in ["0", "2"] {
        assert_has(
            &call(&["worker", "--hosts", "hosts", "--process", process]).exits(2).stderr,
            &["--process"],
        );
    }
}

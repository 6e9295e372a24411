//! Subscribed goals: which share a dataflow, and what becomes of one that fails or is slow.

use super::*;
use crate::harness::*;

const ACCESS: &str = "can(U, D) :- member(U, T), grant(T, D).";

/// A subscription whose snapshot has these rows.
#[track_caller]
fn follow(daemon: &Daemon, goal: &str, rules: &str, rows: &[&str]) -> Stream {
    let mut stream = daemon.subscribe(&[("q", goal), ("rules", rules)]);
    assert_eq!(stream.next_commit().0, rows, "{goal}");
    stream
}

#[test]
fn goals_that_differ_only_in_constants_share_a_dataflow() {
    let daemon = Daemon::start(ACCESS);
    daemon.commit(&["+member(u0, ops)", "+grant(ops, plan)"]);
    let goal = |user: usize| format!("member(u{user}, T), grant(T, D), D != \"secret{user}\"");
    let mut streams: Vec<_> = (0..8)
        .map(|user| {
            follow(
                &daemon,
                &goal(user),
                "",
                if user == 0 { &[r#"+goal["ops","plan"]"#] } else { &[] },
            )
        })
        .collect();
    let mut twin = follow(&daemon, &goal(1), "", &[]);
    // A busy machine may find a goal too slow to share.
    assert!(metric(&daemon, "goal_dataflows") < 4.0);

    daemon.commit(&["+member(u1, ops)", "+member(u2, dev)", "+grant(ops, secret1)"]);
    assert_eq!(streams[0].next_commit(), commit(r#"+goal["ops","secret1"]"#, 2));
    assert_eq!(twin.next_commit(), commit(r#"+goal["ops","plan"]"#, 2));
    drop(twin);
    daemon.commit(&["-grant(ops, plan)", "+grant(dev, code)"]);
    assert_eq!(streams[1].next_commit(), commit(r#"+goal["ops","plan"]"#, 2));
    assert_eq!(streams[1].next_commit(), commit(r#"-goal["ops","plan"]"#, 3));
    assert_eq!(streams[2].next_commit(), commit(r#"+goal["dev","code"]"#, 3));

    install(&daemon, "", &format!("{ACCESS} member(u3, dev).")).ok();
    assert_eq!(streams[3].next_commit(), commit(r#"+goal["dev","code"]"#, 4));
    daemon.commit(&["-grant(dev, code)"]);
    for stream in &mut streams[2..4] {
        assert_eq!(stream.next_commit(), commit(r#"-goal["dev","code"]"#, 5));
    }
    assert_eq!(metric(&daemon, "goals_interrupted_total"), 0.0);
}

#[test]
fn a_goal_with_the_body_of_a_rule_follows_that_rule() {
    let daemon = Daemon::start("v(X, Y) :- w(X), e(X, Y).");
    let mut twin = follow(&daemon, "w(X), e(X, Y)", "", &[]);
    let mut later = follow(&daemon, "e(X, Y), !w(Y)", "", &[]);
    daemon.commit(&["+w(1)", "+e(1, 2)"]);
    assert_eq!(
        [twin.next_commit(), later.next_commit()],
        [(); 2].map(|()| commit("+goal[1,2]", 1))
    );
    install(&daemon, "", "v(X, Y) :- w(X), e(X, Y). u(X, Y) :- e(X, Y), !w(Y).").ok();
    daemon.commit(&["-e(1, 2)"]);
    assert_eq!(
        [twin.next_commit(), later.next_commit()],
        [(); 2].map(|()| commit("-goal[1,2]", 3))
    );
}

#[test]
fn a_dataflow_goes_with_its_last_subscriber() {
    let daemon = Daemon::start(ACCESS);
    let request = |user| {
        format!("GET /v1/subscribe?q=can({user},D),grant(_,D) HTTP/1.1\r\nHost: localhost\r\n\r\n")
    };
    let mut sockets = ["ann", "bob"].map(|user| connect(&daemon, &request(user)));
    sockets.iter_mut().for_each(|socket| drop(read_until(socket, "commit")));
    let [ann, mut bob] = sockets;
    drop(ann);
    await_metric(&daemon, "subscribers", 1.0);
    daemon.commit(&["+member(ann, ops)", "+member(bob, ops)", "+grant(ops, plan)"]);
    assert_eq!(read_until(&mut bob, "commit").matches("plan").count(), 1);
    drop(bob);
    await_metric(&daemon, "goal_dataflows", 0.0);
}

#[test]
fn one_subscription_may_have_a_goal_twice() {
    let daemon = Daemon::start(PATHS);
    let goals = ["link(1, X), X > 0", "link(2, X), X > 0", "link(1, X), X > 0"];
    let mut stream = daemon.subscribe(&goals.map(|goal| ("q", goal)));
    stream.next_commit();
    daemon.commit(&["+link(1, 5)", "+link(2, 6)"]);
    assert_eq!(stream.next_commit(), commit("+goal[5] +goal2[6] +goal3[5]", 1));
}

#[test]
fn a_goal_that_runs_away_ends_its_own_subscriptions_and_refuses_no_transaction() {
    let endless = "n(K, X) :- link(K, X). n(K, X + 1) :- n(K, X), K = 1.";
    let search = "n(K, X) :- link(K, X). n(K, X) :- link(K, _), X = range(0, (2 - K) * 999999999999999), X < 0.";
    for (rules, code) in [(endless, "limit_exceeded"), (search, "timeout")] {
        let daemon = Daemon::with(PATHS, &["--max-rounds", "50", "--query-timeout", "3s"]);
        let culprits = ["n", "n", "n(1, X)"].map(|goal| follow(&daemon, goal, rules, &[]));
        let mut sharing = follow(&daemon, "n(2, X)", rules, &[]);
        let mut harmless = follow(&daemon, "link(X, Y), X < Y", "", &[]);
        assert_eq!(daemon.commit(&["+link(1, 2)", "+link(2, 3)"]), 1);
        for mut culprit in culprits {
            let error = next_entry(&mut culprit);
            assert_eq!((error["code"].as_str(), error["version"].as_u64()), (Some(code), Some(0)));
        }
        assert_eq!(sharing.next_commit(), commit("+n[2,3]", 1));
        assert_eq!(harmless.next_commit(), commit("+goal[1,2] +goal[2,3]", 1));
        daemon.commit(&["-link(2, 3)"]);
        assert_eq!(sharing.next_commit(), commit("-n[2,3]", 2));
        assert_eq!(metric(&daemon, "rebuilds_total"), 0.0);
    }
}

#[test]
fn a_slow_goal_is_caught_up_beside_the_transactions() {
    let daemon = Daemon::start(PATHS);
    let rules = "far(K, X) :- link(K, N), X = range(0, N), X + 1 = N.";
    let mut stream = daemon.subscribe(&[("q", "far"), ("q", "link(_, 1)"), ("rules", rules)]);
    stream.next_commit();
    // The search grows until it outlasts what a transaction waits for, on any machine.
    let mut last = None;
    for length in (16..40)
        .map(|power| 1u64 << power)
        .take_while(|_| metric(&daemon, "goals_interrupted_total") == 0.0)
    {
        let version = daemon.commit(&[
            "-link(_, _)",
            &format!("+link(0, {length})"),
            &format!("+link({length}, 1)"),
        ]);
        let rows = |sign, length: u64| {
            format!("{sign}far[0,{}] {sign}far[{length},0] {sign}link[{length},1] ", length - 1)
        };
        let gone = last.replace(length).map(|length| rows('-', length)).unwrap_or_default();
        assert_eq!(stream.next_commit(), commit(&(gone + &rows('+', length)), version));
    }
    let version = daemon.commit(&["+link(-1, 3)"]);
    assert_eq!(stream.next_commit(), commit("+far[-1,2]", version));
}

#[test]
fn a_failing_expression_is_told_to_its_own_subscriber_alone() {
    let daemon = Daemon::start(PATHS);
    let [mut failing, mut sound] =
        [1, 2].map(|key| follow(&daemon, &format!("link({key}, X), Y = 6 / X"), "", &[]));
    daemon.commit(&["+link(1, 0)", "+link(1, 3)", "+link(2, 2)"]);
    let closing = |stream: &mut Stream| {
        std::iter::repeat_with(|| next_entry(stream)).find(|entry| entry["op"] == "commit")
    };
    assert_has(&closing(&mut failing).unwrap()["warnings"].to_string(), &["zero"]);
    assert_eq!(closing(&mut sound).unwrap().get("warnings"), None);
}

//! Opening, closing, and the threads that a database is called from.

use std::time::Duration;

use tidelog_embedded::{Builder, Database, ErrorKind, Query};

use crate::{PATHS, assert_refused};

#[test]
fn a_folder_is_held_until_its_database_is_dropped_though_a_subscription_lives_on() {
    let folder = tempfile::tempdir().unwrap();
    let db = Database::open(&folder, PATHS).unwrap();
    let [pattern, goal] = ["path(1, X)", "link(1, Y), path(Y, X)"]
        .map(|goal| db.subscribe::<Vec<u8>>(goal, ()).unwrap());
    db.transaction().id("first").insert_all("link", [(1, 2), (2, 3)]).commit().unwrap();
    assert_refused(
        Database::open(&folder, PATHS),
        ErrorKind::Store,
        "is in use by a daemon or another `Database`",
    );
    drop(db);

    let db = Database::open(&folder, PATHS).unwrap();
    assert!(db.transaction().id("first").insert("link", (5, 6)).commit().unwrap().duplicate);
    for (subscription, last) in [(pattern, vec![vec![2], vec![3]]), (goal, vec![vec![2, 3]])] {
        assert_eq!(
            Vec::from_iter(subscription.map(|changes| changes.unwrap().inserted)),
            [vec![], last]
        );
    }
}

#[test]
fn other_rules_keep_the_facts_or_are_refused() {
    let (folder, other) = (tempfile::tempdir().unwrap(), "seen(X) :- event(X).");
    assert_refused(
        Builder::new().resume(folder.path().join("none")),
        ErrorKind::Store,
        "holds no rules",
    );
    Database::open(&folder, PATHS).unwrap().insert("link", (1, 2)).unwrap();
    assert_refused(
        Database::open(&folder, other),
        ErrorKind::NeedsDrop,
        "`Builder::allow_drop` allows",
    );
    assert_refused(Database::open(&folder, "a(X) :- !b(X)."), ErrorKind::Program, "rules:1");

    let db = Database::open(&folder, "start(X) :- link(X, _).").unwrap();
    let mut starts = db.subscribe::<u8>("start", ()).unwrap();
    assert_eq!(starts.try_next().unwrap().unwrap().inserted, [1]);
    db.install(PATHS).unwrap();
    assert_refused(starts.try_next(), ErrorKind::UnknownRelation, "no relation `start`");
    assert_refused(starts.try_next(), ErrorKind::Closed, "has ended");
}

#[test]
fn a_subscription_ends_at_a_row_that_it_cannot_read() {
    let db = Database::memory(PATHS).unwrap();
    let mut links = db.subscribe_since::<(u8, u8)>(0, "link", ()).unwrap();
    db.insert("link", (1, 300)).unwrap();
    db.insert("link", (1, 2)).unwrap();
    assert_refused(links.next().unwrap(), ErrorKind::Row, "(1, 300)");
    assert!(links.next().is_none());
}

#[test]
fn it_works_inside_another_runtime_and_on_a_small_stack() {
    let work = async {
        let nested = format!("deep({}X{}) :- link(X, _).", "(1 + ".repeat(120), ")".repeat(120));
        let db = Database::memory(&format!("{PATHS} {nested}")).unwrap();
        let mut deep = db.subscribe_since::<u32>(0, "deep(N), N > 0", ()).unwrap();
        for node in 0..200 {
            db.insert("link", (node, 1000)).unwrap();
            assert_eq!(deep.try_next().unwrap().unwrap().inserted, [node + 120]);
            assert!(db.holds("deep($1), link(_, _)", node + 120).unwrap());
        }
    };
    let run = || tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(work);
    std::thread::Builder::new().stack_size(128 << 10).spawn(run).unwrap().join().unwrap();
}

#[test]
fn rows_lapse_with_no_call() {
    let db = Database::memory("valid(G) :- grant(G, Until), now() < Until.").unwrap();
    let mut valid = db.subscribe_since::<String>(0, "valid", ()).unwrap();
    let now = db.query::<i64>("T = now()", ()).unwrap().rows[0];
    db.insert("grant", ("a", now + 1500)).unwrap();
    assert_eq!(valid.next().unwrap().unwrap().inserted, ["a"]);
    assert_eq!(valid.next_timeout(Duration::from_secs(60)).unwrap().unwrap().retracted, ["a"]);
}

#[test]
fn a_runaway_is_refused_and_the_database_goes_on() {
    let db =
        Builder::new().max_rounds(50).memory("n(X) :- start(X). n(X + 1) :- n(X), X > 0.").unwrap();
    assert_refused(db.insert("start", 1), ErrorKind::Limit, "`Builder::max_rounds` raises");
    let endless = Query::new("X = range(0, 1000000000), X < 0").timeout(Duration::from_millis(20));
    assert_refused(db.holds(endless, ()), ErrorKind::Timeout, "`Query::timeout`");
    assert_eq!(db.insert("start", 0).unwrap().version, 1);
}

#[test]
fn conditional_writes_from_many_threads_lose_no_count() {
    let folder = tempfile::tempdir().unwrap();
    for db in
        [Database::memory("count(0)."), Database::open(&folder, "count(0).")].map(Result::unwrap)
    {
        let counts = db.subscribe::<u64>("count", ()).unwrap();
        let add_one = || {
            let seen = db.query::<u64>("count", ()).unwrap();
            let mut transaction = db.transaction();
            let committed = transaction
                .if_version(seen.version)
                .upsert("count", seen.rows[0] + 1, &[])
                .commit();
            committed.map_err(|error| assert_eq!(error.kind(), ErrorKind::Conflict)).is_ok()
        };
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    std::iter::repeat_with(add_one).filter(|&added| added).take(25).count()
                });
            }
        });
        drop(db);
        assert!(counts.map(|changes| changes.unwrap().inserted).eq((0..=100).map(|count| [count])));
    }
}

//! Functors from a C library, which each test builds with `cc`.

use crate::harness::*;

const LIBRARY: &str = r#"
#include <stdint.h>
#include <stdio.h>
#include <string.h>
NUMBER twice(NUMBER n) { return 2 * n; }
REAL blend(NUMBER n, REAL share, const char *text) { return n * share + strlen(text); }
const char *greet(const char *name) {
    static _Thread_local char text[64];
    snprintf(text, sizeof text, "hello %s", name);
    return *name ? text : 0;
}
NUMBER either(NUMBER a, NUMBER b) { return a | b; }
NUMBER is_same(const char *a, const char *b) { return a == b; }
"#;

const PROGRAM: &str = ".functor twice(n: number): number
.functor greet(name: symbol): symbol
.decl guest(name: symbol, seats: number)
.decl card(text: symbol, seats: number)
card(@greet(name), @twice(seats)) :- guest(name, seats).
";

/// A folder with `p.dl`, and `lib/libown.so` for numbers of this many bits.
fn sandbox(program: &str, bits: u32) -> Sandbox {
    let sandbox = Sandbox::with(&[("p.dl", program), ("lib/own.c", LIBRARY)]);
    let number = format!("-DNUMBER=int{bits}_t");
    let real = if bits == 32 { "-DREAL=float" } else { "-DREAL=double" };
    sandbox.call("cc", &["-shared", "-fPIC", &number, real, "lib/own.c", "-olib/libown.so"]).ok();
    sandbox
}

const FLAGS: [&str; 2] = ["-Llib", "-lown"];

#[test]
fn run_passes_numbers_floats_and_symbols_of_either_size() {
    let program = r#".functor twice(n: number): number
        .functor blend(n: number, share: float, text: symbol): float
        .functor is_same(a: symbol, b: symbol): number
        .decl r(n: number, f: float, same: number)
        r(@twice(n), @blend(n, 0.5, "abc"), @is_same("ab", cat("a", "b"))) :- n = -3 ; n = 2 ^ 40.
        .output r"#;
    let run = |bits: u32| {
        let sandbox = sandbox(program, bits);
        let args = ["run", "p.dl", "-Llib", "-lown", "--functor-bits", &bits.to_string()];
        (sandbox.tidelog(&args).exits(0).stderr, sandbox.read("r.csv"))
    };
    let (warnings, rows) = run(32);
    assert_eq!(rows, "-6\t1.5\t1\n");
    assert_has(&warnings, &["p.dl:5", "1099511627776", "--functor-bits"]);
    assert_eq!(run(64), (String::new(), "-6\t1.5\t1\n2199023255552\t549755813891\t1\n".into()));
}

#[test]
fn a_missing_library_or_functor_is_named() {
    let sandbox = sandbox(&format!("{PROGRAM}.output card guest(\"ann\", 1)."), 32);
    let refused = |flags: &[&str]| sandbox.tidelog(&[&["run", "p.dl"], flags].concat()).refused();
    assert_has(&refused(&[]), &["p.dl:5", "no library has the functor `@greet`", "-l"]);
    assert_has(&refused(&["-lown"]), &["no libown.so in .", "-L"]);
    assert_has(&refused(&["-Llib"]), &["no libfunctors.so in lib"]);
    assert_has(&refused(&["-llibown.so"]), &["give the NAME of libNAME.so"]);
    sandbox.write("lib/libtext.so", "not a library");
    assert_has(&refused(&["-Llib", "-ltext"]), &["cannot load lib/libtext.so"]);
    assert_has(&sandbox.tidelog(&["serve", "p.dl"]).refused(), &["`@greet`"]);
}

/// Retracts, subscribes, proves and restarts.
fn maintains(mut daemon: Daemon) {
    daemon.commit(&[r#"+guest("ann", 1)"#, r#"+guest("bo", 2)"#, r#"+guest("", 3)"#]);
    assert_eq!(daemon.rows("card"), ["hello ann 2", "hello bo 4"]);
    assert_has(&daemon.status()["failures"].to_string(), &["`@greet` gave a null pointer"]);
    let mut stream = daemon.subscribe(&[("q", "card"), ("since", "1")]);
    daemon.commit(&[r#"-guest("ann", 1)"#]);
    assert_eq!(stream.next_commit().0, [r#"-card["hello ann",2]"#]);
    assert_has(&daemon.cli(&["why", r#"card("hello bo", 4)"#]).ok(), &[r#"guest("bo", 2)"#]);
    daemon.restart();
    assert_eq!(daemon.rows("card"), ["hello bo 4"]);
}

#[test]
fn a_view_that_calls_functors_is_maintained() {
    maintains(Daemon::serve(&sandbox(PROGRAM, 32), &["p.dl", FLAGS[0], FLAGS[1]]));
}

#[test]
fn each_process_of_a_cluster_loads_its_own() {
    let sandbox = sandbox(PROGRAM, 32);
    sandbox.write_hosts(2);
    let serve = ["p.dl", "--hosts", "hosts", FLAGS[0], FLAGS[1]];
    let mut bare = sandbox.worker(1);
    let daemon = Daemon::serve(&sandbox, &serve);
    let refusal = daemon.cli(&["insert", r#"guest("ann", 1)"#]).refused();
    assert_has(&refusal, &["has no library with the functor", "-l"]);
    assert_eq!(daemon.rows("guest"), [""; 0]);
    bare.kill();
    daemon.await_health(503);
    let worker = ["worker", "--hosts", "hosts", "--process", "1", FLAGS[0], FLAGS[1]];
    let mut wider = sandbox.tidelog(&[&worker[..], &["--functor-bits", "64"]].concat()).spawn();
    eventually("a refusal", || wider.stderr().contains("different --functor-bits"));
    wider.kill();
    let _worker = sandbox.tidelog(&worker).spawn();
    daemon.await_health(200);
    maintains(daemon);
}

#[test]
fn a_functor_joins_a_lattice_around_a_cycle() {
    let program = ".functor either(a: number, b: number): number
        .decl own, rights(user: symbol, bits: number)
        .decl acts_for(user: symbol, other: symbol)
        rights(u, lub(@either, bits)) :- own(u, bits).
        rights(u, bits) :- acts_for(u, other), rights(other, bits).";
    let mut daemon = Daemon::serve(&sandbox(program, 32), &["p.dl", FLAGS[0], FLAGS[1]]);
    daemon.commit(&[
        "+own(a, 1)",
        "+own(b, 2)",
        "+own(b, 4)",
        "+acts_for(a, b)",
        "+acts_for(b, a)",
    ]);
    assert_eq!(daemon.rows("rights"), ["a 7", "b 7"]);
    let proof = daemon.cli(&["why", "rights(a, 7)"]).ok();
    assert_has(&proof, &["lub(@either) of column 2 of rights", r#"own("b", 4)"#]);
    let mut stream = daemon.subscribe(&[("q", "rights(a, _)"), ("since", "1")]);
    daemon.commit(&["-own(b, 2)"]);
    let mut changes = stream.next_commit().0;
    changes.sort();
    assert_eq!(changes, [r#"+rights["a",5]"#, r#"-rights["a",7]"#]);
    daemon.restart();
    assert_eq!(daemon.rows("rights"), ["a 5", "b 5"]);
}

#[test]
fn a_client_reaches_only_the_functors_of_the_named_library() {
    let daemon = Daemon::serve(&sandbox(PROGRAM, 32), &["p.dl", FLAGS[0], FLAGS[1]]);
    let from_libc = ".functor strlen(text: symbol): number .decl n(n: number) n(@strlen(\"abc\")).";
    let install = daemon.http.request("PUT", "/v1/program", &format!("{PROGRAM}{from_libc}"));
    assert_has(&install.unwrap().text, &["no library has the functor `@strlen`"]);
    assert_has(&daemon.cli(&["query", "X = @twice(2)"]).refused(), &["a goal cannot call"]);
}

//! `run`: Soufflé's flags, files and directives.

use crate::harness::{PATHS, Sandbox, assert_has};

/// A program that copies `r` from its input to its output.
fn copying(columns: &str, input: &str, output: &str) -> String {
    format!(
        ".type Pair = [a: number, b: symbol]\n.type Shape = Dot {{}} | Line {{ from: Pair, size: float }}\n\
         .decl r({columns})\n.input r({input})\n.output r({output})\n"
    )
}

fn sandbox(program: &str, facts: impl AsRef<[u8]>) -> Sandbox {
    let sandbox = Sandbox::with(&[("p.dl", program)]);
    sandbox.write("r.facts", facts);
    sandbox
}

#[track_caller]
fn copied(columns: &str, input: &str, facts: impl AsRef<[u8]>) -> String {
    let sandbox = sandbox(&copying(columns, input, ""), facts);
    sandbox.tidelog(&["run", "p.dl"]).ok();
    sandbox.read("r.csv")
}

#[test]
fn reads_a_folder_and_writes_another() {
    let sandbox = Sandbox::with(&[("p.dl", PATHS), ("in/link.facts", "2\t007\n1\t2\n")]);
    assert_eq!(
        sandbox.tidelog(&["run", "p.dl", "-Fin", "-D", "new/out", "-j", "auto", "-c"]).ok(),
        ""
    );
    assert_eq!(sandbox.read("new/out/path.csv"), "1\t2\n1\t007\n2\t007\n");
    assert_has(
        &sandbox.tidelog(&["run", "p.dl", "-F", "nowhere"]).refused(),
        &["nowhere", "no such folder"],
    );
}

#[test]
fn warns_of_a_relation_only_if_no_file_fills_it() {
    let sandbox = sandbox("copy(X) :- r(X).", "1\n");
    assert_eq!(sandbox.tidelog(&["run", "p.dl"]).exits(0).stderr, "");
    let warnings = sandbox.tidelog(&["run", "-"]).stdin(PATHS).exits(0).stderr;
    assert_has(&warnings, &["link.facts", "starts empty"]);
}

#[test]
fn pragmas_name_folders_and_an_unread_input_need_not_exist() {
    let pragmas = ".pragma \"fact-dir\" \"in\"\n.pragma \"output-dir\" \"out\"\n";
    let program = copying("a: number", "", "") + pragmas + ".decl unread(a: number)\n.input unread";
    let sandbox = sandbox(&program, "1\n");
    sandbox.write("in/r.facts", "2\n");
    sandbox.tidelog(&["run", "p.dl"]).ok();
    sandbox.tidelog(&["run", "p.dl", "-F.", "-D."]).ok();
    assert_eq!([sandbox.read("out/r.csv"), sandbox.read("r.csv")], ["2\n", "1\n"]);
}

#[test]
fn input_parameters() {
    let columns = "id: number, name: symbol";
    assert_eq!(copied(columns, "", "1\t \"a\" \n"), "1\t \"a\" \n");
    assert_eq!(copied(columns, "delimiter=\"::\", headers=true", "id::name\n1::a:b\n"), "1\ta:b\n");
    assert_eq!(copied(columns, "columns=\"2:0\"", "a\tskipped\t1\n"), "1\ta\n");
    assert_eq!(copied(columns, "rfc4180=true", "\"1\",\"a,\"\"b\"\"\nc\"\n"), "1\ta,\"b\"\nc\n");
    assert_eq!(copied(columns, "encoding=\"windows-1252\"", b"1\tZo\xeb"), "1\tZoë\n");
    let objects = r#"[{"name": "a", "id": 1}]"#;
    assert_eq!(copied(columns, "IO=jsonfile, filename=\"r.facts\"", objects), "1\ta\n");
    let piped = sandbox(&copying(columns, "IO=stdin", "IO=json, format=object"), "");
    assert_eq!(
        piped.tidelog(&["run", "p.dl"]).stdin("1\ta\n").ok(),
        "[{\"id\": 1, \"name\": \"a\"}]\n"
    );
}

#[test]
fn cells_of_every_type() {
    let columns = "u: unsigned, f: float, p: Pair, s: Shape";
    let facts = "0xff,1e20,[1, \"a, b\"],$Dot\n18446744073709551615, 2.0,nil,$Dot\n";
    let expected = "255\t1e+20\t[1, a, b]\t$Dot\n18446744073709551615\t2\tnil\t$Dot\n";
    assert_eq!(copied(columns, "delimiter=\",\"", facts), expected);
    assert_eq!((copied("", "", "()\n"), copied("", "", "")), ("()\n".into(), String::new()));
}

#[test]
fn each_kind_of_output_reads_back() {
    let columns = "u: unsigned, t: symbol, p: Pair, s: Shape";
    let facts = "18446744073709551615\ta \"b\"\t[1, x]\t$Line([2, y], 0.25)\n";
    for parameters in [
        "compress=true",
        "rfc4180=true, headers=true",
        "IO=sqlite",
        "IO=jsonfile",
        "IO=jsonfile, format=object",
    ] {
        let parameters = format!("filename=\"saved\", {parameters}");
        let sandbox = sandbox(&copying(columns, "", &parameters), facts);
        sandbox.write("back.dl", copying(columns, &parameters, ""));
        for program in ["p.dl", "p.dl", "back.dl"] {
            sandbox.tidelog(&["run", program]).ok();
        }
        assert_eq!(sandbox.read("r.csv"), facts, "{parameters}");
    }
}

#[test]
fn prints_relations_and_sizes() {
    let sandbox =
        sandbox(&(copying("a: number, b: number", "", "") + ".printsize r"), "1\t2\n1\t2\n");
    let expected = "---------------\nr\na\tb\n===============\n1\t2\n===============\nr\t1\n";
    assert_eq!(sandbox.tidelog(&["run", "p.dl", "-D-"]).ok(), expected);
    assert!(!sandbox.path("r.csv").exists());
}

#[test]
fn a_fact_file_reads_alike_however_it_was_saved() {
    let utf16: Vec<_> =
        "\u{feff}1\tZoë\r\n2\tb".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for facts in
        ["\u{feff}1\tZoë\r\n2\tb\r\n".as_bytes(), "\n 1 \tZoë\n\t\n002\tb".as_bytes(), &utf16]
    {
        assert_eq!(copied("id: number, name: symbol", "", facts), "1\tZoë\n2\tb\n");
    }
}

#[test]
fn a_fact_file_that_does_not_fit_names_the_cause() {
    let program = copying("name: symbol, size: float", "", "");
    for (facts, parts) in [
        (&b"a\t1\nb\tx\n"[..], ["r.facts, line 2, column 2", "not a number"]),
        (b"a\t1,5\n", ["line 1, column 2", "decimal comma"]),
        (b"a;1\n", ["separated by tabs", "delimiter=\";\""]),
        (b"Name\tSize\na\t1\n", ["line 1", "headers=true"]),
        (b"Sizes\nname\tsize\na\t1\n", ["line 1", "title"]),
        (b"Zo\xeb\t1\n", ["line 1", "--encoding"]),
    ] {
        let sandbox = sandbox(&program, facts);
        assert_has(&sandbox.tidelog(&["run", "p.dl"]).refused(), &parts);
        assert!(!sandbox.path("r.csv").exists());
    }
    let missing = Sandbox::with(&[("p.dl", &program)]);
    assert_has(&missing.tidelog(&["run", "p.dl"]).refused(), &["r.facts", "no such file"]);
}

#[test]
fn what_souffle_would_misread_gets_a_warning() {
    for (input, facts, warning) in [
        ("", "Name\tBoss\na\tb\n", "headers=true"),
        ("headers=true", "boss\tname\na\tb\n", "another order"),
        ("", "a\tb\tc\n", "ignored"),
    ] {
        let sandbox = sandbox(&copying("name: symbol, boss: symbol", input, ""), facts);
        assert_has(&sandbox.tidelog(&["run", "p.dl"]).exits(0).stderr, &["warning: ", warning]);
    }
}

#[test]
fn so_does_what_an_undeclared_column_reads_as_text() {
    for (facts, warning) in
        [("from\tto\n", "header"), ("\"a\"\tb\n", "quotes"), ("1,5\t 2\n", "decimal comma")]
    {
        let sandbox = sandbox("copy(X, Y) :- r(X, Y).", facts);
        assert_has(&sandbox.tidelog(&["run", "p.dl"]).exits(0).stderr, &["warning: ", warning]);
    }
}

#[test]
fn a_large_file_is_read_and_written_by_several_threads() {
    let facts: String = (0..80_000).map(|id| format!("{id}\tname {id}\n")).collect();
    let sandbox = sandbox(&copying("id: number, name: symbol", "", ""), &facts);
    sandbox.tidelog(&["run", "p.dl", "-j3"]).ok();
    assert!(sandbox.read("r.csv") == facts);
    sandbox.write("r.facts", facts.replace("0000\t", "0000x\t"));
    assert_has(&sandbox.tidelog(&["run", "p.dl", "-j3"]).refused(), &["line 10001, column 1"]);
}

#[test]
fn answers_goals() {
    let program = format!("{PATHS}link(1, 2). link(2, 3).\n?- path(1, X).\n");
    let sandbox =
        Sandbox::with(&[("one.dl", &program), ("two.dl", &format!("{program}?- path(3, 1)."))]);
    assert_eq!(sandbox.tidelog(&["run", "one.dl"]).ok(), "2\n3\n");
    assert_eq!(
        sandbox.tidelog(&["run", "one.dl", "--format", "datalog"]).ok(),
        "path(1, 2).\npath(1, 3).\n"
    );
    assert_eq!(
        sandbox.tidelog(&["run", "two.dl"]).ok(),
        "?- path(1, X).\n2\n3\n?- path(3, 1).\nfalse\n"
    );
    assert!(!sandbox.path("path.csv").exists());
    sandbox.tidelog(&["run", "one.dl", "-D", "."]).ok();
    assert_eq!(sandbox.read("path.csv"), "1\t2\n1\t3\n2\t3\n");
}

#[test]
fn failures_warn_and_constraints_and_limits_refuse() {
    let run = |program: &str, flags: &[&str]| {
        Sandbox::new().tidelog(&[&["run", "-"], flags].concat()).stdin(program)
    };
    let outcome = run("n(0). n(2).\nhalf(Y) :- n(X), Y = 4 / X.\n?- half(Y).", &[]).exits(0);
    assert_eq!(outcome.stdout, "2\n");
    assert_has(&outcome.stderr, &["warning: <stdin>:2", "zero"]);
    assert_has(&run("e(7, 7).\n:- e(X, X).", &[]).refused(), &["<stdin>:2", "constraint", "X = 7"]);
    assert_has(
        &run("n(0).\nn(X + 1) :- n(X).", &["--max-rounds", "50"]).refused(),
        &["--max-rounds"],
    );
}

#[test]
fn programs_may_include_files_in_any_encoding() {
    let main = "\u{feff}#include \"types.dl\"\r\n#include \"shared.dl\"\r\nr(NAME).\r\n.output r";
    let sandbox = Sandbox::with(&[("src/p.dl", main), ("src/types.dl", ".decl r(a: symbol)")]);
    sandbox.write("lib/shared.dl", b"r(\"Zo\xeb\").");
    let run = |flags: &[&str]| {
        sandbox.tidelog(&[&["run", "src/p.dl", "-M", "NAME=\"a\" B=2"], flags].concat())
    };
    assert_has(&run(&[]).refused(), &["shared.dl", "-I"]);
    assert_has(&run(&["-I", "lib"]).refused(), &["shared.dl", "--encoding"]);
    run(&["-I", "lib", "--encoding", "latin1"]).ok();
    assert_eq!(sandbox.read("r.csv"), "Zoë\na\n");
}

#[test]
fn the_profile_names_each_rule_with_its_estimate() {
    let sandbox = Sandbox::with(&[("p.dl", PATHS), ("link.facts", "1\t2\n2\t3\n")]);
    let outcome = sandbox.tidelog(&["run", "p.dl", "--profile"]).exits(0);
    assert_has(
        &outcome.stderr,
        &["rows  estimated", "p.dl:2", "path(X, Z) :- path(X, Y), link(Y, Z)."],
    );
    assert_eq!((&*outcome.stdout, &*sandbox.read("path.csv")), ("", "1\t2\n1\t3\n2\t3\n"));
}

#[test]
fn rounds_are_limited_only_on_request() {
    let program = ".decl n(x: number) n(0). n(x + 1) :- n(x), x < 1000100. .printsize n";
    let sandbox = Sandbox::with(&[("p.dl", program)]);
    assert_has(&sandbox.tidelog(&["run", "p.dl", "--max-rounds", "50"]).refused(), &["50 rounds"]);
    assert_eq!(sandbox.tidelog(&["run", "p.dl"]).ok(), "n\t1000101\n");
}

#[test]
fn magic_sets_that_would_never_end_are_not_waited_for() {
    // Asking for `below(5)` asks for `below(6)`, and so on without end.
    let program = ".decl below, found(x: number)
        below(9).
        below(x) :- below(y), y = x + 1, x = range(y - 1, y), y > 0.
        found(1) :- below(5).
        .printsize found";
    let sandbox = Sandbox::with(&[("p.dl", program)]);
    assert_eq!(sandbox.tidelog(&["run", "p.dl", "-m", "*"]).ok(), "found\t1\n");
}

#[test]
fn an_output_of_many_chunks_is_whole_and_in_order() {
    let facts: String = (0..30_000).map(|n| format!("{n}\t{}x\n", "x".repeat(n / 100))).collect();
    assert!(copied("n: number, text: symbol", "", &facts) == facts);
}

#[test]
fn an_input_that_only_an_idle_rule_reads_need_not_exist() {
    let program = ".decl given, absent, unset, derived, r(n: number)
        .input given, absent
        derived(n) :- unset(n).
        derived(n + 1) :- derived(n).
        r(n) :- absent(n), derived(n).
        r(n) :- given(n), !derived(n).
        .printsize r";
    let sandbox = Sandbox::with(&[("p.dl", program), ("given.facts", "1\n2\n")]);
    assert_eq!(sandbox.tidelog(&["run", "p.dl", "-w"]).ok(), "r\t2\n");
}

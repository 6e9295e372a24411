//! What the cases in tests/cases cannot say as data: limits, bundles, goals' rules, hostile text.

use super::*;
use crate::reference::{Budget, evaluate, first_contents};
use crate::{Keep, Term, Type, Value, parse_fact, parse_pattern, show_fact};

fn compiled(text: &str) -> Program {
    compile("p.dl", text, &Options::default(), None).unwrap_or_else(|it| panic!("{it}")).0
}

fn refusal(text: &str) -> String {
    compile("p.dl", text, &Options::default(), None).expect_err("a refusal").0[0].message.clone()
}

fn lines(count: usize, line: impl Fn(usize, usize) -> String) -> String {
    (0..count).map(|index| line(index, index + 1) + "\n").collect()
}

#[test]
fn each_limit_refuses_by_name() {
    let nest =
        |open: &str, inner: &str, close: &str| open.repeat(5_000) + inner + &close.repeat(5_000);
    let cases = [
        (format!("p({}).", nest("(", "1", ")")), "terms nest"),
        (format!("p({}).", nest("[", "1", "]")), "terms nest"),
        (format!("p({}).", nest("-", "1", "")), "terms nest"),
        (format!("p({}).", nest("1+", "1", "")), "terms nest"),
        (format!("p({}).", nest("2^", "1", "")), "terms nest"),
        (format!("p :- {}.", nest("(!", "q", ")")), "negations nest"),
        (format!("p :- {}.", nest("1 = count : {", "q", "}")), "aggregates nest"),
        (nest(".comp C {", "", "}"), "components nest"),
        (format!("#if {}\n#endif", nest("(", "1", ")")), "condition nest"),
        (
            format!("#define F(x) x\np({}).", "F(".repeat(300) + "1" + &")".repeat(300)),
            "macro calls nest",
        ),
        (lines(300, |a, b| format!(".type T{a} <: T{b}")), "types nest"),
        (format!("p({}1).", "1, ".repeat(1_000)), "1000 columns"),
        (format!("p :- {}q.", "q, ".repeat(2_000)), "2000 literals"),
        (format!("p :- {}q.", "(q; r), ".repeat(100)), "4096 alternatives"),
        (lines(40, |a, b| format!("#define M{a} M{b} M{b}")) + "M0", "macros expand"),
        (
            "#define J(a) a##a\n#define D(a) J(a)\n".to_owned()
                + &"D(".repeat(60)
                + "x"
                + &")".repeat(60),
            "macros expand",
        ),
        (
            lines(40, |a, b| format!(".comp C{a} {{ .init x = C{b} .init y = C{b} }}"))
                + ".comp C40 {} .init c = C0",
            "instantiated more than",
        ),
        (
            lines(40, |a, b| format!(".decl r{a}(x: number) inline r{a}(x) :- r{b}(x), r{b}(x)."))
                + ".decl r40(x: number) inline r40(x) :- x > 0.",
            "inlining makes this rule longer",
        ),
        (" ".repeat(crate::MAX_PROGRAM_BYTES + 1), "at most 32 MiB"),
    ];
    for (text, expected) in cases {
        let message = refusal(&text);
        assert!(message.contains(expected), "{message}, not {expected}");
    }
}

#[test]
fn nesting_just_under_the_limit_is_accepted() {
    let sum = format!("p(X{}) :- q(X).", " + X".repeat(250));
    let list = format!(
        ".type L = [h: number, t: L] .decl l(x: L) l({}nil{}).",
        "[1, ".repeat(250),
        "]".repeat(250)
    );
    assert_eq!(compiled(&sum).rules.len(), 1);
    assert_eq!(compiled(&list).relations[0].facts.len(), 1);
}

#[test]
fn without_a_resolver_no_file_is_read() {
    for text in ["#include \"Cargo.toml\"", ".include \"Cargo.toml\"", "#include <Cargo.toml>"] {
        assert!(refusal(text).contains("may not read files"), "{text}");
    }
    assert!(refusal("#bundle file \"a\"\n#include \"Cargo.toml\"").contains("not in the bundle"));
}

#[test]
fn autoinc_is_only_for_a_single_run() {
    let once = |rule: &str| {
        let text = format!(".decl n, id(x: number) {rule}");
        compile("p.dl", &text, &Options { once: true, ..Options::default() }, None)
            .err()
            .map(|it| it.to_string())
    };
    assert!(
        refusal(".decl n, id(x: number) id(autoinc()) :- n(_).")
            .contains("`autoinc` is not supported")
    );
    assert_eq!(once("id(autoinc()) :- n(_)."), None);
    assert!(once("id(autoinc()) :- id(_).").unwrap().contains("recursive rule"));
    assert!(once("id(sum $ : n(_)).").unwrap().contains("only in a rule"));
    assert!(once("id(s) :- s = sum $ : n(_).").unwrap().contains("inside an aggregate"));
}

#[test]
fn a_bundle_keeps_names_lines_and_options() {
    let library = "/*\n#bundle file \"trap\"\n\\#bundle \n*/\r\nq(x) :- p(x, N).";
    let includes = |_: &str, path: &str| Ok((format!("lib/{path}"), library.to_owned()));
    let options = Options {
        dialect: Some(Dialect::Textbook),
        macros: vec!["N=3".into()],
        ..Options::default()
    };
    let text = "p(1, 3).\n#include \"q.dl\"\n";
    let (direct, _) = compile("main.dl", text, &options, Some(&includes)).unwrap();
    let bundled = bundle("main.dl", text, &options, Some(&includes)).unwrap();
    let program = compiled(&bundled);
    assert_eq!((program.dialect, &program.sources), (Dialect::Textbook, &direct.sources));
    assert_eq!(program.show_rule(&program.rules[0]).to_string(), "q(x) :- p(x, 3).");
    assert_eq!(program.sources.locate(program.rules[0].span), ("lib/q.dl", 5, 1));

    assert_eq!(bundle("other", &bundled, &Options::default(), None).unwrap(), bundled);
    assert_eq!(bundle("p.dl", "p(1).", &Options::default(), None).unwrap(), "p(1).");
    let prolog = Options { dialect: Some(Dialect::Prolog), ..Options::default() };
    assert_eq!(
        compiled(&bundle("other", &bundled, &prolog, None).unwrap()).dialect,
        Dialect::Prolog
    );
}

#[test]
fn a_goal_may_bring_rules_in_either_convention() {
    let program = compiled(".decl link(a: number, b: number) link(1, 2). link(2, 3).");
    for rules in [
        "far(X, Y) :- link(X, Y). far(X, Z) :- far(X, Y), link(Y, Z). far(1, 1).",
        "far(x, y) :- link(x, y). far(x, z) :- far(x, y), link(y, z). far(1, 1).",
        ".decl far(a: number, b: number) far(x, z) :- link(x, z); far(x, y), link(y, z). far(1, 1).",
    ] {
        let (longer, goal) = program.with_goal("far(1, Y)", Some(("rules", rules))).unwrap();
        let model = evaluate(&longer, &first_contents(&program), &Budget::unlimited()).unwrap();
        assert_eq!(model.rows[goal], [1, 2, 3].map(|it| vec![Value::Int(it)]).into(), "{rules}");
        assert_eq!(longer.find("link"), program.find("link"));
    }
    let refused =
        |rules| program.with_goal("link(X, _)", Some(("rules", rules))).unwrap_err().to_string();
    assert!(refused("link(X, X) :- link(X, _).").contains("cannot add to it"));
    assert!(refused("a(X) :- lnik(X, _).").contains("did you mean `link`?"));

    let (longer, goal) =
        program.with_goal("?- link(B, A), M = mean X : link(X, _).", None).unwrap();
    let columns: Vec<_> =
        longer.relations[goal].columns.iter().map(|it| (&*it.name, it.kind)).collect();
    assert_eq!(columns, [("B", Type::Number), ("A", Type::Number), ("M", Type::Float)]);
}

#[test]
fn a_goal_and_its_rules_may_name_the_programs_types() {
    let program = compiled(
        r#".type Town <: symbol  .type Port <: symbol  .type Place = Town | Port
           .type Leg = [a: Town, b: Port]  .type Trip = Leg  .type Way = Sea {} | Land { to: Town }
           .comp Map { .type Id <: number  .type Mark = Pin {} | Flag { id: Id } }  .init map = Map
           .decl road(a: Town, b: Port)  road("Ely", "Rye").
           .decl way(a: Town, w: Way, m: map.Mark)  way("Ely", $Sea, $map.Pin)."#,
    );
    let answers = |goal: &str, rules: &str| {
        let (longer, goal) = program.with_goal(goal, Some(("rules", rules)))?;
        let model = evaluate(&longer, &first_contents(&program), &Budget::unlimited()).unwrap();
        Ok::<_, Diagnostics>(
            model.rows[goal].iter().map(|row| row[0].to_string()).collect::<String>(),
        )
    };
    for (rules, expected) in [
        (".decl s(a: Town) s(a) :- road(a, _).", r#""Ely""#),
        (".decl s(a: Place) s(a) :- road(a, _); road(_, a).", r#""Ely""Rye""#),
        (
            ".type City <: Town .type Any = City | Port .decl s(a: Any) s(b) :- road(_, b).",
            r#""Rye""#,
        ),
        (".decl s(t: Trip) s([a, b]) :- road(a, b).", r#"["Ely", "Rye"]"#),
        (
            ".type Two = [p: Place, l: Leg] .decl s(t: Two) s([a, nil]) :- road(a, _).",
            r#"["Ely", nil]"#,
        ),
        (".decl s(w: Way) s($Land(a)) :- road(a, _).", r#"$Land("Ely")"#),
        (".decl n(i: map.Id) n(7). .decl s(m: map.Mark) s($map.Flag(i)) :- n(i).", "$map.Flag(7)"),
        ("s(as(B, Town)) :- road(_, B).", r#""Rye""#),
        // The capital of a type or a branch does not make constants of the variables.
        ("s(as(b, Town)) :- road(_, b).", r#""Rye""#),
        ("s(a) :- way(a, $Sea, $map.Pin).", r#""Ely""#),
        // The rules' own names hide the program's.
        (".type Town <: number .decl s(a: Town) s(1).", "1"),
        (".decl Port(a: number) Port(2). .decl s(a: number) s(a) :- Port(a).", "2"),
    ] {
        let found = answers("s(X)", rules).unwrap_or_else(|errors| panic!("{errors}"));
        assert_eq!(found, expected, "{rules}");
    }
    assert_eq!(answers("road(A, _), road(_, B), as(A, Place) != B", "").unwrap(), r#""Ely""#);
    let refusal = |rules| answers("s(X)", rules).unwrap_err().to_string();
    assert!(refusal(".decl s(a: Twon)").contains("did you mean `Town`?"));
    assert!(refusal(".decl t(a: Town) .decl s(a: Port) s(a) :- t(a).").contains("not a subtype"));
}

#[test]
fn only_the_exact_subsumption_idiom_keeps_the_best() {
    let keep = |rule: &str| match compiled(&format!(".decl r(k: number, v: number) {rule}"))
        .relations[0]
        .keep
    {
        Keep::Best { column, greatest } => Some((column, greatest)),
        _ => None,
    };
    assert_eq!(keep("r(k, a) <= r(k, b) :- b < a."), Some((1, false)));
    assert_eq!(keep("r(k, a) <= r(k, b) :- a >= b."), Some((1, false)));
    assert_eq!(keep("r(a, v) <= r(b, v) :- a <= b."), Some((0, true)));
    assert_eq!(keep("r(_, a) <= r(_, b) :- b < a."), None);
    assert_eq!(keep("r(1, a) <= r(1, b) :- b < a."), None);
    assert_eq!(keep("r(k, a) <= r(k, k) :- k < a."), None);
    assert_eq!(keep("r(k, a) <= r(k, b) :- k < a."), None);
}

#[test]
fn typed_arithmetic_is_known_not_to_fail() {
    let fails = |term: &str| {
        let program = compiled(&format!(".decl n(x: number) n({term}) :- n(x)."));
        let Term::Call(functor, operands) = &program.rules[0].head.terms[0] else {
            panic!("{term}")
        };
        let constants = operands
            .iter()
            .map(|it| if let Term::Constant(value) = it { Some(value) } else { None });
        functor.can_fail(&constants.collect::<Vec<_>>())
    };
    assert_eq!(["x + x", "x / (1 + 1)", "x % -3", "x ^ 2", "to_number(x)"].map(fails), [false; 5]);
    assert_eq!(["1 / x", "x % 0", "x ^ -1", "to_number(to_string(x))"].map(fails), [true; 4]);
}

#[test]
fn printed_facts_read_back() {
    let mut deep = Value::Nil;
    while let Some(deeper) = Value::record(None, vec![deep.clone()]) {
        deep = deeper;
    }
    let floats = [0.1, -1e300, 1e-7, 5.0, f64::INFINITY, f64::NEG_INFINITY, f64::NAN];
    let mut row = floats.map(Value::float).to_vec();
    row.extend([
        i64::MIN.into(),
        Value::unsigned(u64::MAX),
        "a\"b\\n\n\u{1b}\0é % '".into(),
        "".into(),
        deep,
    ]);
    row.push(
        Value::record(Some("in.Leaf".into()), vec![Value::record(None, Vec::new()).unwrap()])
            .unwrap(),
    );
    for relation in ["a.b", "Metro-Line"] {
        assert!(
            parse_fact(&format!("{}.", show_fact(relation, &row)))
                == Ok((relation.into(), row.clone()))
        );
    }
    assert!(
        parse_fact(&format!("p({})", "[".repeat(100_000)))
            .unwrap_err()
            .to_string()
            .contains("nest")
    );
    for text in [
        "p(1,)",
        "p(1 2)",
        "p(1) q",
        "p(X)",
        "p(_)",
        "p(1 + 2)",
        "p(18446744073709551616)",
        "",
        "p(1",
    ] {
        assert!(parse_fact(text).is_err(), "{text}");
    }
}

#[test]
fn a_pattern_binds_its_variables() {
    let pattern = parse_pattern("p(X, [_, Y], X, a)").unwrap();
    let bind = |fact| pattern.bind(&parse_fact(fact).unwrap().1);
    assert_eq!(bind("p(1, [2, 3], 1, a)"), Some(vec![1.into(), 3.into()]));
    assert_eq!(
        ["p(1, [2, 3], 2, a)", "p(1, nil, 1, a)", "p(1, [2, 3], 1, b)"].map(bind),
        [None, None, None]
    );
}

const SAMPLES: [&str; 3] = [
    "#define E ( a , b ) \n #define F(x) x ## 1 \n .type L = [ h : number , t : L ] .type S <: symbol \
     .type T = A { x : S } | B { } .comp C < N > { .decl e ( a : N , b : N ) eqrel } .init c = C < number > \
     .decl l ( x : L ) .decl t ( x : T ) .decl i ( x : number ) inline .decl m ( a : number , b : number ) \
     i ( x ) :- x > 0 ; x = -5 . l ( [ x , nil ] ) , t ( $ A ( \"s\" ) ) :- c.e ( x , _ ) , ! i ( x ) . \
     m ( w , n ) :- n = max x : { c.e ( x , w ) , x < count : { l ( [ _ , _ ] ) , c.e ( w , _ ) } } . \
     m ( a , b ) <= m ( a , d ) :- b < d . \n #if 1 \n .output m ( IO = stdout ) \n #endif",
    "e ( 1 , 2 ) . e ( 2 , a ) . d ( Y , min ( D + 1 ) ) :- d ( X , D ) , e ( X , Y ) . d ( 1 , 0 ) . \
     s ( S , cat ( X , 'é' ) ) :- e ( X , _ ) , S = sum Y % 2 : e ( X , Y ) , not d ( X , range ( 0 , 3 ) ) . \
     ?- s ( A , B ) , [ A , _ ] = [ 1 , as ( B , symbol ) ] . :- e ( X , X ) , match ( \"a\" , X ) .",
    "R ( l , s ) ← M-L ( l , s , z' ) , ¬ P \n P ← M-L ( _ , 1.5 , \"x\" ) % end \n M-L ( 1 , 2u , 0x3 )",
];

/// Whatever is accepted must also be something that the evaluator can run.
#[test]
fn mangled_programs_cause_no_panic() {
    let mut random = fastrand::Rng::with_seed(7);
    let words: Vec<_> = SAMPLES.iter().flat_map(|it| it.split(' ')).collect();
    let rounds = std::env::var("TIDELOG_MANGLINGS").map_or(3_000, |it| it.parse().unwrap());
    SAMPLES.iter().for_each(|sample| drop(compiled(sample)));
    for round in 0..rounds {
        let mut text: Vec<_> = SAMPLES[round % SAMPLES.len()].split(' ').collect();
        for _ in 0..random.usize(1..3) {
            let (at, other) = (random.usize(..text.len()), random.usize(..text.len()));
            match random.u8(..4) {
                0 => text[at] = "",
                1 => text.insert(at, words[random.usize(..words.len())]),
                _ => text[at] = text[other],
            }
        }
        let text = text.join(" ");
        let _ = parse_pattern(&text);
        match compile("p.dl", &text, &Options { once: round % 2 == 0, ..Options::default() }, None)
        {
            Ok((program, _)) => {
                drop(evaluate(&program, &first_contents(&program), &Budget::new(20_000)))
            }
            Err(errors) => assert!(errors.to_string().starts_with("error: "), "{text}"),
        }
    }
}

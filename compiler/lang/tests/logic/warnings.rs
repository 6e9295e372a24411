//! Literals that are easily misread, in programs, goals and facts.

use tidelog_lang::{Diagnostics, Options, Program, Value, compile, parse_fact};

const TYPED: &str = ".decl host(name: symbol, address: number)";

fn compiled(text: &str) -> (Program, Diagnostics) {
    compile("p.dl", text, &Options::default(), None).unwrap_or_else(|errors| panic!("{errors}"))
}

fn summaries(warnings: Diagnostics) -> Vec<String> {
    warnings.0.iter().map(|warning| warning.summary()).collect()
}

/// The warnings about `fact`, which must be the same in a program, a goal, its rules and alone.
fn everywhere(fact: &str) -> Vec<String> {
    let (program, _) = compiled("p(1).");
    let alone = summaries(program.fact_warnings(fact));
    let rules = format!("q(X) :- p(X), {fact}.");
    assert_eq!(summaries(compiled(&format!("{fact}.")).1), alone);
    assert_eq!(summaries(program.compile_goal(fact, None).unwrap().2), alone);
    assert_eq!(summaries(program.compile_goal("q(X)", Some(("r", &rules))).unwrap().2), alone);
    alone
}

#[test]
fn an_escape_of_another_language_keeps_its_meaning_and_gets_a_warning() {
    assert_eq!(
        everywhere(r#"p("Jos\u00e9")"#),
        [concat!(
            r"`\u00e9` is no escape here, and is read as these 6 characters; ",
            r#"write `\u{e9}` for "é", or `\\u00e9` to keep them"#
        )]
    );
    for (written, advice) in [
        (r"\ud83c\udf0a", r#"`\u{1f30a}` for "🌊""#),
        (r"\U0001F30A", r#"`\u{1f30a}` for "🌊""#),
        (r"\xe9", r#"`\u{e9}` for "é""#),
        (r"\xc3\xa9", r#"`\u{e9}` for "é""#),
        (r"\x{e9}", r#"`\u{e9}` for "é""#),
        (r"\303\251", r#"`\u{e9}` for "é""#),
        (r"\033", r"`\u{1b}`"),
        (r"\0", r"`\u{0}`"),
        (r"\ud83c", "the character itself"),
        (r"\UFFFFFFFF", "the character itself"),
        (r"\u{d800}", "the character itself"),
        (r"\N{DEGREE SIGN}", "the character itself"),
    ] {
        let fact = format!(r"p('é\t\d{written}')");
        let [warning] = &everywhere(&fact)[..] else { panic!("no single warning for {fact}") };
        assert!(warning.starts_with(&format!("`{written}`")), "{warning}");
        assert!(warning.contains(advice), "{warning}");
        assert_eq!(parse_fact(&fact).unwrap().1, [Value::string(&format!("é\t\\d{written}"))]);
    }
}

#[test]
fn other_backslashes_get_none() {
    for text in [r"\u{e9}", r"\\u00e9", r"C:\users\xavier", r"(a)\1", r"\777", r"\u00é", r"\u{"] {
        assert_eq!(everywhere(&format!("p(\"{text}\")")), [""; 0], "{text}");
    }
    let warned = |text| !compiled(text).1.is_empty();
    assert!(!warned(r#"p(a). q(X) :- p(X), match("\x61\u00e9*", X)."#));
    assert!(warned(r#"match("\x61", b)."#));
    assert!(warned("#define NAME \"\\x61\"\np(NAME)."));
    assert!(!warned(r#".pragma "no-warn" .decl p(a: symbol) p("\x61")."#));
}

#[test]
fn an_address_gets_a_warning_where_it_may_meet_text() {
    assert_eq!(
        everywhere("p(1.2.3.4)"),
        [concat!(
            "`1.2.3.4` is read as the number 16909060, which equals no text; ",
            r#"write `"1.2.3.4"` for the text, or `16909060` for the number"#
        )]
    );
    assert_eq!(everywhere(r#"p("1.2.3.4")"#), [""; 0]);
    let (program, _) = compiled("p(1).");
    for (goal, count) in [
        ("p(X), X = 1.2.3.4", 1),
        ("p(X), (1.2.3.4) != X", 1),
        ("p(X), X >= 10.0.0.0, X < 11.0.0.0", 2),
        ("Z = 1.2.3.4, Y = Z, X = Y, !p(X)", 1),
        ("N = count : { p(X), X = 1.2.3.4 }", 1),
        ("p(X), contains(1.2.3.4, X)", 1),
        ("p(X), cat(X, a) = 1.2.3.4", 1),
        ("p(X), X band 255.0.0.0 = 10.0.0.0", 0),
        ("X = 1.2.3.4, X > 5", 0),
    ] {
        assert_eq!(program.compile_goal(goal, None).unwrap().2.0.len(), count, "{goal}");
    }
}

#[test]
fn a_declared_column_takes_an_address_as_a_number_or_refuses_it() {
    let (program, warnings) =
        compiled(&format!(r#"{TYPED} host("a", 1.2.3.4). host("b", -0.0.0.1)."#));
    assert!(warnings.is_empty(), "{warnings}");
    assert_eq!(program.relations[0].facts[1][1], Value::Int(-1));
    assert!(program.fact_warnings("host(a, 1.2.3.4)").is_empty());
    assert_eq!(program.fact_warnings("host(1.2.3.4, _)").0.len(), 1);
    assert!(program.compile_goal("host(_, A), A = 1.2.3.4", None).unwrap().2.is_empty());
    let refusal = program.with_goal("host(N, _), N = 1.2.3.4", None).unwrap_err().to_string();
    assert!(refusal.contains(r#"write `"1.2.3.4"`"#), "{refusal}");
}

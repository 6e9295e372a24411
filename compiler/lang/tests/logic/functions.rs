//! What the cases cannot show of functions, `nil` and totals: options, limits and translations.

use tidelog_lang::{Builtin, Dialect, Functor, Options, Value, analysis, compile};
use tidelog_testkit::{Oracle, compiled};

#[test]
fn a_test_is_a_relation_in_a_program_of_the_release_without_nil() {
    let text = "inside(A) :- host(A), block(B), in_cidr(A, B).";
    for nil_is_name in [false, true] {
        let options = Options { nil_is_name, ..Options::default() };
        let (program, _) = compile("test.dl", text, &options, None).unwrap();
        assert_eq!(program.find("in_cidr").is_some(), nil_is_name);
    }
}

#[test]
fn a_hyphen_before_a_function_subtracts_only_where_no_atom_can_stand() {
    for (text, dialect) in [
        ("p(T-duration(\"5m\")) :- q(T).", Dialect::Prolog),
        ("p(T) :- q(T), T-abs(T) > 0.", Dialect::Prolog),
        ("p(t) :- Ship-log(t).", Dialect::Textbook),
        ("Ship-log(t) <- p(t).", Dialect::Textbook),
    ] {
        assert_eq!(compiled(text).dialect, dialect, "{text}");
    }
}

#[test]
fn no_function_panics_or_outgrows_a_value() {
    use Builtin::*;
    let words = ["", "é", "%", "%999Y", "[", "$[", "year", "1e400", "9999-12-31", "Asia/Tokyo"];
    let numbers = [i64::MIN, -1, 0, i64::MAX].map(Value::Int);
    let others = [Value::Nil, Value::unsigned(u64::MAX), Value::float(f64::NAN)];
    let values: Vec<_> =
        words.map(Value::string).into_iter().chain(numbers).chain(others).collect();
    for builtin in [
        Replace,
        Split,
        Capture,
        Abs,
        Round,
        RoundTo,
        Log,
        InCidr,
        SemverMatch,
        JsonGet,
        JsonEach,
        Timestamp,
        Duration,
        FormatTime,
        TruncateTime,
    ] {
        let mut calls = vec![Vec::new()];
        for _ in 0..3 {
            let longer = |call: &Vec<Value>| {
                Vec::from_iter(
                    values.iter().map(|last| [call.clone(), vec![last.clone()]].concat()),
                )
            };
            calls = calls.iter().flat_map(longer).collect();
            let results = calls.iter().flat_map(|call| Functor::Builtin(builtin).apply(call));
            assert!(results.into_iter().all(|result| result.bytes() < 1 << 12), "{builtin:?}");
        }
    }
    let long = Value::string(&"a".repeat(1 << 13));
    let grown = Functor::Builtin(Replace).apply(&[long.clone(), "a".into(), long]);
    assert_eq!(grown.unwrap_err().0, "`replace` would make a value of over 16 MiB");
}

#[test]
fn a_list_that_is_too_large_fails() {
    let mut oracle = Oracle::new("all(list(S)) :- text(S), _N = range(0, 17).");
    let (text, all) = (oracle.program.find("text").unwrap(), oracle.program.find("all").unwrap());
    oracle.stored.insert(text, [vec![Value::string(&"a".repeat(1 << 20))]].into());
    let model = oracle.model();
    assert_eq!((model.rows[all].len(), model.failing.len()), (0, 1));
}

#[test]
fn sql_refuses_nil() {
    for text in ["p(X) :- q(X, nil).", ".decl q(x: number?)"] {
        let refusal = analysis::sql(&compiled(text)).unwrap_err().to_string();
        assert!(refusal.contains("`nil`"), "{refusal}");
    }
}

#[test]
fn an_optional_type_is_named_with_its_mark() {
    let program = compiled(".decl q(x: number?)");
    let refusal = program.coerce_row(0, vec!["a".into()]).unwrap_err().to_string();
    assert!(refusal.contains("of type `number?`"), "{refusal}");
}

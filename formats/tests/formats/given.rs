//! Rows as clients send them, and the text of a document.

use serde::Deserialize;
use tidelog_formats::{GivenRow, JsonRow, compact_json, from_json, json_at};
use tidelog_lang::Value;

use crate::{on_a_large_stack, program, spelt};

const DECLARED: &str = "
    .type Pair = [left: number, note: symbol?]
    .type Tree = Leaf {} | Node { label: symbol, rest: Tree }
    .decl person(id: number, name: symbol, boss: number?)
    .decl shape(pair: Pair, tree: Tree, size: float)";

fn given(json: &str) -> GivenRow {
    from_json(json.as_bytes()).unwrap()
}

/// The row as the relation holds it, in Datalog's spelling.
fn resolved(text: &str, relation: &str, json: &str) -> Result<String, String> {
    let program = program(text);
    let relation = program.find(relation).unwrap();
    let row = given(json).resolve(&program, relation)?;
    program.coerce_row(relation, row).map(|row| spelt(&row)).map_err(|error| error.to_string())
}

#[test]
fn an_array_of_scalars_needs_no_relation() {
    let json = r#"[-1,18446744073709551615,2.5,"a",null,true,false]"#;
    let row = given(json).into_row().unwrap();
    assert_eq!(spelt(&row), r#"-1 18446744073709551615 2.5 "a" nil "true" "false""#);
    assert_eq!(from_json::<JsonRow>(json.as_bytes()).unwrap().0, row);
    for json in ["[1,[2]]", r#"[{"a":1}]"#, r#"{"id":1}"#] {
        assert_eq!(given(json).into_row(), Err(given(json)));
    }
}

#[test]
fn a_row_is_read_by_its_columns() {
    for (relation, json, expected) in [
        ("person", r#"{"name":"Ada","id":1}"#, r#"1 "Ada" nil"#),
        ("person", r#"{"boss":2,"id":1,"name":true}"#, r#"1 "true" 2"#),
        ("person", "[1, [true, null], null]", r#"1 "[true,null]" nil"#),
        ("person", r#"[1, {"float": "1.5"}, 2]"#, r#"1 "{\"float\":\"1.5\"}" 2"#),
        ("shape", r#"[[1,"a"],{"$Leaf":[]},{"float":"inf"}]"#, r#"[1, "a"] $Leaf() +inf"#),
        (
            "shape",
            r#"{"pair":{"left":1},"tree":{"$Node":[[2],{"$Leaf":[]}]},"size":3}"#,
            r#"[1, nil] $Node("[2]", $Leaf()) 3.0"#,
        ),
    ] {
        assert_eq!(resolved(DECLARED, relation, json).as_deref(), Ok(expected));
    }
    let row = resolved("q(X) :- p(X, _).", "p", r#"[{"float":"-inf"}, {"$A": [1]}]"#);
    assert_eq!(row.as_deref(), Ok(r#"-inf "{\"$A\":[1]}""#));
}

#[test]
fn a_row_that_does_not_fit_is_refused_with_its_cause() {
    for (relation, json, cause) in [
        ("person", r#"{"id":1,"nmae":"a"}"#, r#"no column "nmae"; did you mean `name`?"#),
        ("person", r#"{"salary":1}"#, "it has id, name, boss"),
        ("person", r#"{"id":1}"#, r#"no key "name""#),
        ("person", r#"{"id":1,"id":2}"#, "twice"),
        ("person", r#"{"id":null,"name":"a"}"#, "found nil"),
        ("person", r#"[{"a":1},"a",2]"#, "column 1 of `person`"),
        ("person", r#"[1,{"float":"nan"},2]"#, "column 2 of `person`"),
        ("person", "[1,[],2,[]]", "3 columns, not 4"),
        ("shape", r#"[null,{"$Twig":[]},1]"#, "type `Tree`"),
    ] {
        let error = resolved(DECLARED, relation, json).unwrap_err();
        assert!(error.contains(cause), "{json}: {error}");
    }
    assert!(resolved("q(X) :- p(X).", "p", r#"{"X":1}"#).unwrap_err().contains("no `.decl`"));
}

#[test]
fn parameters_are_records_branches_floats_or_text() {
    let values = given(r#"[[1,true],{"$A":[]},{"float":"nan"},{"b":1,"a":[]}]"#).values().unwrap();
    assert_eq!(values[2], Value::float(f64::NAN));
    assert_eq!(spelt(&values[..2]), r#"[1, "true"] $A()"#);
    assert_eq!(values[3], r#"{"a":[],"b":1}"#.into());
    assert!(given("{}").values().unwrap_err().contains("array"));
}

#[test]
fn a_row_is_written_as_it_came_and_reads_inside_an_untagged_enum() {
    #[derive(Debug, PartialEq, Deserialize)]
    #[serde(untagged)]
    enum Either {
        Text(String),
        Row(GivenRow),
    }
    for json in [r#"[1,"a",null]"#, r#"[1,{"b":true,"a":[2.5]}]"#, r#"{"b":false,"a":null}"#] {
        assert_eq!(serde_json::to_string(&given(json)).unwrap(), json);
        assert_eq!(from_json::<Either>(json.as_bytes()).unwrap(), Either::Row(given(json)));
    }
}

#[test]
fn a_row_nests_as_deeply_as_values_and_no_deeper() {
    on_a_large_stack(|| {
        let nested = |depth, open: &str, close: &str| {
            let json = format!("[{}{}]", open.repeat(depth), close.repeat(depth));
            from_json::<GivenRow>(json.as_bytes()).map_err(|error| error.to_string())?.values()
        };
        for (open, close) in [("[", "]"), (r#"{"$A":["#, "]}")] {
            assert!(nested(Value::MAX_DEPTH, open, close).is_ok());
            for depth in [Value::MAX_DEPTH + 1, 1_000_000] {
                assert!(nested(depth, open, close).unwrap_err().contains("too large"));
            }
        }
        assert!(nested(200, r#"{"a":["#, "]}").unwrap_err().contains("127 levels"));
    });
}

#[test]
fn a_document_has_one_text() {
    let spaced = r#" { "b": [1.50, 1e2, -0.0, true], "a": 1, "\u00e9": "\u0041\/\n", "a": {} } "#;
    let compact = r#"{"a":{},"b":[1.5,100.0,0.0,true],"é":"A/\n"}"#;
    assert_eq!(compact_json(spaced).as_deref(), Ok(compact));
    assert_eq!(given(&format!("[{spaced}]")).values().unwrap(), [compact.into()]);
    let long = "[100000000000000000001,0.10000000000000000001,1e999]";
    assert_eq!(compact_json(long).as_deref(), Ok(long));
    assert!(compact_json("{").is_err());
}

#[test]
fn a_path_takes_the_longest_key() {
    let json = r#"{"a":{"b":1,"c":[{"d.e":2}]},"a.b":3,"n":null}"#;
    for (path, found) in [
        ("a.b", Some("3")),
        ("a.c.0.d.e", Some("2")),
        ("n", Some("null")),
        ("n.x", None),
        ("a.c.1", None),
        ("a.", None),
    ] {
        assert_eq!(json_at(json, path), Ok(found), "{path}");
    }
}

//! Rust values come back as they went in, and those that do not fit are refused.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tidelog_embedded::{Database, ErrorKind, Query};

use crate::{PATHS, assert_refused};

const TYPES: &str = "
    .type Point = [x: number, y: number]
    .type List = [head: number, tail: List]
    .type Shape = Empty {} | Dot { at: Point } | Line { from: Point, to: Point } | Pair { a: number, b: symbol }";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Point {
    y: i32,
    x: i32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Shape {
    Empty,
    Dot(Point),
    Line { to: Point, from: Point },
    Pair(u8, String),
}

/// It is read back by a query, a pattern, a goal and a subscription, matches itself as a parameter, and can be retracted.
#[track_caller]
fn round_trip<T: Clone + Debug + PartialEq + Serialize + DeserializeOwned>(kind: &str, value: T) {
    let rules = match kind {
        "" => "seen(V) :- r(V).".into(),
        _ => format!("{TYPES} .decl r(value: {kind})"),
    };
    let (db, row) = (Database::memory(&rules).unwrap(), [(value,)]);
    let mut changes = db.subscribe_since::<(T,)>(0, "r(V)", ()).unwrap();
    db.insert("r", &row[0]).unwrap();
    for goal in ["r", "r(V)", "r(V), r(_)"] {
        assert_eq!(db.query::<(T,)>(goal, ()).unwrap().rows, row);
    }
    assert_eq!(changes.try_next().unwrap().unwrap().inserted, row);
    // A goal nests less deeply than a value.
    if format!("{row:?}").len() < 1000 {
        assert!(db.holds("r($1)", &row[0]).unwrap(), "{row:?}");
        assert!(!db.holds("r(_), !r($1)", &row[0]).unwrap(), "{row:?}");
        assert!(db.why("r($1)", &row[0]).unwrap().is_some(), "{row:?}");
    }
    assert_eq!(db.retract("r", &row[0]).unwrap().retracted, 1);
}

#[test]
fn values_come_back_as_they_went_in() {
    let point = Point { x: 1, y: 2 };
    round_trip("number", i64::MIN);
    round_trip("unsigned", u64::MAX);
    round_trip("", u128::from(u64::MAX));
    round_trip("float", f64::NEG_INFINITY);
    round_trip("", 0.1_f32);
    round_trip("symbol", "a \"b\"\n\0\u{1f30a}".to_owned());
    round_trip("symbol", 'é');
    round_trip("", true);
    round_trip("number?", None::<i8>);
    round_trip("symbol?", Some("nil".to_owned()));
    round_trip("Point", point.clone());
    round_trip("Point", None::<Point>);
    round_trip("Point", (1, 2));
    round_trip("List", Vec::<i64>::new());
    round_trip("List", Vec::from_iter(0..1999));
    round_trip("List", BTreeSet::from([3, 1]));
    let line = Shape::Line { from: point.clone(), to: Point { x: 3, y: 4 } };
    for shape in [Shape::Empty, Shape::Dot(point.clone()), line, Shape::Pair(1, "a".into())] {
        ["Shape", "symbol", ""].into_iter().for_each(|kind| round_trip(kind, shape.clone()));
    }
    round_trip("symbol", BTreeMap::from([(7, vec![point])]));
    round_trip("symbol", vec![Some(true), None]);
    round_trip("Shape", serde_json::json!({"$Dot": [[1, 2]]}));
}

#[test]
fn fields_go_by_name_or_else_by_position_and_never_to_another_column() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Link {
        from: u8,
        to: u8,
    }
    let db = Database::memory(&format!(
        "{TYPES} .decl a(x: number, y: number) .decl b(to: number, by: number) .decl c(at: Point)"
    ))
    .unwrap();
    db.insert("a", Point { x: 1, y: 2 }).unwrap();
    db.insert("c", (Point { x: 1, y: 2 },)).unwrap();
    assert!(db.holds("a(1, 2), c([1, 2]), c($1)", Point { x: 1, y: 2 }).unwrap());
    assert_eq!(db.query::<Link>("a", ()).unwrap().rows, [Link { from: 1, to: 2 }]);
    assert_eq!(db.query::<Link>("a(To, From)", ()).unwrap().rows, [Link { from: 2, to: 1 }]);
    assert_refused(
        db.insert("b", Link { from: 1, to: 2 }),
        ErrorKind::Row,
        "neither by name nor by position",
    );
    assert_refused(
        db.query::<Link>("a(To, B)", ()),
        ErrorKind::Row,
        "neither by name nor by position",
    );

    // These columns are named Y and X only after a rule's variables.
    let db = Database::memory("back(X, Y) :- a(Y, X).").unwrap();
    db.insert("a", Point { y: 2, x: 1 }).unwrap();
    assert_eq!(db.query::<Point>("back", ()).unwrap().rows, [Point { y: 1, x: 2 }]);
    let db = Database::memory("seen(From, To) :- a(To, From).").unwrap();
    assert_refused(db.insert("a", Link { from: 1, to: 2 }), ErrorKind::Row, "`.decl`");
}

#[test]
fn each_parameter_converts_as_its_own_column_does() {
    let db = Database::memory(&format!("{TYPES} .decl r(at: Point, items: List, text: symbol)"))
        .unwrap();
    let pair = vec![1, 2];
    db.insert("r", (&pair, &pair, &pair)).unwrap();
    assert!(db.holds("r($3, $1, $2)", [&pair; 3]).unwrap());
    assert!(db.holds("r([X, max(1, 2)], $1, $2), X = json_each($3)", [&pair; 3]).unwrap());
    assert!(db.holds(Query::new("own(_)").rules("own(T) :- r(_, $1, T)."), [&pair]).unwrap());
    let receipt = db.transaction().retract_matching("r(_, $1, $2)", [&pair; 2]).commit();
    assert_eq!(receipt.unwrap().retracted, 1);
}

#[test]
fn a_list_is_refused_where_none_can_be() {
    let db = Database::memory("seen(V) :- r(V). all(list(V)) :- r(V).").unwrap();
    assert_refused(db.insert("r", (vec![1, 2],)), ErrorKind::Row, "declare the column");
    db.transaction().insert_all("r", [1, 2]).commit().unwrap();
    for goal in ["all($1)", "r(_), all($1)"] {
        assert!(db.holds(goal, (vec![1, 2],)).unwrap());
    }
    for goal in ["seen($1)", "!r($1)", "r(_), !seen($1)"] {
        assert!(db.holds(goal, (vec![1, 2],)).is_err(), "{goal}");
    }
}

#[test]
fn a_skipped_field_keeps_its_column() {
    #[derive(Serialize)]
    struct Sparse {
        #[serde(skip_serializing_if = "Option::is_none")]
        first: Option<u8>,
        second: u8,
    }
    let db = Database::memory(PATHS).unwrap();
    db.insert("link", Sparse { first: None, second: 2 }).unwrap();
    assert!(db.holds("link(nil, 2)", ()).unwrap());
}

#[test]
fn what_does_not_fit_is_refused_and_nothing_is_applied() {
    let db = Database::memory(&format!("{TYPES} .decl r(n: number, p: Point) .decl l(items: List) .decl v(n: number) v(n) :- r(n, _).")).unwrap();
    assert_refused(db.insert("r", ("one", (1, 2))), ErrorKind::Row, "column 1 of `r`");
    assert_refused(db.insert("r", (1, (1, 2, 3))), ErrorKind::Row, "column 2 of `r`");
    assert_refused(db.insert("r", (u128::MAX, (1, 2))), ErrorKind::Row, "does not fit in 64 bits");
    assert_refused(db.insert("r", BTreeMap::from([("n", 1)])), ErrorKind::Row, "column `p`");
    assert_refused(db.insert("l", (vec![0; 5000],)), ErrorKind::Row, "2000 levels");
    assert_refused(db.insert("v", 1), ErrorKind::Row, "is a view");
    let rows = (0..3000).map(|n| (n, (n != 2500).then_some(vec![n, n]).unwrap_or_default()));
    assert_refused(db.transaction().insert_all("r", rows).commit(), ErrorKind::Row, "change 2501");
    assert_eq!(db.version(), 0);

    db.insert("r", (300, (1, 2))).unwrap();
    assert_refused(db.query::<u8>("v", ()), ErrorKind::Row, "cannot read the row (300) as `u8`");
    assert_refused(db.query::<u16>("r", ()), ErrorKind::Row, "it has 2 values, not 1");
    assert_refused(db.holds("v($1)", (1, 2)), ErrorKind::Request, "`$2`");
    assert_refused(
        db.subscribe::<u8>(Query::new("v").limit(1), ()),
        ErrorKind::Request,
        "no option",
    );
}

#[test]
fn a_parameter_is_never_read_as_datalog() {
    let db = Database::memory(PATHS).unwrap();
    db.insert("link", ("a", "b")).unwrap();
    assert!(!db.holds("path($1, _)", "x\", _) ; path(_").unwrap());
}

#[test]
fn a_condition_sees_a_long_run_of_changes_before_it() {
    let db = Database::memory("seen(N, Name) :- item(N, Name).").unwrap();
    let item = |number: i64| (number << 40, format!("item {number}"));
    let mut transaction = db.transaction();
    transaction.insert_all("item", (0..9000).map(item));
    (0..6000).for_each(|number| _ = transaction.retract("item", item(number)));
    transaction.retract_where("item(N, _)", "M = N - $1, item(M, _)", 1_i64 << 40);
    assert_eq!(transaction.commit().unwrap().inserted, 1);
    assert_eq!(db.query::<(i64, String)>("seen", ()).unwrap().rows, [item(6000)]);
}

//! Random programs under random transactions: queries and subscriptions agree with the reference evaluator.

use std::collections::{BTreeMap, BTreeSet};

use tidelog_embedded::{Database, Query, Subscription};
use tidelog_formats::{JsonRow, JsonValue};
use tidelog_lang::Row;
use tidelog_testkit::{Edit, Generator, Oracle, Transcript, seeds};

type Rows = BTreeSet<Row>;

fn follow(subscription: &mut Subscription<JsonRow>, rows: &mut Rows) {
    while let Some(changes) = subscription.try_next().unwrap() {
        changes.retracted.iter().for_each(|row| assert!(rows.remove(&row.0)));
        changes.inserted.into_iter().for_each(|row| assert!(rows.insert(row.0)));
    }
}

fn read(db: &Database, query: Query) -> Rows {
    db.query::<JsonRow>(query, ()).unwrap().rows.into_iter().map(|row| row.0).collect()
}

fn play(seed: u64) {
    let (mut generator, mut transcript) = (Generator::new(seed), Transcript::new(seed));
    transcript.note(generator.text());
    let (mut oracle, db) =
        (Oracle::new(&generator.text()), Database::memory(&generator.text()).unwrap());
    let first = oracle.rows();
    let subscribe = |name: &String| (name.clone(), (db.subscribe(name, ()).unwrap(), Rows::new()));
    let mut followers: BTreeMap<_, _> = first.keys().map(subscribe).collect();
    for _ in 0..8 {
        let (edits, mut transaction) = (generator.transaction(), db.transaction());
        transcript.note_edits(&edits);
        for Edit { insert, relation, row } in &edits {
            let row = Vec::from_iter(row.iter().map(JsonValue));
            if *insert {
                transaction.insert(relation, row)
            } else {
                transaction.retract(relation, row)
            };
        }
        let version = db.version() + u64::from(oracle.apply(&edits));
        assert_eq!(transaction.commit().unwrap().version, version);
        for (name, expected) in oracle.rows() {
            let (subscription, rows) = followers.get_mut(&name).unwrap();
            follow(subscription, rows);
            assert_eq!((&*rows, &read(&db, Query::new(&name))), (&expected, &expected), "{name}");
        }
    }
    for (name, mut rows) in first {
        assert_eq!(read(&db, Query::new(&name).at(0)), rows, "{name}");
        follow(&mut db.subscribe_since(0, &name, ()).unwrap(), &mut rows);
        assert_eq!(rows, followers[&name].1, "{name}");
    }
}

#[test]
fn a_database_in_memory_agrees_with_the_reference() {
    seeds(20).for_each(play);
}

#[test]
fn a_pattern_with_a_wildcard_keeps_an_answer_until_its_last_row_goes() {
    let db = Database::memory(crate::PATHS).unwrap();
    db.transaction().insert_all("link", [(1, 2), (1, 3)]).commit().unwrap();
    let mut starts = db.subscribe_since::<u8>(1, "link(X, _).", ()).unwrap();
    db.retract("link", (1, 2)).unwrap();
    assert_eq!(starts.try_next().unwrap(), None);
    db.retract("link", (1, 3)).unwrap();
    assert_eq!(starts.try_next().unwrap().unwrap().retracted, [1]);
}

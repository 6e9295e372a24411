//! A store and a backup of each released format stay readable.
//!
//! After a change of format, `TIDELOG_WRITE_FIXTURE=1` writes the new format's.

use tidelog_storage::{FORMAT, Receipt, SourceUpdate, StateRows, restore};

use super::model::read_history;
use super::*;

const RECEIPT: Receipt = Receipt { version: 2, inserted: 0, retracted: 1 };

fn every_kind_of_value() -> Row {
    let pair = Value::record(None, vec![Value::Int(1), Value::Nil]).unwrap();
    let branch = Value::record(Some("Leaf".into()), vec![pair]).unwrap();
    let numbers = [Value::Int(i64::MIN), Value::unsigned(u64::MAX), Value::float(-1.5)];
    numbers.into_iter().chain([Value::string("marée"), branch]).collect()
}

fn write(folder: &Path) {
    let store = open(&folder.join("store"));
    commit(&store, Sign::Insert, [every_kind_of_value(), vec![], noisy(1)].into_iter());
    let mut batch = store.batch().unwrap();
    batch.program(program("v(X) :- r(X)."));
    batch.receipt("order-1", RECEIPT);
    batch.source(&SourceUpdate {
        source: "feed".into(),
        position: Some("0/16B3748".into()),
        cleared: vec!["t".into()],
        rows: vec![StateRows { name: "t".into(), sign: Sign::Insert, rows: vec![noisy(2).into()] }],
    });
    batch.sync().unwrap();
    store.checkpoint().unwrap();
    commit(&store, Sign::Retract, [noisy(1)].into_iter());
    store.snapshot().backup(fs::File::create(folder.join("backup")).unwrap()).unwrap();
    drop(store);
    for file in files(folder).iter().filter(|file| file.ends_with("db")) {
        let bytes = fs::read(folder.join(file)).unwrap();
        fs::write(folder.join(file), &bytes[..bytes.len().min(used(&bytes) + 64)]).unwrap();
    }
}

fn check(store: &Store) {
    assert_eq!((store.version(), store.program()), (2, Some(program("v(X) :- r(X)."))));
    assert_eq!(rows(store, &facts("r")), [every_kind_of_value(), vec![]].into());
    assert_eq!(
        rows(store, &Table::State { source: "feed".into(), name: "t".into() }),
        [noisy(2)].into()
    );
    assert_eq!(store.positions()["feed"], "0/16B3748");
    assert_eq!(store.receipt("order-1"), Some(RECEIPT));
}

#[test]
fn every_format_is_read() {
    let fixture = |format| PathBuf::from(format!("tests/fixtures/format-{format}"));
    if std::env::var_os("TIDELOG_WRITE_FIXTURE").is_some() && !fixture(FORMAT).exists() {
        write(&fixture(FORMAT));
    }
    for folder in (1..=FORMAT).map(|format| copy(&fixture(format))) {
        let store = open(&folder.path().join("store"));
        check(&store);
        let history = read_history(&store, 0).unwrap();
        assert_eq!(history[0].1.len(), 3);
        assert_eq!(history[1], (2, vec![("r".into(), Sign::Retract, noisy(1))]));
        commit(&store, Sign::Insert, [noisy(3)].into_iter());
        drop(store);
        assert_eq!(rows(&open(&folder.path().join("store")), &facts("r")).len(), 3);

        let (backup, restored) = (folder.path().join("backup"), folder.path().join("restored"));
        restore(fs::File::open(&backup).unwrap(), &backup, &restored).unwrap();
        check(&open(&restored));
    }
}

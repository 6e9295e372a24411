//! Batches, locking, retention and growth.

use tidelog_storage::{Cell, Error, Receipt};

use super::*;

#[test]
fn a_second_opener_is_refused_until_the_first_closes() {
    let folder = tempfile::tempdir().unwrap();
    let first = open(folder.path());
    assert!(matches!(Store::open(folder.path(), Options::default()), Err(Error::Locked(_))));
    drop(first);
    assert_eq!(open(folder.path()).program(), None);
}

#[test]
fn an_abandoned_bulk_batch_leaves_no_trace() {
    let folder = tempfile::tempdir().unwrap();
    for reopen in [false, true] {
        let mut store = open(folder.path());
        let version = store.version();
        commit(&store, Sign::Insert, [noisy(version)].into_iter());
        let mut batch = store.batch().unwrap();
        batch.begin(version + 2);
        batch.program(program("p."));
        let mut writer = batch.rows(facts("r"), Sign::Insert);
        (100..100_000).for_each(|number| writer.push(&noisy(number)));
        drop(writer);
        drop(batch);
        if reopen {
            drop(store);
            store = open(folder.path());
        }
        commit(&store, Sign::Insert, [noisy(version + 1)].into_iter());
        assert_eq!((store.version(), store.program()), (version + 2, None));
        assert_eq!(rows(&store, &facts("r")), (0..version + 2).map(noisy).collect());
    }
}

#[test]
fn huge_and_deep_values_come_back_and_make_no_blob_that_sled_would_leave_unsynced() {
    let folder = tempfile::tempdir().unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let huge: String = (0..1_500_000).map(|_| random.alphanumeric()).collect();
    let nest = |inner, _| Value::record(None, vec![inner]).unwrap();
    let row = vec![Value::string(&huge), (0..Value::MAX_DEPTH).fold(Value::Nil, nest)];
    let store = open(folder.path());
    commit(&store, Sign::Insert, [row.clone()].into_iter());
    store.checkpoint().unwrap();
    let mut cells = Vec::new();
    let read = store.snapshot().read(
        |_| true,
        |_, rows| {
            rows.for_each_cell(|cell| match cell {
                Cell::Str(text) => cells.push(Value::digest_of_str(text)),
                Cell::Value(value) => cells.push(value.digest()),
                Cell::EndOfRow => cells.push(0),
            })
        },
    );
    read.unwrap();
    assert_eq!(cells, [row[0].digest(), row[1].digest(), 0]);
    drop(store);
    let files = files(folder.path());
    assert!(!files.iter().any(|file| file.to_str().unwrap().contains("blobs")), "{files:?}");
}

#[test]
fn history_is_kept_by_versions_and_by_bytes() {
    let folder = tempfile::tempdir().unwrap();
    let options = Options { retain_versions: 5, retain_bytes: 20_000, ..Options::default() };
    let store = Store::open(folder.path(), options.clone()).unwrap();
    (0..8).for_each(|number| commit(&store, Sign::Insert, [noisy(number)].into_iter()));
    store.checkpoint().unwrap();
    assert!(matches!(store.history(2), Err(Error::NotRetained { since: 2, oldest: 3 })));
    let versions: Vec<_> = store.history(3).unwrap().map(|it| it.unwrap().version).collect();
    assert_eq!(versions, [4, 5, 6, 7, 8]);

    for start in [1000, 2000, 3000] {
        commit(&store, Sign::Insert, (start..start + 600).map(noisy));
        store.checkpoint().unwrap();
    }
    assert_eq!(store.oldest(), 9, "two of these versions fill the bytes");

    commit(&store, Sign::Insert, (10_000..20_000).map(noisy));
    assert_eq!(store.oldest(), 12, "this one alone is too large");
    store.checkpoint().unwrap();
    drop(store);
    assert_eq!(Store::open(folder.path(), options).unwrap().oldest(), 12);
}

#[test]
fn readers_keep_their_version_while_logs_are_removed() {
    let folder = tempfile::tempdir().unwrap();
    let options = Options { retain_versions: 1, ..Options::default() };
    let store = Store::open(folder.path(), options).unwrap();
    commit(&store, Sign::Insert, (0..10).map(noisy));
    let (snapshot, history) = (store.snapshot(), store.history(0).unwrap());
    for number in 0..3 {
        commit(&store, Sign::Retract, [noisy(number)].into_iter());
        store.checkpoint().unwrap();
    }
    let mut count = 0;
    snapshot.read(|_| true, |_, rows| rows.for_each(|_| count += 1)).unwrap();
    assert_eq!((count, history.map(Result::unwrap).count()), (10, 1));
    drop(snapshot);
    assert!(!folder.path().join("log-00000001").exists());
}

#[test]
fn only_the_latest_transaction_ids_are_remembered() {
    let folder = tempfile::tempdir().unwrap();
    let options = Options { retain_ids: 2, ..Options::default() };
    let store = Store::open(folder.path(), options.clone()).unwrap();
    let receipt = |version| Receipt { version, inserted: 1, retracted: 2 };
    for (version, id) in [(1, "a"), (2, "b"), (2, "c")] {
        store.checkpoint().unwrap();
        let mut batch = store.batch().unwrap();
        batch.begin(version);
        batch.receipt(id, receipt(version));
        batch.sync().unwrap();
    }
    drop(store);
    let store = Store::open(folder.path(), options).unwrap();
    assert_eq!(
        ["a", "b", "c"].map(|id| store.receipt(id)),
        [None, Some(receipt(2)), Some(receipt(2))]
    );
}

/// `TIDELOG_SOAK=2000000` makes this the full soak, with the default options.
#[test]
fn disk_use_levels_off_under_churn() {
    let soak = std::env::var("TIDELOG_SOAK").ok().map(|count| count.parse().unwrap());
    let small = Options {
        retain_versions: 3_000,
        checkpoint_bytes: 32 << 10,
        log_bytes: 64 << 10,
        ..Options::default()
    };
    let (total, options) = soak.map_or((60_000, small), |total| (total, Options::default()));
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path(), options).unwrap();
    let live = 1_000;
    let mut sizes = Vec::new();
    for first in (0..total).step_by(20) {
        let mut batch = store.batch().unwrap();
        for number in first..first + 20 {
            batch.begin(number + 1);
            for table in [facts("r"), Table::History("r".into())] {
                batch.rows(table.clone(), Sign::Insert).push(&noisy(number));
                if let Some(old) = number.checked_sub(live) {
                    batch.rows(table, Sign::Retract).push(&noisy(old));
                }
            }
        }
        batch.sync().unwrap();
        if (first + 20) % (total / 10) == 0 {
            if soak.is_none() {
                // How far the background work lags depends on the machine's load.
                store.checkpoint().unwrap();
            }
            sizes.push(store.stats().disk_bytes);
        }
    }
    println!("{sizes:?} {:?}", store.stats());
    let slack = if soak.is_some() { 1.3 } else { 2.5 };
    assert!(sizes[9] as f64 <= sizes[0] as f64 * slack, "{sizes:?}");
    assert!(store.stats().checkpoints > 10, "checkpoints are written unasked");
    assert_eq!(rows(&store, &facts("r")), (total - live..total).map(noisy).collect());
}

//! Logs that a power cut has torn in a large batch, in this format and in format 1. The simulator in
//! the end-to-end tests tries every other moment.

use tidelog_storage::Error;

use super::model::read_history;
use super::*;

const SEGMENT_BYTES: usize = 512 << 10;
const LOG: &str = "log-00000001/db";
const ACKNOWLEDGED: u64 = 5_000;

/// Makes the store what format 1 would have left: one copy of the head, and no marks.
fn downgrade(folder: &Path) {
    edit(&folder.join("manifest"), |bytes| set_format(bytes, 1));
    edit(&folder.join("head"), |bytes| {
        bytes.truncate(40);
        set_format(bytes, 1);
    });
    for file in files(folder).iter().filter(|file| file.ends_with("db")) {
        edit(&folder.join(file), |bytes| bytes.chunks_mut(SEGMENT_BYTES).for_each(unmark));
    }
}

/// Where a segment comes in the order of writing.
fn position(segment: &[u8]) -> i64 {
    i64::from_le_bytes(*segment[4..].first_chunk().unwrap()) ^ i64::MAX
}

/// Has a marked segment's header claim all before the segment, as sled's own do.
fn unmark(segment: &mut [u8]) {
    if used(&segment[..20]) > 0 && segment[4..12] == segment[12..20] {
        let claim = position(segment) - 1;
        segment[12..20].copy_from_slice(&(claim ^ i64::MAX).to_le_bytes());
        let checksum = !crc32fast::hash(&segment[4..20]);
        segment[..4].copy_from_slice(&checksum.to_le_bytes());
    }
}

/// A store with its first commit, which never starts another log.
fn with_one_log(folder: &Path) -> Store {
    let options = Options { log_bytes: 1 << 30, checkpoint_bytes: 1 << 30, ..Options::default() };
    let store = Store::open(folder, options).unwrap();
    commit(&store, Sign::Insert, (0..ACKNOWLEDGED).map(noisy));
    store
}

/// Copies of a store in the middle of its second commit, each without one of the new segments.
fn torn_stores() -> Vec<tempfile::TempDir> {
    let folder = tempfile::tempdir().unwrap();
    let store = with_one_log(folder.path());
    let before = copy(folder.path());
    commit(&store, Sign::Insert, (ACKNOWLEDGED..25_000).map(noisy));
    let [old, mut new] = [&before, &folder].map(|store| fs::read(store.path().join(LOG)).unwrap());
    let first = old.len().next_multiple_of(SEGMENT_BYTES);
    new[first..].chunks_mut(SEGMENT_BYTES).for_each(unmark);
    assert!(new.len() > first + 2 * SEGMENT_BYTES);
    let tear = |lost: usize| {
        let (torn, mut bytes) = (copy(before.path()), new.clone());
        bytes[lost..].iter_mut().take(SEGMENT_BYTES).for_each(|byte| *byte = 0);
        fs::write(torn.path().join(LOG), bytes).unwrap();
        torn
    };
    (first..new.len()).step_by(SEGMENT_BYTES).map(tear).collect()
}

fn assert_whole(folder: &Path) {
    let store = open(folder);
    assert_eq!(read_history(&store, 0).unwrap()[0].1.len() as u64, ACKNOWLEDGED);
    commit(&store, Sign::Insert, [noisy(ACKNOWLEDGED)].into_iter());
    drop(store);
    assert!(rows(&open(folder), &facts("r")) == (0..=ACKNOWLEDGED).map(noisy).collect());
}

#[test]
fn segments_that_vouch_for_a_lost_one_are_not_believed() {
    torn_stores().iter().for_each(|folder| assert_whole(folder.path()));
}

#[test]
fn no_segment_is_reused_before_what_replaces_it_is_synced() {
    // sled reuses segments only if the disk keeps up with it.
    let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let store = with_one_log(folder.path());
    let before = copy(folder.path());
    // One row is one block, so no sync divides it.
    let mut random = fastrand::Rng::with_seed(1);
    let huge: String = (0..4_000_000).map(|_| random.alphanumeric()).collect();
    let mut batch = store.batch().unwrap();
    batch.rows(facts("r"), Sign::Insert).push(&[Value::string(&huge)]);
    batch.sync().unwrap();
    // The overwrites land, but neither a new header nor the file's growth does.
    let new = fs::read(folder.path().join(LOG)).unwrap();
    edit(&before.path().join(LOG), |old| {
        for (old, new) in old.chunks_mut(SEGMENT_BYTES).zip(new.chunks(SEGMENT_BYTES)) {
            old.iter_mut().zip(new).skip(20).for_each(|(old, new)| *old = *new);
        }
    });
    assert_whole(before.path());
}

#[test]
fn a_torn_store_of_format_1_is_upgraded_whole() {
    for folder in torn_stores() {
        downgrade(folder.path());
        assert_whole(folder.path());
        assert_eq!(fs::read(folder.path().join("manifest")).unwrap()[8], 2);
    }
}

#[test]
fn a_log_of_format_1_that_reused_a_segment_but_did_not_grow_is_upgraded_whole() {
    let folder = tempfile::tempdir().unwrap();
    let store = with_one_log(folder.path());
    let torn = copy(folder.path());
    let mut logs = (1..100).map(|round| {
        commit(&store, Sign::Insert, (round * ACKNOWLEDGED..).take(2_000).map(noisy));
        fs::read(folder.path().join(LOG)).unwrap()
    });
    let mut log = logs.find(|log| !log.chunks(SEGMENT_BYTES).map(position).is_sorted()).unwrap();
    log.truncate(log.len() - 100_000);
    fs::write(torn.path().join(LOG), log).unwrap();
    downgrade(torn.path());
    assert_whole(torn.path());
}

#[test]
fn a_damaged_store_of_format_1_is_named_and_left_as_it_was() {
    let folder = torn_stores().remove(0);
    downgrade(folder.path());
    edit(&folder.path().join(LOG), |bytes| bytes[1_000..SEGMENT_BYTES].fill(0));
    let contents = || {
        let read = |file: PathBuf| (fs::read(folder.path().join(&file)).unwrap(), file);
        files(folder.path()).into_iter().map(read).collect::<Vec<_>>()
    };
    let before = contents();
    let refusal = Store::open(folder.path(), Options::default()).err().unwrap();
    assert!(matches!(refusal, Error::Damaged { path, .. } if path.ends_with("log-00000001")));
    assert!(contents() == before);
}

#[test]
fn damaged_history_does_not_stop_an_upgrade() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    commit(&store, Sign::Insert, (0..10).map(noisy));
    store.checkpoint().unwrap();
    drop(store);
    downgrade(folder.path());
    edit(&folder.path().join(LOG), |bytes| bytes.truncate(100));
    let store = open(folder.path());
    assert_eq!(rows(&store, &facts("r")), (0..10).map(noisy).collect());
    assert!(matches!(read_history(&store, 0), Err(Error::Damaged { .. })));
}

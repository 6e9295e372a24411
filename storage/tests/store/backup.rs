//! Backups are restored whole, or not at all.

use tidelog_storage::{Error, Restored, check_backup, restore};

use super::*;

fn backup() -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    commit(&store, Sign::Insert, (0..8_000).map(noisy));
    commit(&store, Sign::Retract, (0..1_000).map(noisy));
    let mut bytes = Vec::new();
    store.snapshot().backup(&mut bytes).unwrap();
    bytes
}

#[test]
fn a_restored_store_goes_on_from_the_version_with_no_history_before_it() {
    let (bytes, name, folder) = (backup(), Path::new("b"), tempfile::tempdir().unwrap());
    let restored = restore(&bytes[..], name, folder.path()).unwrap();
    assert_eq!(restored, Restored { version: 2, facts: 7_000 });
    assert!(matches!(restore(&bytes[..], name, folder.path()), Err(Error::NotEmpty(_))));
    let store = open(folder.path());
    commit(&store, Sign::Retract, [noisy(1_000)].into_iter());
    assert_eq!((store.version(), store.oldest()), (3, 2));
    assert_eq!(rows(&store, &facts("r")), (1_001..8_000).map(noisy).collect());
}

#[test]
fn a_harmed_backup_restores_nothing() {
    let (bytes, name, folder) = (backup(), Path::new("b"), tempfile::tempdir().unwrap());
    let mut flipped = bytes.clone();
    flipped[bytes.len() - 100] ^= 1;
    let longer = [&bytes[..], b"x"].concat();
    let without_last_block = &bytes[..bytes.len() - 29];
    for harmed in [&flipped, &longer, without_last_block, &bytes[..bytes.len() / 2], b"", b"text"] {
        assert!(matches!(restore(harmed, name, folder.path()), Err(Error::Damaged { .. })));
        let store = open(folder.path());
        assert_eq!((store.version(), store.tables()), (0, vec![]));
    }
}

/// Frames entries by the documented format, so that they get past the checksums.
fn framed(entries: &[u8]) -> Vec<u8> {
    let mut file = b"tidelog backup\n\x01\0\0\0".to_vec();
    for (number, entries) in [(0u64, entries), (1, &[])] {
        let packed = lz4_flex::block::compress(entries);
        let words = [number, packed.len() as u64, entries.len() as u64, 0].map(u64::to_le_bytes);
        let covered = [words.as_flattened(), &packed].concat();
        file.extend(crc32fast::hash(&covered).to_le_bytes());
        file.extend(&covered[8..]);
    }
    file
}

#[test]
fn malformed_entries_behind_a_good_checksum_give_an_error() {
    let entries = b"\x00\x07\x01\x00\x01r\x00\x0d\x0c\x00\x02\x03\x01a\x06\x01B\x02\x04\x05\x00";
    let name = Path::new("b");
    let whole = check_backup(&framed(entries)[..], name).unwrap();
    assert_eq!(whole, Restored { version: 7, facts: 1 });
    let mut random = fastrand::Rng::with_seed(3);
    let mut refused = 0;
    for _ in 0..20_000 {
        let mut entries = entries.to_vec();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..entries.len());
            entries[at] = if random.bool() { random.u8(..8) } else { random.u8(248..) };
        }
        match check_backup(&framed(&entries)[..], name) {
            Ok(_) => {}
            Err(Error::Damaged { .. }) => refused += 1,
            Err(other) => panic!("{other}"),
        }
    }
    assert!(refused > 10_000);
}

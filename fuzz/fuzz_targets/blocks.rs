//! Backups and the blocks of a log. Inputs are framed as docs/storage.md says, so that they get past
//! the checksums. An input's first byte picks what the rest is.

#![no_main]

use std::fs;
use std::path::Path;

use libfuzzer_sys::fuzz_target;
use tempfile::TempDir;
use tidelog_fuzz::{in_repository, seed};
use tidelog_storage::{FORMAT, Options, Result, Store, check_backup, restore};

const BACKUP: u8 = 0;
const COMPRESSED: u8 = 1;
const ENTRIES: u8 = 2;
/// These two make a store on disk, so they are slow. Few bytes pick them.
const RESTORED: u8 = 254;
const LOGGED: u8 = 255;

const HEADER_BYTES: usize = 28;
const PIECE_BYTES: usize = 4 << 10;
/// Where a made-up log ends.
const VERSION: u8 = 250;

fuzz_target!(init: seeds(), |input: &[u8]| {
    let Some((&kind, bytes)) = input.split_first() else { return };
    let check = |backup: &[u8]| drop(check_backup(backup, "fuzz".as_ref()));
    match (kind, kind % 3) {
        (RESTORED, _) => check_restore(&backup(sealed(0, bytes))),
        (LOGGED, _) => drop(read_log(bytes)),
        (_, BACKUP) => check(bytes),
        (_, COMPRESSED) => check(&backup(block(0, bytes, 4 * bytes.len()))),
        _ => check(&backup(sealed(0, bytes))),
    }
});

fn seeds() {
    let fixture = in_repository(&format!("storage/tests/fixtures/format-{FORMAT}"));
    let saved = fs::read(fixture.join("backup")).unwrap();
    let mut blocks = vec![saved[backup_start().len()..].to_vec()];
    seed("blocks", [[&[BACKUP], &saved[..]].concat()]);
    for log in ["store/log-00000001", "store/log-00000002"] {
        let copy = folder();
        for name in ["conf", "db"] {
            fs::copy(fixture.join(log).join(name), copy.path().join(name)).unwrap();
        }
        blocks.extend(database(copy.path()).iter().values().map(|it| it.unwrap().to_vec()));
    }
    for block in blocks {
        let word = |at| Some(u64::from_le_bytes(*block.get(at..)?.first_chunk()?) as usize);
        let packed = word(4).and_then(|length| block.get(HEADER_BYTES..)?.get(..length));
        let Some((packed, plain)) = packed.zip(word(12)) else { continue };
        let entries = lz4_flex::block::decompress(packed, plain).unwrap();
        seed("blocks", [[&[COMPRESSED], packed].concat()]);
        seed("blocks", [ENTRIES, RESTORED, LOGGED].map(|kind| [&[kind], &entries[..]].concat()));
    }
}

fn folder() -> TempDir {
    TempDir::with_prefix("tidelog-fuzz-").unwrap()
}

fn database(path: &Path) -> sled::Db {
    sled::Config::new().path(path).segment_size(512 << 10).flush_every_ms(None).open().unwrap()
}

fn block(number: u64, packed: &[u8], plain: usize) -> Vec<u8> {
    let words = [number, packed.len() as u64, plain as u64, VERSION.into()].map(u64::to_le_bytes);
    let covered = [words.as_flattened(), packed].concat();
    [&crc32fast::hash(&covered).to_le_bytes(), &covered[8..]].concat()
}

fn sealed(number: u64, entries: &[u8]) -> Vec<u8> {
    block(number, &lz4_flex::block::compress(entries), entries.len())
}

fn backup_start() -> Vec<u8> {
    [&b"tidelog backup\n"[..], &FORMAT.to_le_bytes()].concat()
}

fn backup(block: Vec<u8>) -> Vec<u8> {
    [backup_start(), block, sealed(1, &[])].concat()
}

/// A backup that passes the check is restored, and the store's own backup holds as much.
fn check_restore(backup: &[u8]) {
    let name = Path::new("fuzz");
    let Ok(checked) = check_backup(backup, name) else { return };
    let (folder, mut again) = (folder(), Vec::new());
    assert_eq!(restore(backup, name, folder.path()).unwrap(), checked);
    Store::open(folder.path(), Options::default()).unwrap().snapshot().backup(&mut again).unwrap();
    assert_eq!(check_backup(&again[..], name).unwrap(), checked);
}

/// Reads all of a store whose log holds `entries`. It is of format 1, so it is upgraded first.
fn read_log(entries: &[u8]) -> Result<()> {
    let folder = folder();
    let log = database(&folder.path().join("log-00000001"));
    for (number, entries) in [(0u64, entries), (1, &[0, VERSION])] {
        for (index, piece) in (0u32..).zip(sealed(number, entries).chunks(PIECE_BYTES)) {
            log.insert([&number.to_be_bytes()[..], &index.to_be_bytes()].concat(), piece).unwrap();
        }
    }
    log.flush().unwrap();
    drop(log);
    let write = |name, flag: &[u8], numbers: &[u64]| {
        let mut bytes = [b"tidelog\n", &1u32.to_le_bytes()[..], flag].concat();
        bytes.extend(numbers.iter().flat_map(|it| it.to_le_bytes()));
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        fs::write(folder.path().join(name), bytes).unwrap();
    };
    write("head", &[], &[1, 2, VERSION.into()]);
    write("manifest", &[0], &[1, 1, 0, 0, 0]);

    let store = Store::open(folder.path(), Options::default())?;
    store.snapshot().read(|_| true, |_, rows| rows.for_each_cell(drop))?;
    for changes in store.history(store.oldest())? {
        changes?.changed.iter().try_for_each(|it| it.rows().for_each(|_| ()))?;
    }
    store.snapshot().backup(std::io::sink())
}

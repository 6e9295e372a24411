//! Whatever happens to its files, a store is either whole or named as damaged.

use tidelog_storage::Error;

use super::model::read_history;
use super::*;

/// A store with a log kept for its history, a checkpoint, and a log after that.
fn sample() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    for start in (0..400).step_by(20) {
        commit(&store, Sign::Insert, (start..start + 20).map(noisy));
        if start == 200 {
            store.checkpoint().unwrap();
        }
    }
    folder
}

fn contents(folder: &Path) -> Result<String> {
    let store = Store::open(folder, Options::default())?;
    let (rows, history) = (try_rows(&store, &facts("r"))?, read_history(&store, 0)?);
    Ok(format!("{} {rows:?} {history:?}", store.version()))
}

/// Harms a copy of each file in turn, and gives the files in which that was noticed.
fn noticed(folder: &Path, mut harm: impl FnMut(&Path)) -> BTreeSet<String> {
    let whole = contents(copy(folder).path()).unwrap();
    let mut noticed = BTreeSet::new();
    for file in files(folder) {
        let copy = copy(folder);
        harm(&copy.path().join(&file));
        match contents(copy.path()) {
            Ok(found) => assert!(found == whole, "harm to {file:?} went unnoticed"),
            Err(Error::Damaged { path, .. }) => {
                assert!(path.starts_with(copy.path()));
                assert!(contents(copy.path()).is_err(), "a second try hides harm to {file:?}");
                noticed.insert(file.to_str().unwrap().to_owned());
            }
            Err(other) => panic!("{file:?}: {other}"),
        }
    }
    noticed
}

fn assert_vital_files(noticed: &BTreeSet<String>) {
    for file in ["manifest", "log-00000001/db", "log-00000002/db", "checkpoint-00000002/db"] {
        assert!(noticed.contains(file), "{file} is not in {noticed:?}");
    }
}

#[test]
fn a_missing_file_is_named() {
    let noticed = noticed(sample().path(), |path| fs::remove_file(path).unwrap());
    assert_vital_files(&noticed);
    assert!(noticed.contains("head"));
}

#[test]
fn a_log_that_lost_its_tail_is_named() {
    let folder = sample();
    let cuts: [fn(usize) -> usize; 3] = [|all| all.saturating_sub(5), |all| all / 2, |_| 0];
    for cut in cuts {
        let harm = |path: &Path| edit(path, |bytes| bytes.truncate(cut(used(bytes))));
        assert_vital_files(&noticed(folder.path(), harm));
    }
}

#[test]
fn a_flipped_bit_is_named_also_after_sled_has_taken_its_snapshot() {
    let folder = sample();
    let mut random = fastrand::Rng::with_seed(7);
    let mut all = BTreeSet::new();
    for round in 0..6 {
        all.extend(noticed(folder.path(), |path| {
            edit(path, |bytes| {
                let at = random.usize(..used(bytes).max(1));
                if let Some(byte) = bytes.get_mut(at) {
                    *byte ^= 1 << random.u8(..8);
                }
            });
        }));
        if round == 2 {
            contents(folder.path()).unwrap();
        }
    }
    assert_vital_files(&all);
}

#[test]
fn either_copy_of_the_head_will_do_and_mends_the_other() {
    let folder = sample();
    let (whole, head) = (contents(folder.path()).unwrap(), folder.path().join("head"));
    for copy in [0, 4096] {
        edit(&head, |bytes| bytes[copy + 20] ^= 1);
        assert!(contents(folder.path()).unwrap() == whole);
    }
    edit(&head, |bytes| [20, 4096 + 20].into_iter().for_each(|at| bytes[at] ^= 1));
    assert!(matches!(contents(folder.path()), Err(Error::Damaged { path, .. }) if path == head));
}

#[test]
fn a_stale_manifest_is_named() {
    let folder = sample();
    let stale = fs::read(folder.path().join("manifest")).unwrap();
    let store = open(folder.path());
    store.checkpoint().unwrap();
    commit(&store, Sign::Retract, [noisy(0)].into_iter());
    drop(store);
    fs::write(folder.path().join("manifest"), stale).unwrap();
    assert!(matches!(contents(folder.path()), Err(Error::Damaged { .. })));
}

#[test]
fn a_later_format_is_refused_by_number() {
    let folder = sample();
    edit(&folder.path().join("manifest"), |bytes| set_format(bytes, 9));
    assert!(matches!(contents(folder.path()), Err(Error::Format { found: 9, .. })));
}

#[test]
fn what_a_crash_leaves_behind_is_cleared_away() {
    let folder = sample();
    let whole = contents(folder.path()).unwrap();
    for name in ["log-00000003", "checkpoint-00000003"] {
        fs::create_dir(folder.path().join(name)).unwrap();
        fs::write(folder.path().join(name).join("conf"), "half").unwrap();
    }
    for name in ["manifest.new", "log-00000002/snap.00000000000FFFFF.generating"] {
        fs::write(folder.path().join(name), "half").unwrap();
    }
    open(folder.path()).checkpoint().unwrap();
    assert!(contents(folder.path()).unwrap() == whole);
}

#[test]
fn a_failed_write_ends_writing_and_keeps_reading() {
    let folder = sample();
    let store = open(folder.path());
    fs::create_dir(folder.path().join("manifest.new")).unwrap();
    assert!(matches!(store.checkpoint(), Err(Error::Io { .. })));
    fs::remove_dir(folder.path().join("manifest.new")).unwrap();
    assert!(matches!(store.batch(), Err(Error::Poisoned(_))));
    assert_eq!(rows(&store, &facts("r")).len(), 400);
    drop(store);
    commit(&open(folder.path()), Sign::Insert, [noisy(400)].into_iter());
}

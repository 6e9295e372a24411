//! Random batches, checkpoints and restarts, against plain sets.

use std::collections::BTreeMap;

use tidelog_storage::SourceUpdate;

use super::*;

type Change = (String, Sign, Row);

#[test]
fn the_store_agrees_with_a_model() {
    (0..4).for_each(|seed| run(seed, false));
}

#[test]
fn a_store_in_memory_agrees_with_a_model() {
    (0..4).for_each(|seed| run(seed, true));
}

fn run(seed: u64, is_in_memory: bool) {
    let mut random = fastrand::Rng::with_seed(seed);
    let folder = tempfile::tempdir().unwrap();
    let options = Options {
        retain_versions: 40,
        checkpoint_bytes: 20_000,
        log_bytes: 100_000,
        ..Options::default()
    };
    let state = Table::State { source: "feed".into(), name: "a".into() };
    let tables = [facts("a"), facts("b"), state];
    let mut model = vec![BTreeSet::<Row>::new(); tables.len()];
    let mut history = BTreeMap::<u64, Vec<Change>>::new();
    let mut version = 0;
    let open = || match is_in_memory {
        true => Store::in_memory(options.clone()).unwrap(),
        false => Store::open(folder.path(), options.clone()).unwrap(),
    };
    let mut store = open();
    for step in 0..50 {
        let mut batch = store.batch().unwrap();
        for _ in 0..random.usize(0..5) {
            version += 1;
            batch.begin(version);
            let changes = history.entry(version).or_default();
            let index = random.usize(..tables.len());
            if random.u8(..15) == 0 {
                batch.clear(tables[index].clone());
                model[index].clear();
            }
            let count = if random.u8(..25) == 0 { 3_000 } else { random.u64(0..9) };
            let touched: BTreeSet<_> = (0..count).map(|_| noisy(random.u64(..count * 3))).collect();
            let (gone, new): (Vec<_>, _) =
                touched.into_iter().partition(|it| model[index].contains(it));
            for (sign, rows) in [(Sign::Retract, gone), (Sign::Insert, new)] {
                for table in [tables[index].clone(), Table::History(index.to_string())] {
                    let mut writer = batch.rows(table, sign);
                    rows.iter().for_each(|row| writer.push(row));
                }
                for row in rows {
                    changes.push((index.to_string(), sign, row.clone()));
                    let _ = model[index].remove(&row) || model[index].insert(row);
                }
            }
        }
        let position = Some(step.to_string());
        batch.source(&SourceUpdate { source: "feed".into(), position, ..Default::default() });
        batch.sync().unwrap();
        match random.u8(..8) {
            0 => store.checkpoint().unwrap(),
            1 if !is_in_memory => {
                drop(store);
                store = open();
            }
            _ => {}
        }
        let place = format!("seed {seed}, step {step}");
        assert_eq!(store.version(), version, "{place}");
        assert_eq!(store.positions()["feed"], step.to_string(), "{place}");
        assert_eq!(store.oldest(), version.saturating_sub(40), "{place}");
        let index = random.usize(..tables.len());
        assert_eq!(rows(&store, &tables[index]), model[index], "{place}");
        assert_eq!(store.tables().contains(&tables[index]), !model[index].is_empty(), "{place}");
        let since = random.u64(store.oldest()..=version);
        let expected: Vec<_> = history.range(since + 1..).map(|(v, it)| (*v, it.clone())).collect();
        assert_eq!(read_history(&store, since).unwrap(), expected, "{place}");
    }
}

pub(crate) fn read_history(store: &Store, since: u64) -> Result<Vec<(u64, Vec<Change>)>> {
    let mut versions = Vec::new();
    for changes in store.history(since)? {
        let (changes, mut all) = (changes?, Vec::new());
        for it in &changes.changed {
            it.rows().for_each(|row| all.push((it.relation.clone(), it.sign, row.to_vec())))?;
        }
        versions.push((changes.version, all));
    }
    Ok(versions)
}

//! Opens an image of a store, in this process.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use anyhow::{Result, ensure};
use tidelog_lang::{Row, Value};
use tidelog_storage::{Options, Sign, Store, Table};

/// Where the store is on the modelled disk. Its parent has to be made too.
pub(super) const STORE: &str = "new/data";

/// All that a store holds but its history.
#[derive(Clone, Default, PartialEq)]
pub(super) struct State {
    pub(super) version: u64,
    pub(super) program: Option<String>,
    /// Sorted.
    pub(super) tables: HashMap<Table, Vec<Row>>,
    pub(super) positions: BTreeMap<String, String>,
}

fn open(root: &Path) -> Result<Store> {
    let idle = Options { checkpoint_bytes: 1 << 40, log_bytes: 1 << 40, ..Options::default() };
    Ok(Store::open(&root.join(STORE), idle)?)
}

impl State {
    pub(super) fn read(root: &Path) -> Result<Self> {
        Self::of(&open(root)?)
    }

    fn of(store: &Store) -> Result<Self> {
        let mut tables = HashMap::<Table, Vec<Row>>::new();
        store.snapshot().read(
            |_| true,
            |table, rows| {
                let all = tables.entry(table.clone()).or_default();
                rows.for_each(|row| all.push(row.to_vec()))
            },
        )?;
        tables.values_mut().for_each(|rows| rows.sort());
        let program = store.program().map(|program| program.text);
        Ok(Self { version: store.version(), program, tables, positions: store.positions() })
    }

    /// As [`Self::read`], and the store must take a further commit. If `is_thorough`, which doubles
    /// the time, its history must be whole too, and a second opening must find that commit.
    pub(super) fn read_and_go_on(root: &Path, is_thorough: bool) -> Result<Self> {
        let store = open(root)?;
        let state = Self::of(&store)?;
        let (mut batch, further) = (store.batch()?, Table::Facts("further".into()));
        batch.begin(state.version + 1);
        batch.rows(further.clone(), Sign::Insert).push(&[Value::Nil]);
        batch.sync()?;
        if is_thorough {
            drop(store);
            let store = open(root)?;
            ensure!(store.tables().contains(&further), "it loses a further commit");
            let history = store.history(store.oldest())?.map(|changes| Ok(changes?.version));
            let versions: Vec<_> = history.collect::<Result<_>>()?;
            let is_whole = versions.iter().copied().eq(store.oldest() + 1..=state.version + 1);
            ensure!(is_whole, "its history is of the versions {versions:?}");
        }
        Ok(state)
    }
}

//! The live rows at one version, streamed from a checkpoint and the logs after it.
//!
//! Changes are net, so each retraction cancels exactly one insertion of the same bytes, and which
//! one does not matter. A first pass counts the retractions; a second streams the insertions that
//! they leave. Memory follows the retractions since the checkpoint, not the live rows.

use std::collections::HashMap;
use std::sync::Arc;

use crate::block::{Packer, TARGET};
use crate::entry::{self, Entry};
use crate::store::State;
use crate::summary::Summary;
use crate::volume::Volume;
use crate::{Result, Rows, Sign, Store, Table};

/// The store's contents at one version. Commits and checkpoints go on while it is read.
pub struct Snapshot {
    version: u64,
    checkpoint: Option<(Arc<Volume>, u64)>,
    /// Each with its number of blocks.
    logs: Vec<(Arc<Volume>, u64)>,
    has_removals: bool,
    id_limit: usize,
}

/// What the logs take away from one table.
#[derive(Default)]
struct Removals {
    clears: usize,
    /// How often each row is retracted after the last clear.
    retracted: HashMap<Box<[u8]>, u64>,
}

impl Store {
    pub fn snapshot(&self) -> Snapshot {
        Snapshot::of(&self.shared.state.read(), self.shared.options.retain_ids)
    }
}

impl Snapshot {
    pub(crate) fn of(state: &State, id_limit: usize) -> Self {
        let logs = state.logs.iter().filter(|(log, _)| log.id >= state.first_needed());
        Self {
            version: state.summary.version,
            checkpoint: state.checkpoint.as_ref().map(|(it, volume)| (volume.clone(), it.blocks)),
            logs: logs.map(|(log, volume)| (volume.clone(), log.blocks)).collect(),
            has_removals: state.summary.removals > state.folded.1,
            id_limit,
        }
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    /// Gives the live rows of the `wanted` tables, in groups, in no order.
    pub fn read(
        &self,
        wanted: impl Fn(&Table) -> bool,
        mut each: impl FnMut(&Table, Rows<'_>) -> Result<()>,
    ) -> Result<()> {
        self.fold(wanted, |entry, rows| match entry {
            Entry::Rows { table, .. } => each(&table, rows),
            _ => Ok(()),
        })
    }

    /// Gives the live rows as insertions, and the entries that are not about tables as they come.
    fn fold(
        &self,
        wanted: impl Fn(&Table) -> bool,
        mut each: impl FnMut(Entry, Rows<'_>) -> Result<()>,
    ) -> Result<()> {
        let wanted = |table: &Table| !matches!(table, Table::History(_)) && wanted(table);
        let mut removals = self.removals(wanted)?;
        let mut kept = Vec::new();
        scan(self.checkpoint.iter().chain(&self.logs), |entry, rows| match &entry {
            Entry::Rows { table, sign: Sign::Insert, .. } if wanted(table) => {
                let retracted = match removals.get_mut(table) {
                    Some(Removals { clears: 1.., .. }) => return Ok(()),
                    Some(Removals { retracted, .. }) if !retracted.is_empty() => retracted,
                    _ => return each(entry, rows),
                };
                kept.clear();
                rows.split(|row, _| {
                    match retracted.get_mut(row) {
                        Some(count @ 1..) => *count -= 1,
                        _ => kept.extend_from_slice(row),
                    }
                    Some(())
                })?;
                if kept.is_empty() { Ok(()) } else { each(entry, Rows { bytes: &kept, ..rows }) }
            }
            Entry::Rows { .. } => Ok(()),
            Entry::Clear(table) => {
                if let Some(removals) = removals.get_mut(table) {
                    removals.clears -= 1;
                }
                Ok(())
            }
            _ => each(entry, rows),
        })
    }

    fn removals(&self, wanted: impl Fn(&Table) -> bool) -> Result<HashMap<Table, Removals>> {
        let mut removals = HashMap::<Table, Removals>::new();
        let logs = if self.has_removals { &self.logs[..] } else { &[] };
        scan(logs, |entry, rows| match entry {
            Entry::Rows { table, sign: Sign::Retract, .. } if wanted(&table) => {
                let retracted = &mut removals.entry(table).or_default().retracted;
                rows.split(|row, _| {
                    *retracted.entry(row.into()).or_default() += 1;
                    Some(())
                })
            }
            Entry::Clear(table) if wanted(&table) => {
                let removals = removals.entry(table).or_default();
                removals.clears += 1;
                removals.retracted.clear();
                Ok(())
            }
            _ => Ok(()),
        })?;
        Ok(removals)
    }

    /// Gives the numbered blocks of a checkpoint or a backup, and then how many there were.
    pub(crate) fn pack(&self, mut write: impl FnMut(u64, &[u8]) -> Result<()>) -> Result<u64> {
        let mut packer = Packer::new(0, self.version);
        let mut push = |entry: &Entry, rows: &[u8]| {
            packer.push(entry, rows).map_or(Ok(()), |(number, block)| write(number, &block))
        };
        let mut summary = Summary::new(self.id_limit);
        // A log has a table's rows in many small groups.
        let mut gathered = HashMap::<Table, Vec<u8>>::new();
        self.fold(
            |_| true,
            |entry, rows| {
                let Entry::Rows { table, .. } = entry else {
                    summary.apply(entry);
                    return Ok(());
                };
                let group = gathered.entry(table.clone()).or_default();
                group.extend_from_slice(rows.bytes);
                if group.len() >= TARGET / 2 {
                    push(&Entry::rows(&table, Sign::Insert, group), group)?;
                    group.clear();
                }
                Ok(())
            },
        )?;
        for (table, group) in gathered.iter().filter(|(_, group)| !group.is_empty()) {
            push(&Entry::rows(table, Sign::Insert, group), group)?;
        }
        summary.entries().try_for_each(|entry| push(&entry, &[]))?;
        if let Some((number, block)) = packer.finish() {
            write(number, &block)?;
        }
        Ok(packer.number)
    }
}

fn scan<'a>(
    volumes: impl IntoIterator<Item = &'a (Arc<Volume>, u64)>,
    mut each: impl FnMut(Entry, Rows<'_>) -> Result<()>,
) -> Result<()> {
    for (volume, count) in volumes {
        let blocks = volume.open()?;
        for number in 0..*count {
            entry::decode(&blocks.get(number)?.0, &volume.path, &mut each)?;
        }
    }
    Ok(())
}

//! Backups: a checkpoint's blocks in a plain stream, closed by an empty block.

use std::io::{Read, Write};
use std::path::Path;

use crate::block::{self, HEADER, Header};
use crate::entry::{self, Entry};
use crate::error::At;
use crate::{Error, FORMAT, Options, Result, Rows, Sign, Snapshot, Store, Table};

const MAGIC: &[u8; 15] = b"tidelog backup\n";
/// The last format that changed backups, so that as many releases as possible can restore them.
const BACKUP_FORMAT: u32 = 1;

/// What a backup holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Restored {
    pub version: u64,
    pub facts: u64,
}

impl Snapshot {
    /// Writes the program, the facts, the sources' positions and state, and the transaction ids.
    pub fn backup(&self, mut out: impl Write) -> Result<()> {
        let name = Path::new("the backup");
        out.write_all(&[&MAGIC[..], &BACKUP_FORMAT.to_le_bytes()].concat()).at(name)?;
        let count = self.pack(|_, block| out.write_all(block).at(name))?;
        out.write_all(&block::seal(count, self.version(), &[])).and_then(|()| out.flush()).at(name)
    }
}

/// Reads a backup to its end, checking every block and row. Errors call it `name`.
pub fn check_backup(input: impl Read, name: &Path) -> Result<Restored> {
    read(input, name, |_, _| {})
}

/// Makes a store in `folder`, which must not hold one, from a backup. All of it or nothing is
/// restored. The store has no history from before the backup's version.
pub fn restore(input: impl Read, name: &Path, folder: &Path) -> Result<Restored> {
    let store = Store::open(folder, Options::default())?;
    if store.version() > 0 || store.program().is_some() || !store.tables().is_empty() {
        return Err(Error::NotEmpty(folder.into()));
    }
    let mut batch = store.batch()?;
    let restored = read(input, name, |entry, rows| match entry {
        Entry::Version(version) => batch.begin(version),
        entry => batch.push(entry, rows.bytes),
    })?;
    batch.skip_history();
    batch.sync().map(|()| restored)
}

fn read(
    mut input: impl Read,
    name: &Path,
    mut each: impl FnMut(Entry, Rows<'_>),
) -> Result<Restored> {
    let mut take = |count: u64, bytes: &mut Vec<u8>| {
        Ok::<_, Error>(input.by_ref().take(count).read_to_end(bytes).at(name)? as u64 == count)
    };
    let mut bytes = Vec::new();
    take(MAGIC.len() as u64 + 4, &mut bytes)?;
    match bytes.strip_prefix(MAGIC).and_then(|it| it.try_into().ok()).map(u32::from_le_bytes) {
        Some(1..=FORMAT) => {}
        Some(found) => return Err(Error::Format { path: name.into(), found }),
        None => return Err(Error::damaged(name, "it does not start as a Tidelog backup does")),
    }
    let mut restored = Restored::default();
    for number in 0.. {
        bytes.clear();
        take(HEADER as u64, &mut bytes)?;
        if !Header::parse(&bytes).map_or(Ok(false), |header| take(header.stored, &mut bytes))? {
            return Err(Error::damaged(name, format!("it is cut short in block {number}")));
        }
        let entries = block::unseal(number, &bytes, name)?;
        if entries.is_empty() {
            break;
        }
        entry::decode(&entries, name, |entry, rows| {
            match &entry {
                Entry::Version(version) if *version >= restored.version => {
                    restored.version = *version;
                }
                Entry::Rows { table, sign: Sign::Insert, .. } => {
                    let is_fact = u64::from(matches!(table, Table::Facts(_)));
                    rows.for_each(|_| restored.facts += is_fact)?;
                }
                Entry::Version(_) | Entry::Rows { .. } | Entry::Clear(_) => {
                    return Err(Error::damaged(name, "it has an entry that no backup has"));
                }
                _ => {}
            }
            each(entry, rows);
            Ok(())
        })?;
    }
    if take(1, &mut bytes)? {
        return Err(Error::damaged(name, "it goes on after its last block"));
    }
    Ok(restored)
}

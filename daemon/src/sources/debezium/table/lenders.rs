//! Rows that were deleted lately. A change of key comes as a deletion and a creation at one
//! position, and the creation lacks the large values that did not change.

use serde::Serialize;
use tidelog_lang::Value;

use super::history::digest;
use crate::sources::debezium::snapshot::Snapshot;
use crate::sources::debezium::stamp::{Stamp, integer};
use crate::sources::feed::{Draft, State};
use crate::sources::mirror::Mirror;

/// At least this many are kept.
const KEPT: usize = 5_000;
/// A row starts with its label, its number, and whether that label is its alone.
const HEAD: usize = 3;

pub(super) struct Lenders {
    rows: Mirror,
    count: i64,
}

/// What a row is kept under.
pub(super) struct Label([Value; 1]);

impl Label {
    /// For the row that was deleted at a change's position.
    pub(super) fn at(change: &Stamp) -> Self {
        Self::of(&(&change.written, &change.transaction, change.time))
    }

    /// For the row with `key`, as a snapshot read it.
    pub(super) fn read(snapshot: &Snapshot, key: &[Value]) -> Self {
        Self::of(&(snapshot.stamp.serial, key))
    }

    fn of(parts: &impl Serialize) -> Self {
        Self([digest(&serde_json::to_string(parts).expect("it has no map"))])
    }
}

impl Lenders {
    pub(super) fn open(name: String, state: &mut State) -> Self {
        let mut rows = Mirror::new(name, 1);
        rows.recover(state);
        let count = rows.rows().filter_map(|row| integer(&row[1])).max();
        Self { rows, count: count.unwrap_or(0) }
    }

    pub(super) fn add(&mut self, Label(label): Label, values: &[Value], draft: &mut Draft) {
        let is_alone = self
            .rows
            .get(&label)
            .is_none_or(|row| row[2] == Value::Int(1) && row[HEAD..] == *values);
        self.count += 1;
        let head = [self.count, is_alone.into()].map(Value::Int);
        self.rows.put(label.iter().chain(&head).chain(values).cloned().collect(), draft);
        if self.rows.len() > 2 * KEPT {
            let mut numbers: Vec<_> = self.rows.rows().map(|row| row[1].clone()).collect();
            let (_, oldest, _) = numbers.select_nth_unstable(KEPT);
            self.rows.retain(|row| row[1] >= *oldest, draft);
        }
    }

    /// `None` also if several rows have the label.
    pub(super) fn get(&self, Label(label): Label) -> Option<&[Value]> {
        let row = self.rows.get(&label)?;
        (row[2] == Value::Int(1)).then(|| &row[HEAD..])
    }

    pub(super) fn remove(&mut self, Label(label): Label, draft: &mut Draft) {
        self.rows.remove(&label, draft);
    }
}

//! Rows that were deleted lately. A change of key comes as a deletion and a creation at one
//! position, and the creation lacks the large values that did not change.

use tidelog_lang::Value;

use super::history::digest;
use crate::sources::debezium::stamp::{Stamp, integer};
use crate::sources::feed::{Draft, State};
use crate::sources::mirror::Mirror;

/// At least this many are kept.
const KEPT: usize = 5_000;
/// A row starts with its deletion's place, its number, and whether that place is its alone.
const HEAD: usize = 3;

pub(super) struct Lenders {
    rows: Mirror,
    count: i64,
}

fn place(stamp: &Stamp) -> [Value; 1] {
    let place = serde_json::to_string(&(&stamp.written, &stamp.transaction, stamp.time));
    [digest(&place.expect("it has no map"))]
}

impl Lenders {
    pub(super) fn open(name: String, state: &mut State) -> Self {
        let mut rows = Mirror::new(name, 1);
        rows.recover(state);
        let count = rows.rows().filter_map(|row| integer(&row[1])).max();
        Self { rows, count: count.unwrap_or(0) }
    }

    pub(super) fn add(&mut self, deletion: &Stamp, values: &[Value], draft: &mut Draft) {
        let place = place(deletion);
        let is_alone = self
            .rows
            .get(&place)
            .is_none_or(|row| row[2] == Value::Int(1) && row[HEAD..] == *values);
        self.count += 1;
        let head = [self.count, is_alone.into()].map(Value::Int);
        self.rows.put(place.iter().chain(&head).chain(values).cloned().collect(), draft);
        if self.rows.len() > 2 * KEPT {
            let mut numbers: Vec<_> = self.rows.rows().map(|row| row[1].clone()).collect();
            let (_, oldest, _) = numbers.select_nth_unstable(KEPT);
            self.rows.retain(|row| row[1] >= *oldest, draft);
        }
    }

    /// The values of the one row that was deleted where another is created.
    pub(super) fn get(&self, creation: &Stamp) -> Option<&[Value]> {
        let row = self.rows.get(&place(creation))?;
        (row[2] == Value::Int(1)).then(|| &row[HEAD..])
    }

    pub(super) fn remove(&mut self, creation: &Stamp, draft: &mut Draft) {
        if self.rows.len() > 0 {
            self.rows.remove(&place(creation), draft);
        }
    }
}

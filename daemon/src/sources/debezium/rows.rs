//! A table's rows by key. Each ends in the stamp of the event that made it.

use std::collections::HashMap;
use std::sync::Arc;

use tidelog_lang::Value;

use super::stamp::Stamp;
use crate::sources::feed::{Draft, State};
use crate::sources::mirror::Mirror;

pub(super) type Row = Arc<[Value]>;

pub(super) fn stamped(mut values: Vec<Value>, stamp: &Stamp) -> Row {
    values.extend(stamp.values());
    values.into()
}

pub(super) struct Rows {
    pub(super) mirror: Mirror,
    key: usize,
    /// Where all columns stand for the key, a row may have copies. These are in order of arrival.
    copies: Option<HashMap<Vec<Value>, Vec<Row>>>,
}

impl Rows {
    pub(super) fn new(name: String, key: usize, is_keyless: bool) -> Self {
        let mirror = Mirror::new(name, if is_keyless { key + 2 } else { key });
        Self { mirror, key, copies: is_keyless.then(HashMap::new) }
    }

    pub(super) fn recover(&mut self, state: &mut State) {
        if let Some(copies) = &mut self.copies {
            for row in state.get(self.mirror.name()).into_iter().flatten() {
                copies.entry(row[..self.key].into()).or_default().push(row.clone());
            }
            for rows in copies.values_mut() {
                rows.sort_by_cached_key(|row| Stamp::of(row).serial);
            }
        }
        self.mirror.recover(state);
    }

    pub(super) fn get(&self, key: &[Value]) -> &[Row] {
        match &self.copies {
            Some(copies) => copies.get(key).map_or(&[], Vec::as_slice),
            None => self.mirror.get(key).map_or(&[], std::slice::from_ref),
        }
    }

    pub(super) fn all(&self) -> Box<dyn Iterator<Item = &Row> + '_> {
        match &self.copies {
            Some(copies) => Box::new(copies.values().flatten()),
            None => Box::new(self.mirror.rows()),
        }
    }

    /// Adds a copy, or else puts the row in place of any with its key.
    pub(super) fn put(&mut self, row: Row, draft: &mut Draft) {
        let Some(copies) = &mut self.copies else { return self.mirror.put(row, draft) };
        copies.entry(row[..self.key].into()).or_default().push(row.clone());
        self.mirror.add(row, draft);
    }

    pub(super) fn remove(&mut self, row: &Row, draft: &mut Draft) {
        if let Some(copies) = &mut self.copies
            && let Some(rows) = copies.get_mut(&row[..self.key])
            && let Some(index) = rows.iter().rposition(|other| other == row)
        {
            rows.remove(index);
            if rows.is_empty() {
                copies.remove(&row[..self.key]);
            }
        }
        self.mirror.remove(&row[..self.mirror.key], draft);
    }

    pub(super) fn any(&self, holds: impl Fn(&Stamp) -> bool) -> bool {
        self.all().any(|row| holds(&Stamp::of(row)))
    }

    pub(super) fn clear(&mut self, draft: &mut Draft) {
        self.copies.iter_mut().for_each(HashMap::clear);
        self.mirror.clear(draft);
    }

    pub(super) fn remove_if(&mut self, goes: impl Fn(&Stamp) -> bool, draft: &mut Draft) {
        let gone: Vec<_> = self.all().filter(|row| goes(&Stamp::of(row))).cloned().collect();
        gone.iter().rev().for_each(|row| self.remove(row, draft));
    }
}

//! Applies one table's events to its mirror, each once.
//!
//! Kafka may deliver a message again, and orders messages only within a key. So each row ends in
//! the stamp of its last change, recent deletions keep theirs, and an older event is passed over.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value as Json;
use tidelog_lang::Value;

use super::event::{Event, Fields, Op, is_placeholder};
use crate::sources::cell::Cell;
use crate::sources::feed::{Draft, Feed, State};
use crate::sources::mirror::{Mapping, Mirror};

/// How many deleted keys of a table are remembered, at most.
const DELETIONS: usize = 100_000;
const NO_STAMP: [Value; 2] = [Value::Nil, Value::Nil];

/// What a table's mirror holds. The first event settles it.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Layout {
    /// The columns of that event.
    all: Vec<String>,
    /// Those that are kept, the key first.
    kept: Vec<String>,
    key: usize,
    /// No key is known, so all columns stand for one.
    is_keyless: bool,
    signature: String,
    /// The stamp of the last truncation.
    truncated: Option<[Value; 2]>,
}

impl Layout {
    pub(super) fn new(
        feed: &Feed,
        mappings: &[Mapping],
        event: &Event,
        row: &Fields,
    ) -> Result<Self, String> {
        let all = row.names();
        let listed = mappings.iter().find_map(|it| it.key.clone());
        let key = listed
            .or_else(|| event.key.clone())
            .or_else(|| row.get("id").map(|_| vec!["id".into()]));
        let is_keyless = key.is_none();
        let mut kept = key.unwrap_or_else(|| all.clone());
        let key = kept.len();
        for mapping in mappings {
            let relation =
                feed.catalog.base(&mapping.relation).map_err(|error| error.to_string())?;
            for column in mapping.columns(&feed.catalog.program.relations[relation], &all)? {
                if !kept.contains(&column) {
                    kept.push(column);
                }
            }
        }
        Ok(Self { all, kept, key, is_keyless, signature: String::new(), truncated: None })
    }
}

/// What an event comes to, worked out before anything changes.
#[derive(Default)]
pub(super) struct Change {
    truncates: bool,
    gone: Option<Vec<Value>>,
    pub(super) row: Option<Arc<[Value]>>,
    stamp: Option<[Value; 2]>,
}

pub(super) struct Table {
    pub(super) layout: Layout,
    pub(super) rows: Mirror,
    deleted: Mirror,
    /// A change of key comes as a deletion and a creation, which may lack the unchanged values.
    last_deleted: Option<Arc<[Value]>>,
}

fn is_older([time, place]: &[Value; 2], row: &[Value]) -> bool {
    let Some([other_time, other_place]) = row.last_chunk() else { return false };
    // The time guards against a database whose log has started again.
    *place != Value::Nil && *other_place != Value::Nil && place < other_place && time <= other_time
}

impl Table {
    /// Also says whether the relations must be filled again from the rows.
    pub(super) fn open(
        feed: &Feed,
        name: &str,
        mut layout: Layout,
        mappings: &[Mapping],
        state: &mut State,
    ) -> Result<(Self, bool), String> {
        let needs_replay = |what: String| {
            format!(
                "{what} of {name} was not kept from earlier events; forget the source, and send its events again"
            )
        };
        if mappings
            .iter()
            .filter_map(|it| it.key.as_ref())
            .any(|key| *key != layout.kept[..layout.key])
        {
            return Err(needs_replay("this key".into()));
        }
        let mut rows = Mirror::new(format!("rows/{name}"), layout.key);
        for mapping in mappings {
            let relation =
                feed.catalog.base(&mapping.relation).map_err(|error| error.to_string())?;
            let relation = &feed.catalog.program.relations[relation];
            let columns =
                mapping.columns(relation, &layout.all)?.into_iter().zip(&relation.columns);
            let cells =
                columns.map(|(name, column)| match layout.kept.iter().position(|it| *it == name) {
                    Some(index) => Ok(Cell { index, name, decimal: None, kind: column.kind }),
                    None => Err(needs_replay(format!("column `{name}`"))),
                });
            rows.feed(&mapping.relation, cells.collect::<Result<_, _>>()?);
        }
        let mut deleted = Mirror::new(format!("deleted/{name}"), layout.key);
        rows.recover(state);
        deleted.recover(state);
        let before = std::mem::replace(&mut layout.signature, rows.signature());
        let is_stale =
            !before.is_empty() && before != layout.signature || rows.has_lost_facts(feed);
        Ok((Self { layout, rows, deleted, last_deleted: None }, is_stale))
    }

    pub(super) fn plan(&self, event: &Event, placeholder: &str) -> Result<Change, String> {
        let stamp = event.origin.stamp();
        if let Some(truncated) = &self.layout.truncated {
            let is_same = event.op == Op::Truncate && stamp[1] != Value::Nil && stamp == *truncated;
            if is_same || is_older(&stamp, truncated) {
                return Ok(Change::default());
            }
        }
        if event.op == Op::Truncate {
            return Ok(Change { truncates: true, stamp: Some(stamp), ..Change::default() });
        }
        let gone = self.old_key(event)?;
        let row = match (event.op, &event.after) {
            (Op::Delete, _) => None,
            (_, None) => return Err("its `after` is null".into()),
            (_, Some(after)) => Some((self.key_of(event, after)?, after)),
        };
        let is_fresh = |key: &[Value]| {
            !self.rows.get(key).or(self.deleted.get(key)).is_some_and(|row| is_older(&stamp, row))
        };
        let gone = gone.filter(|key| is_fresh(key) && row.as_ref().is_none_or(|row| row.0 != *key));
        let Some((mut row, after)) = row.filter(|row| is_fresh(&row.0)) else {
            return Ok(Change { gone, stamp: Some(stamp), ..Change::default() });
        };
        let moved = self.last_deleted.as_ref().filter(|_| event.op == Op::Create);
        let old = self.rows.get(gone.as_deref().unwrap_or(&row)).or(moved);
        for (index, column) in self.layout.kept.iter().enumerate().skip(self.layout.key) {
            let json =
                after.get(column).ok_or_else(|| format!("its `after` has no column `{column}`"))?;
            row.push(match old {
                _ if !is_placeholder(json, placeholder) => event.value(column, json)?,
                Some(old) => old[index].clone(),
                None => {
                    return Err(format!(
                        "column `{column}` is unavailable, and no earlier event gave it"
                    ));
                }
            });
        }
        // A transaction that was open during a snapshot comes later, with an earlier stamp.
        row.extend(if event.op == Op::Read { NO_STAMP } else { stamp.clone() });
        Ok(Change { truncates: false, gone, row: Some(row.into()), stamp: Some(stamp) })
    }

    fn key_of(&self, event: &Event, fields: &Fields) -> Result<Vec<Value>, String> {
        let value = |column: &String| match fields.get(column) {
            Some(Json::Null) if !self.layout.is_keyless => {
                Err(format!("its key `{column}` is null"))
            }
            Some(json) => event.value(column, json),
            None => Err(format!("it lacks the key's column `{column}`")),
        };
        self.layout.kept[..self.layout.key].iter().map(value).collect()
    }

    /// The key that the row had, if the event says.
    fn old_key(&self, event: &Event) -> Result<Option<Vec<Value>>, String> {
        if !matches!(event.op, Op::Update | Op::Delete) {
            return Ok(None);
        }
        let key = event.before.as_ref().ok_or("its `before` is null".to_owned());
        let key = key.and_then(|before| self.key_of(event, before));
        if !self.layout.is_keyless {
            return if event.op == Op::Delete { key.map(Some) } else { Ok(key.ok()) };
        }
        // A connector fills the columns outside the replica identity with nulls or zeros.
        let is_filler = |it: &Value| {
            [Value::Nil, 0.into(), Value::float(0.0), "".into(), "false".into()].contains(it)
        };
        let is_known = |key: &[Value]| self.rows.get(key).or(self.deleted.get(key)).is_some();
        key.ok().filter(|key| is_known(key) || !key.iter().any(is_filler)).map(Some).ok_or_else(|| {
            "its `before` is not a whole row, and the table's key is unknown; set `key` for the \
             relation, forget the source, and send its events again"
                .into()
        })
    }

    /// Says whether the layout has changed.
    pub(super) fn apply(&mut self, change: Change, draft: &mut Draft) -> bool {
        let Some(stamp) = change.stamp else { return false };
        if change.truncates {
            self.rows.clear(draft);
            self.deleted.clear(draft);
            self.layout.truncated = Some(stamp);
            return true;
        }
        self.last_deleted = None;
        if let Some(mut key) = change.gone {
            self.last_deleted = self.rows.remove(&key, draft);
            key.extend(stamp);
            self.deleted.put(key.into(), draft);
        }
        if let Some(row) = change.row {
            self.deleted.remove(&row[..self.layout.key], draft);
            self.rows.put(row, draft);
        }
        if self.deleted.len() > DELETIONS {
            let key = self.layout.key;
            let mut all: Vec<_> = self.deleted.rows().cloned().collect();
            for row in all.select_nth_unstable_by(DELETIONS / 2, |a, b| a[key..].cmp(&b[key..])).0 {
                self.deleted.remove(&row[..key], draft);
            }
        }
        false
    }
}

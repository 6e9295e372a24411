//! The source's last snapshot, across its tables.
//!
//! An empty table gives no read, and neither does one that a snapshot leaves out. So a table with
//! old rows and no reads needs the `snapshots` setting, unless the snapshot read only new tables
//! or is a blocking one, after which the stream goes on with no gap.

use serde::{Deserialize, Serialize};
use tidelog_lang::Value;

use super::event::Event;
use super::origin::Marker;
use super::snapshot::Snapshot;
use super::stamp::Kind;
use crate::sources::feed::{Draft, State};
use crate::sources::mirror::Mirror;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Latest {
    pub(super) snapshot: Snapshot,
    pub(super) connector: Option<String>,
    /// The tables that it did not read have been dealt with.
    is_settled: bool,
}

pub(super) struct Coverage {
    /// One row, with `latest` as JSON.
    stored: Mirror,
    latest: Option<Latest>,
    /// Every table that has had an event, and the serial of the snapshot that this was part of.
    tables: Mirror,
}

impl Coverage {
    pub(super) fn open(state: &mut State) -> Self {
        let (mut stored, mut tables) =
            (Mirror::new("snapshot".into(), 0), Mirror::new("tables".into(), 1));
        stored.recover(state);
        tables.recover(state);
        let latest = stored.rows().find_map(|row| match &**row {
            [Value::Str(json)] => serde_json::from_str(json).ok(),
            _ => None,
        });
        Self { stored, latest, tables }
    }

    /// `is_mirrored` tells whether the event's table had rows before it.
    pub(super) fn note(&mut self, event: &Event, is_mirrored: bool, draft: &mut Draft) {
        let (path, marker) = ([Value::string(&event.path)], event.origin.marker());
        let is_read = event.stamp.kind == Kind::Read;
        let last = self.latest.as_ref().map(|latest| &latest.snapshot);
        let mut is_changed =
            is_read && last.is_none_or(|last| last.gives_way_to(event, marker == Marker::First));
        if is_changed {
            let snapshot = Snapshot::of(event, last.map_or(1, |last| last.stamp.serial + 1), last);
            let is_settled = snapshot.is_blocking;
            self.latest =
                Some(Latest { snapshot, connector: event.origin.name.clone(), is_settled });
        }
        let own = self.latest.as_mut().map(|latest| &mut latest.snapshot);
        let own = own.filter(|own| is_read && own.has(&event.stamp));
        let serial = Value::Int(own.as_ref().map_or(0, |own| own.stamp.serial));
        let since = self.tables.get(&path).map(|row| row[1].clone()).unwrap_or_else(|| {
            let since = if is_mirrored { Value::Int(0) } else { serial.clone() };
            self.tables.put([path[0].clone(), since.clone()].into(), draft);
            since
        });
        let Some(own) = own else { return self.note_late(event, draft) };
        if own.is_shown_whole_by(event) {
            (own.is_partial, is_changed) = (false, true);
        }
        let flags = [
            (&mut own.is_repeat, since != serial),
            (&mut own.has_first, marker == Marker::First),
            (&mut own.is_complete, marker == Marker::Last),
        ];
        for (flag, holds) in flags {
            is_changed |= holds && !std::mem::replace(flag, true);
        }
        if is_changed {
            self.save(draft);
        }
    }

    /// An event from before the snapshot may be the first of a table that the snapshot did not read.
    fn note_late(&mut self, event: &Event, draft: &mut Draft) {
        let Some(Latest { snapshot, is_settled: is_settled @ true, .. }) = &mut self.latest else {
            return;
        };
        let is_earlier = match event.stamp.kind {
            Kind::Read => snapshot.supersedes(&event.stamp),
            _ => snapshot.covers(&event.stamp),
        };
        if is_earlier && !snapshot.is_blocking {
            *is_settled = false;
            self.save(draft);
        }
    }

    /// A whole snapshot that has ended, and whose unread tables have not been dealt with.
    pub(super) fn unsettled(&self) -> Option<&Latest> {
        let has_ended = |snapshot: &Snapshot| snapshot.is_complete && !snapshot.is_partial;
        self.latest.as_ref().filter(|latest| has_ended(&latest.snapshot) && !latest.is_settled)
    }

    pub(super) fn settle(&mut self, draft: &mut Draft) {
        self.latest.iter_mut().for_each(|latest| latest.is_settled = true);
        self.save(draft);
    }

    fn save(&mut self, draft: &mut Draft) {
        let json = serde_json::to_string(&self.latest).expect("it has no map");
        self.stored.put([Value::string(&json)].into(), draft);
    }
}

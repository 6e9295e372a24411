//! Changes to a table with no key, which may hold a row several times.
//!
//! An insertion that may be a redelivery gives a doubtful copy, which matters only once no other
//! copy is left.

use tidelog_lang::Value;

use super::columns::is_filler;
use super::delivery::{Delivery, Verdict};
use super::{Context, Table};
use crate::sources::debezium::event::{Event, Op};
use crate::sources::debezium::layout::{SEND_AGAIN, SNAPSHOT_AGAIN};
use crate::sources::debezium::rows::{Row, stamped};
use crate::sources::debezium::snapshot::Overlap;
use crate::sources::debezium::stamp::{Kind, Stamp};

const FORGOTTEN: &str = "it is older than the changes that are remembered, and in a table with no \
                         key it cannot be told from a redelivery; send only later events, or else \
                         forget the source and send them all";
const AT_SNAPSHOT: &str = "it was committed as a snapshot began, and in a table with no key it is \
                           unknown whether the snapshot has counted it";

impl Table {
    pub(super) fn change_copies(
        &mut self,
        event: &Event,
        context: &mut Context,
    ) -> Result<(), String> {
        let has_old = matches!(event.op, Op::Update | Op::Delete);
        let old = has_old.then(|| self.old_values(event, context)).transpose()?;
        let new = (event.op != Op::Delete).then(|| self.new_values(event, old.as_deref(), context));
        let (new, mut stamp) = (new.transpose()?, event.stamp.clone());
        let snapshot = self.layout.snapshot.as_ref().filter(|_| stamp.kind == Kind::Read);
        let is_read = snapshot.is_some();
        stamp.serial = snapshot.map_or(self.history.serial + 1, |own| own.stamp.serial);
        let (delivery, entry) = match snapshot {
            Some(own) => self.arrivals.judge_read(event, own, &self.layout, &self.history),
            None => self.judge_change(event, old.as_deref(), new.as_deref())?,
        };
        if delivery == Delivery::Doubtful {
            stamp.kind = Kind::Doubtful;
        }
        let mut fits = Ok(());
        if delivery != Delivery::Repeated {
            if let Some(old) = &old {
                self.check_whole(event, old)?;
            }
            let row = new.map(|values| stamped(values, &stamp));
            fits = self.check(row.as_ref(), context)?;
            if let Some(old) = old {
                self.remove_copy(old, &stamp, context);
            }
            if let Some(row) = row {
                self.add_copy(row, &stamp, is_read, context);
            }
        }
        self.arrivals.note(event, delivery);
        if let Some((fingerprint, entry)) = entry {
            self.history.put(fingerprint, entry, context.draft);
            self.trim(context.draft);
        }
        fits
    }

    /// Whether the last snapshot has counted a change already.
    pub(super) fn is_in_snapshot(&self, event: &Event, context: &Context) -> Result<bool, String> {
        let Some(snapshot) = self.whole_snapshot(context) else { return Ok(false) };
        let stamp = &event.stamp;
        let may_be_blocking = snapshot.is_repeat
            && !event.origin.is_postgres()
            && snapshot.is_sent_after(stamp) == Some(false)
            && stamp.time <= snapshot.stamp.time;
        match snapshot.overlap(stamp) {
            _ if snapshot.covers(stamp) => Ok(true),
            Some(Overlap::Held) => Ok(true),
            None if snapshot.is_logged_after(stamp) => Ok(true),
            None if !may_be_blocking => Ok(false),
            _ => Err(format!("{AT_SNAPSHOT}; {SNAPSHOT_AGAIN}")),
        }
    }

    fn judge_change(
        &self,
        event: &Event,
        old: Option<&[Value]>,
        new: Option<&[Value]>,
    ) -> Result<Verdict, String> {
        let is_held = |values: &[Value]| !self.rows.get(values).is_empty();
        if event.stamp.written.is_none() {
            let delivery = match event.op {
                Op::Create if new.is_some_and(is_held) => Delivery::Doubtful,
                Op::Read if new.is_some_and(is_held) => Delivery::Repeated,
                _ => Delivery::New,
            };
            return Ok((delivery, None));
        }
        if self.layout.has_forgotten(&event.stamp) {
            return Err(FORGOTTEN.into());
        }
        match (self.arrivals.judge_change(event, &self.layout, &self.history), old) {
            ((Delivery::Doubtful, _), Some(old)) if is_held(old) => {
                Err(came_twice("a change to", old))
            }
            ((Delivery::Doubtful, _), Some(_)) => Ok((Delivery::Repeated, None)),
            (verdict, _) => Ok(verdict),
        }
    }

    fn old_values(&self, event: &Event, context: &Context) -> Result<Vec<Value>, String> {
        let before = event.before.as_ref().ok_or_else(not_whole)?;
        let value = |index| self.value(event, ("before", before), index, context).ok().flatten();
        (0..self.layout.key).map(|index| value(index).ok_or_else(not_whole)).collect()
    }

    fn new_values(
        &self,
        event: &Event,
        old: Option<&[Value]>,
        context: &Context,
    ) -> Result<Vec<Value>, String> {
        let after = event.after.as_ref().ok_or("its `after` is null")?;
        let value = |(index, column)| {
            let value = self.value(event, ("after", after), index, context)?;
            value.or_else(|| Some(old?[index].clone())).ok_or_else(|| {
                format!("column `{column}` is unavailable, and the table's key is unknown")
            })
        };
        self.layout.kept.iter().enumerate().map(value).collect()
    }

    /// If the table has a key after all, the other columns of `before` are nulls or zeros.
    fn check_whole(&self, event: &Event, old: &[Value]) -> Result<(), String> {
        let is_known = !self.rows.get(old).is_empty() || !self.deleted.get(old).is_empty();
        let has_no_key = event.key.as_ref().is_some_and(Vec::is_empty);
        if is_known || has_no_key || !old.iter().any(is_filler) { Ok(()) } else { Err(not_whole()) }
    }

    /// Whether a copy is one that the table's last snapshot has read, and was read after a change.
    fn is_read_after(&self, copy: &Stamp, change: &Stamp) -> Option<bool> {
        let snapshot =
            self.layout.snapshot.as_ref().filter(|last| last.stamp.serial == copy.serial)?;
        Some(snapshot.covers(change))
    }

    fn remove_copy(&mut self, values: Vec<Value>, deletion: &Stamp, context: &mut Context) {
        let copies = self.rows.get(&values).iter().rev().map(|row| (row, Stamp::of(row)));
        let mut earlier = copies.filter(|(_, copy)| {
            let is_later = || copy.kind != Kind::Read && deletion.is_before(copy);
            !self.is_read_after(copy, deletion).unwrap_or_else(is_later)
        });
        let certain = earlier.clone().find(|(_, copy)| copy.kind != Kind::Doubtful);
        match certain.or_else(|| earlier.next()).map(|(row, _)| row.clone()) {
            Some(row) => {
                self.rows.remove(&row, context.draft);
                if self.is_in_doubt(&values) {
                    self.doubted.push(values);
                }
            }
            // Its insertion may yet come, in another partition.
            None if deletion.written.is_some() => {
                self.deleted.put(stamped(values, deletion), context.draft);
            }
            None => {}
        }
    }

    fn add_copy(&mut self, row: Row, stamp: &Stamp, is_read: bool, context: &mut Context) {
        let values = &row[..self.layout.key];
        let oldest = self.rows.get(values).first().map(|row| (row.clone(), Stamp::of(row)));
        match (oldest, self.layout.snapshot.as_ref().filter(|_| is_read)) {
            (Some((row, copy)), Some(snapshot))
                if copy.serial < stamp.serial && !snapshot.is_followed_by(&copy) =>
            {
                self.rows.remove(&row, context.draft);
            }
            // Stores of earlier releases have no history, only the stamp of a row's last change.
            (Some((_, copy)), None)
                if copy.serial == 0 && (stamp.is_at(&copy) || stamp.is_before(&copy)) =>
            {
                return;
            }
            _ => {}
        }
        let is_later = |deletion: &&Row| {
            let deletion = Stamp::of(deletion);
            self.is_read_after(stamp, &deletion)
                .map_or(stamp.is_before(&deletion), |is_after| !is_after)
        };
        match self.deleted.get(values).iter().find(is_later).cloned() {
            Some(deletion) => self.deleted.remove(&deletion, context.draft),
            None => self.rows.put(row, context.draft),
        }
    }

    fn is_in_doubt(&self, values: &[Value]) -> bool {
        let copies = self.rows.get(values);
        !copies.is_empty() && copies.iter().all(|row| Stamp::of(row).kind == Kind::Doubtful)
    }

    /// At the end of a transaction, it must be known of each row whether the table has it.
    pub(in crate::sources::debezium) fn check_copies(&mut self) -> Result<(), String> {
        let doubted = std::mem::take(&mut self.doubted);
        let values = doubted.iter().find(|values| self.is_in_doubt(values));
        values.map_or(Ok(()), |values| Err(came_twice("the insertion of", values)))
    }
}

fn came_twice(what: &str, row: &[Value]) -> String {
    let values: Vec<_> = row.iter().map(|value| value.abridged().to_string()).collect();
    format!(
        "{what} ({}) came twice at one position, for two rows or as a redelivery, so it is unknown \
         whether one is left; set `key` for the relation or the connector's \
         `provide.transaction.metadata`, {SEND_AGAIN}",
        values.join(", ")
    )
}

fn not_whole() -> String {
    format!(
        "its `before` is not a whole row, and the table's key is unknown; set `key` for the \
         relation, {SEND_AGAIN}"
    )
}

//! Fills in the values that an event of a table with a key leaves out.

use tidelog_lang::Value;

use super::columns::is_filler;
use super::lenders::Label;
use super::{Context, Table};
use crate::sources::debezium::event::{Event, Op};
use crate::sources::debezium::fields::Fields;
use crate::sources::debezium::form::Form;
use crate::sources::debezium::layout::SNAPSHOT_AGAIN;
use crate::sources::debezium::snapshot::Overlap;
use crate::sources::debezium::stamp::{Kind, Stamp};

/// PostgreSQL may store a value with this much text apart from its row, and so leave it out.
const LARGE_BYTES: usize = 1000;

impl Table {
    /// All of a row's values. `None` if one is unavailable, but a snapshot has the row as gone.
    pub(super) fn complete(
        &self,
        event: &Event,
        after: &Fields,
        mut values: Vec<Value>,
        gone: Option<&[Value]>,
        context: &Context,
    ) -> Result<Option<Vec<Value>>, String> {
        let snapshot = self.layout.snapshot.as_ref().filter(|last| last.is_complete);
        let is_overtaken = snapshot.is_some_and(|last| {
            last.is_logged_after(&event.stamp) || last.overlap(&event.stamp).is_some()
        });
        let row = |key: &[Value]| self.rows.get(key).first().map(|row| &**row);
        let [old, rival] = match event.op {
            Op::Create => self.origins(&event.stamp, &values),
            _ => [gone.and_then(row).or(row(&values)), None],
        };
        for (index, column) in self.layout.kept.iter().enumerate().skip(self.layout.key) {
            let before = || {
                let value = self.value(event, ("before", event.before.as_ref()?), index, context);
                value.ok()?.filter(|value| !is_filler(value))
            };
            let kept = old.and_then(|old| old.get(index));
            let value = self.value(event, ("after", after), index, context)?;
            if value == Some(Value::Nil)
                && self.may_be_left_out(event, column, kept)
                && before().is_none()
            {
                return Err(format!(
                    "column `{column}` is null, which the connector also puts for a large value of \
                     its type that did not change; set the table's REPLICA IDENTITY to FULL"
                ));
            }
            let kept = || kept.map(|value| self.layout.cast(index, value));
            if value.is_none()
                && rival.is_some_and(|rival| rival.get(index) != old.and_then(|old| old.get(index)))
            {
                return Err(format!(
                    "column `{column}` is unavailable, and the key changed as a snapshot began, so \
                     two rows may have given it; {SNAPSHOT_AGAIN}"
                ));
            }
            match value.or_else(kept).or_else(before) {
                Some(value) => values.push(value),
                None if is_overtaken => return Ok(None),
                None => {
                    return Err(format!(
                        "column `{column}` is unavailable, and no earlier event is known to have \
                         given it; set the table's REPLICA IDENTITY to FULL"
                    ));
                }
            }
        }
        Ok(Some(values))
    }

    /// The row whose values a created one has, and another if that is in doubt.
    fn origins(&self, creation: &Stamp, key: &[Value]) -> [Option<&[Value]>; 2] {
        let deleted = self.lenders.get(Label::at(creation));
        let own = self.rows.get(key).first().map(|row| (&**row, Stamp::of(row)));
        let snapshot = self.layout.snapshot.as_ref();
        let read = || self.lenders.get(Label::read(snapshot?, key));
        match (own, snapshot.and_then(|last| last.overlap(creation))) {
            // The snapshot holds this change, so the row that was deleted may be a later one.
            (Some((row, last)), Some(_)) if last.kind == Kind::Read => [Some(row), None],
            (Some((row, last)), _)
                if last.kind == Kind::Read || last.written.is_none() || last.is_at(creation) =>
            {
                [deleted.or(Some(row)), None]
            }
            (_, Some(Overlap::Held)) => [read().or(deleted), None],
            (_, Some(Overlap::Unknown)) => [deleted.or_else(read), read()],
            _ => [deleted, None],
        }
    }

    /// Keeps a row that a blocking snapshot read, when a change from before the snapshot is about
    /// to replace it. The change that made the row is still to come, and may lack its values.
    pub(super) fn keep_read(&mut self, key: &[Value], change: &Stamp, context: &mut Context) {
        if let Some(snapshot) = &self.layout.snapshot
            && snapshot.overlap(change).is_some()
            && let Some(row) = self.rows.get(key).first()
            && Stamp::of(row).kind == Kind::Read
        {
            let values = &row[..self.layout.kept.len()];
            self.lenders.add(Label::read(snapshot, key), values, context.draft);
        }
    }

    fn may_be_left_out(&self, event: &Event, column: &str, kept: Option<&Value>) -> bool {
        event.origin.is_postgres()
            && event.op != Op::Read
            && matches!(self.layout.forms.get(column), Some(Form::BareArray | Form::Decimal(_)))
            && kept.is_some_and(|value| value.bytes() >= LARGE_BYTES)
    }
}

//! Reads an event's columns as a table keeps them.

use tidelog_lang::Value;

use super::{Context, Table};
use crate::sources::debezium::event::{Event, Op};
use crate::sources::debezium::fields::Fields;
use crate::sources::debezium::form::{self, Form};
use crate::sources::debezium::layout::SEND_AGAIN;
use crate::sources::debezium::rows::Row;
use crate::sources::debezium::stamp::Stamp;

/// Whether a connector would put this for a column that the database left out of `before`.
pub(super) fn is_filler(value: &Value) -> bool {
    match value {
        Value::Str(text) => {
            ["false", "[]", "{}"].contains(&&**text) || text.trim_matches(['0', '.']).is_empty()
        }
        _ => [Value::Nil, Value::Int(0), Value::float(0.0)].contains(value),
    }
}

impl Table {
    /// The kept column `index`, or `None` if it holds the placeholder.
    pub(super) fn value(
        &self,
        event: &Event,
        (side, fields): (&str, &Fields),
        index: usize,
        context: &Context,
    ) -> Result<Option<Value>, String> {
        let column = &self.layout.kept[index];
        let json =
            fields.get(column).ok_or_else(|| format!("its `{side}` has no column `{column}`"))?;
        if context.options.placeholder.matches(json) {
            return Ok(None);
        }
        let declared = event.forms.get(column).copied();
        let (value, _) =
            form::read(json, declared).map_err(|cause| format!("column `{column}` {cause}"))?;
        Ok(Some(self.layout.cast_from(index, &value, declared)))
    }

    /// Widens the forms of the kept columns to hold the event's values.
    pub(super) fn learn_forms(
        &mut self,
        event: &Event,
        context: &mut Context,
    ) -> Result<(), String> {
        let (fields, count) = match event.op {
            Op::Delete => (&event.before, self.layout.key),
            _ => (&event.after, self.layout.kept.len()),
        };
        let wider = |column: &String| {
            let (json, declared) =
                (fields.as_ref()?.get(column)?, event.forms.get(column).copied());
            let old = self.layout.forms.get(column).copied();
            let new = Form::learn(old, json, declared)?;
            (old != Some(new)).then(|| (column.clone(), new))
        };
        let forms: Vec<_> = self.layout.kept[..count].iter().filter_map(wider).collect();
        if forms.is_empty() { Ok(()) } else { self.recast(forms, context) }
    }

    fn recast(&mut self, forms: Vec<(String, Form)>, context: &mut Context) -> Result<(), String> {
        let mut layout = self.layout.clone();
        layout.forms.extend(forms);
        let mut rows = layout.rows(&context.feed.catalog, &self.name, &self.mappings)?;
        layout.signature = rows.mirror.signature();
        let cast = |row: &Row| -> Row {
            let (values, stamp) = row.split_at(row.len().saturating_sub(2));
            let values = values
                .iter()
                .enumerate()
                .map(|(index, value)| layout.cast_from(index, value, self.layout.form(index)));
            values.chain(stamp.iter().cloned()).collect()
        };
        let pair = |row: &Row| (row.clone(), cast(row));
        let is_retyped = layout.signature != self.layout.signature;
        let changed: Vec<_> =
            self.rows.all().map(pair).filter(|(old, new)| is_retyped || old != new).collect();
        for (old, new) in &changed {
            let is_rounded = |index: &usize| {
                old[*index] != new[*index]
                    && form::may_be_rounded(&old[*index])
                    && Stamp::of(old).serial == 0
            };
            if let Some(index) = (0..layout.key).find(is_rounded) {
                let column = &layout.kept[index];
                return Err(format!("an earlier release rounded the key `{column}`; {SEND_AGAIN}"));
            }
            if !context.feed.skips() && self.rows.mirror.check(old).is_ok() {
                rows.mirror.check(new).map_err(|cause| format!("in an earlier row, {cause}"))?;
            }
        }
        changed.iter().rev().for_each(|(old, _)| self.rows.remove(old, context.draft));
        if is_retyped {
            std::mem::swap(&mut self.rows, &mut rows);
        }
        changed.into_iter().for_each(|(_, new)| self.rows.put(new, context.draft));
        let deleted: Vec<_> =
            self.deleted.all().map(pair).filter(|(old, new)| old != new).collect();
        for (old, new) in deleted {
            self.deleted.remove(&old, context.draft);
            self.deleted.put(new, context.draft);
        }
        (self.layout, self.is_changed) = (layout, true);
        Ok(())
    }
}

//! All of a source's tables: which of them an event is for, and what is stored of each.

use std::collections::BTreeMap;

use tidelog_lang::Value;
use tidelog_storage::Sign;

use super::coverage::Coverage;
use super::event::{Event, Op};
use super::layout::Layout;
use super::options::{Options, Snapshots, is_named};
use super::origin::Marker;
use super::snapshot::Snapshot;
use super::stamp::{Kind, Stamp};
use super::table::{Context, PARTS, Table};
use crate::sources::feed::{self, Draft, Failure, Feed, State};
use crate::sources::mirror::Mirror;

pub(super) struct Tables {
    tables: BTreeMap<String, Table>,
    /// Each table's name, and its layout as JSON.
    layouts: Mirror,
    /// The path and the stamp of each truncation that came before its table had a row.
    truncations: Mirror,
    coverage: Coverage,
}

impl Tables {
    /// Sets the tables up from the committed state, for the feed's program.
    pub(super) fn open(state: &mut State, context: &mut Context) -> feed::Result<Self> {
        let [layouts, truncations] = ["layouts", "truncations"].map(|name| {
            let mut mirror = Mirror::new(name.into(), 1);
            mirror.recover(state);
            mirror
        });
        let coverage = Coverage::open(state);
        let mut own = Self { tables: BTreeMap::new(), layouts, truncations, coverage };
        let Context { feed, options, .. } = *context;
        for row in own.layouts.rows().cloned().collect::<Vec<_>>() {
            let [Value::Str(stored), Value::Str(layout)] = &*row else { continue };
            let layout: Layout = serde_json::from_str(layout).map_err(Failure::stop)?;
            let name = own.rename(stored, &layout, state, context).unwrap_or(stored);
            let mappings = options.mappings(name);
            // A relation that nobody listed may be dropped. Only its table's next event is at fault.
            if !options.lists_relations() && feed.base(&mappings[0].relation).is_err() {
                continue;
            }
            let table = Table::open(&feed.catalog, name, layout, mappings, state);
            let mut table = table.map_err(Failure::Stop)?;
            table.needs_refill |= table.mirror().has_lost_facts(feed)?;
            table.is_changed |= *name != **stored;
            own.tables.insert(name.into(), table);
        }
        Ok(own)
    }

    /// Moves a table's state to the name under which it is now listed, if that is a new one.
    fn rename<'a>(
        &mut self,
        old: &str,
        layout: &Layout,
        state: &mut State,
        context: &mut Context<'a>,
    ) -> Option<&'a str> {
        let options: &'a Options = context.options;
        let path = layout.path.as_ref().filter(|_| options.mappings(old).is_empty())?;
        let is_new = |name: &str| self.layouts.get(&[Value::string(name)]).is_none();
        let new = options.listed_tables().find(|name| is_named(path, name) && is_new(name))?;
        for part in PARTS {
            let (from, to) = (format!("{part}/{old}"), format!("{part}/{new}"));
            let rows = state.remove(&from).unwrap_or_default();
            context.draft.clear_state(&from);
            rows.iter().for_each(|row| context.draft.change_state(&to, Sign::Insert, row.clone()));
            state.insert(to, rows);
        }
        self.layouts.remove(&[Value::string(old)], context.draft);
        save(&mut self.layouts, new, layout, context.draft);
        Some(new)
    }

    pub(super) fn begin_input(&mut self) {
        self.tables.values_mut().for_each(Table::begin_input);
    }

    pub(super) fn apply(&mut self, event: &Event, context: &mut Context) -> Result<(), String> {
        let names = context.options.tables(event)?;
        let is_mirrored = names.iter().any(|name| self.tables.contains_key(name));
        let mut outcome = Ok(());
        for name in &names {
            outcome = outcome.and(self.apply_to(name, event, context));
        }
        if outcome.is_err() && !context.feed.skips() {
            return outcome;
        }
        self.coverage.note(event, is_mirrored, context.draft);
        let marker = event.origin.marker();
        if event.stamp.kind == Kind::Read && matches!(marker, Marker::Last | Marker::LastOfTable) {
            let ended = self
                .tables
                .iter_mut()
                .filter(|(name, _)| marker == Marker::Last || names.contains(name));
            ended.for_each(|(_, table)| table.end_snapshot(&event.stamp, context));
        }
        outcome
    }

    fn apply_to(&mut self, name: &str, event: &Event, context: &mut Context) -> Result<(), String> {
        if !self.tables.contains_key(name) {
            self.create(name, event, context)?;
        }
        let Some(table) = self.tables.get_mut(name) else { return Ok(()) };
        table.apply(event, context).map_err(|cause| format!("{name}: {cause}"))
    }

    /// Makes the table, if the event has a whole row.
    fn create(&mut self, name: &str, event: &Event, context: &mut Context) -> Result<(), String> {
        let Context { feed, options, .. } = *context;
        let path = [Value::string(&event.path)];
        let truncated = self.truncations.get(&path).map(|row| Stamp::of(row));
        if event.op == Op::Truncate
            && truncated.as_ref().is_none_or(|last| !event.stamp.is_written_before(last))
        {
            let row = path.iter().cloned().chain(event.stamp.values());
            self.truncations.put(row.collect(), context.draft);
        }
        let mappings = options.mappings(name);
        let is_twin = |other: &&String| {
            options.mappings(other).iter().any(|mapping| mapping.relation == mappings[0].relation)
        };
        if let Some(other) = self.tables.keys().find(is_twin) {
            return Err(format!(
                "{name} and {other} would fill one relation; map them in a config file"
            ));
        }
        let has_no_key = event.key.as_ref().is_some_and(Vec::is_empty);
        let Some(row) = event.after.as_ref().or(event.before.as_ref().filter(|_| has_no_key))
        else {
            return Ok(());
        };
        let mut layout = Layout::new(&feed.catalog, &mappings, event, row)?;
        layout.truncated = truncated;
        let table = Table::open(&feed.catalog, name, layout, mappings, &mut State::new())?;
        self.tables.insert(name.into(), table);
        Ok(())
    }

    /// Call it at the end of each transaction.
    pub(super) fn check(&mut self) -> Result<(), String> {
        let check = |(name, table): (&String, &mut Table)| {
            table.check_copies().map_err(|cause| format!("{name}: {cause}"))
        };
        self.tables.iter_mut().try_for_each(check)
    }

    /// Deals with the tables that a finished snapshot did not read. Their reads may lag behind its
    /// last, so this waits for a `later` change, or for the end of the events at hand.
    pub(super) fn settle(
        &mut self,
        later: Option<&Stamp>,
        context: &mut Context,
    ) -> Result<(), String> {
        let Some(latest) = self.coverage.unsettled() else { return Ok(()) };
        let whole = &latest.snapshot;
        if later.is_some_and(|stamp| stamp.kind == Kind::Read || !whole.is_followed_by(stamp)) {
            return Ok(());
        }
        let setting = context.options.snapshots;
        let may_be_all = setting.map_or(whole.is_repeat, |setting| setting == Snapshots::AllTables);
        let is_as_new = |own: &Snapshot| own.has(&whole.stamp) || own.supersedes(&whole.stamp);
        for (name, table) in self.tables.iter_mut().filter(|_| may_be_all) {
            let Layout { connector, snapshot, .. } = &table.layout;
            let is_anothers = connector.is_some() && *connector != latest.connector;
            if is_anothers
                || snapshot.as_ref().is_some_and(is_as_new)
                || context.options.mappings(name).is_empty()
            {
                continue;
            }
            let snapshot = Snapshot {
                has_first: whole.has_first,
                ..table.next_snapshot(Snapshot::new(whole.stamp.clone()))
            };
            if setting.is_some() {
                table.begin_snapshot(snapshot);
                table.end_snapshot(&whole.stamp, context);
            } else if table.has_rows_outside(&snapshot) {
                return Err(format!(
                    "a new snapshot has ended with no row of {name}, which is either empty now or \
                     not part of it; set the source's `snapshots` to \"all-tables\" or \"some-tables\""
                ));
            }
        }
        self.coverage.settle(context.draft);
        Ok(())
    }

    /// Adds to the draft what the tables have left for its end.
    pub(super) fn finish(&mut self, feed: &Feed, draft: &mut Draft) -> feed::Result<()> {
        for (name, table) in &mut self.tables {
            if std::mem::take(&mut table.needs_refill) {
                table.mirror().refill(feed, draft)?;
            }
            if std::mem::take(&mut table.is_changed) {
                save(&mut self.layouts, name, &table.layout, draft);
            }
        }
        Ok(())
    }

    pub(super) fn report(&self, feed: &Feed) {
        feed.count_null_rows(self.tables.values().flat_map(|table| table.mirror().null_rows()));
    }
}

fn save(layouts: &mut Mirror, name: &str, layout: &Layout, draft: &mut Draft) {
    let layout = serde_json::to_string(layout).expect("a layout always serialises");
    layouts.put([Value::string(name), Value::string(&layout)].into(), draft);
}

//! Debezium's change events, one to a line, from a followed file or a request.

mod event;
mod table;

use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use serde_json::Value as Json;
use tidelog_formats::{MAX_LINE_BYTES, Position};
use tidelog_lang::Value;

use self::event::{Event, Op};
use self::table::{Layout, Table};
use super::feed::{Draft, Failure, Feed, Result, State};
use super::follow::{Format, Mark, Origin};
use super::mirror::{Mapping, Mirror};

const PLACEHOLDER: &str = "__debezium_unavailable_value";
/// The most events in one version.
const GROUP: usize = 100_000;

#[derive(Clone, Default)]
pub(super) struct Options {
    /// By table. If there are none, each table fills the relation of its name.
    mappings: BTreeMap<String, Vec<Mapping>>,
    placeholder: Option<String>,
}

impl Options {
    pub(super) fn new(
        all: Vec<Mapping>,
        placeholder: Option<String>,
    ) -> std::result::Result<Self, String> {
        let mut mappings = BTreeMap::<_, Vec<Mapping>>::new();
        for mapping in all {
            let others = mappings.entry(mapping.table.clone()).or_default();
            let differs = |key: &Vec<String>| {
                others.iter().any(|it| it.key.as_ref().is_some_and(|it| it != key))
            };
            if mapping.key.as_ref().is_some_and(|key| key.is_empty() || differs(key)) {
                return Err(format!("{} needs one `key`, of at least one column", mapping.table));
            }
            others.push(mapping);
        }
        Ok(Self { mappings, placeholder })
    }

    /// The names under which an event's table is mirrored.
    fn tables(&self, event: &Event) -> std::result::Result<Vec<String>, String> {
        let path = event.origin.path();
        let is_meant = |name: &&String| path.ends_with(&name.split('.').collect::<Vec<_>>());
        match (&event.origin.table, self.mappings.len()) {
            (Some(_), 0) => Ok(vec![path.join(".")]),
            (Some(_), _) => Ok(self.mappings.keys().filter(is_meant).cloned().collect()),
            (None, 1) => Ok(self.mappings.keys().cloned().collect()),
            (None, _) => Err("it has no `source.table`".into()),
        }
    }

    fn mappings(&self, table: &str) -> Vec<Mapping> {
        if !self.mappings.is_empty() {
            return self.mappings.get(table).cloned().unwrap_or_default();
        }
        let relation = table.rsplit('.').next().unwrap_or(table).into();
        vec![Mapping { relation, table: table.into(), columns: None, key: None }]
    }
}

pub(super) struct Events {
    options: Options,
    tables: BTreeMap<String, Table>,
    /// Each table's name, and its layout as JSON.
    layouts: Mirror,
    draft: Draft,
    /// What the events in the draft have in common, and how many they are.
    group: (Option<Json>, usize),
    /// The end of the last line that is not committed.
    end: Option<(Mark, String)>,
    /// The start of a line whose end has not come.
    partial: Vec<u8>,
    at: Position,
    pub(super) count: u64,
}

impl Events {
    pub(super) fn new(feed: &mut Feed, options: &Options) -> Result<Self> {
        let mut events = Self {
            options: options.clone(),
            tables: BTreeMap::new(),
            layouts: Mirror::new(String::new(), 0),
            draft: Draft::default(),
            group: (None, 0),
            end: None,
            partial: Vec::new(),
            at: Position::default(),
            count: 0,
        };
        events.recover(feed)?;
        Ok(events)
    }

    /// Sets the tables up from the committed state, for the feed's program.
    fn recover(&mut self, feed: &mut Feed) -> Result<()> {
        let mark = feed.position::<Mark>()?.unwrap_or_default();
        let mut state = feed.state()?;
        (self.tables, self.layouts) = (BTreeMap::new(), Mirror::new("layouts".into(), 1));
        self.layouts.recover(&mut state);
        for row in self.layouts.rows().cloned().collect::<Vec<_>>() {
            let [Value::Str(name), Value::Str(layout)] = &*row else { continue };
            let layout = serde_json::from_str(layout).map_err(Failure::stop)?;
            let mappings = self.options.mappings(name);
            // A relation that nobody listed may be dropped. Only its table's next event is at fault.
            if self.options.mappings.is_empty() && feed.base(&mappings[0].relation).is_err() {
                continue;
            }
            let (table, is_stale) =
                Table::open(feed, name, layout, &mappings, &mut state).map_err(Failure::Stop)?;
            if is_stale {
                table.rows.refill(feed, &mut self.draft)?;
                save(&mut self.layouts, name, &table.layout, &mut self.draft);
                feed.submit(std::mem::take(&mut self.draft), &mark, format!("the rows of {name}"))?;
            }
            self.tables.insert(name.to_string(), table);
        }
        Ok(())
    }

    fn line(&mut self, line: &[u8], feed: &mut Feed, origin: &Origin) -> Result<()> {
        self.at = Position { offset: self.at.offset + line.len() as u64, line: self.at.line + 1 };
        let (mark, place) = origin.mark(self.at);
        match event::parse(line) {
            Ok(None) => {}
            Ok(Some(event)) => self.event(&event, feed, &place)?,
            Err(cause) => self.bad_record(feed, &place, &cause)?,
        }
        self.end = Some((mark, place));
        Ok(())
    }

    fn event(&mut self, event: &Event, feed: &mut Feed, place: &str) -> Result<()> {
        let group =
            if event.op == Op::Read { Some(Json::Null) } else { event.origin.transaction.clone() };
        if group.is_none() || group != self.group.0 || self.group.1 >= GROUP {
            self.pause(feed)?;
        }
        let mut changes = Vec::new();
        match self.plan(event, feed, &mut changes) {
            Ok(()) => self.count += 1,
            Err(cause) => self.bad_record(feed, place, &cause)?,
        }
        for (name, change) in changes {
            let Some(table) = self.tables.get_mut(&name) else { continue };
            let is_new = self.layouts.get(&[Value::string(&name)]).is_none();
            if table.apply(change, &mut self.draft) || is_new {
                save(&mut self.layouts, &name, &table.layout, &mut self.draft);
            }
        }
        self.group = (group, self.group.1 + 1);
        let since_epoch = event.origin.ts_ms.and_then(|it| u64::try_from(it).ok());
        self.draft.time =
            since_epoch.and_then(|it| UNIX_EPOCH.checked_add(Duration::from_millis(it)));
        Ok(())
    }

    /// A row that does not fit a relation is among `changes` despite the error: if the error is
    /// skipped, it still replaces the row before it.
    fn plan(
        &mut self,
        event: &Event,
        feed: &Feed,
        changes: &mut Vec<(String, table::Change)>,
    ) -> std::result::Result<(), String> {
        for name in self.options.tables(event)? {
            if !self.tables.contains_key(&name) {
                // Until it has had a row, a table has none to lose.
                let Some(row) = &event.after else { continue };
                let mappings = self.options.mappings(&name);
                let is_twin = |other: &&String| {
                    self.options
                        .mappings(other)
                        .iter()
                        .any(|it| it.relation == mappings[0].relation)
                };
                if let Some(other) = self.tables.keys().find(is_twin) {
                    return Err(format!(
                        "{name} and {other} would fill one relation; map them in a config file"
                    ));
                }
                let layout = Layout::new(feed, &mappings, event, row)?;
                let (table, _) = Table::open(feed, &name, layout, &mappings, &mut State::new())?;
                self.tables.insert(name.clone(), table);
            }
            let table = &self.tables[&name];
            let placeholder = self.options.placeholder.as_deref().unwrap_or(PLACEHOLDER);
            let within = |cause| format!("{name}: {cause}");
            let change = table.plan(event, placeholder).map_err(within)?;
            let fits =
                change.row.as_ref().map_or(Ok(()), |row| table.rows.check(row)).map_err(within);
            changes.push((name, change));
            fits?;
        }
        Ok(())
    }

    fn bad_record(&mut self, feed: &mut Feed, place: &str, cause: &str) -> Result<()> {
        if !feed.skips() {
            self.pause(feed)?;
        }
        feed.bad_record(format!("{place}: {cause}"))
    }
}

fn save(layouts: &mut Mirror, name: &str, layout: &Layout, draft: &mut Draft) {
    let layout = serde_json::to_string(layout).expect("a layout always serialises");
    layouts.put([Value::string(name), Value::string(&layout)].into(), draft);
}

impl Format for Events {
    fn seek(&mut self, at: Position, _: &[u8]) -> Result<()> {
        (self.at, self.partial) = (at, Vec::new());
        Ok(())
    }

    fn read(&mut self, bytes: Option<&[u8]>, feed: &mut Feed, origin: &Origin) -> Result<()> {
        let Some(bytes) = bytes else {
            let line = std::mem::take(&mut self.partial);
            return if line.is_empty() { Ok(()) } else { self.line(&line, feed, origin) };
        };
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            self.partial.extend_from_slice(piece);
            if self.partial.len() > MAX_LINE_BYTES {
                self.pause(feed)?;
                let (place, most) = (origin.place(self.at.line + 1), MAX_LINE_BYTES >> 20);
                return Err(Failure::stop(format!("{place}: it is longer than {most} MB")));
            }
            if piece.ends_with(b"\n") {
                let line = std::mem::take(&mut self.partial);
                self.line(&line, feed, origin)?;
            }
        }
        Ok(())
    }

    fn pause(&mut self, feed: &mut Feed) -> Result<()> {
        self.group = (None, 0);
        let Some((mark, place)) = self.end.take() else { return Ok(()) };
        feed.submit(std::mem::take(&mut self.draft), &mark, place)
    }

    fn position(&self) -> Position {
        self.at
    }

    fn is_whole(&self, line: &[u8]) -> bool {
        matches!(event::parse(line), Ok(Some(_)))
    }
}

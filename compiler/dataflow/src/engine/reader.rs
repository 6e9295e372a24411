//! Reads rows straight from the arrangements.

use parking_lot::RwLockReadGuard;
use tidelog_lang::plan::Index;
use tidelog_lang::{RelationId, Row, Span, Value};

use super::changes::Filter;
use super::classes::Classes;
use super::links::Links;
use super::nodes::Nodes;
use super::views::{PlacedRelation, TableInfo, Views};
use crate::node::{Part, Read};
use crate::{Error, Rows};

/// The messages given for each failing rule.
const MESSAGES: usize = 5;

#[derive(Clone, Debug)]
pub struct RuleFailure {
    pub rule: Span,
    /// How many distinct messages there are.
    pub count: u64,
    /// A few of them.
    pub messages: Vec<String>,
}

impl RuleFailure {
    /// The messages on one line, with the number of those that are left out.
    pub fn causes(&self) -> String {
        let causes = self.messages.join("; ");
        match self.count.saturating_sub(self.messages.len() as u64) {
            0 => causes,
            more => format!("{causes}; and {more} more"),
        }
    }
}

/// Sees every relation at one version.
pub struct Reader<'a> {
    pub(super) nodes: &'a Nodes,
    pub(super) version: u64,
    _gate: Option<RwLockReadGuard<'a, u64>>,
}

impl TableInfo {
    /// Of `indexes` and the primary arrangement, the one whose key takes most of `columns`.
    fn best_index(&self, indexes: &[Index], columns: &[usize], timed: bool) -> Option<Index> {
        let primary = self.whole(Part::Rows).index;
        if (0..self.spec.arity).all(|column| columns.contains(&column)) {
            return Some(primary);
        }
        let usable = indexes
            .iter()
            .filter(|index| index.order.is_none() && (index.rounds || !timed))
            .chain([&primary]);
        let keyed = usable.filter(|index| {
            !index.key.is_empty() && index.key.iter().all(|column| columns.contains(column))
        });
        keyed.max_by_key(|index| index.key.len()).cloned()
    }

    /// Calls `read` with the best way to find the rows that match `filter`.
    pub(super) fn with_read<T>(
        &self,
        filter: &Filter,
        part: Part,
        read: impl FnOnce(&Read) -> T,
    ) -> T {
        let (indexes, whole) = (self.indexes.read(), self.whole(part));
        let index = self
            .best_index(&indexes, &filter.columns(), part == Part::Timed)
            .unwrap_or(whole.index);
        read(&Read { index, bound: filter.bound.clone(), equal: filter.equal.clone(), ..whole })
    }

    /// See [`Reader::scanned`].
    pub(super) fn scanned(&self, nodes: &Nodes, filter: &Filter) -> Result<u64, Error> {
        let bound = self.index(&filter.columns()).key;
        self.with_read(filter, Part::Rows, |read| match &read.index.key {
            key if *key == bound || [0, self.spec.arity].contains(&bound.len()) => Ok(0),
            key if key.iter().all(|column| bound.contains(column)) => nodes.count(read),
            _ => Ok(self.size().rows),
        })
    }
}

impl<'a> Reader<'a> {
    pub(super) fn new(nodes: &'a Nodes, gate: RwLockReadGuard<'a, u64>) -> Self {
        Self { nodes, version: *gate, _gate: Some(gate) }
    }

    /// A reader for the holder of the gate.
    pub(super) fn unguarded(nodes: &'a Nodes, version: u64) -> Self {
        Self { nodes, version, _gate: None }
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn count(&self, views: &Views, relation: RelationId) -> u64 {
        let placed = views.relation(relation);
        match &placed.classes {
            // A failure breaks the engine, and the next call reports that.
            Some(classes) => classes.count(self.nodes).unwrap_or(0),
            None => placed.visible.size().rows,
        }
    }

    /// A lookup if an index covers bound columns, as one mostly does the first; else a scan.
    pub fn rows(
        &self,
        views: &Views,
        relation: RelationId,
        filter: &Filter,
    ) -> Result<Rows, Error> {
        let placed = views.relation(relation);
        match &placed.classes {
            Some(classes) => classes.rows(self.nodes, filter),
            None => placed.visible.with_read(filter, Part::Rows, |read| self.nodes.rows(read)),
        }
    }

    /// Rows that start with the first `most` of those that [`Self::rows`] gives with no filter.
    pub fn first_rows(
        &self,
        views: &Views,
        relation: RelationId,
        most: usize,
    ) -> Result<Rows, Error> {
        let placed = views.relation(relation);
        match &placed.classes {
            Some(classes) => classes.rows(self.nodes, &Filter::default()),
            None => self.nodes.rows(&Read { most, ..placed.visible.whole(Part::Rows) }),
        }
    }

    /// Sorted rows that start with the first `most` that match, and how many match in all. `None`
    /// unless [`Editor::sort`](crate::Editor::sort) has built the index for the `bound` columns.
    pub fn page(
        &self,
        views: &Views,
        relation: RelationId,
        bound: &[(usize, Value)],
        most: usize,
    ) -> Result<Option<(Rows, u64)>, Error> {
        if let Some(classes) = &views.relation(relation).classes {
            let filter = Filter { bound: bound.to_vec(), equal: Vec::new() };
            let rows = classes.rows(self.nodes, &filter)?.sorted();
            return Ok(Some((rows.clone(), rows.len() as u64)));
        }
        let table = &views.relation(relation).visible;
        let columns: Vec<_> = bound.iter().map(|&(column, _)| column).collect();
        let index = table.page_index(&columns);
        let indexes = table.indexes.read();
        if !indexes.contains(&index) {
            return Ok(None);
        }
        let read = Read { index, bound: bound.to_vec(), most, ..table.whole(Part::Rows) };
        Ok(Some((self.nodes.rows(&read)?.sorted(), self.nodes.count(&read)?)))
    }

    /// How many rows [`Self::rows`] must test, because no index takes all of the bound columns.
    pub fn scanned(
        &self,
        views: &Views,
        relation: RelationId,
        filter: &Filter,
    ) -> Result<u64, Error> {
        let placed = views.relation(relation);
        if placed.classes.is_some() { Ok(0) } else { placed.visible.scanned(self.nodes, filter) }
    }

    /// Whether [`Self::rows`] with these columns bound avoids a scan.
    pub fn is_indexed(&self, views: &Views, relation: RelationId, columns: &[usize]) -> bool {
        let PlacedRelation { visible: table, classes, .. } = views.relation(relation);
        classes.is_some() && !columns.is_empty()
            || table.best_index(&table.indexes.read(), columns, false).is_some()
    }

    /// A base relation's stored facts, without what its rules add: this is what to checkpoint.
    pub fn stored(&self, views: &Views, relation: RelationId) -> Result<Rows, Error> {
        self.nodes.rows(&views.stored(relation).whole(Part::Rows))
    }

    /// The working rows (see [`Keep`](tidelog_lang::Keep)), each with the stage that admitted it. A
    /// row that no recursion derives is of stage 1.
    pub fn working(
        &self,
        views: &Views,
        relation: RelationId,
        filter: &Filter,
    ) -> Result<Vec<(Row, u32)>, Error> {
        if let Some(classes @ Classes { links: Some(links), .. }) =
            &views.relation(relation).classes
        {
            return Links::new(self.nodes, links)
                .staged(&classes.rows(self.nodes, filter)?, filter);
        }
        let table = &views.relation(relation).working;
        let rows =
            |filter: &Filter, part| table.with_read(filter, part, |read| self.nodes.rows(read));
        let Some(levels) = table.levels else {
            return Ok(rows(filter, Part::Rows)?.iter().map(|row| (row, 1)).collect());
        };
        let staged = |mut row: Row| {
            let round = row.pop().and_then(|round| round.as_integer()).unwrap_or(0);
            (row, round as u32 / levels)
        };
        let columns = filter.columns();
        let key = |timed| {
            table
                .best_index(&table.indexes.read(), &columns, timed)
                .map_or(0, |index| index.key.len())
        };
        if key(true) >= key(false) || columns.len() == table.spec.arity {
            return Ok(rows(filter, Part::Timed)?.iter().map(staged).collect());
        }
        // The index that fits keeps no rounds, so each match is looked up again in the primary.
        let mut found = Vec::new();
        for row in rows(filter, Part::Rows)?.iter() {
            let whole = Filter { bound: row.into_iter().enumerate().collect(), equal: Vec::new() };
            found.extend(rows(&whole, Part::Timed)?.iter().map(staged));
        }
        Ok(found)
    }

    /// See [`Evidence::between`](tidelog_lang::proof::Evidence::between).
    pub(crate) fn between(
        &self,
        views: &Views,
        relation: RelationId,
        pair: &Row,
    ) -> Result<Option<Value>, Error> {
        match views.relation(relation).classes.as_ref().and_then(|classes| classes.links.as_ref()) {
            Some(links) if links.levels.is_some() => Links::new(self.nodes, links).between(pair),
            _ => Ok(None),
        }
    }

    /// The expressions that fail on the current data, in the order of their rules.
    pub fn failures(&self, views: &Views) -> Result<Vec<RuleFailure>, Error> {
        self.failures_from(views, 0)
    }

    /// Those of the rules in the source files from `first_file` on, which a goal adds.
    pub fn failures_from(&self, views: &Views, first_file: u32) -> Result<Vec<RuleFailure>, Error> {
        self.read_failures(views, first_file, Part::Rows)
    }

    /// `part` is all the messages, or those that the last transaction brought.
    pub(super) fn read_failures(
        &self,
        views: &Views,
        first_file: u32,
        part: Part,
    ) -> Result<Vec<RuleFailure>, Error> {
        let mut failures = Vec::new();
        for unit in &views.0.units {
            for &(origin, table) in &unit.failures {
                let (rule, table) = (unit.origins[origin].span, &unit.tables.infos[table]);
                let count =
                    if part == Part::Gained { table.size().gained } else { table.size().rows };
                if count == 0 || rule.file < first_file {
                    continue;
                }
                let rows =
                    self.nodes.rows(&Read { most: 200 * MESSAGES, ..table.whole(part) })?.sorted();
                let text = |row: Row| {
                    if let [Value::Str(text)] = &row[..] { Some(text.to_string()) } else { None }
                };
                let messages = rows.iter().take(MESSAGES).filter_map(text).collect();
                failures.push(RuleFailure { rule, count, messages });
            }
        }
        failures.sort_by_key(|failure| (failure.rule.file, failure.rule.start));
        Ok(failures)
    }
}

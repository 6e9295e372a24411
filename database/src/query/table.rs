//! The rows of an answer, kept in the engine's compact form where they came in it.

use std::cmp::Ordering;
use std::collections::HashSet;

use tidelog_dataflow::Rows;
use tidelog_lang::{Pattern, Row, Term, Value};

use crate::api::Op;
use crate::columns::Columns;
use crate::history::Rewind;

#[derive(Clone, Default)]
pub struct Table {
    engine: Option<Rows>,
    /// Numbered after the engine's rows.
    own: Vec<Row>,
    /// Which rows it holds, in order, if not all.
    picks: Option<Vec<usize>>,
    /// Which columns it shows, if not all.
    columns: Option<Vec<usize>>,
    /// How many rows the answer has, if these are only the first of them.
    total: Option<u64>,
}

impl Table {
    pub(crate) fn new(rows: Rows) -> Self {
        Self { engine: Some(rows), ..Self::default() }
    }

    pub(super) fn of(rows: Vec<Row>) -> Self {
        Self { own: rows, ..Self::default() }
    }

    /// In the order of some columns, each with whether it descends, and otherwise as they were. `nil` comes last.
    /// It may leave out the rows past the first `needed`.
    pub(super) fn ordered(self, keys: &[(usize, bool)], needed: Option<u64>) -> Self {
        let (mut values, mut row) = (Vec::with_capacity(self.len() * keys.len()), Row::new());
        for index in 0..self.len() {
            self.read_into(index, &mut row);
            values.extend(keys.iter().map(|(column, _)| row[*column].clone()));
        }
        let compare = |&a: &usize, &b: &usize| {
            let orders = keys.iter().enumerate().map(|(at, (_, descends))| {
                let [a, b] = [a, b].map(|index| &values[index * keys.len() + at]);
                a.preference(b, *descends)
            });
            orders.fold(Ordering::Equal, Ordering::then).then(a.cmp(&b))
        };
        let mut picks: Vec<_> = (0..self.len()).collect();
        if let Some(needed) = needed.filter(|&needed| needed < picks.len() as u64) {
            picks.select_nth_unstable_by(needed as usize, compare);
            picks.truncate(needed as usize);
        }
        picks.sort_unstable_by(compare);
        if let Some(earlier) = &self.picks {
            picks.iter_mut().for_each(|pick| *pick = earlier[*pick]);
        }
        Self { total: Some(self.total()), picks: Some(picks), ..self }
    }

    pub(super) fn first(rows: Rows, total: u64) -> Self {
        Self { total: Some(total), ..Self::new(rows) }
    }

    /// Without the first `count` of its `arity` columns.
    pub(crate) fn skip(self, count: usize, arity: usize) -> Self {
        Self { columns: (count > 0).then(|| (count..arity).collect()), ..self }
    }

    pub fn total(&self) -> u64 {
        self.total.unwrap_or(self.len() as u64)
    }

    /// The sorted rows of an earlier version, given those of a later one.
    pub(super) fn rewound(later: Option<Rows>, Rewind { net, is_dropped, .. }: Rewind) -> Self {
        let mut table =
            later.filter(|_| !is_dropped).map(|it| Self::new(it.sorted())).unwrap_or_default();
        if net.is_empty() {
            return table;
        }
        let retracted = net.iter().filter(|(_, op)| **op == Op::Retract);
        let mut own: Vec<Row> = retracted.map(|(row, _)| row.clone()).collect();
        own.sort_unstable();
        let (count, mut picks, mut row) = (table.len(), Vec::new(), Row::new());
        let mut restored = own.iter().zip(count..).peekable();
        for index in 0..count {
            table.read_into(index, &mut row);
            while let Some((_, own_index)) = restored.next_if(|(own, _)| **own < row) {
                picks.push(own_index);
            }
            if !net.contains_key(&row) {
                picks.push(index);
            }
        }
        picks.extend(restored.map(|(_, index)| index));
        (table.own, table.picks) = (own, Some(picks));
        table
    }

    /// The distinct values of a flat pattern's variables in these rows, which match it. Sorted rows
    /// give sorted values.
    pub(super) fn project(self, pattern: &Pattern) -> Self {
        let table = Self { columns: Some(Columns::positions(pattern)), ..self };
        if !pattern.terms.contains(&Term::Wildcard) {
            return table;
        }
        let (mut distinct, mut row) = (HashSet::new(), Row::new());
        for index in 0..table.len() {
            table.read_into(index, &mut row);
            if !distinct.contains(&row) {
                distinct.insert(row.clone());
            }
            if row.is_empty() {
                break;
            }
        }
        let mut own: Vec<Row> = distinct.into_iter().collect();
        own.sort_unstable();
        Self { own, ..Self::default() }
    }

    fn engine_len(&self) -> usize {
        self.engine.as_ref().map_or(0, Rows::len)
    }

    pub fn len(&self) -> usize {
        self.picks.as_ref().map_or(self.engine_len() + self.own.len(), Vec::len)
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn read_into(&self, index: usize, row: &mut Row) {
        let index = self.picks.as_ref().map_or(index, |picks| picks[index]);
        match &self.engine {
            Some(rows) if index < rows.len() => rows.read_into(index, row),
            _ => row.clone_from(&self.own[index - self.engine_len()]),
        }
        if let Some(columns) = &self.columns {
            // Variables are numbered in order of first use, so columns only move left.
            for (to, &from) in columns.iter().enumerate() {
                row[to] = std::mem::replace(&mut row[from], Value::Nil);
            }
            row.truncate(columns.len());
        }
    }

    /// The rows that `other` lacks. Both are sorted.
    pub(crate) fn without(&self, other: &Self) -> Self {
        let (mut own, mut row, mut rival, mut next) = (Vec::new(), Row::new(), Row::new(), 0);
        for index in 0..self.len() {
            self.read_into(index, &mut row);
            let order = loop {
                if next == other.len() {
                    break Ordering::Greater;
                }
                other.read_into(next, &mut rival);
                match rival.cmp(&row) {
                    Ordering::Less => next += 1,
                    order => break order,
                }
            };
            if order.is_gt() {
                own.push(row.clone());
            }
        }
        Self { own, ..Self::default() }
    }
}

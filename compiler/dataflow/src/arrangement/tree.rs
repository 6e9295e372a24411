//! A B+ tree of rows: by the words of their key, and within a key by their values.
//!
//! A row's width is known only at run time, so a node holds its rows end to end. Each node also
//! knows the least and greatest value of a second column below it. With intervals sorted by their
//! start, a search for those that hold a point thus skips every node whose intervals end before it.

use std::cmp::Ordering;

use super::{Limit, Round, Sorting};
use crate::rows::{Ordinal, Word};

/// The most entries of a node. Small tests must split nodes too.
const CAPACITY: usize = if cfg!(test) { 5 } else { 64 };

/// A tree, or one node of it.
#[derive(Default)]
pub(crate) struct Tree {
    /// In an inner node, the first entry of each child. No other word outlasts its row, which the
    /// dictionary's collector relies on.
    entries: Vec<Word>,
    children: Vec<Tree>,
    rows: usize,
    /// The least and the greatest value of the second column.
    extent: [Ordinal; 2],
}

/// A run of entries: those neither `is_before` it nor `is_after` it.
struct Walk<'a, B, A> {
    sorting: Sorting<'a>,
    is_before: B,
    is_after: A,
    /// Only those on the second column count.
    limits: &'a [Limit],
    descending: bool,
}

impl Tree {
    pub(crate) fn len(&self) -> usize {
        self.rows
    }

    pub(crate) fn bytes(&self) -> usize {
        self.entries.capacity() * size_of::<Word>()
            + self.children.capacity() * size_of::<Self>()
            + self.children.iter().map(Self::bytes).sum::<usize>()
    }

    fn width(&self, sorting: Sorting) -> usize {
        self.entries.len() / sorting.stride()
    }

    #[inline]
    fn at(&self, sorting: Sorting, index: usize) -> &[Word] {
        &self.entries[index * sorting.stride()..][..sorting.stride()]
    }

    /// How many of the first entries pass `test`.
    #[inline]
    fn partition(&self, sorting: Sorting, test: impl Fn(&[Word]) -> bool) -> usize {
        let (mut start, mut end) = (0, self.width(sorting));
        while start < end {
            let middle = (start + end) / 2;
            if test(self.at(sorting, middle)) { start = middle + 1 } else { end = middle }
        }
        start
    }

    /// The entries up to `entry`, and whether it is the last of them.
    fn seek(&self, sorting: Sorting, entry: &[Word]) -> (usize, bool) {
        let count = self.partition(sorting, |it| sorting.cmp(it, entry).is_le());
        (count, count > 0 && self.at(sorting, count - 1)[..sorting.arity] == entry[..sorting.arity])
    }

    pub(crate) fn contains(&self, sorting: Sorting, row: &[Word]) -> bool {
        if self.rows == 0 {
            return false;
        }
        let (entry, mut node) = (sorting.entry(row, 0), self);
        loop {
            let (count, found) = node.seek(sorting, &entry);
            match count.checked_sub(1).and_then(|at| node.children.get(at)) {
                Some(child) if !found => node = child,
                _ => return found,
            }
        }
    }

    /// Adds a row or sets its round, and says whether it is new.
    pub(crate) fn insert(&mut self, sorting: Sorting, row: &[Word], round: Round) -> bool {
        let rows = self.rows;
        if let Some(right) = self.insert_entry(sorting, &sorting.entry(row, round)) {
            let left = std::mem::take(self);
            self.entries = [left.at(sorting, 0), right.at(sorting, 0)].concat();
            self.children = vec![left, right];
            self.summarise(sorting);
        }
        self.rows > rows
    }

    /// Gives the node that was split off, if one was.
    fn insert_entry(&mut self, sorting: Sorting, entry: &[Word]) -> Option<Self> {
        let (stride, (mut count, found)) = (sorting.stride(), self.seek(sorting, entry));
        let (at, was_empty) = (count.saturating_sub(1), self.rows == 0);
        if let Some(child) = self.children.get_mut(at) {
            self.rows -= child.rows;
            let right = child.insert_entry(sorting, entry);
            self.rows += child.rows;
            self.entries[at * stride..][..stride].copy_from_slice(child.at(sorting, 0));
            count = at + 1;
            if let Some(right) = right {
                self.rows += right.rows;
                self.adopt(sorting, count, right);
            }
        } else if found {
            self.entries[at * stride..][..stride].copy_from_slice(entry);
        } else {
            self.put(count * stride, entry);
            self.rows += 1;
        }
        if sorting.has_second {
            let own = [sorting.column(entry, true); 2];
            self.extent = if was_empty { own } else { sorting.union(self.extent, own) };
        }
        // Rows that come in order leave full nodes behind.
        let kept = if count == CAPACITY { CAPACITY } else { CAPACITY / 2 };
        (self.width(sorting) > CAPACITY).then(|| self.split(sorting, kept))
    }

    fn put(&mut self, offset: usize, entry: &[Word]) {
        let (old, most) = (self.entries.len(), (CAPACITY + 1) * entry.len());
        if old == self.entries.capacity() {
            self.entries.reserve_exact(old.min(most.saturating_sub(old)).max(entry.len()));
        }
        self.entries.extend_from_slice(entry);
        self.entries.copy_within(offset..old, offset + entry.len());
        self.entries[offset..][..entry.len()].copy_from_slice(entry);
    }

    fn adopt(&mut self, sorting: Sorting, at: usize, child: Self) {
        self.put(at * sorting.stride(), child.at(sorting, 0));
        self.children.insert(at, child);
    }

    fn disown(&mut self, sorting: Sorting, at: usize) -> Self {
        self.entries.drain(at * sorting.stride()..(at + 1) * sorting.stride());
        self.children.remove(at)
    }

    fn split(&mut self, sorting: Sorting, kept: usize) -> Self {
        let mut right = Self {
            entries: self.entries.split_off(kept * sorting.stride()),
            children: self.children.split_off(kept.min(self.children.len())),
            ..Self::default()
        };
        self.summarise(sorting);
        right.summarise(sorting);
        right
    }

    fn summarise(&mut self, sorting: Sorting) {
        let is_leaf = self.children.is_empty();
        self.rows =
            if is_leaf { self.width(sorting) } else { self.children.iter().map(Self::len).sum() };
        if sorting.has_second {
            let extent = |at: usize| match is_leaf {
                true => [sorting.column(self.at(sorting, at), true); 2],
                false => self.children[at].extent,
            };
            let extents = (0..self.width(sorting)).map(extent);
            self.extent = extents.reduce(|a, b| sorting.union(a, b)).unwrap_or_default();
        }
    }

    /// Whether `row` was there.
    pub(crate) fn remove(&mut self, sorting: Sorting, row: &[Word]) -> bool {
        let found = self.rows > 0 && self.remove_entry(sorting, &sorting.entry(row, 0));
        while self.children.len() == 1 {
            *self = self.children.remove(0);
        }
        found
    }

    fn remove_entry(&mut self, sorting: Sorting, entry: &[Word]) -> bool {
        let (stride, (count, found)) = (sorting.stride(), self.seek(sorting, entry));
        let Some(at) = count.checked_sub(1) else { return false };
        let is_inner = !self.children.is_empty();
        if is_inner && self.children[at].remove_entry(sorting, entry) {
            self.mend(sorting, at);
        } else if !is_inner && found {
            self.entries.drain(at * stride..count * stride);
        } else {
            return false;
        }
        self.rows -= 1;
        if sorting.has_second && self.extent.iter().any(|it| it.word == entry[sorting.key + 1]) {
            self.summarise(sorting);
        }
        true
    }

    /// Brings the node up to date with a child that has lost a row.
    fn mend(&mut self, sorting: Sorting, at: usize) {
        let (stride, child) = (sorting.stride(), &self.children[at]);
        if child.rows == 0 {
            self.disown(sorting, at);
            return;
        }
        self.entries[at * stride..][..stride].copy_from_slice(child.at(sorting, 0));
        let left = at.saturating_sub(1);
        let pair = self.children.get(left..left + 2);
        if pair.is_some_and(|it| it[0].width(sorting) + it[1].width(sorting) <= CAPACITY * 3 / 4) {
            let right = self.disown(sorting, left + 1);
            let left = &mut self.children[left];
            left.entries.reserve_exact(right.entries.len());
            left.entries.extend(right.entries);
            left.children.extend(right.children);
            left.summarise(sorting);
        }
    }

    /// Calls `visit` with each row of `key` that is within `limits`, and its round, for as long as
    /// it says to go on.
    pub(crate) fn scan(
        &self,
        sorting: Sorting,
        (key, limits): (&[Word], &[Limit]),
        descending: bool,
        mut visit: impl FnMut(&[Word], Round) -> bool,
    ) {
        let is_outside = |entry: &[Word], side: Ordering| match entry[..key.len()].cmp(key) {
            Ordering::Equal => limits.iter().any(|limit| {
                !limit.on_second
                    && limit.comparison.is_lower() == side.is_lt()
                    && !limit.passes(sorting.column(entry, false), sorting.dictionary)
            }),
            order => order == side,
        };
        let is_before = |entry: &[Word]| is_outside(entry, Ordering::Less);
        let is_after = |entry: &[Word]| is_outside(entry, Ordering::Greater);
        self.walk(&Walk { sorting, is_before, is_after, limits, descending }, &mut visit);
    }

    /// The first sorted column of the row that comes just after `row` in its key, or else just before.
    pub(crate) fn neighbour(&self, sorting: Sorting, row: &[Word], after: bool) -> Option<Word> {
        let (own, mut found) = (sorting.entry(row, 0), None);
        let is_before = |entry: &[Word]| after && sorting.cmp(entry, &own).is_le();
        let is_after = |entry: &[Word]| !after && sorting.cmp(entry, &own).is_ge();
        let walk = Walk { sorting, is_before, is_after, limits: &[], descending: !after };
        self.walk(&walk, &mut |other, _| {
            found = (other[..sorting.key] == row[..sorting.key]).then(|| other[sorting.key]);
            false
        });
        found
    }

    /// Whether to go on.
    fn walk(
        &self,
        walk: &Walk<impl Fn(&[Word]) -> bool, impl Fn(&[Word]) -> bool>,
        visit: &mut impl FnMut(&[Word], Round) -> bool,
    ) -> bool {
        let sorting = walk.sorting;
        let may_pass = |extent: &dyn Fn(usize) -> Ordinal| {
            let mut limits = walk.limits.iter().filter(|limit| limit.on_second);
            limits.all(|it| {
                it.passes(extent(usize::from(it.comparison.is_lower())), sorting.dictionary)
            })
        };
        let start = self.partition(sorting, &walk.is_before);
        let end = self.partition(sorting, |entry| !(walk.is_after)(entry));
        let mut run = start.saturating_sub(usize::from(!self.children.is_empty()))..end;
        let step = |at: usize| match self.children.get(at) {
            Some(child) => !may_pass(&|side| child.extent[side]) || child.walk(walk, visit),
            None => {
                let entry = self.at(sorting, at);
                !may_pass(&|_| sorting.column(entry, true))
                    || visit(&entry[..sorting.arity], entry[sorting.arity])
            }
        };
        if walk.descending { run.rev().all(step) } else { run.all(step) }
    }

    /// The number of rows of `key`.
    pub(crate) fn count(&self, sorting: Sorting, key: &[Word]) -> usize {
        let rank = |test: fn(Ordering) -> bool| {
            let (mut node, mut rank) = (self, 0);
            loop {
                let count = node.partition(sorting, |entry| test(entry[..key.len()].cmp(key)));
                let Some([whole @ .., part]) = node.children.get(..count) else {
                    return rank + count;
                };
                (node, rank) = (part, rank + whole.iter().map(Self::len).sum::<usize>());
            }
        };
        rank(Ordering::is_le) - rank(Ordering::is_lt)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use tidelog_lang::{Comparison, Value};

    use super::*;
    use crate::rows::Dictionary;

    #[test]
    fn behaves_as_a_sorted_map() {
        let (dictionary, mut random) = (&*Dictionary::new(), fastrand::Rng::with_seed(11));
        let sorting = Sorting { key: 1, sorted: 2, arity: 3, has_second: true, dictionary };
        let value = |random: &mut fastrand::Rng| match random.i64(0..24) {
            n @ 0..8 => Value::Int(n),
            n @ 8..12 => Value::float(n as f64 / 2.0),
            n @ 12..18 => Value::Int((1 << 60) + n),
            n => Value::string(&format!("a long prefix {n}")),
        };
        let (mut tree, mut model) = (Tree::default(), BTreeMap::new());
        for round in 0..12_000 {
            // The tree grows, shrinks, stays and empties.
            let inserts = [90, 5, 50, 0][round as usize / 3_000];
            let row = vec![random.i64(0..2).into(), value(&mut random), value(&mut random)];
            let words: Vec<_> = row.iter().map(|it| dictionary.encode(it)).collect();
            assert_eq!(tree.contains(sorting, &words), model.contains_key(&row));
            if random.u8(..100) < inserts {
                let is_new = model.insert(row.clone(), round).is_none();
                assert_eq!(tree.insert(sorting, &words, round), is_new);
            } else {
                assert_eq!(tree.remove(sorting, &words), model.remove(&row).is_some());
            }
            if round % 10 > 0 {
                continue;
            }
            let group: Vec<_> = model.iter().filter(|it| it.0[0] == row[0]).collect();
            assert_eq!((tree.len(), tree.count(sorting, &words[..1])), (model.len(), group.len()));
            let next = group.iter().find(|it| *it.0 > row).map(|it| dictionary.encode(&it.0[1]));
            assert_eq!(tree.neighbour(sorting, &words, true), next);

            use Comparison::{Greater, GreaterOrEqual, Less, LessOrEqual};
            let limit = |_| Limit {
                on_second: random.bool(),
                comparison: [Less, LessOrEqual, Greater, GreaterOrEqual][random.usize(..4)],
                value: Ordinal::new(dictionary.encode(&value(&mut random)), dictionary),
            };
            let limits: Vec<_> = (0..round % 40 / 10).map(limit).collect();
            let passes = |row: &[Value], it: &Limit| {
                let bound = dictionary.decode(it.value.word);
                it.comparison.holds(&row[1 + usize::from(it.on_second)], &bound)
            };
            let within = group.iter().filter(|it| limits.iter().all(|limit| passes(it.0, limit)));
            let mut found = Vec::new();
            tree.scan(sorting, (&words[..1], &limits), true, |row, round| {
                found.push((row.iter().map(|&it| dictionary.decode(it)).collect(), round));
                true
            });
            assert_eq!(found, within.rev().map(|it| (it.0.clone(), *it.1)).collect::<Vec<_>>());
        }
    }
}

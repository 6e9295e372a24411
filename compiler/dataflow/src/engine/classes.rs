//! Reads an `eqrel` that is held as its classes: each member has a label, and the pairs of members
//! with one label are spelt out only when they are asked for.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use tidelog_lang::Value;

use super::filter::Filter;
use super::snapshot::{Delta, Snapshot};
use super::table::TableInfo;
use crate::arrangement::Stamp;
use crate::node::Part;
use crate::rows::{Flat, Pairs, Word};
use crate::{Error, Rows};

/// See [`tidelog_lang::plan::Classes`].
pub(super) struct Classes {
    pub labels: Arc<TableInfo>,
    pub members: Arc<TableInfo>,
    pub links: Option<Arc<TableInfo>>,
    pub total: Arc<TableInfo>,
}

/// For each member of the classes that differ between two states, its label in the later state and
/// in the earlier.
type Labels = HashMap<Word, [Option<Word>; 2]>;

/// The pairs that hold in the later state and not in the earlier, and the reverse.
fn delta(snapshot: &Snapshot, labels: &Labels) -> Delta {
    let [inserted, retracted] = [0, 1].map(|state| {
        let place = |(&member, labels): (&Word, &[Option<Word>; 2])| {
            Some((labels[state]?, labels[1 - state], member))
        };
        let mut members: Vec<_> = labels.iter().filter_map(place).collect();
        members.sort_unstable();
        let (mut pairs, mut start) = (Pairs::default(), 0);
        for class in members.chunk_by(|a, b| a.0 == b.0) {
            let whole = start..start + class.len();
            // A part is a class, or some of one, in the other state too, unless its members are new.
            for part in class.chunk_by(|a, b| a.1 == b.1) {
                let end = start + part.len();
                for member in start..end {
                    pairs.push(member, whole.start..if part[0].1.is_some() { start } else { end });
                    pairs.push(member, end..whole.end);
                }
                start = end;
            }
        }
        Rows::of_pairs(
            members.into_iter().map(|(.., member)| member).collect(),
            pairs,
            snapshot.dictionary(),
        )
    });
    Delta { inserted, retracted }
}

/// The second column of the rows of `table` that start with `first`.
fn after(snapshot: &Snapshot, table: &TableInfo, first: Value) -> Result<Vec<Word>, Error> {
    let rows =
        snapshot.read(&snapshot.access(table, &Filter::first_column(first), Part::Rows).read)?;
    Ok(rows.iter().map(|row| row[1]).collect())
}

impl Classes {
    pub(super) fn count(&self, snapshot: &Snapshot) -> Result<u64, Error> {
        let total = snapshot.rows(&snapshot.whole(&self.total, Part::Rows))?;
        Ok(total.iter().find_map(|row| row[0].as_integer()).unwrap_or(0) as u64)
    }

    /// The pairs that match.
    pub(super) fn rows(&self, snapshot: &Snapshot, filter: &Filter) -> Result<Rows, Error> {
        let (dictionary, mut pairs) = (snapshot.dictionary(), Flat::new(2));
        let _pin = dictionary.pin();
        let bound =
            |column| filter.bound.iter().find(|&&(at, _)| at == column).map(|(_, value)| value);
        if let (Some(left), Some(right)) = (bound(0), bound(1)) {
            let label = after(snapshot, &self.labels, left.clone())?;
            if !label.is_empty() && label == after(snapshot, &self.labels, right.clone())? {
                pairs.push([left, right].map(|member| dictionary.encode(member)));
            }
        } else if let Some((column, member)) = filter.bound.first() {
            let word = dictionary.encode(member);
            for label in after(snapshot, &self.labels, member.clone())? {
                for other in after(snapshot, &self.members, dictionary.decode(label))? {
                    pairs.push(if *column == 0 { [word, other] } else { [other, word] });
                }
            }
        } else if filter.equal.iter().any(|(left, right)| left != right) {
            snapshot
                .read(&snapshot.whole(&self.labels, Part::Rows))?
                .iter()
                .for_each(|row| pairs.push([row[0]; 2]));
        } else {
            return self.all_pairs(snapshot);
        }
        let mut matching = Flat::new(2);
        filter.select(&pairs, dictionary).for_each(|pair| matching.push(pair.iter().copied()));
        Ok(Rows::new(matching, dictionary))
    }

    fn all_pairs(&self, snapshot: &Snapshot) -> Result<Rows, Error> {
        let labels = snapshot.rows(&snapshot.whole(&self.labels, Part::Rows))?.sorted();
        let labels = labels.flat();
        let mut by_class: Vec<_> = (0..labels.len).collect();
        by_class.sort_by_key(|&at| labels.get(at)[1]);
        // For each member in order, its position among the classes, and that of its class.
        let (mut places, mut start) = (vec![(0, 0..0); labels.len], 0);
        for class in by_class.chunk_by(|&a, &b| labels.get(a)[1] == labels.get(b)[1]) {
            let whole = start..start + class.len();
            class
                .iter()
                .zip(whole.clone())
                .for_each(|(&at, own)| places[at] = (own, whole.clone()));
            start = whole.end;
        }
        let mut pairs = Pairs::default();
        places.into_iter().for_each(|(own, class)| pairs.push(own, class));
        pairs.is_sorted = true;
        let members = by_class.into_iter().map(|at| labels.get(at)[0]).collect();
        Ok(Rows::of_pairs(members, pairs, snapshot.dictionary()))
    }

    /// What [`Snapshot::changes`] are for the pairs.
    pub(super) fn changes(&self, snapshot: &Snapshot, since: Stamp) -> Result<Delta, Error> {
        let _pin = snapshot.dictionary().pin();
        let (Delta { inserted, retracted }, mut labels) =
            (snapshot.changes(&self.labels, since)?, Labels::new());
        for (state, rows) in [&inserted, &retracted].into_iter().enumerate() {
            rows.flat()
                .iter()
                .for_each(|row| labels.entry(row[0]).or_default()[state] = Some(row[1]));
        }
        let touched: HashSet<_> = labels.values().flatten().flatten().copied().collect();
        for label in touched {
            for member in after(snapshot, &self.members, snapshot.dictionary().decode(label))? {
                labels.entry(member).or_insert([Some(label); 2]);
            }
        }
        Ok(delta(snapshot, &labels))
    }
}

/// From the first classes to the second, each at a snapshot of its own. Those that are missing are empty.
pub(super) fn difference(
    snapshot: &Snapshot,
    sides: [Option<(&Classes, &Snapshot)>; 2],
) -> Result<Delta, Error> {
    let (_pin, mut labels) = (snapshot.dictionary().pin(), Labels::new());
    for (state, side) in sides.into_iter().rev().enumerate() {
        let Some((classes, snapshot)) = side else { continue };
        for row in snapshot.read(&snapshot.whole(&classes.labels, Part::Rows))?.iter() {
            labels.entry(row[0]).or_default()[state] = Some(row[1]);
        }
    }
    Ok(delta(snapshot, &labels))
}

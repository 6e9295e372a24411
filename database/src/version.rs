//! What one version changed: the unit that is retained as history and sent to subscribers.

use std::sync::Arc;

use tidelog_dataflow::Rows;
use tidelog_lang::Value;

use crate::api::Op;

pub(crate) struct Version {
    pub(crate) number: u64,
    pub(crate) deltas: Vec<Delta>,
}

/// One relation's net change.
#[derive(Clone)]
pub struct Delta {
    pub heading: Heading,
    pub inserted: Option<Rows>,
    pub retracted: Option<Rows>,
    /// For a goal's subscriber, those that this version brings.
    pub(crate) warnings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Heading {
    pub relation: Arc<str>,
    pub(crate) arity: usize,
    pub(crate) audience: Audience,
    pub(crate) event: Event,
}

/// Who a delta is for. An install that adds or removes an `.output` shows bare subscriptions
/// something other than the relation's own change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Audience {
    /// Those who name the relation.
    Named,
    /// Those, and bare subscriptions.
    All,
    Bare,
    /// The subscribers of an ad-hoc goal. Not retained.
    Goal,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    Changed,
    /// An install made the relation, with these rows.
    Created,
    /// An install removed the relation, with these rows.
    Dropped,
}

impl Audience {
    pub(crate) fn of(is_output: bool) -> Self {
        if is_output { Self::All } else { Self::Named }
    }

    pub(crate) fn includes_bare(self) -> bool {
        matches!(self, Self::All | Self::Bare)
    }

    pub(crate) fn includes_named(self) -> bool {
        self != Self::Bare
    }
}

impl Delta {
    pub(crate) fn new(heading: Heading, delta: tidelog_dataflow::Delta) -> Self {
        Self {
            inserted: Some(delta.inserted),
            retracted: Some(delta.retracted),
            ..Self::empty(heading)
        }
    }

    pub(crate) fn empty(heading: Heading) -> Self {
        Self { heading, inserted: None, retracted: None, warnings: Vec::new() }
    }

    pub(crate) fn one_sided(heading: Heading, op: Op, rows: Rows) -> Self {
        match op {
            Op::Insert => Self { inserted: Some(rows), ..Self::empty(heading) },
            Op::Retract => Self { retracted: Some(rows), ..Self::empty(heading) },
        }
    }

    pub(crate) fn side(&self, op: Op) -> Option<&Rows> {
        match op {
            Op::Insert => self.inserted.as_ref(),
            Op::Retract => self.retracted.as_ref(),
        }
    }

    /// Retractions first, so that a reader with keys never holds two rows for one.
    pub fn sides(&self) -> impl Iterator<Item = (Op, &Rows)> {
        [Op::Retract, Op::Insert].into_iter().filter_map(|op| Some((op, self.side(op)?)))
    }

    pub(crate) fn rows(&self) -> usize {
        self.sides().map(|(_, rows)| rows.len()).sum()
    }

    /// About the bytes that its values take, from a sample.
    pub(crate) fn value_bytes(&self) -> usize {
        let bytes = |value: Value| if let Value::Int(_) = value { 4 } else { 2 + value.bytes() };
        let side = |(_, rows): (Op, &Rows)| {
            let step = rows.len().div_ceil(64).max(1);
            let sample = (0..rows.len()).step_by(step).flat_map(|index| rows.get(index));
            sample.map(bytes).sum::<usize>() * step
        };
        self.sides().map(side).sum()
    }
}

impl Version {
    /// About how much memory holding it may take, the strings that it keeps alive included.
    pub(crate) fn bytes(&self) -> usize {
        64 + self.deltas.iter().map(|delta| 256 + delta.value_bytes()).sum::<usize>()
    }
}

//! Finds the next time at which a use of `now()` has another outcome.

use crate::{Comparison, Given, RelationId, Span, Term, Value};

/// How far ahead to look: about 35 years, within which a level does not overflow.
const HORIZON: i64 = 1 << 40;

/// One use of `now()` in a rule.
#[derive(Clone, Debug)]
pub struct Alarm {
    level: Term,
    /// The relation whose first column has the limits, and how one that is still ahead compares with the level.
    /// With none, each step of the level counts.
    limits: Option<(RelationId, Comparison)>,
    pub(super) rule: Span,
}

impl Alarm {
    pub(super) fn limited(
        level: Term,
        comparison: Comparison,
        limits: RelationId,
        rule: Span,
    ) -> Self {
        let ahead = match comparison {
            Comparison::Less | Comparison::GreaterOrEqual => Comparison::Greater,
            _ => Comparison::GreaterOrEqual,
        };
        Self { level, limits: Some((limits, ahead)), rule }
    }

    pub(super) fn stepping(level: Term, rule: Span) -> Self {
        Self { level, limits: None, rule }
    }

    /// The relation that [`Self::next`] searches by its first column.
    pub fn limits(&self) -> Option<RelationId> {
        self.limits.map(|(relation, _)| relation)
    }

    /// Whether it is due every millisecond.
    pub fn is_continuous(&self) -> bool {
        let levels = [0, 1, 2].map(|step| self.level_at(HORIZON + step));
        self.limits.is_none() && levels[0] != levels[1] && levels[1] != levels[2]
    }

    fn level_at(&self, time: i64) -> Option<Value> {
        let mut level = self.level.clone();
        Given { parameters: &[], now: Some(time) }.bind(&mut level);
        if let Term::Constant(value) = level { Some(value) } else { None }
    }

    /// A time after `now` before which its outcome stays as it is, or `None` for never. `least` gives the least
    /// first column of a relation that compares so with a value.
    pub fn next<E>(
        &self,
        now: i64,
        least: impl FnOnce(RelationId, Comparison, &Value) -> Result<Option<Value>, E>,
    ) -> Result<Option<i64>, E> {
        let level = self.level_at(now);
        let (Some((relation, ahead)), Some(level)) = (self.limits, &level) else {
            return Ok(first_after(now, |time| self.level_at(time) != level));
        };
        let Some(limit) = least(relation, ahead, level)? else { return Ok(None) };
        let is_passed = |time| self.level_at(time).is_none_or(|level| !ahead.holds(&limit, &level));
        Ok(first_after(now, is_passed))
    }
}

/// The first time after `now` that passes `test`, as all later ones do, or else the horizon.
fn first_after(now: i64, test: impl Fn(i64) -> bool) -> Option<i64> {
    let (mut low, mut high) = (now, now.checked_add(1)?);
    while !test(high) {
        if high - now >= HORIZON || high == i64::MAX {
            return Some(high);
        }
        (low, high) = (high, now.saturating_add((high - now) * 16));
    }
    while high - low > 1 {
        let middle = low + (high - low) / 2;
        if test(middle) { high = middle } else { low = middle }
    }
    Some(high)
}

//! Has a rule for an `eqrel` derive only enough pairs to connect its members.
//!
//! In `same(A, B) :- email(A, E), email(B, E)`, each `E` pairs all rows of one side with all of the
//! other. Pairing them with one row of the other side makes the same classes, in linear space.

use super::groups::follows;
use super::rule::{Body, Condition, FlatAtom, FlatRule, Mode, Operand, Test, Variables, operands};
use super::{Policy, Reduction, TableRef, TableSpec, Unit};
use crate::{Comparison, Variable};

/// For each positive atom, how many others lie between it and one that has `variable`.
fn distances(atoms: &[&FlatAtom], variable: Variable) -> Vec<usize> {
    let (mut distances, mut reached) = (vec![usize::MAX; atoms.len()], Variables::from([variable]));
    for distance in 0..atoms.len() {
        let is_next = |&at: &usize| {
            distances[at] == usize::MAX && atoms[at].variables().any(|it| reached.contains(&it))
        };
        for at in (0..atoms.len()).filter(is_next).collect::<Vec<_>>() {
            distances[at] = distance;
            reached.extend(atoms[at].variables());
        }
    }
    distances
}

/// The parts of `body` around each of `ends`, if those are apart and no literal needs both.
fn sides(body: &Body, ends: [Variable; 2]) -> Option<[Body; 2]> {
    let positive: Vec<_> = body.atoms.iter().filter(|it| it.binds()).collect();
    let [left, right] = ends.map(|end| distances(&positive, end));
    let is_left = |at: usize| {
        // The two atoms that an `eqrel`'s atom has become meet at its label.
        let twin = |&other: &usize| {
            positive[other].table == positive[at].table && left[other] < right[other]
        };
        left[at] < right[at] || left[at] == right[at] && !(0..positive.len()).any(|it| twin(&it))
    };
    let sides = [true, false].map(|side| {
        let own: Vec<_> =
            (0..positive.len()).filter(|&at| is_left(at) == side).map(|at| positive[at]).collect();
        let [inside, _] = body.part(|_, atom| !atom.binds() || own.contains(&atom), |_, _| true);
        inside
    });
    let [left, right] = sides.each_ref().map(Body::bound);
    let are_apart = ends.map(|end| (left.contains(&end), right.contains(&end)))
        == [(true, false), (false, true)];
    let has_all = body.atoms.iter().all(|it| sides.iter().any(|side| side.atoms.contains(it)))
        && body.conditions.iter().all(|it| sides.iter().any(|side| side.conditions.contains(it)));
    (are_apart && has_all).then_some(sides)
}

impl Unit {
    /// Rewrites the rule with this index, whose head is a table of pairs, if it has two sides.
    pub(super) fn span(&mut self, index: usize, is_recursive: bool) {
        let FlatRule { head, arguments, mut body, origin, .. } = self.rules[index].clone();
        let [Operand::Variable(left), Operand::Variable(right)] = arguments[..] else { return };
        let compares_ends = |condition: &mut Condition| {
            matches!(condition.test, Test::Compare(_))
                && arguments.iter().all(|end| condition.operands.contains(end))
        };
        let mut conditions: Vec<_> = body.conditions.extract_if(.., compares_ends).collect();
        let Some(mut sides) = sides(&body, [left, right]) else { return };
        let shared = operands(&sides[0].bound() & &sides[1].bound());
        let mirrors = |[from, to]: [usize; 2]| {
            let same = shared.iter().zip(&shared).chain([(&arguments[from], &arguments[to])]);
            follows(&sides[from], &sides[to].atoms, same)
        };
        // Leaving out a member's pair with itself disconnects nothing. Between equal sides, nor does
        // leaving out the mirror of each pair.
        match &mut conditions[..] {
            [] | [Condition { test: Test::Compare(Comparison::Unequal), .. }] => {}
            [
                Condition {
                    test: Test::Compare(order @ (Comparison::Less | Comparison::Greater)),
                    ..
                },
            ] if mirrors([0, 1]) && mirrors([1, 0]) => {
                *order = Comparison::Unequal;
                sides.iter_mut().zip(&arguments).for_each(|(side, end)| self.skip_nil(end, side));
            }
            _ => return,
        }
        let (key, arity): (Vec<_>, _) = ((0..shared.len()).collect(), shared.len() + 1);
        // A recursion must not replace the row that it chose when a lesser one comes.
        let one_of_each = match is_recursive {
            true => Policy::Choice(vec![key.clone()]),
            false => Policy::Reduced { group: key.clone(), reduction: Reduction::best(false) },
        };

        self.rules.remove(index);
        let mut atoms = Vec::new();
        for (side, end) in sides.into_iter().zip(&arguments) {
            let row = [&shared[..], std::slice::from_ref(end)].concat();
            let [all, one] = [Policy::All, one_of_each.clone()]
                .map(|policy| self.add_table(TableSpec { arity, key: key.clone(), policy }, false));
            let atom = |table| FlatAtom::new(TableRef::Local(table), Mode::Present, row.clone());
            self.add_rule(all, row.clone(), side, origin);
            self.add_rule(one, row.clone(), Body::of(vec![atom(all)]), origin);
            atoms.push([atom(all), atom(one)]);
        }
        for (all, one) in [(0, 1), (1, 0)] {
            let atoms = vec![atoms[all][0].clone(), atoms[one][1].clone()];
            self.add_rule(
                head,
                arguments.clone(),
                Body { atoms, conditions: conditions.clone() },
                origin,
            );
        }
    }
}

//! Parts a rule's body along its variables.

use super::rule::{Body, Condition, FlatAtom, Variables};
use crate::Variable;

impl Body {
    /// The atoms that `is_chosen` accepts, by position, with the conditions that `may_move` and that they can
    /// evaluate alone; and all the other literals. A negated atom stays outside unless it can be evaluated.
    pub(super) fn part(
        &self,
        is_chosen: impl Fn(usize, &FlatAtom) -> bool,
        may_move: impl Fn(usize, &Condition) -> bool,
    ) -> [Self; 2] {
        let atoms = || self.atoms.iter().enumerate();
        let binding = atoms().filter(|&(at, atom)| atom.binds() && is_chosen(at, atom));
        let mut bound: Variables = binding.flat_map(|(_, atom)| atom.variables()).collect();
        let moves = self.evaluate(&mut bound, |at| may_move(at, &self.conditions[at]));
        let mut sides = [Self::default(), Self::default()];
        for (at, atom) in atoms() {
            let is_inside = is_chosen(at, atom) && atom.variables().all(|own| bound.contains(&own));
            sides[usize::from(!is_inside)].atoms.push(atom.clone());
        }
        for (condition, moves) in self.conditions.iter().zip(moves) {
            sides[usize::from(!moves)].conditions.push(condition.clone());
        }
        sides
    }

    /// The body without the literals whose variables it does not bind.
    pub(super) fn evaluable(&self) -> Self {
        let [inside, _] = self.part(|_, _| true, |_, _| true);
        inside
    }

    /// The atom at `start`, with the positive atoms that share a variable with it or with those that do.
    pub(super) fn factor(&self, start: usize) -> Vec<usize> {
        let links =
            self.atoms.iter().map(|atom| atom.variables().filter(|_| atom.binds()).collect());
        connected(links.collect(), start)
    }

    /// The literals that share a variable other than `cut` with the atom at `start`, or with those that do; and
    /// the others.
    pub(super) fn cut_at(&self, cut: Variable, start: usize) -> [Self; 2] {
        let atoms = self.atoms.iter().map(|atom| atom.variables().collect());
        let conditions = self.conditions.iter().map(|condition| condition.variables().collect());
        let mut links: Vec<Variables> = atoms.chain(conditions).collect();
        links.iter_mut().for_each(|variables| _ = variables.remove(&cut));
        let inside = connected(links, start);
        let mut sides = [Self::default(), Self::default()];
        let outside =
            (0..self.atoms.len() + self.conditions.len()).filter(|at| !inside.contains(at));
        for (side, at) in inside.iter().map(|&at| (0, at)).chain(outside.map(|at| (1, at))) {
            match self.atoms.get(at) {
                Some(atom) => sides[side].atoms.push(atom.clone()),
                None => sides[side].conditions.push(self.conditions[at - self.atoms.len()].clone()),
            }
        }
        sides
    }
}

/// `start`, and then the positions of the `links` that can be reached from it through common variables.
fn connected(mut links: Vec<Variables>, start: usize) -> Vec<usize> {
    let (mut found, mut reached) = (vec![start], std::mem::take(&mut links[start]));
    loop {
        let before = found.len();
        for (at, variables) in links.iter_mut().enumerate() {
            if !variables.is_disjoint(&reached) {
                reached.append(variables);
                found.push(at);
            }
        }
        if found.len() == before {
            return found;
        }
    }
}

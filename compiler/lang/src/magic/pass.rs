//! Sideways information passing: the order in which a body's literals bind their variables, and
//! what is known when each is reached.

use std::collections::BTreeMap;

use crate::bind::is_unbound;
use crate::order::{Effect, Tightness};
use crate::solve::Binding;
use crate::walk::{Variables, has_call, has_external_call, is_known, literal_variables, variables};
use crate::{Atom, Comparison, Literal, Term, Variable};

/// The literals taken so far. They are a safe body by themselves, and follow from the whole body.
#[derive(Clone, Default)]
pub(crate) struct Prefix {
    literals: Vec<Literal>,
    bound: Variables,
    /// Bound to a new value, not one found in a row. Passing these round a recursion may never end.
    computed: Variables,
    /// Tied to a constant without recursion, and so likely to take few values.
    anchored: Variables,
}

impl Prefix {
    pub(crate) fn binds(&self, variable: Variable) -> bool {
        self.bound.contains(&variable)
    }

    fn knows(&self, term: &Term) -> bool {
        is_known(term, &|variable| self.binds(variable))
    }

    /// The columns of `atom` whose values can be demanded. `recursive` is for an atom that is in
    /// the stratum of its rule's head.
    pub(crate) fn columns(&self, atom: &Atom, recursive: bool) -> Vec<usize> {
        let passes = |term: &Term| match term {
            _ if !self.knows(term) || has_external_call(term) => false,
            _ if variables([term]).is_empty() => {
                is_unbound(term) || Binding::new(0).evaluate(term).is_ok()
            }
            Term::Variable(variable) => !recursive || !self.computed.contains(variable),
            _ => !recursive,
        };
        (0..atom.terms.len()).filter(|&column| passes(&atom.terms[column])).collect()
    }

    pub(crate) fn is_anchored(&self, term: &Term) -> bool {
        is_known(term, &|variable| self.anchored.contains(&variable))
    }

    /// The position of the literal to take next among those `open`: tests, then the atoms that are
    /// most tightly bound, and of these the ones that are `ready_made` before those to be demanded.
    ///
    /// An expression in a demand's rule may fail, and be reported, on a binding that the rest of the
    /// body excludes. So it waits for every literal that needs no demand, and goes last if it only
    /// gives a value that no other literal reads.
    pub(crate) fn choose(
        &self,
        body: &[Literal],
        open: &[usize],
        ready_made: &dyn Fn(&Atom) -> bool,
    ) -> Option<usize> {
        let rank = |position: usize| {
            Some(match body[position].effect(&|variable| self.binds(variable))? {
                Effect::Comparison => 0,
                Effect::Lookup(atom, Tightness::Test) => 1 + u8::from(!ready_made(atom)),
                Effect::Negation => 3,
                Effect::Lookup(atom, Tightness::Keyed) => 4 + u8::from(!ready_made(atom)),
                Effect::Enumeration => 5,
                Effect::Lookup(atom, Tightness::Scan) => 6 + u8::from(!ready_made(atom)),
                Effect::LibraryCall => 8,
            })
        };
        let computes = |position: usize| {
            matches!(&body[position], Literal::Compare(_, left, right)
                if has_call(left) || has_call(right))
        };
        let mut mentions = BTreeMap::<Variable, usize>::new();
        for variable in open.iter().flat_map(|&position| literal_variables(&body[position])) {
            *mentions.entry(variable).or_default() += 1;
        }
        let is_unread = |position: usize| {
            let new = &literal_variables(&body[position]) - &self.bound;
            !new.is_empty() && new.iter().all(|variable| mentions[variable] == 1)
        };
        let mut ranked: Vec<_> =
            open.iter().filter_map(|&position| Some((rank(position)?, position))).collect();
        ranked.sort_unstable();
        let needed =
            ranked.iter().find(|&&(_, position)| !computes(position) || !is_unread(position));
        let &(_, first) = needed.or(ranked.first())?;
        let is_guard = |&&(rank, position): &&(u8, usize)| match &body[position] {
            Literal::Atom(atom) | Literal::Not(atom) => rank <= 4 && ready_made(atom),
            Literal::Compare(..) => !computes(position),
            Literal::Aggregate(_) | Literal::Range(_) => false,
        };
        let guard = computes(first).then(|| ranked.iter().find(is_guard)).flatten();
        Some(guard.map_or(first, |&(_, position)| position))
    }

    /// Takes a literal that [`Self::choose`] offered. It `anchors` its variables if it is tied to a
    /// constant and does not fan out through recursion.
    pub(crate) fn take(&mut self, literal: &Literal, anchors: bool) {
        let mut literal = literal.clone();
        let mut computes = true;
        match &mut literal {
            Literal::Atom(atom) => {
                atom.terms = atom.terms.iter().map(|term| self.loosen(term)).collect();
                self.computed =
                    &self.computed - &variables(atom.terms.iter().filter(|it| !has_call(it)));
                computes = false;
            }
            Literal::Compare(Comparison::Equal, left, right) => {
                let (known, pattern) = if self.knows(left) { (left, right) } else { (right, left) };
                computes = match &*known {
                    Term::Variable(variable) => self.computed.contains(variable),
                    other => !variables([other]).is_empty(),
                };
                *pattern = self.loosen(pattern);
            }
            _ => {}
        }
        let is_vacuous = matches!(&literal, Literal::Compare(_, left, right)
            if *left == Term::Wildcard || *right == Term::Wildcard);
        if is_vacuous {
            return;
        }
        let new = &literal_variables(&literal) - &self.bound;
        if computes {
            self.computed.extend(&new);
        }
        if anchors {
            self.anchored.extend(&new);
        }
        self.bound.extend(new);
        self.literals.push(literal);
    }

    /// A pattern with wildcards for the calls that cannot be evaluated yet.
    pub(crate) fn loosen(&self, term: &Term) -> Term {
        match term {
            Term::Call(..) if !self.knows(term) || has_external_call(term) => Term::Wildcard,
            Term::Record(branch, fields) if has_call(term) => {
                Term::Record(branch.clone(), fields.iter().map(|it| self.loosen(it)).collect())
            }
            other => other.clone(),
        }
    }

    /// The literals that bear on `terms`. The others would only make a cross product.
    pub(crate) fn support(&self, terms: &[Term]) -> Vec<Literal> {
        let shared: Vec<_> = self.literals.iter().map(literal_variables).collect();
        let mut reached = variables(terms);
        while let Some(more) =
            shared.iter().find(|it| !it.is_disjoint(&reached) && !it.is_subset(&reached))
        {
            reached.extend(more);
        }
        let bearing = self.literals.iter().zip(&shared).filter(|(_, it)| !it.is_disjoint(&reached));
        bearing.map(|(literal, _)| literal.clone()).collect()
    }
}

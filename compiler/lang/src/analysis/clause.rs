//! Function-free Horn clauses, on which containment is decidable, and resolution between them.

use std::collections::HashMap;

use crate::{RelationId, Row, Span, Term, Variable};

/// An atom whose terms are variables and constants.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Goal {
    pub(super) relation: RelationId,
    pub(super) terms: Vec<Term>,
    pub(super) span: Span,
}

#[derive(Clone, Debug)]
pub(super) struct Clause {
    pub(super) head: Goal,
    pub(super) body: Vec<Goal>,
    /// Of each variable. They need not differ.
    pub(super) names: Vec<String>,
}

impl Clause {
    pub(super) fn fact(relation: RelationId, row: &Row, span: Span) -> Self {
        let terms = row.iter().cloned().map(Term::Constant).collect();
        Self { head: Goal { relation, terms, span }, body: Vec::new(), names: Vec::new() }
    }

    /// The clause that gives a relation every row.
    pub(super) fn anything(relation: RelationId, arity: usize) -> Self {
        let terms = (0..arity).map(Term::Variable).collect();
        let head = Goal { relation, terms, span: Span::default() };
        Self { head, body: Vec::new(), names: vec!["_".into(); arity] }
    }

    /// For a [compact](Self::compact) clause.
    pub(super) fn is_anything(&self) -> bool {
        self.body.is_empty() && self.names.len() == self.head.terms.len()
    }

    pub(super) fn goals(&self) -> impl Iterator<Item = &Goal> {
        [&self.head].into_iter().chain(&self.body)
    }

    fn terms_mut(&mut self) -> impl Iterator<Item = &mut Term> {
        [&mut self.head].into_iter().chain(&mut self.body).flat_map(|it| &mut it.terms)
    }

    /// Makes each pair of terms equal throughout the clause. `None` if two constants differ.
    pub(super) fn unify(mut self, pairs: impl IntoIterator<Item = (Term, Term)>) -> Option<Self> {
        let mut links: HashMap<Variable, Term> = HashMap::new();
        let follow = |links: &HashMap<Variable, Term>, mut term: Term| {
            while let Term::Variable(variable) = term
                && let Some(next) = links.get(&variable)
            {
                term = next.clone();
            }
            term
        };
        for (left, right) in pairs {
            match (follow(&links, left), follow(&links, right)) {
                (left, right) if left == right => {}
                // The older name is the one that the user knows, unless it is none.
                (Term::Variable(a), Term::Variable(b)) => {
                    let mut both = [a, b];
                    both.sort_by_key(|&it| (self.names[it] == "_", it));
                    links.insert(both[1], Term::Variable(both[0]));
                }
                (Term::Variable(variable), other) | (other, Term::Variable(variable)) => {
                    links.insert(variable, other);
                }
                _ => return None,
            }
        }
        self.terms_mut().for_each(|term| *term = follow(&links, term.clone()));
        Some(self)
    }

    /// The clause with the goal at `position` replaced by the body of `other`, which derives it.
    pub(super) fn resolve(&self, position: usize, other: &Self) -> Option<Self> {
        let (mut this, mut other) = (self.clone(), other.clone());
        for term in other.terms_mut() {
            if let Term::Variable(variable) = term {
                *variable += this.names.len();
            }
        }
        this.names.extend(other.names);
        let goal = this.body.splice(position..=position, other.body).next()?;
        Some(this.unify(goal.terms.into_iter().zip(other.head.terms))?.compact())
    }

    /// Numbers the variables in order of first use, and drops the names of the rest.
    pub(super) fn compact(mut self) -> Self {
        let (old, mut numbers) = (std::mem::take(&mut self.names), HashMap::new());
        let mut names = Vec::new();
        for term in self.terms_mut() {
            if let Term::Variable(variable) = term {
                *variable = *numbers.entry(*variable).or_insert_with(|| {
                    names.push(old[*variable].clone());
                    names.len() - 1
                });
            }
        }
        Self { names, ..self }
    }
}

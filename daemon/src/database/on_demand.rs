//! Proofs about an `inline` view, whose rows are derived only when they are asked for.

use std::sync::Arc;

use tidelog_dataflow::{Branch, Cancel, Error, Reader, Upkeep, Views};
use tidelog_lang::{Comparison, Literal, RelationId, Term, Value};

use super::state::Live;

/// The live views, with `row` in the view `id` if its rules derive that. The branch keeps them readable.
pub(super) fn views_with(
    (live, reader): (&Live, &Reader),
    id: RelationId,
    row: &[Value],
    cancel: &Cancel,
) -> Result<(Views, Branch), Error> {
    let mut program = live.catalog.program.held(Some(id));
    for rule in program.rules.iter_mut().filter(|rule| rule.head.relation == id) {
        let equal = |(term, value): (&Term, &Value)| {
            Literal::Compare(Comparison::Equal, term.clone(), Term::Constant(value.clone()))
        };
        rule.body.extend(rule.head.terms.iter().zip(row).map(equal));
    }
    let mut branch = Branch::new(reader, &[&live.views])?;
    Ok((branch.prepare(&Arc::new(program), Vec::new(), Upkeep::Once, cancel)?, branch))
}

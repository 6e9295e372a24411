//! `-m`: also pushes down the constants in the rules of outputs.
//!
//! Some programs need that to finish at all. Others get so many copies of their views that they take far longer,
//! and only running them tells which. So the rewritten program has a head start, the program as it is written then
//! runs beside it, and the first to finish gives the results.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use tidelog_dataflow::{Branch, Cancel, Engine, Error, Facts, STACK_BYTES, Upkeep, Views};
use tidelog_lang::{Keep, Program, Role, magic};

use super::Evaluated;
use super::needed::{read_by_rules, results};

const HEAD_START: Duration = Duration::from_millis(250);

pub(super) fn evaluate(
    engine: &Arc<Engine>,
    program: &Arc<Program>,
    facts: Vec<Facts>,
) -> Result<Evaluated, Error> {
    let (bases, _) =
        super::evaluate(engine, &Arc::new(program.bases_only()), facts, &Cancel::default())?;
    let (race, (finish, finished)) = (Cancel::default(), mpsc::channel());
    let own = (Arc::clone(engine), Arc::clone(program), bases.clone(), race.clone());
    // Rewriting cannot be cancelled, so nothing waits for a thread that has lost.
    _ = std::thread::Builder::new().stack_size(STACK_BYTES).spawn(move || {
        let (engine, program, bases, race) = own;
        if let Some(Ok(evaluated)) = with_magic(&engine, &program, &bases, &race) {
            _ = finish.send(evaluated);
            race.cancel();
        }
    });
    if let Ok(evaluated) = finished.recv_timeout(HEAD_START) {
        return Ok(evaluated);
    }
    let written = super::evaluate(engine, program, Vec::new(), &race);
    if written.is_ok() {
        race.cancel();
        return written;
    }
    // Either may have failed for the memory that the other took.
    let again = || with_magic(engine, program, &bases, &Cancel::default())?.ok();
    finished.recv().ok().or_else(again).map_or(written, Ok)
}

/// `None` if there is nothing to push down.
fn with_magic(
    engine: &Engine,
    program: &Program,
    bases: &Views,
    cancel: &Cancel,
) -> Option<Result<Evaluated, Error>> {
    let rewritten = Arc::new(rewrite(program)?);
    Some(Branch::new(&engine.read(), &[bases]).and_then(|mut branch| {
        Ok((branch.prepare(&rewritten, Vec::new(), Upkeep::Once, cancel)?, Some(branch)))
    }))
}

/// Takes each output that no rule reads for a goal.
fn rewrite(program: &Program) -> Option<Program> {
    let (roots, read, mut posing) = (results(program), read_by_rules(program), program.clone());
    for &id in roots.iter().filter(|&&id| !read[id]) {
        let relation = &mut posing.relations[id];
        if relation.role == Role::View && matches!(relation.keep, Keep::All) {
            relation.role = Role::Goal;
        }
    }
    let mut rewritten = magic(&posing, &roots, |_| false);
    roots.iter().for_each(|&id| rewritten.relations[id].role = program.relations[id].role);
    (rewritten.relations.len() > program.relations.len()).then_some(rewritten)
}

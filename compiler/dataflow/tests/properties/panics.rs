//! A panic on one worker breaks the engine, and leaves no thread waiting for that worker.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use tidelog_dataflow::{Cancel, Change, Config, Engine, Error, Filter, Upkeep};
use tidelog_testkit::compiled;

#[test]
fn a_panic_on_one_worker_fails_that_call_and_every_later_one() {
    let program = Arc::new(compiled("q(X) :- p(X)."));
    let [p, q] = ["p", "q"].map(|name| program.find(name).unwrap());
    for (workers, parallel_from) in [(1, None), (3, None), (3, Some(0))] {
        let engine = Engine::start(Config { workers, parallel_from, ..Config::default() }).unwrap();
        let mut editor = engine.edit();
        let views = editor.prepare(&program, vec![], Upkeep::Maintained, &Cancel::default());
        let views = views.unwrap();
        let mut apply = |change| editor.write().apply(&views, vec![change]);
        apply(Change::Insert(p, vec![1.into()])).unwrap();

        // This leaves a row that is counted but has no cells. The worker that takes it panics.
        let mut torn = engine.facts(p, 1);
        catch_unwind(AssertUnwindSafe(|| torn.end_row())).unwrap_err();
        let errors = [
            apply(Change::InsertAll(torn)).err(),
            apply(Change::Insert(p, vec![2.into()])).err(),
            engine.read().rows(&views, q, &Filter::default()).err(),
            engine.fault(),
        ];
        for error in errors {
            let is_named =
                matches!(&error, Some(Error::Unavailable(it)) if it.contains("panicked"));
            assert!(is_named, "{error:?}");
        }
    }
}

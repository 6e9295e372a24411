//! One piece of work on several threads.

use std::panic::resume_unwind;
use std::thread;

/// Enough for the most deeply nested record.
const STACK_BYTES: usize = 32 << 20;

/// The results of `work(0)` to `work(threads - 1)`. The first runs on the calling thread, as does
/// any for which no thread can be started.
pub(crate) fn in_parallel<T: Send>(threads: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let work = &work;
    thread::scope(|scope| {
        let start = |index| {
            let builder = thread::Builder::new().stack_size(STACK_BYTES);
            builder.spawn_scoped(scope, move || work(index)).map_err(|_| index)
        };
        let others: Vec<_> = (1..threads).map(start).collect();
        let mut results = vec![work(0)];
        results.extend(others.into_iter().map(|other| match other {
            Ok(thread) => thread.join().unwrap_or_else(|panic| resume_unwind(panic)),
            Err(index) => work(index),
        }));
        results
    })
}

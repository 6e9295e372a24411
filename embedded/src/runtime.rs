//! Runs the database's futures on the thread that calls, whatever that thread is.
//!
//! The database needs timers and threads that may block. A private runtime has them, and is never the caller's.

use std::cell::Cell;
use std::io;
use std::thread::JoinHandle;

use corosensei::stack::DefaultStack;
use tidelog_dataflow::STACK_BYTES;
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;
use tokio::task::coop::unconstrained;

/// Dropping it waits for the work that is on its threads.
pub(crate) struct Runtime {
    pub(crate) handle: Handle,
    timers: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Runtime {
    pub(crate) fn start() -> io::Result<Self> {
        let mut builder = Builder::new_current_thread();
        let runtime =
            builder.enable_time().thread_name("tidelog").thread_stack_size(STACK_BYTES).build()?;
        let (handle, (stop, stopped)) = (runtime.handle().clone(), oneshot::channel());
        let thread = std::thread::Builder::new().name("tidelog".into()).stack_size(STACK_BYTES);
        let thread = thread.spawn(move || drop(runtime.block_on(stopped)))?;
        Ok(Self { handle, timers: Some((stop, thread)) })
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.timers.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

/// Blocks until `work` is done. It may be called from a task of another runtime, whose budget it leaves alone.
pub(crate) fn wait<T>(handle: &Handle, work: impl Future<Output = T>) -> T {
    on_deep_stack(|| {
        let _context = handle.enter();
        pollster::block_on(unconstrained(work))
    })
}

/// The engine and nested values take more stack than most threads have. Each thread keeps one that is large
/// enough, of which only the pages that are used take memory.
pub(crate) fn on_deep_stack<T>(work: impl FnOnce() -> T) -> T {
    thread_local!(static STACK: Cell<Option<DefaultStack>> = const { Cell::new(None) });
    let kept = STACK.try_with(Cell::take).ok().flatten();
    let Some(mut stack) = kept.or_else(|| DefaultStack::new(STACK_BYTES).ok()) else {
        return work();
    };
    let done = corosensei::on_stack(&mut stack, work);
    let _ = STACK.try_with(|kept| kept.set(Some(stack)));
    done
}

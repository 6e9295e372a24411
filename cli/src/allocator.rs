//! The allocator, set up for a process that makes large tables and then lives long.
#![allow(unsafe_code)]

use libmimalloc_sys::{mi_collect, mi_option_set_default, mi_option_t};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay` in mimalloc.h, which the bindings leave out.
const PURGE_DELAY: mi_option_t = 15;

/// Hands freed memory back soon, and all of it after a large evaluation. mimalloc otherwise keeps it
/// for a second, and for good if the process then falls idle.
pub(crate) fn release_promptly() {
    // SAFETY: it only stores a number, and no other thread is running to read it.
    unsafe { mi_option_set_default(PURGE_DELAY, 20) };
    // SAFETY: any thread may call it at any time.
    tidelog_dataflow::release_memory_with(|| unsafe { mi_collect(true) });
}

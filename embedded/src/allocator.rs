//! Hands freed memory back to the system. glibc keeps it otherwise, and the limit on memory would count it.
#![allow(unsafe_code)]

pub(crate) fn release() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: any thread may call it at any time, also if the program has another allocator.
    unsafe {
        libc::malloc_trim(0);
    }
}

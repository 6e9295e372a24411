//! End-to-end tests of the real binary, a module for each topic. They share one executable, because
//! linking is slow.

mod docs;
mod harness;

//! Reads a log as it grows, as one text that runs through its rotations and then the live file.
//!
//! A file is known by its contents, since a position holds checksums of the text before it. So a
//! copy, a gzipped file, or one saved again by an editor goes on where it was. The name that a
//! rotation gave the file being read shows how the log's rotations are named, and only files named
//! alike follow it.
//!
//! The trap is that a rotation may fall at any byte. Whatever breaks the text, such as a missing
//! file, must not let the lines before the break and those after it make one transaction.

mod format;
mod gap;
mod listing;
mod locate;
mod mark;
mod name;
mod reader;
mod route;
mod segment;
mod text;
mod watch;

pub(super) use format::Format;
pub(super) use listing::stamp;
pub(super) use mark::{Mark, Origin};
pub(super) use reader::run;

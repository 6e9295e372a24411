//! A change log cut into pieces for sending, on a thread that reads ahead.

use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::{io, thread};

use tidelog_dataflow::STACK_BYTES;
use tidelog_formats::{Error, Text, last_commit};

use crate::progress::Offset;

/// Changes wait for their commit until there are this many bytes of them.
const HELD_BYTES: usize = 1 << 20;

/// Whole lines of a log.
#[derive(Default)]
pub(super) struct Piece {
    pub(super) text: String,
    /// If there are any, the piece ends with the last of them.
    pub(super) commits: u64,
    /// How much of the file had been read by its end.
    pub(super) offset: u64,
}

pub(super) type Pieces = Receiver<Result<Piece, Error>>;

pub(super) fn read_ahead(text: Text, offset: Offset) -> io::Result<Pieces> {
    let (sender, receiver) = sync_channel(8);
    thread::Builder::new().stack_size(STACK_BYTES).spawn(move || {
        if let Err(error) = cut(text, &offset, &sender) {
            let _ = sender.send(Err(error));
        }
    })?;
    Ok(receiver)
}

fn cut(
    mut text: Text,
    offset: &Offset,
    sender: &SyncSender<Result<Piece, Error>>,
) -> Result<(), Error> {
    let send =
        |text, commits| sender.send(Ok(Piece { text, commits, offset: offset.get() })).is_ok();
    let mut held = String::new();
    while let Some(block) = text.next_block()? {
        let (commits, end) = last_commit(&block.text);
        let (finished, rest) = block.text.split_at(end);
        held.push_str(finished);
        if (commits > 0 || held.len() >= HELD_BYTES) && !send(std::mem::take(&mut held), commits) {
            return Ok(());
        }
        held.push_str(rest);
    }
    if !held.is_empty() {
        send(held, 0);
    }
    Ok(())
}

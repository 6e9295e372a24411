//! `apply --from debezium`: sends events as they come, whole transactions to a request. The daemon
//! maps them, since that takes the rows that earlier events gave.

use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, bail};
use indicatif::ProgressBar;
use tidelog_daemon::api::Pushed;
use tidelog_daemon::last_debezium_transaction;
use tidelog_formats::Text;
use ureq::http::Method;

use super::Args;
use crate::client::Client;
use crate::exit::Exit;
use crate::program::name;
use crate::terminal::{counted, note, say};

const REQUEST_BYTES: usize = 4 << 20;
/// A request grows to this size to hold one transaction whole.
const TRANSACTION_BYTES: usize = 32 << 20;
/// How long a pipe must be silent for its last transaction to count as whole.
const SILENCE: Duration = Duration::from_millis(100);

pub(super) fn run(
    args: &Args,
    client: &Client,
    text: Text,
    bar: &ProgressBar,
) -> anyhow::Result<()> {
    if !args.write.query().is_empty() {
        bail!(Exit::Usage("--from debezium takes none of --dry-run, --if-version and --id".into()));
    }
    let progress = |total: &Pushed| bar.set_message(counted(total.events, "event"));
    let path = if args.file == Path::new("-") { Path::new("/dev/stdin") } else { &args.file };
    let patience = if path.is_file() { Duration::MAX } else { SILENCE };
    let total = send(client, args.source.as_deref(), text, patience, progress);
    bar.finish_and_clear();
    let total = total.with_context(|| name(&args.file))?;
    if args.write.wants_json() {
        return Ok(say(serde_json::to_string(&total)?)?);
    }
    if total.skipped > 0 {
        note(format_args!(
            "warning: skipped {}; the daemon's log says why",
            counted(total.skipped, "bad record")
        ));
    }
    if total.held > 0 {
        note(format_args!(
            "warning: the daemon holds {} until the rest of a transaction comes",
            counted(total.held, "event")
        ));
    }
    Ok(say(format_args!("applied {}; version {}", counted(total.events, "event"), total.version))?)
}

/// Gives the last version, and the sum of the counts.
fn send(
    client: &Client,
    source: Option<&str>,
    mut text: Text,
    patience: Duration,
    progress: impl Fn(&Pushed),
) -> anyhow::Result<Pushed> {
    let (sender, blocks) = mpsc::sync_channel(64);
    std::thread::spawn(move || {
        while let Some(block) = text.next_block().transpose() {
            if block.as_ref().is_err() | sender.send(block).is_err() {
                break;
            }
        }
    });
    let (mut total, mut lines) = (Pushed::default(), 0);
    // An empty input is sent too, to learn whether the daemon is there.
    let mut next = blocks.recv().ok();
    let mut unsent = String::new();
    loop {
        // What is carried over is one transaction. Doubling bounds how often it is searched.
        let enough = (unsent.len() * 2).clamp(REQUEST_BYTES, TRANSACTION_BYTES);
        while let Some(block) = next.take_if(|block| block.is_ok() && unsent.len() < enough) {
            unsent += &block?.text;
            next = blocks.try_recv().ok();
        }
        let mut end = last_debezium_transaction(&unsent);
        if end == 0 {
            next = next.or_else(|| blocks.recv_timeout(patience).ok());
            match next {
                Some(Ok(_)) if unsent.len() < TRANSACTION_BYTES => continue,
                // The input broke off, perhaps within this transaction.
                Some(Err(error)) => return Err(error.into()),
                _ => end = unsent.len(),
            }
        }
        let body: String = unsent.drain(..end).collect();
        let mut query = vec![("skipped_lines", lines.to_string())];
        query.extend(source.map(|name| ("source", name.into())));
        lines += body.lines().count();
        let reply: Pushed = client
            .send(Method::POST, "/v1/debezium", &query, "application/x-ndjson", body)?
            .json()?;
        total = Pushed {
            events: total.events + reply.events,
            skipped: total.skipped + reply.skipped,
            ..reply
        };
        progress(&total);
        if !unsent.is_empty() {
            continue;
        }
        next = match next.or_else(|| blocks.recv().ok()) {
            Some(block) => Some(Ok(block?)),
            None => return Ok(total),
        };
    }
}

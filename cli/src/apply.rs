//! `apply`: a change log streamed to the daemon, which commits its transactions in groups.
//!
//! The HTTP client reads a reply only once it has sent the whole request. So a request ends at a
//! commit whenever the input pauses or has run long, and the next one goes on from there.

mod debezium;
mod pieces;

use std::io::{self, BufRead, Cursor, Read};
use std::path::PathBuf;

use anyhow::{Context, bail};
use indicatif::ProgressBar;
use tidelog_daemon::api::{ChangesLine, Receipt};
use tidelog_formats::{Encoding, from_json};
use ureq::SendBody;
use ureq::http::Method;

use self::pieces::{Piece, Pieces};
use crate::client::{Client, ClientArgs, Lost};
use crate::exit::Exit;
use crate::output::FormatName;
use crate::program::name;
use crate::progress;
use crate::terminal::{counted, note, say, warn};
use crate::transaction::{Outcome, WriteArgs};

/// A request ends at the first chance after this many transactions.
const REQUEST_TRANSACTIONS: u64 = 10_000;
/// How many distinct warnings are printed for one log.
const WARNINGS: usize = 20;

/// Apply a change log
///
/// A line is +fact., -fact., begin or commit, or the same in JSON. Each commit ends a transaction;
/// a log with none is one transaction. The first refused transaction stops the rest.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tidelog apply changes.jsonl
  printf '+link(1, 2).\\n-link(2, 3).\\n' | tidelog apply -
  tidelog subscribe --url http://east:7646 path | tidelog apply -")]
pub(crate) struct Args {
    /// The log, or - for standard input. It may be compressed with gzip
    file: PathBuf,
    /// What the input is [default: told from each line]
    #[arg(long, value_name = "FORMAT")]
    from: Option<Input>,
    /// With --from debezium, the daemon's source that maps the events [default: its only one]
    #[arg(long, value_name = "NAME")]
    source: Option<String>,
    /// The encoding of a log that has no byte-order mark, such as windows-1252
    #[arg(long, default_value = "utf-8")]
    encoding: Encoding,
    #[command(flatten)]
    write: WriteArgs,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Input {
    #[value(alias = "jsonl")]
    Json,
    Datalog,
    /// Change events, one to a line
    Debezium,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let client = args.client.connect()?;
    let (text, offset, bar) = progress::open(&args.file, args.encoding)?;
    let pieces = match args.from {
        Some(Input::Debezium) => return debezium::run(&args, &client, text, &bar),
        _ if args.source.is_some() => {
            bail!(Exit::Usage("--source goes with --from debezium".into()))
        }
        None | Some(Input::Json | Input::Datalog) => pieces::read_ahead(text, offset)?,
    };
    let mut upload = Upload { client, write: &args.write, bar, done: Done::default() };
    let result = upload.send_all(&pieces).map_err(|error| args.write.explain(error));
    upload.bar.finish_and_clear();
    let Done { transactions, duplicates, unfinished, total, .. } = &upload.done;
    let mut applied = counted(*transactions, "transaction");
    if *duplicates > 0 {
        applied += &format!(" ({duplicates} earlier, under this id)");
    }
    if result.is_err() && *transactions > 0 {
        note(format_args!("applied {applied} before the error; {}", Outcome(total)));
    }
    result.with_context(|| name(&args.file))?;
    if *unfinished > 0 {
        let (file, changes) = (name(&args.file), counted(*unfinished, "unfinished change"));
        note(format_args!("warning: {file}: left out {changes} after the last commit"));
    }
    match args.write.format {
        _ if args.write.dry_run || args.write.wants_json() => args.write.report(total),
        Some(FormatName::Jsonl) => Ok(()),
        _ if *transactions == 0 => Ok(say("applied 0 transactions")?),
        _ => Ok(say(format_args!("applied {applied}; {}", Outcome(total)))?),
    }
}

/// What the daemon has acknowledged.
#[derive(Default)]
struct Done {
    lines: u64,
    transactions: u64,
    duplicates: u64,
    unfinished: u64,
    /// The last version, the sum of the counts, and the warnings that were printed.
    total: Receipt,
}

struct Upload<'a> {
    client: Client,
    write: &'a WriteArgs,
    bar: ProgressBar,
    done: Done,
}

impl Upload<'_> {
    fn send_all(&mut self, pieces: &Pieces) -> anyhow::Result<()> {
        // An empty log is sent too, to learn whether the daemon is there.
        self.send(pieces.recv().unwrap_or_else(|_| Ok(Piece::default()))?, pieces)?;
        pieces.iter().try_for_each(|piece| self.send(piece?, pieces))
    }

    /// One request: `first`, and as much after it as is ready.
    fn send(&mut self, first: Piece, pieces: &Pieces) -> anyhow::Result<()> {
        let (mut write, resumed) = (self.write.clone(), self.done.lines > 0);
        if resumed && write.if_version.is_some() {
            write.if_version = Some(self.done.total.version);
        }
        let mut query = write.query();
        if resumed {
            query.push(("skipped_lines", (self.done.lines - 1).to_string()));
            query.push(("skipped_transactions", self.done.transactions.to_string()));
        }
        let start = self.bar.position();
        let mut body = Body::new(first, pieces, &self.bar, write.dry_run);
        // The `begin` keeps changes with no commit after them from counting as a whole log.
        let mut stream = (if resumed { "begin\n" } else { "" }).as_bytes().chain(&mut body);
        let stream = SendBody::from_reader(&mut stream);
        let reply = self.client.send(Method::POST, "/v1/changes", &query, "text/plain", stream);
        let Body { lines, commits, offset, error, .. } = body;
        let reply = match (reply, &error) {
            (Err(lost), Some(error)) if lost.is::<Lost>() => bail!(error.clone()),
            (reply, _) => reply?,
        };
        let before = self.done.transactions;
        for line in reply.stream().lines() {
            self.take(&line.map_err(|error| Lost(error.to_string()))?)?;
            let share = (self.done.transactions - before) as f64 / commits.max(1) as f64;
            self.bar.set_position(start + (offset.saturating_sub(start) as f64 * share) as u64);
            self.bar.set_message(counted(self.done.transactions, "transaction"));
        }
        if !write.dry_run && self.done.transactions - before < commits {
            bail!(Lost("its answer ended early".into()));
        }
        self.done.lines += lines;
        error.map_or(Ok(()), |error| Err(error.into()))
    }

    fn take(&mut self, line: &str) -> anyhow::Result<()> {
        match from_json(line.as_bytes()).context("the daemon's answer cannot be read")? {
            ChangesLine::Refused { error } => return Err(error.into()),
            ChangesLine::Unfinished { unfinished } => self.done.unfinished += unfinished,
            ChangesLine::Applied(receipt) => {
                let Done { transactions, duplicates, total, .. } = &mut self.done;
                *transactions += 1;
                *duplicates += u64::from(receipt.duplicate);
                total.version = total.version.max(receipt.version);
                total.inserted += receipt.inserted;
                total.retracted += receipt.retracted;
                total.changes = receipt.changes;
                for warning in receipt.warnings {
                    let known = total.warnings.len();
                    if known <= WARNINGS && !total.warnings.contains(&warning) {
                        let is_last = known == WARNINGS;
                        total.warnings.push(if is_last {
                            "more warnings are left out".into()
                        } else {
                            warning
                        });
                        self.bar.suspend(|| warn(&total.warnings[known..]));
                    }
                }
                if self.write.format == Some(FormatName::Jsonl) && !self.write.dry_run {
                    // A reader that has left must not stop the log half-way.
                    let _ = say(line);
                }
            }
        }
        Ok(())
    }
}

/// The body of one request.
struct Body<'a> {
    pieces: &'a Pieces,
    bar: &'a ProgressBar,
    /// Whether the whole log must go in this request.
    whole: bool,
    text: Cursor<String>,
    at_commit: bool,
    lines: u64,
    commits: u64,
    offset: u64,
    /// Why the input could not be read further.
    error: Option<tidelog_formats::Error>,
}

impl<'a> Body<'a> {
    fn new(first: Piece, pieces: &'a Pieces, bar: &'a ProgressBar, whole: bool) -> Self {
        let (text, error) = (Cursor::default(), None);
        let mut body = Self {
            pieces,
            bar,
            whole,
            text,
            at_commit: false,
            lines: 0,
            commits: 0,
            offset: 0,
            error,
        };
        body.start(first);
        body
    }

    fn start(&mut self, piece: Piece) {
        self.lines += piece.text.lines().count() as u64;
        self.commits += piece.commits;
        self.at_commit = piece.commits > 0 && !self.whole;
        self.offset = piece.offset;
        self.text = Cursor::new(piece.text);
        if self.commits == 0 {
            self.bar.set_position(self.offset);
        }
    }
}

impl Read for Body<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.error.is_none() && self.text.fill_buf()?.is_empty() {
            let next = match self.at_commit {
                true if self.commits >= REQUEST_TRANSACTIONS => None,
                true => self.pieces.try_recv().ok(),
                false => self.pieces.recv().ok(),
            };
            match next {
                Some(Ok(piece)) => self.start(piece),
                Some(Err(error)) => self.error = Some(error),
                None => return Ok(0),
            }
        }
        // Ending the body properly would commit a log that has been read only in part.
        if self.error.is_some() && (self.whole || self.commits == 0) {
            return Err(io::Error::other("the log cannot be read"));
        }
        self.text.read(buffer)
    }
}

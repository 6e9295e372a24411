//! Records with strace what a process does to files, and what it tells its clients.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;

use crate::harness::{Call, Sandbox, binary};

/// `sync_file_range` is left out, because it promises nothing. With `?`, a call need not exist.
const TRACED: &str = "trace=?open,openat,?mkdir,mkdirat,?rename,?renameat,renameat2,?unlink,unlinkat,\
                      ?rmdir,write,writev,pwrite64,copy_file_range,sendto,sendmsg,ftruncate,fsync,\
                      fdatasync";

/// A system call that did not fail.
pub(super) enum Event {
    CreateFile {
        path: PathBuf,
        truncate: bool,
    },
    CreateFolder(PathBuf),
    /// With no offset, at the file's end.
    Write {
        path: PathBuf,
        offset: Option<usize>,
        bytes: Vec<u8>,
    },
    /// Adds the next `length` bytes of one file to another.
    Copy {
        from: PathBuf,
        to: PathBuf,
        length: usize,
    },
    Resize {
        path: PathBuf,
        length: usize,
    },
    Rename {
        from: PathBuf,
        to: PathBuf,
    },
    Remove(PathBuf),
    /// It does not cover the `overlapped` events before it, which ended after it began.
    Sync {
        path: PathBuf,
        overlapped: usize,
    },
    /// An answer or a line of output names this version.
    Acknowledge(u64),
    /// The process ended during a call, which may or may not have taken effect.
    Interrupted,
}

/// The binary with these arguments, recorded. It stays the caller's own child.
pub(super) fn recorded(sandbox: &Sandbox, args: &[&str]) -> Call {
    let strace = ["-D", "-f", "-qq", "-y", "-xx", "-s", "99999999", "-e", TRACED, "-o", "trace"];
    sandbox.call("strace", &[&strace[..], &[binary()], args].concat())
}

/// What the last recorded process did. An acknowledgement is placed where its call began, and any
/// other event where its call ended.
pub(super) fn events(sandbox: &Sandbox) -> Vec<Event> {
    let (mut events, mut unfinished) = (Vec::new(), HashMap::new());
    for line in BufReader::new(File::open(sandbox.path("trace")).unwrap()).lines() {
        let line = line.unwrap();
        let (thread, text) = line.split_once(' ').unwrap();
        let text = text.trim_start();
        let (began, call) = match text.strip_prefix("<... ") {
            Some(rest) => {
                let (began, start): (usize, String) = unfinished.remove(thread).unwrap();
                (began, start + rest.split_once('>').unwrap().1)
            }
            None => {
                events.extend(acknowledgement(text));
                (events.len(), text.to_owned())
            }
        };
        match call.strip_suffix(" <unfinished ...>") {
            Some(start) => _ = unfinished.insert(thread.to_owned(), (began, start.to_owned())),
            None => events.extend(file_event(&call, events.len() - began, sandbox)),
        }
    }
    events.extend(unfinished.iter().map(|_| Event::Interrupted));
    events
}

/// The bytes that `\x74\x69` spells.
fn unescape(spelt: &str) -> Vec<u8> {
    let (spelt, mut bytes, mut at) = (spelt.as_bytes(), vec![0; spelt.len() / 4], 0);
    let (out, length) = (&mut bytes[..], spelt.len() / 4);
    // Plain indexing, because this reads many megabytes in a debug build.
    while at < length {
        let (high, low) = (spelt[4 * at + 2], spelt[4 * at + 3]);
        out[at] = ((high & 15) + 9 * (high >> 6)) << 4 | ((low & 15) + 9 * (low >> 6));
        at += 1;
    }
    bytes
}

fn path(spelt: &str) -> PathBuf {
    String::from_utf8(unescape(spelt)).unwrap().into()
}

/// The path of the first descriptor in `text`.
fn descriptor(text: &str) -> Option<PathBuf> {
    let (spelt, _) = text.split_once('<')?.1.split_once('>')?;
    spelt.starts_with("\\x").then(|| path(spelt))
}

fn acknowledgement(call: &str) -> Option<Event> {
    let (_, arguments) = call.split_once('(')?;
    if !arguments.starts_with("1<") && !descriptor(arguments)?.to_str()?.starts_with("socket:") {
        return None;
    }
    let said: Vec<_> = arguments.split('"').skip(1).step_by(2).flat_map(unescape).collect();
    let said = String::from_utf8_lossy(&said);
    let (_, rest) = said.split_once("\"version\":").or_else(|| said.split_once(" version "))?;
    rest.split(|letter: char| !letter.is_ascii_digit()).next()?.parse().ok().map(Event::Acknowledge)
}

fn file_event(call: &str, overlapped: usize, sandbox: &Sandbox) -> Option<Event> {
    let (name, rest) = call.split_once('(')?;
    let (arguments, result) = rest.rsplit_once('=')?;
    if result.trim() == "?" {
        return Some(Event::Interrupted);
    }
    let count: usize = result.trim().split('<').next()?.parse().ok()?;
    let arguments: Vec<_> = arguments.trim_end().strip_suffix(')')?.split(',').collect();
    if arguments[0].ends_with("(deleted)") {
        return None;
    }
    let string = |at: usize| arguments[at].trim().trim_matches('"');
    let number = |at: usize| string(at).parse().unwrap();
    let file = |at: usize| descriptor(arguments[at]).unwrap();
    let named = |at: usize| sandbox.path("").canonicalize().unwrap().join(path(string(at)));
    let named_in = |at: usize| file(at).join(path(string(at + 1)));
    let has_flag = |flag| arguments.iter().any(|argument| argument.contains(flag));
    let written = || unescape(&string(1)[..4 * count]);
    Some(match name {
        "open" | "openat" if has_flag("O_CREAT") || has_flag("O_TRUNC") => {
            Event::CreateFile { path: descriptor(result)?, truncate: has_flag("O_TRUNC") }
        }
        "mkdir" => Event::CreateFolder(named(0)),
        "mkdirat" => Event::CreateFolder(named_in(0)),
        "write" => Event::Write { path: file(0), offset: None, bytes: written() },
        "pwrite64" => Event::Write { path: file(0), offset: Some(number(3)), bytes: written() },
        "copy_file_range" => Event::Copy { from: file(0), to: file(2), length: count },
        "ftruncate" => Event::Resize { path: file(0), length: number(1) },
        "rename" => Event::Rename { from: named(0), to: named(1) },
        "renameat" | "renameat2" => Event::Rename { from: named_in(0), to: named_in(2) },
        "unlink" | "rmdir" => Event::Remove(named(0)),
        "unlinkat" => Event::Remove(named_in(0)),
        "fsync" | "fdatasync" => Event::Sync { path: file(0), overlapped },
        _ => return None,
    })
}

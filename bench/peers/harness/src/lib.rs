//! What the peers' binaries share: their arguments, reading facts, and the lines they report.
//!
//! A peer is run as `PEER FACTS-FOLDER WORKERS`, and prints `KEY VALUE` lines: `load` (seconds),
//! `peak` and `settled` (bytes), `update` (seconds, a line for each transaction), and `before` and
//! `after` (an output's name and [`Digest`]).

use std::fmt::{self, Display, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// How long every engine is left idle before its settled memory is read.
pub const SETTLE: Duration = Duration::from_secs(1);

pub fn arguments() -> (PathBuf, usize) {
    match &std::env::args().collect::<Vec<_>>()[..] {
        [_, folder, workers, ..] => (folder.into(), workers.parse().expect("a number of workers")),
        _ => panic!("usage: PEER FACTS-FOLDER WORKERS"),
    }
}

pub fn facts(folder: &Path, relation: &str) -> String {
    let path = folder.join(format!("{relation}.facts"));
    std::fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

pub struct Change<'a> {
    pub insert: bool,
    pub relation: &'a str,
    pub cells: &'a str,
}

/// Reads a peer's standard input: lines of `+` or `-`, a relation and its cells, separated by tabs,
/// with an empty line after each transaction.
pub fn transactions(text: &str) -> impl Iterator<Item = Vec<Change<'_>>> {
    fn change(line: &str) -> Change<'_> {
        let (relation, cells) = line[2..].split_once('\t').expect("a relation and its cells");
        Change { insert: line.starts_with('+'), relation, cells }
    }
    text.split_terminator("\n\n").map(|lines| lines.lines().map(change).collect())
}

pub fn rows<T>(lines: &str, mut row: impl FnMut(&mut Cells) -> T) -> Vec<T> {
    lines.lines().map(|line| row(&mut Cells(line))).collect()
}

/// What is left of a tab-separated line.
pub struct Cells<'a>(&'a str);

impl<'a> Cells<'a> {
    #[inline]
    pub fn text(&mut self) -> &'a str {
        let end = self.0.bytes().position(|byte| byte == b'\t');
        let cell;
        (cell, self.0) = end.map_or((self.0, ""), |end| (&self.0[..end], &self.0[end + 1..]));
        cell
    }

    #[inline]
    pub fn number(&mut self) -> i32 {
        self.text().parse().expect("a 32-bit number")
    }
}

pub fn report(key: &str, value: impl Display) {
    println!("{key} {value}");
}

pub fn report_load(start: Instant) {
    report("load", start.elapsed().as_secs_f64());
    report("peak", memory(std::process::id(), "VmHWM").unwrap_or(0));
}

/// A size from Linux's `/proc/PID/status`, in bytes: `VmRSS` now, or `VmHWM` at its peak.
pub fn memory(process: u32, field: &str) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix(field))?;
    Some(line.split_whitespace().nth(1)?.parse::<u64>().ok()? * 1024)
}

/// A relation's size, and the sum of a hash of each row as a tab-separated line. A sum needs no
/// sorting, and follows a stream of changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest {
    pub rows: i64,
    pub hash: u64,
}

impl Digest {
    pub fn add(&mut self, cells: &[&dyn Display], weight: i32) {
        let mut hasher = Fnv(0xcbf2_9ce4_8422_2325);
        for (index, cell) in cells.iter().enumerate() {
            let _ = write!(hasher, "{}{cell}", if index == 0 { "" } else { "\t" });
        }
        // FNV's last step is nearly linear, and so would let errors cancel in a sum.
        let mixed = (hasher.0 ^ (hasher.0 >> 32)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let weighted = (mixed ^ (mixed >> 29)).wrapping_mul(i64::from(weight) as u64);
        self.hash = self.hash.wrapping_add(weighted);
        self.rows += i64::from(weight);
    }
}

impl Display for Digest {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} {:016x}", self.rows, self.hash)
    }
}

struct Fnv(u64);

impl Write for Fnv {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            self.0 = (self.0 ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::Digest;

    #[test]
    fn a_digest_depends_on_the_rows_alone() {
        let [mut cells, mut lines, mut swapped] = [Digest::default(); 3];
        cells.add(&[&1, &"a"], 1);
        cells.add(&[&9, &"z"], 1);
        cells.add(&[&2, &"b"], 1);
        cells.add(&[&9, &"z"], -1);
        lines.add(&[&"2\tb"], 1);
        lines.add(&[&"1\ta"], 1);
        swapped.add(&[&"1\tb"], 1);
        swapped.add(&[&"2\ta"], 1);
        assert_eq!(cells, lines);
        assert_ne!(cells, swapped);
    }
}

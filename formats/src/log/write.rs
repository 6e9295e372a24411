//! Writes change-log lines.

use std::io::Write;

use tidelog_lang::{Value, show_fact};

use super::{Entry, Op};
use crate::{write_json_row, write_json_string};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spelling {
    Json,
    /// `+link(1, 2).`, which carries no versions.
    Datalog,
}

impl Spelling {
    /// Appends the line for one change.
    pub fn write_change(self, out: &mut Vec<u8>, op: Op, relation: &str, row: &[Value]) {
        match self {
            Self::Json => {
                out.extend_from_slice(match op {
                    Op::Insert => br#"{"op":"insert","relation":"#.as_slice(),
                    Op::Retract => br#"{"op":"retract","relation":"#,
                });
                write_json_string(out, relation);
                out.extend_from_slice(br#","row":"#);
                write_json_row(out, row);
                out.extend_from_slice(b"}\n");
            }
            Self::Datalog => {
                let sign = if op == Op::Insert { '+' } else { '-' };
                let _ = writeln!(out, "{sign}{}.", show_fact(relation, row));
            }
        }
    }

    /// Appends the line for an entry. The Datalog spelling has none for a heartbeat.
    pub fn write(self, out: &mut Vec<u8>, entry: &Entry) {
        let mut put = |text: &str| out.extend_from_slice(text.as_bytes());
        match (self, entry) {
            (_, Entry::Change { op, relation, row }) => self.write_change(out, *op, relation, row),
            (Self::Datalog, Entry::Begin { .. }) => put("begin\n"),
            (Self::Datalog, Entry::Commit { .. }) => put("commit\n"),
            (Self::Datalog, Entry::Heartbeat { .. }) => {}
            (_, Entry::Request(line)) => put(&format!("{line}\n")),
            (Self::Datalog, Entry::RetractMatching(pattern)) => put(&format!("-{pattern}\n")),
            (_, Entry::Begin { snapshot: false }) => put("{\"op\":\"begin\"}\n"),
            (_, Entry::Begin { snapshot: true }) => put("{\"op\":\"begin\",\"snapshot\":true}\n"),
            (_, Entry::RetractMatching(pattern)) => {
                object(out, "retract", &[("fact", pattern)], None);
            }
            (_, Entry::Commit { version }) => object(out, "commit", &[], *version),
            (_, Entry::Heartbeat { version }) => object(out, "heartbeat", &[], *version),
            (_, Entry::Error { code, message, version }) => {
                object(out, "error", &[("code", code), ("message", message)], *version);
            }
        }
    }
}

fn object(out: &mut Vec<u8>, op: &str, fields: &[(&str, &String)], version: Option<u64>) {
    let _ = write!(out, r#"{{"op":"{op}""#);
    for (name, text) in fields {
        let _ = write!(out, r#","{name}":"#);
        write_json_string(out, text);
    }
    if let Some(version) = version {
        let _ = write!(out, r#","version":{version}"#);
    }
    out.extend_from_slice(b"}\n");
}

//! Subscribers whose accumulated changes are held to an oracle.

use std::collections::BTreeSet;

use tidelog_daemon::api::Op;
use tidelog_formats::{Entry, LogReader};
use tidelog_lang::Row;
use tidelog_testkit::Oracle;

use crate::harness::{Daemon, Stream};

pub(super) type Facts = BTreeSet<(String, Row)>;

/// What a subscriber has been told.
pub(super) struct Follower {
    pub topics: Vec<String>,
    stream: Stream,
    facts: Facts,
    version: u64,
}

impl Follower {
    pub(super) fn open(daemon: &Daemon, topics: Vec<String>) -> Self {
        let stream = Self::connect(daemon, &topics, None);
        let mut follower = Self { topics, stream, facts: Facts::new(), version: 0 };
        while !follower.read_line() {}
        follower
    }

    fn connect(daemon: &Daemon, topics: &[String], since: Option<u64>) -> Stream {
        let since = since.map(|version| version.to_string());
        let topics = topics.iter().map(|topic| ("q", topic.as_str()));
        let query: Vec<_> = topics.chain(since.as_deref().map(|it| ("since", it))).collect();
        daemon.subscribe(&[&query[..], &[("heartbeat", "0.05")]].concat())
    }

    /// Drops the connection, with whatever is unread on it.
    pub(super) fn resume(&mut self, daemon: &Daemon) {
        self.stream = Self::connect(daemon, &self.topics, Some(self.version));
    }

    /// Gives whether the line told of a version.
    fn read_line(&mut self) -> bool {
        let line = self.stream.next_line().expect("the stream goes on");
        let mut reader = LogReader::new();
        reader.push(format!("{line}\n").as_bytes());
        match reader.next_entry().unwrap().unwrap() {
            Entry::Change { op, relation, row } => change(&mut self.facts, op, &relation, row),
            Entry::Commit { version, .. } | Entry::Heartbeat { version } => {
                assert!(version.unwrap() >= self.version, "{line} after {}", self.version);
                self.version = version.unwrap();
                return true;
            }
            Entry::Begin { .. } => {}
            other => panic!("{other:?}"),
        }
        false
    }

    /// Reads up to the last of `states`, and checks each version on the way.
    pub(super) fn check(&mut self, states: &[Oracle], expected: impl Fn(usize, &Oracle) -> Facts) {
        let mut checked = None;
        while checked != Some(states.len() as u64 - 1) {
            if checked.is_some() {
                while !self.read_line() {}
            }
            let wanted = expected(self.version as usize, &states[self.version as usize]);
            assert_eq!(self.facts, wanted, "{:?} at version {}", self.topics, self.version);
            checked = Some(self.version);
        }
    }
}

/// Changes must be net.
pub(super) fn change(facts: &mut Facts, op: Op, relation: &str, row: Row) {
    let fact = (relation.to_owned(), row);
    let is_net = if op == Op::Insert { facts.insert(fact.clone()) } else { facts.remove(&fact) };
    assert!(is_net, "{op:?} {fact:?}");
}

pub(super) fn facts(oracle: &Oracle, wanted: impl Fn(&tidelog_lang::Relation) -> bool) -> Facts {
    let relations = oracle.program.relations.iter().zip(oracle.model().rows);
    let relations = relations.filter(|(relation, _)| relation.is_named() && wanted(relation));
    relations.flat_map(|(it, rows)| rows.into_iter().map(|row| (it.name.clone(), row))).collect()
}

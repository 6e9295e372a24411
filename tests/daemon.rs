//! The daemon's promises, through its HTTP API.

mod access;
mod clock;
mod cluster;
mod goals;
mod inline;
mod installs;
mod limits;
mod operations;
mod property;
mod queries;
mod requests;
mod series;
mod stalls;
mod subscriptions;
mod tokens;
mod transactions;

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::Value as Json;

use crate::harness::{DEADLINE, Daemon, Response, Stream, eventually};

fn install(daemon: &Daemon, parameters: &str, text: &str) -> Response {
    daemon.http.request("PUT", &format!("/v1/program?{parameters}"), text).unwrap()
}

fn json_lines(text: &str) -> Vec<Json> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// The next line that is no heartbeat.
#[track_caller]
fn next_entry(stream: &mut Stream) -> Json {
    loop {
        let entry: Json = serde_json::from_str(&stream.next_line().expect("a line")).unwrap();
        if entry["op"] != "heartbeat" {
            return entry;
        }
    }
}

/// What `next_commit` gives, from changes with spaces between them.
fn commit(changes: &str, version: u64) -> (Vec<String>, u64) {
    let mut changes: Vec<String> = changes.split_whitespace().map(String::from).collect();
    changes.sort();
    (changes, version)
}

/// A connection on which `request` has been sent.
fn connect(daemon: &Daemon, request: &str) -> TcpStream {
    let mut socket = TcpStream::connect(daemon.address()).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    socket.write_all(request.as_bytes()).unwrap();
    socket
}

/// Reads until `text` has come, and gives all that was read.
#[track_caller]
fn read_until(socket: &mut TcpStream, text: &str) -> String {
    let (mut read, mut byte) = (Vec::new(), [0]);
    while !read.ends_with(text.as_bytes()) {
        let count = socket.read(&mut byte).unwrap();
        assert_eq!(count, 1, "no {text:?} in {:?}", String::from_utf8_lossy(&read));
        read.extend(byte);
    }
    String::from_utf8(read).unwrap()
}

#[track_caller]
fn metric(daemon: &Daemon, name: &str) -> f64 {
    let page = daemon.http.get("/metrics", &[]).text;
    let value = page.lines().find_map(|line| line.strip_prefix(&format!("tidelog_{name} ")));
    value.unwrap_or_else(|| panic!("no {name} in:\n{page}")).parse().unwrap()
}

#[track_caller]
fn await_metric(daemon: &Daemon, name: &str, value: f64) {
    eventually(&format!("{name} to be {value}"), || metric(daemon, name) == value);
}

/// Inserts `link(n, n + 1)` for each `n` below `count`.
#[track_caller]
fn load_chain(daemon: &Daemon, count: u64) {
    let rows: String = (0..count).map(|n| format!("[{n},{}]\n", n + 1)).collect();
    daemon.http.post("/v1/load?relation=link", rows).ok();
}

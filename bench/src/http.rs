//! A minimal HTTP/1.1 client. It shares the cores with the daemon, so requests are built ahead of
//! time, connections stay open, and a reply is parsed no further than it must be.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::workload::{Change, log_text};

pub(crate) struct Request(Vec<u8>);

impl Request {
    pub(crate) fn get(path: &str, parameters: &[(&str, &str)]) -> Self {
        let mut target = path.to_owned();
        for (index, (name, value)) in parameters.iter().enumerate() {
            target += &format!("{}{name}=", if index == 0 { '?' } else { '&' });
            for byte in value.bytes() {
                match byte {
                    _ if byte.is_ascii_alphanumeric() => target.push(byte.into()),
                    _ => target += &format!("%{byte:02X}"),
                }
            }
        }
        Self(format!("GET {target} HTTP/1.1\r\nHost: localhost\r\n\r\n").into_bytes())
    }

    pub(crate) fn with_body(method: &str, path: &str, kind: &str, body: &str) -> Self {
        let headers = format!("Content-Type: {kind}\r\nContent-Length: {}", body.len());
        Self(
            format!("{method} {path} HTTP/1.1\r\nHost: localhost\r\n{headers}\r\n\r\n{body}")
                .into(),
        )
    }

    pub(crate) fn transaction(changes: &[Change]) -> Self {
        let body = json!({"changes": changes.iter().map(Change::json).collect::<Vec<_>>()});
        Self::with_body("POST", "/v1/transactions", "application/json", &body.to_string())
    }

    /// `rows` has a JSON array on each line.
    pub(crate) fn load(relation: &str, rows: &str) -> Self {
        let path = format!("/v1/load?relation={relation}");
        Self::with_body("POST", &path, "application/x-ndjson", rows)
    }

    /// The facts of a relation that `program` lacks are dropped.
    pub(crate) fn install(program: &str) -> Self {
        Self::with_body("PUT", "/v1/program?drop=true", "text/plain", program)
    }

    pub(crate) fn query(body: &Value) -> Self {
        Self::with_body("POST", "/v1/query", "application/json", &body.to_string())
    }

    /// The transactions as one streamed change log.
    pub(crate) fn change_log(transactions: &[Vec<Change>]) -> Self {
        let log = log_text(transactions.iter().map(Vec::as_slice));
        Self::with_body("POST", "/v1/changes", "application/x-ndjson", &log)
    }
}

pub(crate) struct Connection {
    stream: BufReader<TcpStream>,
    line: String,
    /// Part of a streamed reply, read but not yet parsed.
    aside: Vec<u8>,
    /// The last reply's body.
    pub body: Vec<u8>,
    /// The engine's time in the last reply's `Server-Timing` header, in seconds.
    pub engine_seconds: Option<f64>,
}

impl Connection {
    pub(crate) fn open(address: SocketAddr) -> Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(300)))?;
        let (stream, line) = (BufReader::new(stream), String::new());
        Ok(Self { stream, line, aside: Vec::new(), body: Vec::new(), engine_seconds: None })
    }

    pub(crate) fn socket(&self) -> &TcpStream {
        self.stream.get_ref()
    }

    /// Gives the seconds from the request's first byte to the reply's last.
    pub(crate) fn call(&mut self, request: &Request) -> Result<f64> {
        let start = Instant::now();
        self.send(request)?;
        self.receive()?;
        Ok(start.elapsed().as_secs_f64())
    }

    /// Fails if the daemon is silent for `patience`, which then applies to later calls too.
    pub(crate) fn call_within(&mut self, request: &Request, patience: Duration) -> Result<f64> {
        self.socket().set_read_timeout(Some(patience))?;
        self.call(request)
    }

    pub(crate) fn json(&self) -> Result<Value> {
        Ok(serde_json::from_slice(&self.body)?)
    }

    /// Checks that the last reply acknowledged each of `expected` streamed transactions.
    pub(crate) fn acknowledged(&self, expected: usize) -> Result<()> {
        let text = std::str::from_utf8(&self.body)?;
        let count = text.lines().filter(|line| line.contains("\"inserted\"")).count();
        let last = text.lines().last().unwrap_or_default();
        ensure!(count == expected, "{count} of {expected} transactions were applied: {last}");
        Ok(())
    }

    pub(crate) fn send(&mut self, request: &Request) -> Result<()> {
        Ok(self.stream.get_mut().write_all(&request.0)?)
    }

    /// Any status but 200 is an error.
    pub(crate) fn receive(&mut self) -> Result<()> {
        self.receive_until(|_| false)
    }

    /// Reads a reply to its end, or a streamed one until `is_enough` accepts its body so far.
    pub(crate) fn receive_until(&mut self, is_enough: impl Fn(&[u8]) -> bool) -> Result<()> {
        let is_ok = self.read_line()?.starts_with("HTTP/1.1 200");
        let (mut length, mut engine) = (None, None);
        while let Some((name, value)) = self.read_line()?.split_once(": ") {
            if name.eq_ignore_ascii_case("content-length") {
                length = Some(value.parse()?);
            } else if name.eq_ignore_ascii_case("server-timing") {
                let metric = value.split(", ").find_map(|it| it.strip_prefix("engine;dur="));
                engine = metric.map(str::parse::<f64>).transpose()?;
            }
        }
        self.engine_seconds = engine.map(|milliseconds| milliseconds / 1000.0);
        self.body.clear();
        let Self { stream, line, body, .. } = self;
        match length {
            Some(length) => read_body(stream, length, body)?,
            None => while read_chunk(stream, line, body)? && !is_enough(body) {},
        }
        ensure!(is_ok, "the daemon refused: {}", String::from_utf8_lossy(&self.body));
        Ok(())
    }

    /// Sets aside what has arrived of a streamed reply. The socket must not be blocking.
    pub(crate) fn set_aside(&mut self) -> Result<()> {
        match self.stream.read_to_end(&mut self.aside) {
            Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error.into()),
            _ => Ok(()),
        }
    }

    /// Adds the rest of a streamed reply to the body, starting with what was set aside.
    pub(crate) fn receive_rest(&mut self) -> Result<()> {
        self.socket().set_nonblocking(false)?;
        let aside = std::mem::take(&mut self.aside);
        let mut rest = aside.as_slice().chain(&mut self.stream);
        while read_chunk(&mut rest, &mut self.line, &mut self.body)? {}
        Ok(())
    }

    fn read_line(&mut self) -> Result<&str> {
        read_line(&mut self.stream, &mut self.line)
    }
}

fn read_line<'a>(stream: &mut impl BufRead, line: &'a mut String) -> Result<&'a str> {
    line.clear();
    ensure!(stream.read_line(line)? > 0, "the daemon closed the connection");
    Ok(line.trim_end())
}

fn read_body(stream: &mut impl BufRead, length: u64, body: &mut Vec<u8>) -> Result<()> {
    let read = stream.take(length).read_to_end(body)?;
    ensure!(read as u64 == length, "the daemon closed the connection");
    Ok(())
}

/// Gives whether another chunk follows.
fn read_chunk(stream: &mut impl BufRead, line: &mut String, body: &mut Vec<u8>) -> Result<bool> {
    let length = u64::from_str_radix(read_line(stream, line)?, 16).context("a bad chunk")?;
    read_body(stream, length, body)?;
    read_line(stream, line)?;
    Ok(length > 0)
}

//! An HTTP client for which no status is an error.

use std::sync::mpsc::Receiver;

use serde_json::Value as Json;
use ureq::http::{HeaderMap, Request};
use ureq::{Agent, Body};

use super::DEADLINE;
use super::process::{lines_of, next_line};

/// Cheap to clone, and to send to another thread.
#[derive(Clone)]
pub(crate) struct Http {
    agent: Agent,
    url: String,
    headers: Vec<(String, String)>,
}

#[derive(Debug)]
pub(crate) struct Response {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) text: String,
}

impl Response {
    #[track_caller]
    pub(crate) fn json(&self) -> Json {
        serde_json::from_str(&self.text).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    /// The body of a response that must be a 200.
    #[track_caller]
    pub(crate) fn ok(&self) -> Json {
        assert_eq!(self.status, 200, "{}", self.text);
        self.json()
    }

    /// The message of an error that must have this status and code.
    #[track_caller]
    pub(crate) fn refused(&self, status: u16, code: &str) -> String {
        let error = &self.json()["error"];
        assert_eq!((self.status, error["code"].as_str()), (status, Some(code)), "{}", self.text);
        error["message"].as_str().unwrap().into()
    }
}

impl Http {
    pub(crate) fn new(url: &str) -> Self {
        let config = Agent::config_builder().http_status_as_error(false).proxy(None);
        let agent = config.timeout_per_read(Some(DEADLINE)).build().new_agent();
        Self { agent, url: url.into(), headers: Vec::new() }
    }

    /// The same client, sending one more header.
    pub(crate) fn header(&self, name: &str, value: &str) -> Self {
        let mut http = self.clone();
        http.headers.push((name.into(), value.into()));
        http
    }

    #[track_caller]
    pub(crate) fn get(&self, path: &str, query: &[(&str, &str)]) -> Response {
        self.request("GET", &target(path, query), "").unwrap()
    }

    /// `body` is text or a JSON value. `path` may have a query string.
    #[track_caller]
    pub(crate) fn post(&self, path: &str, body: impl ToString) -> Response {
        self.request("POST", path, &body.to_string()).unwrap()
    }

    /// Fails only if the connection does.
    pub(crate) fn request(
        &self,
        method: &str,
        path: &str,
        body: &str,
    ) -> Result<Response, ureq::Error> {
        let (head, body) = self.send(method, path, body)?.into_parts();
        let text = String::from_utf8_lossy(&body.into_with_config().read_to_vec()?).into();
        Ok(Response { status: head.status.as_u16(), headers: head.headers, text })
    }

    /// A response that must be a 200, read as it arrives.
    #[track_caller]
    pub(crate) fn stream(&self, path: &str, query: &[(&str, &str)]) -> Stream {
        let (head, mut body) = self.send("GET", &target(path, query), "").unwrap().into_parts();
        assert_eq!(head.status, 200, "{:?}", body.read_to_string());
        Stream(lines_of(body.into_reader()))
    }

    fn send(
        &self,
        method: &str,
        path: &str,
        body: &str,
    ) -> Result<ureq::http::Response<Body>, ureq::Error> {
        let mut request = Request::builder().method(method).uri(format!("{}{path}", self.url));
        for (name, value) in &self.headers {
            request = request.header(name, value);
        }
        if !matches!(method, "POST" | "PUT") {
            return self.agent.run(request.body(())?);
        }
        if body.starts_with('{') && !self.headers.iter().any(|it| it.0 == "content-type") {
            request = request.header("content-type", "application/json");
        }
        self.agent.run(request.body(body)?)
    }
}

fn target(path: &str, query: &[(&str, &str)]) -> String {
    match query {
        [] => path.into(),
        _ => format!("{path}?{}", serde_urlencoded::to_string(query).unwrap()),
    }
}

pub(crate) struct Stream(Receiver<String>);

impl Stream {
    /// `None` once the stream has ended.
    #[track_caller]
    pub(crate) fn next_line(&mut self) -> Option<String> {
        next_line(&self.0)
    }

    /// The changes up to the next commit, sorted and spelt as `+path[1,2]`, and its version.
    #[track_caller]
    pub(crate) fn next_commit(&mut self) -> (Vec<String>, u64) {
        let mut changes = Vec::new();
        loop {
            let line = self.next_line().expect("the stream ended before a commit");
            let entry: Json = serde_json::from_str(&line).unwrap();
            let sign = match entry["op"].as_str().unwrap() {
                "insert" => '+',
                "retract" => '-',
                "begin" | "heartbeat" => continue,
                "commit" => {
                    changes.sort();
                    return (changes, entry["version"].as_u64().unwrap());
                }
                _ => panic!("the stream failed: {line}"),
            };
            changes.push(format!("{sign}{}{}", entry["relation"].as_str().unwrap(), entry["row"]));
        }
    }
}

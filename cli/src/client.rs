//! The connection to a daemon. A refusal comes back as an [`ApiError`], a daemon that is not there
//! as [`Exit::NoDaemon`], and a connection that breaks as [`Lost`].

use std::fmt;
use std::io::{self, BufReader, Read};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tidelog_daemon::api::{ApiError, Code, ErrorBody};
use ureq::http::{Method, Request, Uri};
use ureq::tls::{PemItem, RootCerts, TlsConfig};
use ureq::{Agent, AsSendBody};

use crate::exit::Exit;

pub(crate) const DEFAULT_URL: &str = "http://127.0.0.1:7646";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// The flags of every command that talks to a daemon.
#[derive(Clone, Default, clap::Args)]
#[command(about = None, long_about = None)]
pub(crate) struct ClientArgs {
    /// Where the daemon listens [default: http://127.0.0.1:7646]
    #[arg(long, env = "TIDELOG_URL", help_heading = "Connection")]
    url: Option<String>,
    /// The access token. Other users of the machine can see a flag, so prefer the variable
    #[arg(long, env = "TIDELOG_TOKEN", hide_env_values = true, help_heading = "Connection")]
    token: Option<String>,
    /// For https, trust the certificate authorities in this PEM file instead of the public ones
    #[arg(long, env = "TIDELOG_CACERT", value_name = "FILE", help_heading = "Connection")]
    cacert: Option<PathBuf>,
}

/// The connection broke after the request had begun.
#[derive(Debug)]
pub(crate) struct Lost(pub(crate) String);

impl fmt::Display for Lost {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "the connection to the daemon was lost: {}", self.0)
    }
}

impl std::error::Error for Lost {}

/// The parameters of a query string.
pub(crate) type Query<'a> = &'a [(&'a str, String)];

#[derive(Clone)]
pub(crate) struct Client {
    agent: Agent,
    url: String,
    token: Option<String>,
}

impl ClientArgs {
    pub(crate) fn at(url: &str, token: String) -> Self {
        Self { url: Some(url.into()), token: Some(token), cacert: None }
    }

    pub(crate) fn connect(&self) -> anyhow::Result<Client> {
        self.connect_with(None)
    }

    /// `patience` is how long the daemon may be silent before the connection counts as lost.
    pub(crate) fn connect_with(&self, patience: Option<Duration>) -> anyhow::Result<Client> {
        let given = self.url.as_deref().map(str::trim).filter(|it| !it.is_empty());
        let given = given.unwrap_or(DEFAULT_URL).trim_end_matches('/');
        let url = if given.contains("://") { given.into() } else { format!("http://{given}") };
        let uri =
            url.parse::<Uri>().ok().filter(|it| matches!(it.scheme_str(), Some("http" | "https")));
        let Some(host) = uri.as_ref().and_then(Uri::host) else {
            bail!(Exit::Usage(format!("{given:?} is not a URL such as {DEFAULT_URL}")));
        };
        let mut config = Agent::config_builder()
            .http_status_as_error(false)
            .max_redirects(0)
            .timeout_connect(Some(CONNECT_TIMEOUT))
            .timeout_per_read(patience)
            .user_agent(concat!("tidelog/", env!("CARGO_PKG_VERSION")));
        let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
        if host == "localhost" || address.is_ok_and(|it| it.is_loopback()) {
            config = config.proxy(None);
        }
        if let Some(path) = &self.cacert {
            let roots = authorities(path).with_context(|| path.display().to_string())?;
            config = config.tls_config(TlsConfig::builder().root_certs(roots).build());
        }
        let token = self.token.as_deref().map(str::trim).filter(|it| !it.is_empty());
        Ok(Client { agent: config.build().new_agent(), url, token: token.map(String::from) })
    }
}

fn authorities(path: &Path) -> anyhow::Result<RootCerts> {
    let mut certificates = Vec::new();
    for item in ureq::tls::parse_pem(&std::fs::read(path)?) {
        if let PemItem::Certificate(certificate) = item? {
            certificates.push(certificate);
        }
    }
    anyhow::ensure!(!certificates.is_empty(), "the file holds no PEM certificate");
    Ok(RootCerts::new_with_certs(&certificates))
}

impl Client {
    pub(crate) fn url(&self) -> &str {
        &self.url
    }

    pub(crate) fn get(&self, path: &str, query: Query) -> anyhow::Result<Reply> {
        self.send(Method::GET, path, query, "", ())
    }

    pub(crate) fn post_json(&self, path: &str, body: &impl Serialize) -> anyhow::Result<Reply> {
        self.send(Method::POST, path, &[], "application/json", serde_json::to_vec(body)?)
    }

    /// Any request. `content_type` is empty for one with no body.
    pub(crate) fn send(
        &self,
        method: Method,
        path: &str,
        query: Query,
        content_type: &str,
        body: impl AsSendBody,
    ) -> anyhow::Result<Reply> {
        let mut target = format!("{}{path}", self.url);
        if !query.is_empty() {
            target = format!("{target}?{}", serde_urlencoded::to_string(query)?);
        }
        let mut request = Request::builder().method(method).uri(target);
        if !content_type.is_empty() {
            request = request.header("content-type", content_type);
        }
        if let Some(token) = &self.token {
            request = request.header("authorization", format!("Bearer {token}"));
        }
        let request = request.body(body).context("the URL or the token cannot be sent")?;
        let response = self.agent.run(request).map_err(|error| self.failure(error))?;
        let (status, reply) = (response.status(), Reply(response));
        if status.is_success() {
            return Ok(reply);
        }
        match reply.json::<ErrorBody>() {
            Ok(body) => Err(self.advise(body.error).into()),
            Err(_) if status == 413 => bail!("the request is too large for {}", self.url),
            Err(_) => bail!(Exit::NoDaemon(format!(
                "what answers at {} is not a Tidelog daemon (HTTP {status})",
                self.url
            ))),
        }
    }

    fn advise(&self, mut error: ApiError) -> ApiError {
        if error.code == Code::Unauthorized && self.token.is_none() {
            error.message += "; set TIDELOG_TOKEN";
        }
        error
    }

    fn failure(&self, error: ureq::Error) -> anyhow::Error {
        use io::ErrorKind::*;
        use ureq::{Error, Timeout};
        let absent = |cause: &str| {
            let advice = "start one with `tidelog serve`, or name another with --url";
            anyhow!(Exit::NoDaemon(format!("no daemon at {} ({cause}); {advice}", self.url)))
        };
        let cause = error.to_string();
        match error {
            Error::HostNotFound => absent("unknown host"),
            Error::ConnectionFailed => absent("cannot connect"),
            Error::Timeout(Timeout::Connect | Timeout::Resolve) => absent("no answer"),
            Error::Protocol(_) => absent("the answer is not HTTP; should the URL be https?"),
            Error::Io(_) if cause.contains("failed to lookup") => absent("unknown host"),
            Error::Io(it)
                if matches!(
                    it.kind(),
                    ConnectionRefused | HostUnreachable | NetworkUnreachable | AddrNotAvailable
                ) =>
            {
                absent(&it.kind().to_string())
            }
            _ if cause.contains("certificate") => anyhow!(
                "{} is not trusted ({cause}); --cacert names a private certificate authority",
                self.url
            ),
            _ => Lost(cause).into(),
        }
    }
}

/// A successful response, with its body still to be read.
pub(crate) struct Reply(ureq::http::Response<ureq::Body>);

impl Reply {
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.0.headers().get(name)?.to_str().ok()
    }

    /// The body as it arrives. Report a failure to read it as [`Lost`].
    pub(crate) fn stream(self) -> BufReader<impl Read + Send> {
        BufReader::with_capacity(64 << 10, self.0.into_body().into_reader())
    }

    pub(crate) fn text(self) -> anyhow::Result<String> {
        Ok(io::read_to_string(self.stream()).map_err(|error| Lost(error.to_string()))?)
    }

    pub(crate) fn json<T: DeserializeOwned>(self) -> anyhow::Result<T> {
        let text = self.text()?;
        tidelog_formats::from_json(text.as_bytes()).context("the daemon's answer cannot be read")
    }
}

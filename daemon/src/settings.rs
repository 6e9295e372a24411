//! What a daemon is started with.

use std::path::PathBuf;
use std::time::Duration;

use tidelog_dataflow::{Engine, Facts};
use tidelog_lang::{Diagnostics, Program};

use crate::api::Access;
use crate::{ProgramText, Retention};

/// Reads the facts that fill a new store, or says why it cannot.
pub type FactLoader = Box<dyn FnOnce(&Program, &Engine) -> Result<Vec<Facts>, String> + Send>;

pub struct Settings {
    /// The store's folder. `None` makes one that is removed when the daemon stops.
    pub data: Option<PathBuf>,
    /// `HOST:PORT`.
    pub listen: String,
    /// `None` resumes the stored program.
    pub program: Option<ProgramText>,
    /// Shows the program's warnings. `None` logs them.
    pub warn: Option<fn(&Diagnostics)>,
    /// Whether a changed program may lose stored facts.
    pub drop: bool,
    pub first_facts: Option<FactLoader>,
    pub engine: tidelog_dataflow::Config,
    pub sources: crate::SourceConfig,
    pub retention: Retention,
    pub limits: Limits,
    pub tokens: Vec<(Access, String)>,
    /// Whether to listen beyond loopback with no token.
    pub insecure: bool,
    /// Names that requests may give as their `Host`.
    pub allowed_hosts: Vec<String>,
    /// PEM files: the certificate chain, and its key.
    pub tls: Option<(PathBuf, PathBuf)>,
    /// Whether [`Daemon::wait`](crate::Daemon::wait) writes view changes to standard output.
    pub print: bool,
    /// Whether SIGINT and SIGTERM end [`Daemon::wait`](crate::Daemon::wait).
    pub signals: bool,
}

impl Settings {
    /// An empty program in a temporary store, on a free loopback port.
    pub fn temporary() -> Self {
        Self {
            data: None,
            listen: "127.0.0.1:0".into(),
            program: Some(ProgramText::default()),
            warn: None,
            drop: false,
            first_facts: None,
            engine: tidelog_dataflow::Config::default(),
            sources: crate::SourceConfig::default(),
            retention: Retention::default(),
            limits: Limits::default(),
            tokens: Vec::new(),
            insecure: false,
            allowed_hosts: Vec::new(),
            tls: None,
            print: false,
            signals: false,
        }
    }
}

/// What clients may ask of the daemon. The engine has limits of its own.
#[derive(Clone, Debug)]
pub struct Limits {
    /// The bytes of a body that is read whole.
    pub body: usize,
    /// The bytes of memory that one streamed transaction may take.
    pub transaction: usize,
    pub connections: usize,
    pub subscriptions: usize,
    /// The bytes of changes that may wait for one subscriber.
    pub subscriber_buffer: usize,
    /// How many indexes queries may add to one program.
    pub indexes: usize,
    /// For a query that gives no timeout.
    pub query_timeout: Duration,
}

impl Limits {
    pub(crate) const ID_BYTES: usize = 256;
    pub(crate) const PATTERNS: usize = 1_000;
    pub(crate) const GOALS: usize = 16;
    pub(crate) const LONG_BODIES: usize = 8;
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            body: 64 << 20,
            transaction: 2 << 30,
            connections: 10_000,
            subscriptions: 8_000,
            subscriber_buffer: 16 << 20,
            indexes: 32,
            query_timeout: Duration::from_secs(60),
        }
    }
}

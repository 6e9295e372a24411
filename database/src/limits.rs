//! The bounds on what clients ask.

use std::time::Duration;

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
    /// How long a client may leave a transaction half sent, or an answer unread.
    pub stall_timeout: Duration,
}

impl Limits {
    pub(crate) const ID_BYTES: usize = 256;
    pub(crate) const PATTERNS: usize = 1_000;
    pub(crate) const GOALS: usize = 16;
    pub(crate) const QUERIES: usize = 10_000;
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
            stall_timeout: Duration::from_secs(600),
        }
    }
}

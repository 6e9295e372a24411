//! Opens a connection between two processes that have the same release and know the same secret.
//!
//! Each side proves the secret with a keyed hash of both sides' nonces, the caller first, so the
//! secret never crosses the network. What follows the handshake is neither signed nor encrypted.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use socket2::{SockRef, TcpKeepalive};

/// Plans and blocks have no stable format, so only equal releases may talk.
const RELEASE: &str = concat!("tidelog ", env!("CARGO_PKG_VERSION"));
/// A peer that is silent this long, when it should answer at once, is taken to be gone.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);
/// The longest message taken from a peer that has not proved itself.
const STRANGER_BYTES: u64 = 1 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Purpose {
    /// The runs of the pool with this number.
    Runs(usize),
    Calls,
    Pulse,
    /// Timely's connection, for the workers of one pool.
    Rows {
        pool: usize,
        caller: usize,
    },
}

/// What every process of a session must agree on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Terms {
    pub session: u64,
    pub processes: usize,
    /// Worker threads in each process.
    pub threads: usize,
    pub rounds: Option<u32>,
    /// Set if the user chose the limit. Otherwise each process takes its own machine's default.
    pub memory: Option<Option<u64>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Call {
    pub terms: Terms,
    /// The process that the caller means to reach.
    pub callee: usize,
    pub purpose: Purpose,
}

type Nonce = [u8; 32];

pub(super) fn send(mut stream: &TcpStream, message: &impl Serialize) -> io::Result<()> {
    let mut frame = vec![0; 8];
    bincode::serialize_into(&mut frame, message).map_err(io::Error::other)?;
    let length = frame.len() as u64 - 8;
    frame[..8].copy_from_slice(&length.to_le_bytes());
    stream.write_all(&frame)
}

pub(super) fn receive<T: DeserializeOwned>(mut stream: &TcpStream, most: u64) -> io::Result<T> {
    let mut length = [0; 8];
    stream.read_exact(&mut length).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => io::Error::other("the connection was closed"),
        io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => {
            io::Error::other(format!("no answer in {PATIENCE:?}"))
        }
        _ => error,
    })?;
    let length = Some(u64::from_le_bytes(length)).filter(|&length| length <= most);
    let mut frame =
        vec![0; length.ok_or_else(|| io::Error::other("it is not a Tidelog process"))? as usize];
    stream.read_exact(&mut frame)?;
    bincode::deserialize(&frame).map_err(io::Error::other)
}

fn nonce() -> io::Result<Nonce> {
    let mut nonce = Nonce::default();
    getrandom::fill(&mut nonce).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(nonce)
}

/// Compared in constant time.
fn proof(secret: &str, role: &str, nonces: [Nonce; 2], call: &Call) -> io::Result<blake3::Hash> {
    let key = blake3::derive_key("tidelog cluster handshake", secret.as_bytes());
    Ok(blake3::keyed_hash(
        &key,
        &bincode::serialize(&(role, nonces, call)).map_err(io::Error::other)?,
    ))
}

/// Makes `stream` fail within seconds once nothing gets through. No pulse passes between two workers.
pub(super) fn keep_watch(stream: &TcpStream) -> io::Result<()> {
    let (socket, interval) = (SockRef::from(stream), PATIENCE / 5);
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(PATIENCE))?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(interval).with_interval(interval))
}

/// Trades releases and nonces. This first message must keep its form in every release.
fn greet(stream: &TcpStream) -> io::Result<(Nonce, Nonce)> {
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let own = nonce()?;
    send(stream, &(RELEASE, own))?;
    let (release, theirs): (String, Nonce) = receive(stream, STRANGER_BYTES)?;
    if release != RELEASE {
        return Err(io::Error::other(format!(
            "it runs {release:?}, and this process runs {RELEASE:?}"
        )));
    }
    Ok((own, theirs))
}

const WRONG_SECRET: &str = "the two processes have different secrets in TIDELOG_CLUSTER_SECRET, or different --functor-bits";

pub(super) fn dial(host: &str, secret: &str, call: &Call) -> io::Result<TcpStream> {
    let mut attempts =
        host.to_socket_addrs()?.map(|address| TcpStream::connect_timeout(&address, PATIENCE));
    let first = attempts.next().ok_or_else(|| io::Error::other("the name has no address"))?;
    let stream = first.or_else(|error| attempts.find_map(Result::ok).ok_or(error))?;
    let (own, theirs) = greet(&stream)?;
    send(&stream, &(call, proof(secret, "caller", [own, theirs], call)?.as_bytes()))?;
    let answer = receive::<Result<[u8; 32], String>>(&stream, STRANGER_BYTES)?;
    if proof(secret, "callee", [own, theirs], call)?
        != answer.map_err(|reason| io::Error::other(reason.escape_debug().to_string()))?
    {
        return Err(io::Error::other(WRONG_SECRET));
    }
    stream.set_read_timeout(None)?;
    Ok(stream)
}

/// Answers as process `process` of `processes`.
pub(super) fn answer(
    stream: &TcpStream,
    secret: &str,
    process: usize,
    processes: usize,
) -> io::Result<Call> {
    let (own, theirs) = greet(stream)?;
    let (call, given): (Call, [u8; 32]) = receive(stream, STRANGER_BYTES)?;
    let (callee, expected) = (call.callee, call.terms.processes);
    let verdict = if proof(secret, "caller", [theirs, own], &call)? != given {
        Err(WRONG_SECRET.to_owned())
    } else if (callee, expected) != (process, processes) {
        Err(format!(
            "the hosts files differ: process {process} of {processes} was called as {callee} of {expected}"
        ))
    } else {
        Ok(*proof(secret, "callee", [theirs, own], &call)?.as_bytes())
    };
    send(stream, &verdict)?;
    verdict.map_err(io::Error::other)?;
    stream.set_read_timeout(None)?;
    Ok(call)
}

//! How a command's result becomes a message and an exit status.

use std::fmt;
use std::io;
use std::process::ExitCode;

use tidelog_daemon::api::{ApiError, Code};
use tidelog_lang::Diagnostics;

use crate::terminal::{note, warn};

/// An error with a status of its own. Any other error ends in status 1.
#[derive(Debug)]
pub(crate) enum Exit {
    /// Status 1, and the command has already said why.
    Refused,
    /// Status 2.
    Usage(String),
    /// Status 3.
    NoDaemon(String),
}

impl fmt::Display for Exit {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Refused => Ok(()),
            Self::Usage(message) | Self::NoDaemon(message) => out.write_str(message),
        }
    }
}

impl std::error::Error for Exit {}

pub(crate) fn status(result: anyhow::Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    if is_closed_pipe(&error) {
        return ExitCode::SUCCESS;
    }
    report(&error);
    ExitCode::from(match error.downcast_ref() {
        Some(Exit::Usage(_)) => 2,
        Some(Exit::NoDaemon(_)) => 3,
        Some(Exit::Refused) | None => 1,
    })
}

/// Whether the reader of standard output has left. The client reports a broken socket in its own
/// words, never as an `io::Error`.
pub(crate) fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == io::ErrorKind::BrokenPipe)
}

pub(crate) fn report(error: &anyhow::Error) {
    let message = format!("{error:#}");
    if error.is::<Diagnostics>() || message.starts_with("error: ") {
        note(message);
    } else if !message.is_empty() {
        note(format_args!("error: {message}"));
    }
    warn_of(error);
}

/// Prints the warnings that came with a refusal.
pub(crate) fn warn_of(error: &anyhow::Error) {
    if let Some(refusal) = error.downcast_ref::<ApiError>() {
        warn(&refusal.warnings);
    }
}

pub(crate) fn has_code(error: &anyhow::Error, code: Code) -> bool {
    error.downcast_ref::<ApiError>().is_some_and(|refusal| refusal.code == code)
}

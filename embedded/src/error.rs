//! Why a call was refused.

use std::fmt;

use tidelog_database::api::{ApiError, Code};

/// The database's messages name the daemon's flags. Each stands here with what this crate has in its place.
const WORDING: [(&str, &str); 9] = [
    ("; --max-rounds ", "; `Builder::max_rounds` "),
    ("; --max-memory ", "; `Builder::max_memory` "),
    ("; --max-time ", "; `Builder::max_time` "),
    ("; --drop ", "; `Builder::allow_drop` "),
    ("; --timeout ", "; `Query::timeout` "),
    (" (see --retain-versions and --retain-bytes)", ""),
    (
        "another tidelog process; stop it, or choose another --data",
        "a daemon or another `Database`",
    ),
    ("the daemon is stopping", "the database is closed"),
    ("the daemon hit a bug; its log", "the database hit a bug; standard error"),
];

/// Why a call was refused. It has changed nothing, and its text names the place and the cause.
///
/// ```
/// # use tidelog_embedded::*;
/// # let db = Database::memory("path(X, Y) :- link(X, Y). path(X, Z) :- path(X, Y), link(Y, Z).")?;
/// let error = db.insert("lnik", (1, 2)).unwrap_err();
/// assert_eq!(error.to_string(), "there is no relation `lnik`; did you mean `link`?");
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// What kind of thing went wrong.
///
/// ```
/// # use tidelog_embedded::*;
/// let db = Database::memory(":- link(X, X).")?;
/// assert_eq!(db.insert("link", (1, 1)).unwrap_err().kind(), ErrorKind::Constraint);
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The rules do not compile, or call a function that is missing.
    Program,
    /// A goal, its parameters or an option is wrong.
    Request,
    /// There is no such relation, or an install has removed it.
    UnknownRelation,
    /// A row does not fit its relation or its Rust type, or was given to a view.
    Row,
    /// A rule with no head would be satisfied.
    Constraint,
    /// The version is not the one that was asked for, or the rules were replaced meanwhile.
    Conflict,
    /// The new rules have no place for some stored facts.
    NeedsDrop,
    /// That version is no longer retained, or is yet to come.
    Version,
    /// An evaluation passed a limit, or a lattice's join failed.
    Limit,
    /// A query took longer than its timeout.
    Timeout,
    /// The folder is in use, is damaged, or cannot be written.
    Store,
    /// The database was dropped, or the subscription has ended.
    Closed,
    /// A fault of the database itself. It rebuilds its views, so a later call may succeed.
    Internal,
}

impl Error {
    /// For a program to tell errors apart by.
    ///
    /// ```
    /// # use tidelog_embedded::*;
    /// # let db = Database::memory("path(X, Y) :- link(X, Y). path(X, Z) :- path(X, Y), link(Y, Z).")?;
    /// assert_eq!(db.insert("link", (1, 2, 3)).unwrap_err().kind(), ErrorKind::Row);
    /// # Ok::<(), Error>(())
    /// ```
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        let reword = |message: String, (old, new): &(&str, &str)| message.replace(old, new);
        Self { kind, message: WORDING.iter().fold(message.to_string(), reword) }
    }

    /// Puts `place` before the message.
    pub(crate) fn within(self, place: impl fmt::Display) -> Self {
        Self { message: format!("{place}: {}", self.message), ..self }
    }

    pub(crate) fn refused(error: ApiError) -> Self {
        let kind = match error.code {
            Code::InvalidProgram => ErrorKind::Program,
            Code::BadRequest | Code::InvalidGoal | Code::TooLarge => ErrorKind::Request,
            Code::UnknownRelation | Code::RelationDropped => ErrorKind::UnknownRelation,
            Code::InvalidRow | Code::NotBase => ErrorKind::Row,
            Code::ConstraintViolated => ErrorKind::Constraint,
            Code::VersionConflict | Code::ProgramChanged => ErrorKind::Conflict,
            Code::NeedsDrop => ErrorKind::NeedsDrop,
            Code::VersionGone | Code::FutureVersion => ErrorKind::Version,
            Code::LimitExceeded => ErrorKind::Limit,
            Code::Timeout => ErrorKind::Timeout,
            Code::ReadOnly => ErrorKind::Store,
            Code::ShuttingDown => ErrorKind::Closed,
            _ => ErrorKind::Internal,
        };
        Self::new(kind, error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.message)
    }
}

/// Unescaped, since a `main` that fails prints this, and a message may have several lines.
impl fmt::Debug for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:?}: {}", self.kind, self.message)
    }
}

impl std::error::Error for Error {}

//! The relations that a caller may read and write, and what it is not told of the others.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::api::{ApiError, Code};
use crate::catalog::shown_name;

/// A token that is limited to some relations. The name `*` stands for all.
#[derive(Clone)]
pub struct NamedToken {
    pub name: String,
    pub secret: String,
    pub read: Vec<String>,
    pub write: Vec<String>,
}

/// By default it is everything.
#[derive(Clone, Default)]
pub struct Scope(Option<Arc<Lists>>);

struct Lists {
    token: Arc<str>,
    read: BTreeSet<String>,
    write: BTreeSet<String>,
}

const ALL: &str = "*";

impl NamedToken {
    /// Those that it lists by name.
    pub fn relations(&self) -> impl Iterator<Item = &str> {
        self.read.iter().chain(&self.write).map(String::as_str).filter(|name| *name != ALL)
    }
}

impl Scope {
    pub fn of(token: &NamedToken) -> Self {
        let [read, write] =
            [&token.read, &token.write].map(|names| names.iter().cloned().collect());
        Self(Some(Arc::new(Lists { token: token.name.as_str().into(), read, write })))
    }

    /// Equal for scopes that are the same.
    pub(crate) fn token(&self) -> Option<&Arc<str>> {
        self.0.as_ref().map(|lists| &lists.token)
    }

    pub fn reads(&self, relation: &str) -> bool {
        self.0
            .as_ref()
            .is_none_or(|lists| lists.read.contains(relation) || lists.read.contains(ALL))
    }

    pub fn writes(&self, relation: &str) -> bool {
        self.0
            .as_ref()
            .is_none_or(|lists| lists.write.contains(relation) || lists.write.contains(ALL))
    }

    pub fn reads_all(&self) -> bool {
        self.reads(ALL)
    }

    pub fn writes_all(&self) -> bool {
        self.writes(ALL)
    }

    /// The answer is the same whether or not there is such a relation, as it is for the next two.
    pub(crate) fn check_read(&self, relation: &str) -> Result<(), ApiError> {
        allowed(self.reads(relation), "read", relation)
    }

    pub fn check_write(&self, relation: &str) -> Result<(), ApiError> {
        allowed(self.writes(relation), "write", relation)
    }

    pub(crate) fn check_assume(&self, relation: &str) -> Result<(), ApiError> {
        allowed(self.reads(relation) || self.writes(relation), "assume facts of", relation)
    }

    /// What a transaction's id is stored as: each named token has ids of its own.
    pub fn own_id(&self, id: String) -> String {
        match self.token() {
            Some(token) => format!("{id}\0{token}"),
            None => id,
        }
    }

    /// Leaves out of `error` what it may tell of other relations, or of the rules.
    pub fn redact(&self, error: ApiError) -> ApiError {
        let message = match error.code {
            _ if self.reads_all() => return error,
            Code::ConstraintViolated => "a constraint would be broken",
            Code::LimitExceeded => "the evaluation passed a limit",
            Code::Unavailable => "the views are not available now",
            Code::ReadOnly => "writes are refused, because the store failed",
            Code::Internal => "the daemon hit a fault; its log has the details",
            Code::UnknownRelation => "there is no such relation",
            Code::NotBase => "only base relations take changes",
            _ => return error,
        };
        let redacted = ApiError::new(error.code, message);
        error.line.into_iter().fold(redacted, ApiError::at_line)
    }
}

fn allowed(is_allowed: bool, verb: &str, relation: &str) -> Result<(), ApiError> {
    if is_allowed {
        return Ok(());
    }
    let name = shown_name(relation);
    Err(ApiError::new(Code::Forbidden, format!("this token may not {verb} `{name}`")))
}

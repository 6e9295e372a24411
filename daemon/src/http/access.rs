//! Decides what a request may do, from its token, and refuses those made by other sites' pages.

use std::net::IpAddr;

use axum::http::header::{AUTHORIZATION, HOST, ORIGIN};
use axum::http::{HeaderMap, Method};
use subtle::ConstantTimeEq;

use super::origins::Origins;
use crate::api::{Access, ApiError, Code};
use tidelog_database::Scope;

pub(crate) struct Guard {
    pub(crate) tokens: Vec<(Access, String, Scope)>,
    pub(crate) origins: Origins,
    /// The names, besides `localhost`, that `Host` may give; `None` if it may give any.
    pub(crate) hosts: Option<Vec<String>>,
}

/// What a route needs; `None` for those that show no data.
fn required(method: &Method, path: &str) -> Option<Access> {
    let only_reads = matches!(*method, Method::GET | Method::HEAD);
    match path {
        "/" | "/healthz" | "/readyz" | "/v1/openapi.json" => None,
        _ if path.starts_with("/console/") => None,
        "/v1/query" | "/v1/queries" | "/v1/subscribe" => Some(Access::Read),
        "/v1/transactions" | "/v1/changes" | "/v1/load" | "/v1/debezium" => Some(Access::Write),
        "/v1/backup" => Some(Access::Admin),
        _ if only_reads => Some(Access::Read),
        "/v1/clock" => Some(Access::Write),
        _ => Some(Access::Admin),
    }
}

/// Whether a route may be used within `scope`. Those that are listed hold each request to it.
fn is_within(scope: &Scope, required: Access, path: &str) -> bool {
    match path {
        "/v1/query" | "/v1/queries" | "/v1/subscribe" | "/v1/why" | "/v1/why-not"
        | "/v1/status" => true,
        "/v1/transactions" | "/v1/changes" | "/v1/load" => true,
        "/v1/clock" if required == Access::Read => true,
        _ => scope.reads_all() && (required == Access::Read || scope.writes_all()),
    }
}

impl Guard {
    /// What the caller may do, if that includes this request.
    pub(super) fn admit(
        &self,
        method: &Method,
        path: &str,
        headers: &HeaderMap,
    ) -> Result<(Access, Scope), ApiError> {
        let text = |name: &str| headers.get(name).map(|it| it.to_str().unwrap_or("?"));
        let host = text(HOST.as_str());
        self.check_host(host)?;
        let required = required(method, path);
        // A browser sends no `Origin` with an image or a script, but does say where it is from.
        let is_embedded = required.is_some()
            && matches!(text("sec-fetch-site"), Some("cross-site" | "same-site"));
        let is_foreign =
            is_embedded || text(ORIGIN.as_str()).is_some_and(|origin| !is_origin_of(origin, host));
        if is_foreign && self.origins.allowed(headers).is_none() {
            let message =
                "a page from another origin may not use this daemon; --allow-origin allows one";
            return Err(ApiError::new(Code::Forbidden, message));
        }
        let Some(required) = required else { return Ok((Access::Read, Scope::default())) };
        let (granted, scope) = self.granted(text(AUTHORIZATION.as_str()))?;
        if granted < required {
            let needed = if required == Access::Write { "write or admin" } else { "admin" };
            return Err(ApiError::new(Code::Forbidden, format!("this needs the {needed} token")));
        }
        if !is_within(&scope, required, path) {
            return Err(ApiError::new(Code::Forbidden, "this needs a token for all relations"));
        }
        Ok((granted, scope))
    }

    /// A site can point its own name at this machine, but cannot make an address its origin.
    fn check_host(&self, host: Option<&str>) -> Result<(), ApiError> {
        let (Some(allowed), Some(host)) = (&self.hosts, host) else { return Ok(()) };
        let name = match host.strip_prefix('[') {
            Some(rest) => rest.split(']').next(),
            None => host.split(':').next(),
        };
        let name = name.unwrap_or(host);
        let mut known = allowed.iter().map(String::as_str).chain(["localhost"]);
        if name.parse::<IpAddr>().is_ok() || known.any(|it| it.eq_ignore_ascii_case(name)) {
            return Ok(());
        }
        let message = format!("the host name {name:?} is not allowed; --allow-host allows it");
        Err(ApiError::new(Code::Forbidden, message))
    }

    fn granted(&self, authorization: Option<&str>) -> Result<(Access, Scope), ApiError> {
        if self.tokens.is_empty() {
            return Ok((Access::Admin, Scope::default()));
        }
        let bearer = authorization.and_then(|it| it.split_once(' '));
        let Some((_, given)) = bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        else {
            let message =
                "a token is needed: set TIDELOG_TOKEN, or send `Authorization: Bearer TOKEN`";
            return Err(ApiError::new(Code::Unauthorized, message));
        };
        let is_given = |token: &str| bool::from(token.as_bytes().ct_eq(given.trim().as_bytes()));
        let matching = self.tokens.iter().filter(|(_, token, _)| is_given(token));
        let best = matching
            .max_by_key(|(access, ..)| access)
            .map(|(access, _, scope)| (*access, scope.clone()));
        best.ok_or_else(|| ApiError::new(Code::Unauthorized, "the token is wrong"))
    }
}

fn is_origin_of(origin: &str, host: Option<&str>) -> bool {
    let authority = origin.strip_prefix("http://").or_else(|| origin.strip_prefix("https://"));
    authority.zip(host).is_some_and(|(authority, host)| authority.eq_ignore_ascii_case(host))
}

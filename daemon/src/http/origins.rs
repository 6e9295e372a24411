//! The other sites whose pages may use the daemon, and what tells a browser so.

use axum::http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_METHOD, ORIGIN,
    VARY,
};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};

/// Each as a browser spells it.
pub(crate) struct Origins(Vec<String>);

impl Origins {
    pub(crate) fn new(given: &[String]) -> Result<Self, String> {
        let read = |text: &String| {
            let origin = text.trim_end_matches('/').to_ascii_lowercase();
            let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte);
            let (scheme, host) = origin.split_once("://").unwrap_or_default();
            if scheme.is_empty() || host.is_empty() || !host.bytes().all(is_plain) {
                return Err(format!(
                    "--allow-origin takes one site, such as https://app.example.com, not {text:?}"
                ));
            }
            let usual_port = match scheme {
                "http" => ":80",
                "https" => ":443",
                _ => "",
            };
            Ok(origin.strip_suffix(usual_port).unwrap_or(&origin).to_owned())
        };
        given.iter().map(read).collect::<Result<_, _>>().map(Self)
    }

    /// The request's origin, if that is one of them.
    pub(super) fn allowed<'a>(&self, headers: &'a HeaderMap) -> Option<&'a HeaderValue> {
        headers
            .get(ORIGIN)
            .filter(|origin| self.0.iter().any(|own| own.as_bytes() == origin.as_bytes()))
    }

    /// The answer to a browser that asks what it may send. That question carries no token.
    pub(super) fn preflight(&self, method: &Method, headers: &HeaderMap) -> Option<Response> {
        let is_asked =
            method == Method::OPTIONS && headers.contains_key(ACCESS_CONTROL_REQUEST_METHOD);
        let allowed = [
            (ACCESS_CONTROL_ALLOW_METHODS, "GET, POST, PUT, DELETE"),
            (ACCESS_CONTROL_ALLOW_HEADERS, "authorization, content-type, last-event-id"),
            (ACCESS_CONTROL_MAX_AGE, "7200"),
        ];
        (is_asked && self.allowed(headers).is_some())
            .then(|| (StatusCode::NO_CONTENT, allowed).into_response())
    }

    /// Lets the page read `response`, if it is from an allowed `origin`.
    pub(super) fn share(&self, response: &mut Response, origin: Option<HeaderValue>) {
        let headers = response.headers_mut();
        if !self.0.is_empty() {
            headers.append(VARY, HeaderValue::from_static("origin"));
        }
        if let Some(origin) = origin {
            let exposed = "retry-after, server-timing, tidelog-version, tidelog-dialect, tidelog-warnings, tidelog-epoch";
            headers.insert(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(exposed));
            headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        }
    }
}

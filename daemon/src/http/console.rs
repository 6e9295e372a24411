//! The console's files, built into the binary, and the routes that serve them.

use axum::Router;
use axum::http::HeaderName;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::routing::get;

/// Only the daemon's own files run, nothing is sent elsewhere, and no string can become markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! embed {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../console/src/", $name)))),*]
    };
}

/// `client` is a link to the TypeScript client's source.
const FILES: &[(&str, &str)] = embed![
    "address.js",
    "client/arguments.js",
    "client/client.js",
    "client/codes.js",
    "client/errors.js",
    "client/index.js",
    "client/load.js",
    "client/mirror.js",
    "client/parse.js",
    "client/parts.js",
    "client/retry.js",
    "client/signals.js",
    "client/stream.js",
    "client/subscription.js",
    "client/transaction.js",
    "client/transport.js",
    "client/values.js",
    "csv.js",
    "daemon.js",
    "dom.js",
    "drawer.js",
    "editor.js",
    "export.js",
    "fields.js",
    "follow.js",
    "format.js",
    "graph/card.js",
    "graph/layout.js",
    "graph/picture.js",
    "graph/viewport.js",
    "highlight.js",
    "icon.svg",
    "index.html",
    "main.js",
    "monitor.js",
    "order.js",
    "pager.js",
    "pages/activity.js",
    "pages/answer.js",
    "pages/filters.js",
    "pages/overview.js",
    "pages/program.js",
    "pages/query.js",
    "pages/relation.js",
    "pages/rows.js",
    "pages/scope.js",
    "proof.js",
    "recheck.js",
    "sidebar.js",
    "style/base.css",
    "style/charts.css",
    "style/editor.css",
    "style/frame.css",
    "style/graph.css",
    "style/proof.css",
    "style/relation.css",
    "transaction.js",
    "values.js",
    "widgets.js",
];

pub(super) fn routes<State: Clone + Send + Sync + 'static>() -> Router<State> {
    FILES.iter().fold(Router::new(), |router, &(name, text)| {
        let path = if name == "index.html" { "/".into() } else { format!("/console/{name}") };
        router.route(&path, get(move || async move { (headers(name), text) }))
    })
}

fn headers(name: &str) -> [(HeaderName, &'static str); 5] {
    let kind = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    [
        (CONTENT_TYPE, kind),
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "same-origin"),
        // After an upgrade, a browser must not mix two releases' modules.
        (CACHE_CONTROL, "no-cache"),
    ]
}

//! Tidelog's commit loop, subscriptions, sources and HTTP API.

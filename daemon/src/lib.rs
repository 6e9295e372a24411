//! Tidelog's commit loop, subscriptions, sources and HTTP API.
#![allow(dead_code)]

pub mod api;

//! Writes the warnings about a followed log, which has no client, to the daemon's log.

use std::fmt::Display;
use std::time::{Duration, Instant};

use tidelog_lang::Program;

use tidelog_database::warnings::{self, MOST};

/// A followed log gets [`MOST`] warnings in this time.
const LOG_PERIOD: Duration = Duration::from_secs(60);

pub(super) struct LoggedWarnings {
    since: Instant,
    count: usize,
}

impl LoggedWarnings {
    pub(super) fn new() -> Self {
        Self { since: Instant::now(), count: 0 }
    }

    pub(super) fn check_fact(&mut self, program: &Program, text: &str, place: impl Display) {
        if self.since.elapsed() > LOG_PERIOD {
            *self = Self::new();
        }
        if self.count > MOST {
            return;
        }
        for warning in warnings::of_fact(program, text) {
            self.count += 1;
            if self.count > MOST {
                return tracing::warn!("{place}: more warnings are left out, for up to a minute");
            }
            tracing::warn!("{place}: {warning}");
        }
    }
}

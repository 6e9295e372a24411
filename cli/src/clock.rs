//! `clock`, and the spelling of a time in a flag.

use std::time::{SystemTime, UNIX_EPOCH};

use tidelog_daemon::api::{ClockReading, ClockRequest};
use tidelog_lang::parse_timestamp;

use crate::client::ClientArgs;
use crate::terminal::say;

/// Print the daemon's time, or move the clock of serve --clock manual
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tidelog clock
  tidelog clock 2026-03-04T09:00:00Z")]
pub(crate) struct Args {
    /// Such as 2026-03-04T09:00:00Z, or milliseconds since 1970
    #[arg(value_parser = time)]
    time: Option<i64>,
    #[command(flatten)]
    client: ClientArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let client = args.client.connect()?;
    let reply = match args.time {
        Some(now) => client.post_json("/v1/clock", &ClockRequest { now }),
        None => client.get("/v1/clock", &[]),
    };
    let ClockReading { version, now } = reply?.json()?;
    Ok(say(format_args!("version {version}: now() is {now}"))?)
}

#[derive(clap::Args)]
#[command(about = None, long_about = None)]
pub(crate) struct NowArgs {
    /// The value of now(), such as 2026-03-04T09:00:00Z [default: the time at the start]
    #[arg(long, value_name = "TIME", value_parser = time, allow_negative_numbers = true)]
    now: Option<i64>,
}

impl NowArgs {
    pub(crate) fn get(&self) -> i64 {
        let elapsed = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        self.now.unwrap_or_else(|| elapsed().as_millis() as i64)
    }
}

fn time(text: &str) -> Result<i64, String> {
    text.parse().or_else(|_| parse_timestamp(text).map_err(|failure| failure.0))
}

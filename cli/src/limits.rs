//! The flags that stop runaway rules, and the spelling of sizes and durations.

use std::time::Duration;

use tidelog_dataflow::Limits;

#[derive(Clone, clap::Args)]
#[command(about = None, long_about = None)]
pub(crate) struct LimitArgs {
    /// Refuse a recursion that takes more rounds than this; 0 for no limit
    #[arg(long, value_name = "N", help_heading = "Limits")]
    max_rounds: Option<u32>,
    /// Refuse an evaluation that takes the process past this size, such as 8G; 0 for no limit
    #[arg(long, value_name = "SIZE", value_parser = bytes, help_heading = "Limits")]
    max_memory: Option<u64>,
    /// Refuse an evaluation that takes longer than this, such as 90s or 10m; 0 for no limit
    #[arg(long, value_name = "TIME", value_parser = duration, help_heading = "Limits")]
    max_time: Option<Duration>,
}

impl LimitArgs {
    /// The limits, `defaults` standing for the flags that are not given.
    pub(crate) fn limits(&self, defaults: Limits) -> Limits {
        fn choose<T: Default + PartialEq>(given: Option<T>, default: Option<T>) -> Option<T> {
            given.or(default).filter(|limit| *limit != T::default())
        }
        Limits {
            rounds: choose(self.max_rounds, defaults.rounds),
            memory: choose(self.max_memory, defaults.memory),
            time: choose(self.max_time, defaults.time),
        }
    }
}

/// The number at the start of `text`, and the unit after it in lower case.
fn quantity(text: &str) -> Option<(f64, String)> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let number = number.trim().parse().ok().filter(|it| *it >= 0.0)?;
    Some((number, unit.to_lowercase()))
}

/// Reads `512M`, `1.5GB` or `4096`. Units are powers of 1024.
pub(crate) fn bytes(text: &str) -> Result<u64, String> {
    let size = quantity(text).and_then(|(number, unit)| {
        let prefix = unit.trim_end_matches('b').trim_end_matches('i');
        let power = ["", "k", "m", "g", "t"].iter().position(|it| *it == prefix)?;
        Some((number * (1u64 << (10 * power)) as f64) as u64)
    });
    size.ok_or_else(|| "give a size such as 512M or 8G".into())
}

/// Reads `250ms`, `30s`, `5m`, `2h` or `1d`. A bare number is seconds.
pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    let time = quantity(text).and_then(|(number, unit)| {
        let seconds = match &*unit {
            "ms" => 0.001,
            "" | "s" => 1.0,
            "m" | "min" => 60.0,
            "h" => 3_600.0,
            "d" => 86_400.0,
            _ => return None,
        };
        // Longer than a lifetime, and short enough to add to a clock.
        Some(Duration::from_secs_f64((number * seconds).min(1e10)))
    });
    time.ok_or_else(|| "give a time such as 250ms, 30s or 5m".into())
}

//! What a file's name says of it, if it could be a rotation of a log.

use std::path::Path;

const COMPRESSED: [&str; 14] = [
    "gz", "xz", "zst", "zstd", "bz2", "lz4", "lz", "lzma", "lzo", "br", "zip", "7z", "Z", "deflate",
];

/// How the names of one scheme follow each other.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Order {
    /// By one number. Whether it usually `rises` with time, as log4j's `app-1.log` does.
    Numbered { rises: bool },
    /// By a date that starts with its year.
    Dated,
    /// The name does not say, as in `app-01-02-2026.log`.
    Unknown,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Name {
    /// A checksum of the folder and the name, without digits or compression. It is never 0.
    pub(super) scheme: u32,
    pub(super) numbers: Vec<u64>,
    pub(super) order: Order,
    /// It is the log's whole name and then a number or a date. Any other name,
    /// such as `app-2.log`, may as well be another log's.
    pub(super) is_usual: bool,
    pub(super) is_compressed: bool,
    /// The last number counts files. After a date, only one digit alone cannot be an hour.
    pub(super) ends_in_count: bool,
}

impl Name {
    /// `folder` is empty for a file beside the log.
    pub(super) fn parse(log: &str, folder: &str, file: &str) -> Option<Self> {
        let plain = file.rsplit_once('.').filter(|(_, ending)| COMPRESSED.contains(ending));
        let (file, is_compressed) = (plain.map_or(file, |(name, _)| name), plain.is_some());
        let stem = Path::new(log).file_stem()?.to_str()?;
        // The log's own name may have digits, also in its extension.
        let (after_name, extension) = (file.strip_prefix(log), &log[stem.len()..]);
        let after_stem = file.strip_prefix(stem)?;
        let label = after_name.or(after_stem.strip_suffix(extension)).unwrap_or(after_stem);
        let runs: Vec<_> = label.split(is_not_digit).filter(|run| !run.is_empty()).collect();
        let is_date = runs.len() > 1 || runs.first()?.len() >= 6;
        let is_apart = !label.starts_with(char::is_alphanumeric) || runs[0].len() >= 8;
        if !is_apart || label.contains(['~', '#']) {
            return None;
        }
        let order = match is_date {
            true if starts_with_year(&runs) => Order::Dated,
            true => Order::Unknown,
            false => Order::Numbered { rises: after_name.is_none() && !label.starts_with('.') },
        };
        // Dated rotations may go into a folder for each month.
        let place = if is_date { without_digits(folder) } else { folder.into() };
        let form = [after_name.is_some(), after_stem.ends_with(extension), is_date].map(u8::from);
        let scheme = [place.as_bytes(), b"/", without_digits(label).as_bytes(), &form].concat();
        let is_number = |letter: char| letter.is_ascii_digit() || ".-_:T".contains(letter);
        Some(Self {
            scheme: crc32fast::hash(&scheme).max(1),
            numbers: runs.iter().map(|run| run.parse().ok()).collect::<Option<_>>()?,
            order,
            is_usual: after_name.is_some() && label.chars().all(is_number),
            is_compressed,
            ends_in_count: !is_date || runs[runs.len() - 1].len() == 1,
        })
    }

    /// Whether the numbers show that a file between this one and `next` is missing.
    pub(super) fn skips_to(&self, next: &Self) -> bool {
        let (Some((own, date)), Some((other, next_date))) =
            (self.numbers.split_last(), next.numbers.split_last())
        else {
            return false;
        };
        date == next_date && self.ends_in_count && own.abs_diff(*other) > 1
    }
}

fn is_not_digit(letter: char) -> bool {
    !letter.is_ascii_digit()
}

/// With one `#` for each run of digits.
fn without_digits(text: &str) -> String {
    let mut letters: Vec<_> =
        text.chars().map(|letter| if is_not_digit(letter) { letter } else { '#' }).collect();
    letters.dedup_by(|next, letter| (*letter, *next) == ('#', '#'));
    letters.into_iter().collect()
}

/// As `2026-01-31`, `20260131` or seconds since 1970 do, and `31012026` does not.
fn starts_with_year(runs: &[&str]) -> bool {
    let first = runs[0];
    let has_month = first.get(4..6).is_none_or(|month| month <= "12");
    let is_seconds = matches!(first.len(), 10 | 13) && first.starts_with('1');
    first.len() >= 4 && first.starts_with("20") && has_month || is_seconds
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(file: &str) -> Name {
        Name::parse("c.log", "", file).unwrap()
    }

    #[test]
    fn names_give_their_order() {
        let (falls, rises) = (Order::Numbered { rises: false }, Order::Numbered { rises: true });
        for (file, order, is_usual) in [
            ("c.log.0", falls, true),
            ("c.log.12.gz", falls, true),
            ("c.1.log", falls, false),
            ("c-2.log", rises, false),
            ("c.log-20260131.xz", Order::Dated, true),
            ("c.log.2026-01-31_23-59-59", Order::Dated, true),
            ("c.log-1767225600", Order::Dated, true),
            ("c-2026-01-31-7.log.gz", Order::Dated, false),
            ("c-01-31-2026-7.log.gz", Order::Unknown, false),
            ("c.log-20122026", Order::Unknown, true),
        ] {
            assert_eq!((name(file).order, name(file).is_usual), (order, is_usual), "{file}");
        }
        for file in ["c2.log", "c.log.bak", "c.log~", "c.log.~1~", ".c.log.swp", "cc.log.1", "c.gz"]
        {
            assert_eq!(Name::parse("c.log", "", file), None, "{file}");
        }
    }

    #[test]
    fn a_scheme_ignores_only_digits_and_compression() {
        assert_eq!(name("c.log.9").scheme, name("c.log.10.gz").scheme);
        let files = ["c.log.1", "c.1.log", "c-1.log", "c-20260131.log", "c-1.log.1", "c.1.txt"];
        let schemes: std::collections::BTreeSet<_> = files.map(|file| name(file).scheme).into();
        assert_eq!(schemes.len(), files.len());
        assert_ne!(Name::parse("c.log", "old", "c.log.1").unwrap().scheme, name("c.log.1").scheme);
    }

    #[test]
    fn counts_show_a_missing_file_and_dates_do_not() {
        let skips = |from, to| name(from).skips_to(&name(to));
        assert!(skips("c.log.3", "c.log.1") && skips("c-2026-01-31-1.log", "c-2026-01-31-3.log"));
        assert!(!skips("c.log.10", "c.log.9") && !skips("c.log-20260101", "c.log-20260131"));
        assert!(!skips("c.log.2026-01-31-01", "c.log.2026-01-31-03"));
    }
}

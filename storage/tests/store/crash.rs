//! `kill -9` at random moments, in a store that starts logs and writes checkpoints all the time.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;

use super::model::read_history;
use super::*;

const FOLDER: &str = "TIDELOG_CRASH_FOLDER";
const NAME: &str = "crash::what_was_acknowledged_survives_and_nothing_is_half_there";

fn busy() -> Options {
    Options { retain_versions: 20, checkpoint_bytes: 1_000, log_bytes: 5_000, ..Options::default() }
}

/// The rows at a version. Now and then they fill several blocks.
fn rows_at(version: u64) -> impl Iterator<Item = Row> + Clone {
    let count = if version % 16 == 15 { 4_000 } else { version.min(3) };
    (0..count).map(move |number| noisy(version * 10_000 + number))
}

/// Ends when it is killed, or when nobody reads its output.
fn write(folder: &Path) -> ! {
    println!("opening");
    let store = Store::open(folder, busy()).unwrap();
    loop {
        let version = store.version() + 1;
        let mut batch = store.batch().unwrap();
        batch.begin(version);
        for (sign, of) in [(Sign::Retract, version - 1), (Sign::Insert, version)] {
            let mut writer = batch.rows(facts("r"), sign);
            rows_at(of).for_each(|row| writer.push(&row));
        }
        batch.rows(Table::History("r".into()), Sign::Insert).push(&noisy(version));
        batch.sync().unwrap();
        println!("{version}");
    }
}

/// `TIDELOG_KILL_ROUNDS` sets the number of kills.
#[test]
fn what_was_acknowledged_survives_and_nothing_is_half_there() {
    if let Some(folder) = std::env::var_os(FOLDER) {
        write(folder.as_ref());
    }
    let (folder, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(9));
    let mut acknowledged = 0;
    for round in 0..std::env::var("TIDELOG_KILL_ROUNDS").map_or(20, |it| it.parse().unwrap()) {
        let mut writer = Command::new(std::env::current_exe().unwrap());
        writer.args([NAME, "--exact", "--nocapture"]).env(FOLDER, folder.path());
        let mut writer = writer.stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(writer.stdout.take().unwrap()).lines().map(|it| it.unwrap());
        lines.find(|line| line.ends_with("opening")).unwrap();
        let mut versions = lines.map(|line| line.parse::<u64>().unwrap());
        // Every other kill comes during the creation or the recovery.
        let waited = versions.by_ref().take(round % 2 * random.usize(1..40)).last();
        std::thread::sleep(Duration::from_micros(random.u64(..30_000)));
        assert!(writer.try_wait().unwrap().is_none(), "round {round}: the writer failed");
        writer.kill().unwrap();
        writer.wait().unwrap();
        acknowledged = versions.last().or(waited).unwrap_or(acknowledged);

        // A copy, so that the next writer is the one to recover.
        let copy = copy(folder.path());
        let store = Store::open(copy.path(), busy()).unwrap();
        let version = store.version();
        assert!(version >= acknowledged, "round {round}: {version} is before {acknowledged}");
        assert!(rows(&store, &facts("r")) == rows_at(version).collect(), "round {round}");
        let since = version.saturating_sub(20);
        let expected =
            (since + 1..=version).map(|it| (it, vec![("r".into(), Sign::Insert, noisy(it))]));
        assert_eq!(read_history(&store, since).unwrap(), expected.collect::<Vec<_>>());
    }
    assert!(acknowledged > 0);
}

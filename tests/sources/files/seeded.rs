//! A buffered writer, rotations at any byte, and kills: each version is the next transaction, whole.

use fastrand::Rng;
use tidelog_testkit::{Transcript, seeds};

use super::*;

const TRANSACTIONS: u64 = 40;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Method {
    Create,
    CopyTruncate,
    /// The writer does not append, so it leaves a hole.
    CopyTruncateWithHole,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Compress {
    Never,
    AtOnce,
    Delayed,
}

/// The name of the rotation that is `age` rotations old, and was the log's rotation `number`.
const NAMES: [fn(usize, usize) -> String; 7] = [
    |age, _| format!("in.log.{}", age + 1),
    |age, _| format!("in.log.{age}"),
    |age, _| format!("in.{}.log", age + 1),
    |age, _| format!("old/in.log.{}", age + 1),
    |_, number| format!("in.log-20260101{number:04}"),
    |_, number| format!("in.log.2026-01-01_00-{:02}-{:02}", number / 60, number % 60),
    |_, number| format!("in-{}.log", number + 1),
];

struct Writer {
    sandbox: Sandbox,
    file: fs::File,
    method: Method,
    compress: Compress,
    name: fn(usize, usize) -> String,
    rotations: usize,
}

impl Writer {
    fn open(sandbox: &Sandbox, method: Method) -> fs::File {
        let (path, appends) = (sandbox.path("in.log"), method != Method::CopyTruncateWithHole);
        fs::File::options().create(true).write(true).append(appends).open(path).unwrap()
    }

    fn rotate(&mut self) {
        let (sandbox, name) = (&self.sandbox, self.name);
        for number in 0..self.rotations {
            let age = self.rotations - 1 - number;
            let is_packed = sandbox.path(&(name(age, number) + ".gz")).exists();
            let ending = if is_packed { ".gz" } else { "" };
            if !is_packed && self.compress == Compress::Delayed {
                gzip(sandbox, &name(age, number));
            }
            let ending = if self.compress == Compress::Delayed { ".gz" } else { ending };
            rename(sandbox, &(name(age, number) + ending), &(name(age + 1, number) + ending));
        }
        let newest = name(0, self.rotations);
        if self.method == Method::Create {
            rename(sandbox, "in.log", &newest);
            self.file = Self::open(sandbox, self.method);
        } else {
            copy_and_truncate(sandbox, &newest);
        }
        if self.compress == Compress::AtOnce {
            gzip(sandbox, &newest);
        }
        self.rotations += 1;
    }
}

fn transaction(number: u64, rng: &mut Rng) -> String {
    let begin = if rng.bool() { "begin\n" } else { "" };
    let json = format!(r#"{{"op":"insert","relation":"n","row":["{number}a é😀Ā"]}}"#);
    format!("{begin}-n(_).\n{json}\n+n(\"{number}b 漢字\").\r\ncommit\n")
}

fn play(seed: u64) {
    let (mut rng, mut transcript) = (Rng::with_seed(seed), Transcript::new(seed));
    // Consecutive seeds take each of these in turn.
    let turn = seed as usize;
    let method = [Method::Create, Method::CopyTruncate, Method::CopyTruncateWithHole][turn % 3];
    let compress = [Compress::Never, Compress::AtOnce, Compress::Delayed][(turn + turn / 3) % 3];
    let (name, is_utf16) = (NAMES[turn % NAMES.len()], turn % 2 == 1);
    transcript.note(format!("{method:?}, {compress:?}, {}, UTF-16: {is_utf16}", name(0, 0)));
    let text: String = (1..=TRANSACTIONS).map(|number| transaction(number, &mut rng)).collect();
    let utf16 = || format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let bytes: Vec<u8> = if is_utf16 { utf16() } else { text.clone().into_bytes() };

    let mut daemon = follow("");
    let sandbox = daemon.sandbox.clone();
    fs::create_dir(sandbox.path("old")).unwrap();
    let file = Writer::open(&sandbox, method);
    let mut writer = Writer { sandbox, file, method, compress, name, rotations: 0 };
    // A file is recognised under an unusual name only by what has been applied of it.
    let (first, mut rest) = bytes.split_at(bytes.len() / 20);
    writer.file.write_all(first).unwrap();
    wait(&daemon, "first version", || daemon.version() > 0);
    let mut is_down = false;
    while !rest.is_empty() {
        let most = if rng.bool() { 8 } else { bytes.len() / 25 };
        let piece = rest.split_off(..rng.usize(1..most).min(rest.len())).unwrap();
        writer.file.write_all(piece).unwrap();
        transcript.note(format!("write {:?}", String::from_utf8_lossy(piece)));
        while rng.u8(..4) == 0 {
            transcript.note("rotate");
            writer.rotate();
        }
        match rng.u8(..12) {
            0 | 1 if is_down => daemon.restart(),
            0 => daemon.process.kill(),
            _ if is_down => continue,
            2..6 => {
                let written = &bytes[..bytes.len() - rest.len()];
                let letters: Vec<_> = written.iter().copied().filter(|byte| *byte != 0).collect();
                let commits = String::from_utf8_lossy(&letters).matches("commit\n").count() as u64;
                wait(&daemon, "catching up", || daemon.version() + 1 >= commits);
                continue;
            }
            _ => continue,
        }
        is_down = !is_down;
        transcript.note(if is_down { "kill" } else { "start" });
    }
    if is_down {
        daemon.restart();
    }

    wait(&daemon, "last version", || daemon.version() >= TRANSACTIONS);
    let rows = |sign, number| {
        [format!("{sign}seen[\"{number}a é😀Ā\"]"), format!("{sign}seen[\"{number}b 漢字\"]")]
    };
    let mut versions = daemon.subscribe(&[("q", "seen"), ("since", "0")]);
    for number in 1..=TRANSACTIONS {
        let retracted = rows('-', number - 1).into_iter().filter(|_| number > 1);
        let changes = rows('+', number).into_iter().chain(retracted).collect();
        assert_eq!(versions.next_commit(), (changes, number));
    }
    assert_eq!((daemon.version(), daemon.rows("seen").len()), (TRANSACTIONS, 2));
}

#[test]
fn every_version_is_a_whole_transaction() {
    seeds(9).for_each(play);
}

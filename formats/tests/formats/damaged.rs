//! Randomly damaged input never panics a reader. `TIDELOG_FUZZ_SECONDS=600` keeps trying new seeds.

use std::io::Cursor;
use std::time::{Duration, Instant};

use fastrand::Rng;
use tidelog_formats::{
    EachRow, Encoding, LogReader, Schema, TableKind, TableOptions, Text, read_table,
};
use tidelog_lang::{Options, Value, compile};

use crate::saved_forms;

const SAMPLES: [&str; 6] = [
    "begin\n+r(1, \"é\", [2.5, nil], $B(x)).\n-r(_, X).\ncommit % done\n",
    "{\"op\":\"insert\",\"relation\":\"r\",\"row\":[1,{\"$B\":[null]},{\"float\":\"nan\"}]}\n{\"op\":\"commit\"}\n",
    "Title;;\n\nf;T;n\n1,5;\"é;\"\"b\"\"\nc\"; 7\n1.234,5;d;0x1f\n",
    "1\ta\\tb\t0.5\t[1, [2, nil]]\t$B(\"x\\\"\")\n2\t\t1e9\tnil\t$A\n",
    "{\"n\":1,\"t\":\"é\",\"f\":0.5,\"l\":{\"h\":1,\"r\":null},\"b\":{\"$B\":[\"x\"]}}\n",
    "[[1,\"a\",0.5],\n [2,\"b\",{\"float\":\"inf\"}]]\n",
];

const PROGRAM: &str = ".type L = [h: number, r: L]\n.type S = A {} | B { s: symbol }\n\
    .decl five(n: unsigned, t: symbol, f: float, l: L, b: S)\n\
    .decl three(n: number, t: symbol, f: float)\n.decl one(f: float)\n.decl none()";

fn damaged(random: &mut Rng) -> Vec<u8> {
    let mut forms = saved_forms(random.choice(SAMPLES).unwrap());
    let mut bytes = forms.swap_remove(random.usize(..forms.len())).1;
    for _ in 0..random.usize(..6) {
        let start = random.usize(..=bytes.len());
        let end = bytes.len().min(start + random.usize(..4));
        let other = random.choice(SAMPLES).unwrap().as_bytes();
        let piece = match random.u8(..8) {
            0 => vec![random.u8(..)],
            1 | 2 => Vec::new(),
            3 | 4 => vec![*random.choice(b"\"\\\r\n\t ,;|[]{}$-.0").unwrap()],
            _ => other[random.usize(..other.len())..]
                .iter()
                .take(random.usize(..20))
                .copied()
                .collect(),
        };
        bytes.splice(start..end, piece);
    }
    bytes
}

fn for_each_seed(mut test: impl FnMut(&mut Rng, Vec<u8>)) {
    let seconds = std::env::var("TIDELOG_FUZZ_SECONDS").map_or(0, |it| it.parse().unwrap());
    let end = Instant::now() + Duration::from_secs(seconds);
    for seed in (0..).take_while(|seed| *seed < 2_000 || Instant::now() < end) {
        let mut random = Rng::with_seed(seed);
        let bytes = damaged(&mut random);
        test(&mut random, bytes);
    }
}

#[test]
fn a_damaged_log_reads_the_same_in_pieces_as_whole() {
    for_each_seed(|random, bytes| {
        let read = |piece| crate::logs::read_with(LogReader::new(), &bytes, piece);
        assert_eq!(read(random.usize(1..9)), read(1 << 20), "{}", bytes.escape_ascii());
    });
}

#[test]
fn a_damaged_table_gives_whole_rows_of_the_right_types_or_an_error() {
    let programs = [PROGRAM, "p(X) :- q(X, _, _)."]
        .map(|it| compile("", it, &Options::default(), None).unwrap().0);
    for_each_seed(|random, bytes| {
        let program = &programs[usize::from(random.u8(..4) == 0)];
        let id = random.usize(..program.relations.len());
        let schema = Schema { columns: &program.relations[id].columns, types: &program.types };
        let mut flag = || random.choice([None, None, Some(true), Some(false)]).unwrap();
        let options = TableOptions {
            header: flag(),
            quotes: flag(),
            trim: flag(),
            decimal_comma: flag(),
            kind: flag().map(|csv| if csv { TableKind::Csv } else { TableKind::Tsv }),
            columns: flag()
                .map(|named| vec![if named { "t" } else { "2" }.into(); schema.columns.len()]),
            ..TableOptions::default()
        };
        let mut sink = EachRow::new(|row: &[Value]| {
            assert!(
                program.coerce_row(id, row.to_vec()).is_ok(),
                "{row:?} of {}",
                bytes.escape_ascii()
            );
        });
        let text = Text::new(Cursor::new(bytes.clone()), Encoding::default());
        if let Err(error) = text.and_then(|text| read_table(text, schema, &options, &mut sink)) {
            assert!(!error.message.is_empty());
        }
    });
}

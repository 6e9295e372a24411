//! Change logs, tables and fact files, in any encoding.
//!
//! An input's first three bytes pick the reader, the relation's columns and the options.

#![no_main]

use std::io::Cursor;
use std::sync::LazyLock;

use libfuzzer_sys::fuzz_target;
use tempfile::TempDir;
use tidelog_formats::{
    EachRow, Encoding, Entry, Error, Inputs, LogReader, Position, Schema, Spelling, TableKind,
    TableOptions, Text, last_commit, read_inputs, read_table,
};
use tidelog_fuzz::{fences, seed, texts};
use tidelog_lang::{Options, Program, Value, compile};

const TYPES: &str = ".type List = [head: number, tail: List]
.type Shape = Dot {} | Named { name: symbol, size: float } | Pair { left: Shape, right: List }";
/// The first stands for undeclared columns.
const COLUMNS: [&str; 6] = [
    "",
    "a: symbol, b: symbol",
    "a: number, b: unsigned, c: float",
    "a: List, b: symbol",
    "a: Shape",
    "a: symbol",
];
const PARAMETERS: [&str; 6] = [
    "IO=file",
    "rfc4180=true",
    "delimiter=\", \"",
    "headers=true",
    "columns=\"2:0\"",
    "IO=jsonfile, filename=\"r.facts\"",
];

/// By columns and parameters. Each has one base relation, `r`.
static PROGRAMS: LazyLock<[[Program; PARAMETERS.len()]; COLUMNS.len()]> = LazyLock::new(|| {
    COLUMNS.map(|columns| {
        PARAMETERS.map(|parameters| {
            let text = match columns {
                "" => "s(X) :- r(X, _).".to_owned(),
                _ => format!("{TYPES}\n.decl r({columns})\n.input r({parameters})"),
            };
            compile("fuzz.dl", &text, &Options::default(), None).unwrap().0
        })
    })
});

fuzz_target!(init: seeds(), |input: &[u8]| {
    let &[reader, columns, options, ref bytes @ ..] = input else { return };
    let programs = &PROGRAMS[usize::from(columns) % COLUMNS.len()];
    match reader % 3 {
        0 => check_log(bytes, usize::from(options) + 1),
        1 => check_table(bytes, &programs[0], options),
        _ => check_fact_file(bytes, &programs[usize::from(options) % PARAMETERS.len()]),
    }
});

fn seeds() {
    let is_data = |info: &str| !info.starts_with("prolog") && !info.starts_with("console");
    let mut files = texts("examples", &["log", "facts"]);
    files.extend(fences().into_iter().filter(|it| is_data(&it.0)).map(|it| it.1));
    let records = "[1, [2, nil]]\tx\n$Pair($Named(\"a\", 1.5), [1, nil])\n1\t2\t3.5\n";
    files.extend(records.split_inclusive('\n').map(String::from));
    for text in files {
        let utf16 = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.into_bytes(), utf16] {
            let choices = (0..3).flat_map(|reader| (0..6).map(move |it| [reader, it, 0]));
            seed("files", choices.map(|choice| [&choice, &bytes[..]].concat()));
        }
    }
}

type Lines = Vec<(Result<Entry, Error>, Position)>;

/// Stops at an error that is not about one line.
fn read_log(bytes: &[u8], piece: usize) -> Lines {
    let (mut reader, mut lines) = (LogReader::new(), Lines::new());
    for piece in bytes.chunks(piece).map(Some).chain([None]) {
        match piece {
            Some(piece) => reader.push(piece),
            None => reader.finish(),
        }
        while let Some(entry) = reader.next_entry().transpose() {
            lines.push((entry, reader.position()));
            if reader.position().offset == 0 {
                return lines;
            }
        }
    }
    assert_eq!(reader.position().offset, bytes.len() as u64);
    lines
}

/// A log reads alike in pieces of any size, and its changes read back from both spellings.
fn check_log(bytes: &[u8], piece: usize) {
    let lines = read_log(bytes, usize::MAX);
    assert_eq!(read_log(bytes, piece), lines);
    let _ = str::from_utf8(bytes).map(last_commit);
    for entry in lines.iter().filter_map(|(entry, _)| entry.as_ref().ok()) {
        let spellings: &[_] = match entry {
            // JSON can name a relation that no program can have.
            Entry::Change { relation, .. } if &**relation == "link" => {
                &[Spelling::Json, Spelling::Datalog]
            }
            _ => &[Spelling::Json],
        };
        for spelling in spellings {
            let mut written = Vec::new();
            spelling.write(&mut written, entry);
            assert_eq!(read_log(&written, usize::MAX)[0].0.as_ref(), Ok(entry));
        }
    }
}

/// A reader gives only rows that fit the relation.
fn sink(program: &Program) -> EachRow<impl FnMut(&[Value])> {
    let relation = program.find("r").unwrap();
    EachRow::new(move |row: &[Value]| assert!(program.coerce_row(relation, row.into()).is_ok()))
}

fn check_table(bytes: &[u8], program: &Program, options: u8) {
    let Ok(text) = Text::new(Cursor::new(bytes.to_vec()), Encoding::default()) else { return };
    let bit = |number: u8| options >> number & 1 == 1;
    let kinds = [None, Some(TableKind::Csv), Some(TableKind::Tsv), Some(TableKind::Json)];
    let options = TableOptions {
        kind: kinds[usize::from(options & 3)],
        delimiter: bit(2).then(|| "→;".into()),
        header: bit(3).then_some(bit(4)),
        columns: bit(5).then(|| vec!["b".into(), "1".into()]),
        escapes: bit(6).then_some(true),
        decimal_comma: bit(7).then_some(true),
        ..TableOptions::default()
    };
    let columns = &program.relations[program.find("r").unwrap()].columns;
    let _ =
        read_table(text, Schema { columns, types: &program.types }, &options, &mut sink(program));
}

fn check_fact_file(bytes: &[u8], program: &Program) {
    let folder = TempDir::with_prefix("tidelog-fuzz-").unwrap();
    std::fs::write(folder.path().join("r.facts"), bytes).unwrap();
    let (folder, encoding) = (folder.path().into(), Encoding::default());
    let inputs = Inputs { folder, encoding, threads: 1, every_base_relation: true };
    let _ = read_inputs(program, &inputs, &|_| sink(program));
}

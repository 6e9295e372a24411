//! Each way that people save a file gives the rows of a clean one, or a message with the cause.

mod absent;
mod damaged;
mod given;
mod logs;
mod tables;
mod values;

use std::io::Write;

use flate2::{Compression, write::GzEncoder};

fn program(text: &str) -> tidelog_lang::Program {
    tidelog_lang::compile("test.dl", text, &Default::default(), None).unwrap().0
}

/// A row in Datalog's spelling.
fn spelt(row: &[tidelog_lang::Value]) -> String {
    row.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")
}

fn utf16(text: &str, big_endian: bool) -> Vec<u8> {
    let bytes = if big_endian { u16::to_be_bytes } else { u16::to_le_bytes };
    text.encode_utf16().flat_map(bytes).collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// The same text as different programs save it. A stream of these bytes must read alike.
fn saved_forms(text: &str) -> Vec<(&'static str, Vec<u8>)> {
    let (marked, windows) = (format!("\u{feff}{text}"), text.replace('\n', "\r\n"));
    vec![
        ("UTF-8", text.into()),
        ("a byte-order mark", marked.clone().into()),
        ("UTF-16LE", utf16(&format!("\u{feff}{windows}"), false)),
        ("UTF-16BE", utf16(&marked, true)),
        ("UTF-16LE with no mark", utf16(text, false)),
        ("UTF-16BE with no mark", utf16(text, true)),
        ("CRLF", windows.into()),
        ("no last newline", text.trim_end().into()),
        ("blank lines around", format!("\n{text}\n \n").into()),
    ]
}

/// Runs `test` with the stack that the deepest record takes.
fn on_a_large_stack(test: fn()) {
    std::thread::Builder::new().stack_size(64 << 20).spawn(test).unwrap().join().unwrap();
}

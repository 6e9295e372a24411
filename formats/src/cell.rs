//! The text of one cell, read as a value of its column's type, and written back.

mod record;

use std::io::Write;

use tidelog_lang::{
    Column, Row, Type, TypeDefinition, Value, parse_timestamp, rfc3339_milliseconds,
};

use crate::error::excerpt;
use crate::json::too_large;

/// Takes rows cell by cell, so that a reader allocates nothing for them. If reading fails, the sink
/// may be left in the middle of a row.
pub trait Sink {
    fn text(&mut self, text: &str);
    fn value(&mut self, value: &Value);
    fn end_row(&mut self);
}

/// A sink that hands whole rows to a function.
pub struct EachRow<F> {
    row: Row,
    take: F,
}

impl<F: FnMut(&[Value])> EachRow<F> {
    pub fn new(take: F) -> Self {
        Self { row: Row::new(), take }
    }
}

impl<F: FnMut(&[Value])> Sink for EachRow<F> {
    fn text(&mut self, text: &str) {
        self.row.push(text.into());
    }

    fn value(&mut self, value: &Value) {
        self.row.push(value.clone());
    }

    fn end_row(&mut self) {
        (self.take)(&self.row);
        self.row.clear();
    }
}

/// The columns of a relation, and the types that they refer to.
#[derive(Clone, Copy, Debug)]
pub struct Schema<'a> {
    pub columns: &'a [Column],
    pub types: &'a [TypeDefinition],
}

impl Schema<'_> {
    /// Gives `sink` the value of a cell, or says why it has none.
    #[inline]
    pub(crate) fn push(self, kind: Type, cell: &str, sink: &mut impl Sink) -> Result<(), String> {
        match kind {
            Type::Symbol | Type::Any if cell.len() > Value::MAX_BYTES => return Err(too_large()),
            Type::Symbol => sink.text(cell),
            Type::Any => match undeclared_number(cell) {
                Some(number) => sink.value(&number),
                None => sink.text(cell),
            },
            Type::Number | Type::Unsigned if let Some(number) = plain_digits(cell) => {
                sink.value(&Value::Int(number));
            }
            _ => sink.value(&self.parse(kind, cell, 0)?),
        }
        Ok(())
    }

    /// The value of a cell that lies inside `depth` records.
    pub(crate) fn parse(self, kind: Type, cell: &str, depth: usize) -> Result<Value, String> {
        match kind {
            Type::Symbol => Ok(cell.into()),
            Type::Any => Ok(undeclared_number(cell).unwrap_or_else(|| cell.into())),
            Type::Number => cell.parse().map(Value::Int).or_else(|_| integer(kind, cell)),
            Type::Unsigned => cell.parse().map(Value::unsigned).or_else(|_| integer(kind, cell)),
            Type::Float => float(cell),
            Type::Defined(_) => record::parse(self, kind, cell, depth),
        }
    }
}

/// Whether a cell stands for `nil` in an optional column. Where the column holds text, `NULL` and
/// whatever is quoted stay text.
#[inline]
pub(crate) fn is_absent(column: &Column, cell: &str, is_quoted: bool) -> bool {
    column.is_optional
        && match column.kind {
            Type::Symbol => !is_quoted && spells_nil(cell.as_bytes()),
            _ => spells_nil(cell.trim().as_bytes()) || cell.trim().eq_ignore_ascii_case("null"),
        }
}

pub(crate) fn spells_nil(cell: &[u8]) -> bool {
    matches!(cell, b"" | b"nil" | b"\\N")
}

/// The common case of an integer: only digits, which are read eight at a time.
#[inline]
fn plain_digits(cell: &str) -> Option<i64> {
    let (first, groups) = cell.as_bytes().as_rchunks();
    if !(1..=19).contains(&cell.len()) {
        return None;
    }
    let digit = |number: u64, byte: &u8| {
        byte.is_ascii_digit().then(|| number * 10 + u64::from(byte - b'0'))
    };
    let group = |number: u64, group: &[u8; 8]| Some(number * 100_000_000 + eight_digits(*group)?);
    groups.iter().try_fold(first.iter().try_fold(0, digit)?, group)?.try_into().ok()
}

/// Sums neighbouring digits, then neighbouring pairs, then the two halves.
#[inline]
fn eight_digits(bytes: [u8; 8]) -> Option<u64> {
    const EACH: u64 = u64::MAX / 255;
    let digits = u64::from_le_bytes(bytes) ^ (EACH * u64::from(b'0'));
    if (digits | digits.wrapping_add(EACH * 6)) & (EACH * 0xF0) != 0 {
        return None;
    }
    let pairs = (digits * 10 + (digits >> 8)) & 0x00FF_00FF_00FF_00FF;
    let halves = (pairs * 100 + (pairs >> 16)) & 0x0000_FFFF_0000_FFFF;
    Some((halves & 0xFFFF_FFFF) * 10_000 + (halves >> 32))
}

/// The number that prints as exactly `cell`, so that `007` and `1.10` stay text.
pub(crate) fn undeclared_number(cell: &str) -> Option<Value> {
    if let Some(number) = plain_digits(cell).filter(|_| !cell.starts_with('0')) {
        return Some(Value::Int(number));
    }
    let digits = cell.strip_prefix('-').unwrap_or(cell);
    if !digits.starts_with(|it: char| it.is_ascii_digit()) || cell.len() > 32 {
        return None;
    }
    if digits.bytes().all(|it| it.is_ascii_digit()) {
        let plain = cell == "0" || !digits.starts_with('0');
        let number = cell.parse().map(Value::Int).or_else(|_| cell.parse().map(Value::unsigned));
        return number.ok().filter(|_| plain);
    }
    let number = cell.parse::<f64>().ok()? + 0.0;
    (is_short_decimal(digits) || format!("{number:?}") == cell).then(|| Value::float(number))
}

/// Whether a float surely prints as `text`, since it has no digit to spare and few enough to survive.
fn is_short_decimal(text: &str) -> bool {
    let Some((whole, fraction)) = text.split_once('.') else { return false };
    let is_padded = text.starts_with("0.0000")
        || whole.starts_with('0') && whole.len() > 1
        || fraction.ends_with('0') && (fraction.len() > 1 || whole == "0");
    text.len() <= 16 && !is_padded && plain_digits(whole).and(plain_digits(fraction)).is_some()
}

/// The less common spellings: padding, `0x` and `0b`, the `3.0` of a data frame, and a time.
#[cold]
fn integer(kind: Type, cell: &str) -> Result<Value, String> {
    let text = cell.trim();
    let digits = text.strip_prefix(['-', '+', '\u{2212}']).unwrap_or(text);
    let negative = text.starts_with(['-', '\u{2212}']);
    let (digits, radix) = match digits.split_at_checked(2) {
        Some(("0x", rest)) => (rest, 16),
        Some(("0b", rest)) => (rest, 2),
        _ => (digits.strip_suffix(".0").or(digits.strip_suffix(".00")).unwrap_or(digits), 10),
    };
    if digits.is_empty() || !digits.chars().all(|it| it.is_digit(radix)) {
        return match rfc3339_milliseconds(text).filter(|_| kind == Type::Number) {
            Some(time) => Ok(Value::Int(time)),
            None if kind == Type::Number && parse_timestamp(text).is_ok() => Err(format!(
                "{} is not an integer, and a time needs its offset, as in 2026-03-04T09:00:00Z",
                excerpt(text)
            )),
            None => Err(not_a("an integer", cell)),
        };
    }
    let number = i128::from_str_radix(digits, radix).unwrap_or(i128::MAX);
    let number = if negative { -number } else { number };
    let (value, name) = match kind {
        Type::Unsigned => (u64::try_from(number).map(Value::unsigned), "an unsigned"),
        _ => (i64::try_from(number).map(Value::Int), "a signed"),
    };
    value.map_err(|_| format!("{} is out of range for {name} 64-bit integer", excerpt(text)))
}

fn float(cell: &str) -> Result<Value, String> {
    let text = cell.trim();
    match text.parse().or_else(|_| text.replace('\u{2212}', "-").parse::<f64>()) {
        Ok(number) if number.is_infinite() && text.contains(|it: char| it.is_ascii_digit()) => {
            Err(format!("{} is out of range for a 64-bit float", excerpt(text)))
        }
        Ok(number) => Ok(Value::float(number)),
        Err(_) => Err(not_a("a number", cell)),
    }
}

fn not_a(what: &str, cell: &str) -> String {
    let text = cell.trim();
    if text.is_empty() {
        return format!("the cell is empty, but the column needs {what}, or a `?` after its type");
    }
    let numeric = |it: char| it.is_ascii_digit() || it.is_whitespace() || "+-.,'".contains(it);
    let marked = text.chars().all(numeric) && text.contains(|it: char| it.is_ascii_digit());
    let cause = if marked && text.contains([',', '\'', ' ', '\u{a0}', '\u{202f}']) {
        ": it has a decimal comma or a thousands separator"
    } else if text.starts_with('"') {
        ": the quotes count as part of the cell"
    } else {
        ""
    };
    format!("{} is not {what}{cause}", excerpt(cell))
}

/// Appends a value as a cell: a string bare, and a record with its strings quoted.
#[inline]
pub(crate) fn write_cell(out: &mut Vec<u8>, value: &Value) {
    match value {
        Value::Int(number) => out.extend_from_slice(itoa::Buffer::new().format(*number).as_bytes()),
        Value::Str(text) => out.extend_from_slice(text.as_bytes()),
        Value::Big(number) => _ = write!(out, "{number}"),
        Value::Float(number) if number.get().is_nan() => out.extend_from_slice(b"nan"),
        Value::Float(number) => _ = write!(out, "{:?}", number.get()),
        Value::Nil => out.extend_from_slice(b"nil"),
        Value::Record(record) => write_record(out, record, &|out, field| match field {
            Value::Str(text) => write_quoted(out, text),
            _ => write_cell(out, field),
        }),
    }
}

/// Appends a string as it is quoted inside a record.
pub(crate) fn write_quoted(out: &mut Vec<u8>, text: &str) {
    let _ = write!(out, "\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
}

pub(crate) fn write_record(
    out: &mut Vec<u8>,
    record: &tidelog_lang::Record,
    write_field: &dyn Fn(&mut Vec<u8>, &Value),
) {
    let [open, close] = match record.branch() {
        None => *b"[]",
        Some(branch) => {
            let _ = write!(out, "${branch}");
            if record.fields().is_empty() {
                return;
            }
            *b"()"
        }
    };
    out.push(open);
    for (index, field) in record.fields().iter().enumerate() {
        if index > 0 {
            out.extend_from_slice(b", ");
        }
        write_field(out, field);
    }
    out.push(close);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quick_ways_to_read_numbers_agree_with_the_slow() {
        let mut random = fastrand::Rng::with_seed(1);
        let letters = b"000001234567899999./:-";
        for length in (1..22).cycle().take(200_000) {
            let letters = &letters[..if random.bool() { 19 } else { letters.len() }];
            let cell: String =
                (0..length).map(|_| letters[random.usize(..letters.len())] as char).collect();
            let is_plain = length < 20 && !cell.starts_with('-');
            assert_eq!(plain_digits(&cell), cell.parse().ok().filter(|_| is_plain), "{cell}");
            if is_short_decimal(&cell) {
                assert_eq!(
                    format!("{:?}", -cell.parse::<f64>().unwrap() + 0.0),
                    format!("-{cell}")
                );
            }
        }
        assert_eq!(plain_digits("9223372036854775807"), Some(i64::MAX));
        assert_eq!(plain_digits("9223372036854775808"), None);
    }
}

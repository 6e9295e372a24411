//! Rows as bytes. Equal rows have equal bytes, so logs are folded without decoding a value.

use std::path::Path;

use tidelog_lang::{Row, Value};

use crate::{Error, Result};

const INT: u8 = 0;
const BIG: u8 = 1;
const FLOAT: u8 = 2;
const STR: u8 = 3;
const NIL: u8 = 4;
const RECORD: u8 = 5;
const BRANCH: u8 = 6;

/// Appends the row's length, then its cells.
pub(crate) fn encode(row: &[Value], out: &mut Vec<u8>) {
    let start = out.len();
    out.push(0);
    for value in row {
        put_value(value, out);
    }
    let length = out.len() - start - 1;
    if length < 0x80 {
        out[start] = length as u8;
    } else {
        let mut prefix = Vec::new();
        put_number(length as u64, &mut prefix);
        out.splice(start..=start, prefix);
    }
}

fn put_value(value: &Value, out: &mut Vec<u8>) {
    match value {
        Value::Int(number) => {
            out.push(INT);
            put_number(((number << 1) ^ (number >> 63)) as u64, out);
        }
        Value::Big(number) => {
            out.push(BIG);
            put_number(*number, out);
        }
        Value::Float(number) => {
            out.push(FLOAT);
            out.extend(number.get().to_le_bytes());
        }
        Value::Str(text) => {
            out.push(STR);
            put_text(text, out);
        }
        Value::Nil => out.push(NIL),
        Value::Record(record) => {
            out.push(if record.branch().is_some() { BRANCH } else { RECORD });
            if let Some(branch) = record.branch() {
                put_text(branch, out);
            }
            put_number(record.fields().len() as u64, out);
            for field in record.fields() {
                put_value(field, out);
            }
        }
    }
}

fn put_text(text: &str, out: &mut Vec<u8>) {
    put_number(text.len() as u64, out);
    out.extend_from_slice(text.as_bytes());
}

fn put_number(mut number: u64, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn take_number(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

fn take_counted<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = usize::try_from(take_number(bytes)?).ok()?;
    bytes.split_off(..length)
}

fn take_text<'a>(bytes: &mut &'a [u8]) -> Option<&'a str> {
    str::from_utf8(take_counted(bytes)?).ok()
}

fn take_value(bytes: &mut &[u8]) -> Option<Value> {
    // Records whose fields are being read: branch, fields so far, and how many there will be.
    let mut open: Vec<(Option<&str>, Vec<Value>, u64)> = Vec::new();
    loop {
        let mut value = match *bytes.split_off_first()? {
            INT => {
                let number = take_number(bytes)?;
                Value::Int((number >> 1) as i64 ^ -((number & 1) as i64))
            }
            BIG => Value::unsigned(take_number(bytes)?),
            FLOAT => Value::float(f64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?)),
            STR => Value::string(take_text(bytes)?),
            NIL => Value::Nil,
            tag @ (RECORD | BRANCH) if open.len() < Value::MAX_DEPTH => {
                let branch = if tag == BRANCH { Some(take_text(bytes)?) } else { None };
                match take_number(bytes)? {
                    0 => Value::record(branch.map(Into::into), Vec::new())?,
                    count => {
                        open.push((branch, Vec::new(), count));
                        continue;
                    }
                }
            }
            _ => return None,
        };
        loop {
            let Some((_, fields, count)) = open.last_mut() else { return Some(value) };
            fields.push(value);
            if (fields.len() as u64) < *count {
                break;
            }
            let (branch, fields, _) = open.pop()?;
            value = Value::record(branch.map(Into::into), fields)?;
        }
    }
}

/// One step through rows, for a reader that wants no allocation for a string.
#[derive(Debug)]
pub enum Cell<'a> {
    Str(&'a str),
    Value(Value),
    EndOfRow,
}

/// Some rows of one table, decoded as they are read.
#[derive(Clone, Copy)]
pub struct Rows<'a> {
    pub(crate) bytes: &'a [u8],
    /// What to name if they turn out malformed.
    pub(crate) origin: &'a Path,
}

impl<'a> Rows<'a> {
    pub fn for_each_cell(self, mut each: impl FnMut(Cell<'a>)) -> Result<()> {
        self.split(|_, mut cells| {
            while let Some((&tag, mut rest)) = cells.split_first() {
                if tag == STR {
                    each(Cell::Str(take_text(&mut rest)?));
                    cells = rest;
                } else {
                    each(Cell::Value(take_value(&mut cells)?));
                }
            }
            each(Cell::EndOfRow);
            Some(())
        })
    }

    pub fn for_each(self, mut each: impl FnMut(&[Value])) -> Result<()> {
        let mut row = Row::new();
        self.split(|_, mut cells| {
            row.clear();
            while !cells.is_empty() {
                row.push(take_value(&mut cells)?);
            }
            each(&row);
            Some(())
        })
    }

    /// Gives each row's whole encoding, and its cells alone. `None` means that it is malformed.
    pub(crate) fn split(
        self,
        mut each: impl FnMut(&'a [u8], &'a [u8]) -> Option<()>,
    ) -> Result<()> {
        let mut rest = self.bytes;
        while !rest.is_empty() {
            let before = rest;
            take_counted(&mut rest)
                .and_then(|cells| each(&before[..before.len() - rest.len()], cells))
                .ok_or_else(|| Error::damaged(self.origin, "a row is malformed"))?;
        }
        Ok(())
    }
}

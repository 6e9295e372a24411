//! Binary formats of tables, which are named rather than taken for text.

use crate::Error;

/// Fails if `start`, the first line of a file or more, is that of such a format.
pub fn refuse_binary_table(start: &[u8]) -> Result<(), Error> {
    // Text may start with these letters too, but has no control character after them.
    let is_binary = |magic: &[u8]| {
        let is_control = |byte: &u8| matches!(byte, 0..9 | 11 | 12 | 14..32);
        start.strip_prefix(magic).is_some_and(|rest| rest.iter().take(8).any(is_control))
    };
    let (format, hint) = if is_binary(b"PAR1") || is_binary(b"PARE") {
        ("a Parquet file", "DuckDB's `COPY (FROM 'in.parquet') TO 'out.csv'`")
    } else if is_binary(b"ARROW1") || is_binary(&[0xff; 4]) {
        ("an Arrow file", "`pyarrow.csv.write_csv`")
    } else if is_binary(b"ORC") {
        ("an ORC file", "`pandas.read_orc('in.orc').to_csv('out.csv', index=False)`")
    } else if start.starts_with(b"Obj\x01") {
        ("an Avro file", "`avro-tools tojson`")
    } else {
        return Ok(());
    };
    Err(Error::new(format!(
        "this is {format}, not text; convert it to CSV or JSON, as with {hint}"
    )))
}

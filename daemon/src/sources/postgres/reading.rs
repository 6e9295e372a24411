//! How the text of each of PostgreSQL's types becomes a value that a mirror keeps.

use tidelog_lang::Value;

use super::catalog::Column;
use crate::sources::cell::{Content, Decimal};

#[derive(Clone, Copy)]
pub(super) enum Reading {
    Integer,
    Float,
    Boolean,
    Text(Content),
}

impl Reading {
    pub(super) fn of(column: &Column) -> Self {
        match column.output.trim_start_matches("pg_catalog.") {
            "int2out" | "int4out" | "int8out" | "oidout" => Self::Integer,
            "float4out" | "float8out" => Self::Float,
            // The scale is the modifier's low 11 bits, signed, after an offset of 4.
            "numeric_out" => Self::Text(Content::Decimal(Decimal::of_scale(
                (column.modifier >= 4).then(|| ((column.modifier - 4) << 21) >> 21),
            ))),
            "boolout" => Self::Boolean,
            "date_out" | "timestamp_out" | "timestamptz_out" | "time_out" | "timetz_out"
            | "interval_out" => Self::Text(Content::Time(None)),
            "json_out" | "jsonb_out" => Self::Text(Content::Json),
            _ => Self::Text(Content::Plain),
        }
    }

    pub(super) fn content(self) -> Content {
        if let Self::Text(content) = self { content } else { Content::Plain }
    }

    pub(super) fn value(self, text: &str) -> Option<Value> {
        match self {
            Self::Integer => text.parse().ok().map(Value::Int),
            Self::Float => text.parse().ok().map(Value::float),
            Self::Boolean => Some(Value::string(if text == "t" { "true" } else { "false" })),
            Self::Text(_) => Some(Value::string(text)),
        }
    }
}

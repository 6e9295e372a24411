"""Rows to and from the data frames of pandas and Polars, which are imported only when asked for."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Literal

from ._values import Row

if TYPE_CHECKING:
    import pandas
    import polars

_Kind = Literal["signed", "unsigned", "float", "string", "absent", "mixed"]


def to_pandas(names: Sequence[str], rows: Sequence[Row]) -> pandas.DataFrame:
    import pandas

    series = {}
    for position, (kind, values) in enumerate(_columns(len(names), rows)):
        has_absent = None in values
        types = {
            "signed": "Int64" if has_absent else "int64",
            "unsigned": "UInt64" if has_absent else "uint64",
            "float": "Float64" if has_absent else "float64",
            "string": "string",
        }
        # pandas would take a NaN beside absent values for one of them.
        if kind == "float" and has_absent and any(value != value for value in values):
            kind = "mixed"
        series[position] = pandas.Series(values, dtype=types.get(kind, "object"))
    frame = pandas.DataFrame(series, index=pandas.RangeIndex(len(rows)))
    return frame.set_axis(list(names), axis="columns")


def to_polars(names: Sequence[str], rows: Sequence[Row]) -> polars.DataFrame:
    import polars

    if rows and not names:
        raise ValueError("the goal holds and has no variables, so it has no columns for Polars")
    types = {
        "signed": polars.Int64,
        "unsigned": polars.UInt64,
        "float": polars.Float64,
        "string": polars.String,
        "absent": polars.Null,
        "mixed": polars.Object,
    }
    columns = zip(names, _columns(len(names), rows), strict=True)
    return polars.DataFrame(
        [polars.Series(name, values, dtype=types[kind]) for name, (kind, values) in columns]
    )


def _columns(count: int, rows: Sequence[Row]) -> Iterator[tuple[_Kind, list[Any]]]:
    for position in range(count):
        values = [row[position] for row in rows]
        yield _kind([value for value in values if value is not None]), values


def _kind(present: list[Any]) -> _Kind:
    types = set(map(type, present))
    if not types:
        return "absent"
    if types == {int} and max(present) < 2**63:
        return "signed"
    if types == {int} and min(present) >= 0:
        return "unsigned"
    return "float" if types == {float} else "string" if types == {str} else "mixed"


def rows_of(source: Any) -> Any:
    """A data frame's rows, since iterating over one gives columns. Anything else is unchanged."""
    if (module := sys.modules.get("polars")) and isinstance(source, module.DataFrame):
        return source.iter_rows()
    if (module := sys.modules.get("pandas")) and isinstance(source, module.DataFrame):
        # By column, so that an integer beside a float stays one.
        return zip(*(_present(column) for _, column in source.items()), strict=True)
    return source


def _present(column: Any) -> Iterator[Any]:
    return (None if absent else value for value, absent in zip(column, column.isna(), strict=True))

"""Python's values to the API's JSON, and back."""

import json
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta, timezone
from typing import Any, TypeAlias

Row: TypeAlias = tuple[Any, ...]
"""Each value is an `int`, a `float`, a `str`, `None`, a tuple for a record, or a `Branch`."""

GivenRow: TypeAlias = Iterable[Any]
"""A sequence or a NumPy array of values, or a mapping from a declared relation's column names."""

_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_MILLISECOND = timedelta(milliseconds=1)
_ENCODER = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":"))


@dataclass(frozen=True, slots=True)
class Branch:
    """A value of an algebraic data type: `$Leaf(1)` is `Branch("Leaf", (1,))`."""

    name: str
    fields: Row = ()


def dump(encoded: object) -> bytes:
    """Raises a `ValueError` for a string with a lone surrogate."""
    return _ENCODER.encode(encoded).encode()


def encode_row(row: GivenRow) -> Any:
    if type(row) not in (list, tuple):
        if isinstance(row, Mapping):
            return encode(row)
        numpy = sys.modules.get("numpy")
        is_ordered = isinstance(row, Sequence) and not isinstance(row, str | bytes | bytearray)
        if not is_ordered and not (numpy and isinstance(row, numpy.ndarray | numpy.void)):
            raise TypeError(f"a row is a list, a tuple or a dict of values, not {_kind(row)}")
    return [encode(value) for value in row]


def encode(value: object) -> Any:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, int):
        if not -(2**63) <= value < 2**64:
            raise ValueError(f"the integer {value} does not fit in 64 bits")
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": str(float(value))}
    if isinstance(value, list | tuple):
        return [encode(field) for field in value]
    if isinstance(value, Branch):
        return {f"${value.name}": encode_row(value.fields)}
    if isinstance(value, Mapping):
        if not all(isinstance(key, str) for key in value):
            raise TypeError("the keys of a dict must be strings")
        return {key: encode(field) for key, field in value.items()}
    # Before the times, since `NaT` is a `datetime`. No value is of a library that is not imported.
    if (pandas := sys.modules.get("pandas")) and (value is pandas.NA or value is pandas.NaT):
        return None
    if isinstance(value, date | timedelta):
        return _milliseconds(value)
    if (numpy := sys.modules.get("numpy")) and isinstance(value, numpy.generic | numpy.ndarray):
        return _encode_numpy(value)
    raise TypeError(f"{_kind(value)} is not a Tidelog value; convert it to a str or a number")


def _milliseconds(time: date | timedelta) -> int:
    if isinstance(time, timedelta):
        return time // _MILLISECOND
    if not isinstance(time, datetime):
        time = datetime(time.year, time.month, time.day, tzinfo=timezone.utc)
    if time.utcoffset() is None:
        raise ValueError(f"the time {time} has no time zone; give it one, such as UTC")
    return (time - _EPOCH) // _MILLISECOND


def _encode_numpy(value: Any) -> Any:
    kind = value.dtype.kind
    if value.ndim > 0 or value.dtype.names:
        return [encode(field) for field in value]
    if kind in "Mm":
        count = int(value.astype(f"{kind}8[ms]").astype("int64"))
        return None if count == -(2**63) else count  # That is NaT.
    if kind in "biuU" or (kind == "f" and value.itemsize <= 8):
        return encode(value.item())
    raise TypeError(f"NumPy's {value.dtype} is not a Tidelog value")


def _kind(value: object) -> str:
    return f"a `{type(value).__name__}`"


def decode_row(row: list[Any]) -> Row:
    for value in row:
        if type(value) is list or type(value) is dict:
            return tuple(map(_decode, row))
    return tuple(row)


def _decode(value: Any) -> Any:
    if type(value) is list:
        return decode_row(value)
    if type(value) is dict:
        [(key, content)] = value.items()
        return float(content) if key == "float" else Branch(key[1:], decode_row(content))
    return value


def identity(value: Any) -> Any:
    """A key that is equal where the daemon's values are: 7 is not 7.0, and NaN is NaN."""
    if isinstance(value, tuple):
        if all(type(field) is str or type(field) is int for field in value):
            return value
        return tuple(map(identity, value))
    if isinstance(value, float):
        return float, (None if math.isnan(value) else value)
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, Branch):
        return Branch(value.name, identity(value.fields))
    return value

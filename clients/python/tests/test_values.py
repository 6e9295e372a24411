"""Python's, NumPy's and the data frames' values."""

from datetime import date, datetime, timedelta, timezone
from decimal import Decimal

import numpy
import pandas
import polars
import pytest
from harness import ITEMS

import tidelog

NOON = datetime(2026, 3, 4, 12, tzinfo=timezone.utc)
MILLISECONDS = 1772625600000
TYPED = """
.decl item(id: number, big: number?, huge: unsigned?, share: float?, name: symbol?)
.input item
.output item
"""
ROWS = [(1, 2**63 - 1, 2**64 - 1, 0.5, "a"), (2, None, None, None, None), (3, -1, 1, 7.0, "")]


@pytest.fixture
def open_db(serve):
    clients = []
    yield lambda program: clients.append(tidelog.connect(serve(program).url)) or clients[-1]
    for client in clients:
        client.close()


def test_other_types_become_the_values_that_they_mean(open_db):
    pairs = [
        (NOON.astimezone(timezone(timedelta(hours=2))), MILLISECONDS),
        (datetime(1969, 12, 31, 23, 59, 59, 999500, timezone.utc), -1),
        (date(1970, 1, 2), 86_400_000),
        (timedelta(minutes=5), 300_000),
        (pandas.Timestamp(NOON), MILLISECONDS),
        (pandas.Timedelta("1s"), 1000),
        (pandas.NA, None),
        (pandas.NaT, None),
        (numpy.datetime64("2026-03-04T12:00:00.000000001"), MILLISECONDS),
        (numpy.datetime64("NaT", "s"), None),
        (numpy.timedelta64(2, "s"), 2000),
        (numpy.uint64(2**64 - 1), 2**64 - 1),
        (numpy.int8(-1), -1),
        (numpy.float32(7), 7.0),
        (numpy.float64("-inf"), float("-inf")),
        (numpy.bool_(True), "true"),
        (numpy.str_("é"), "é"),
        ({"b": 1, "a": [None]}, '{"a":[null],"b":1}'),
    ]
    db = open_db(ITEMS)
    db.load("item", ([n, given] for n, (given, _) in enumerate(pairs)))
    assert repr([value for _, value in db.query("seen")]) == repr([value for _, value in pairs])
    assert db.holds('$1 = timestamp("2026-03-04T12:00:00Z")', NOON)


def test_what_cannot_be_sent_is_refused_before_any_of_it_is(open_db):
    db = open_db(ITEMS)
    values = [
        2**64,
        -(2**63) - 1,
        "\ud800",
        datetime(2026, 1, 1),
        b"a",
        Decimal(1),
        {1},
        {1: 2},
        numpy.complex64(1),
    ]
    for row in [*([1, value] for value in values), "ab", b"ab", {1, 2}, 7]:
        with pytest.raises((TypeError, ValueError)):
            db.insert("item", [0, 0], row)
        with pytest.raises((TypeError, ValueError)):
            db.load("item", [[0, 0], row])
    assert db.status()["version"] == 0


def test_frames_keep_every_bit_and_load_again(open_db):
    db = open_db(TYPED)
    db.load("item", ROWS)
    answer = db.query("item")
    in_pandas, in_polars = answer.to_pandas(), answer.to_polars()
    assert list(in_pandas.columns) == in_polars.columns == ["id", "big", "huge", "share", "name"]
    assert list(map(str, in_pandas.dtypes)) == ["int64", "Int64", "UInt64", "Float64", "string"]
    assert list(map(str, in_polars.dtypes)) == ["Int64", "Int64", "UInt64", "Float64", "String"]
    assert in_polars.rows() == ROWS
    for rows in (
        in_pandas,
        in_pandas.itertuples(index=False),
        in_pandas.to_dict("records"),
        in_polars,
        in_polars.iter_rows(named=True),
    ):
        assert db.load("item", rows, replace=True).version == 1


@pytest.mark.parametrize(
    "values",
    [
        [1, 1.0],
        [-1, 2**64 - 1],
        [None, "a", 2**53 + 1],
        [(1, 2), (3, 4)],
        [tidelog.Branch("A"), None],
        [None],
        [float("nan"), None],
        [],
    ],
    ids=repr,
)
def test_frames_convert_no_value_of_a_mixed_or_empty_column(values):
    answer = tidelog.Answer(0, ["V"], [(value,) for value in values], len(values), [])
    assert repr(answer.to_pandas()["V"].tolist()) == repr(values)
    assert repr(answer.to_polars()["V"].to_list()) == repr(values)


def test_a_frame_loads_by_column_and_an_array_by_row(open_db):
    db = open_db(ITEMS)
    frame = pandas.DataFrame({"k": [2**53 + 1, 2], "v": [0.5, float("nan")]}, index=[7, 7])
    for rows, expected in [
        (frame, [(2, None), (2**53 + 1, 0.5)]),
        (polars.DataFrame({"k": [1], "v": [NOON]}), [(1, MILLISECONDS)]),
        (numpy.array([[1, 2], [3, 4]]), [(1, 2), (3, 4)]),
        (numpy.array([(1, 2.0)], dtype="i8,f8"), [(1, 2.0)]),
    ]:
        db.load("item", rows, replace=True)
        assert repr(db.query("seen").rows) == repr(expected)

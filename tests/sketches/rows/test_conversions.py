"""Columns of values to points, times and keys. Each fast path must agree with the slow one."""

import datetime
import decimal

import numpy as np
import pyarrow as pa
import pytest

from neardistinct.sketches.interface import record_codec
from neardistinct.sketches.primitives.times import MAX_TIME
from neardistinct.sketches.rows import conversions


@pytest.mark.parametrize(
    ("column", "dim", "fault"),
    [
        ([np.zeros(3)], 2, "has 3 values, not 2"),
        ([[1, 2, 3]], 2, "has 3 values, not 2"),
        ([np.array(["1", "2"])], 2, "is text, not a number: '1'"),
        (pa.array([["1", "2"]]), 2, "is text, not a number: '1'"),
        (pa.array([1.0]), 2, "is a float, not a list of 2 numbers"),
        ([None], 2, "is null, not a list of 2 numbers"),
        (["12"], 1, "is a str, not a list of 1 numbers"),
        ([{1: 0, 2: 0}], 2, "is a dict, not a list of 2 numbers: name its fields with columns="),
        (pa.array([[]], pa.list_(pa.int8())), 2, "has 0 values, not 2"),
    ],
)
def test_what_is_no_vector_is_a_fault(column, dim, fault):
    points = conversions.vectors(column, dim, faults := {})
    assert np.isnan(points).all()
    assert faults[0].endswith(fault)


def test_vectors_of_mixed_kinds_are_read_and_only_float32_is_left_as_it_is():
    faults = {}
    assert conversions.vectors([np.array([1]), 2, [3]], 1, faults).tolist() == [[1], [2], [3]]
    kinds = [conversions.vectors([np.ones(2, kind)], 2, faults).dtype for kind in (np.float32, np.int8)]
    assert (kinds, faults) == ([np.float32, np.float64], {})


def test_arrows_integers_past_float64s_precision_are_rounded_and_its_float32_is_kept():
    assert conversions.numbers(pa.array([2**60 + 1]), "x", {}).tolist() == [2.0**60]
    assert conversions.numbers(pa.array([1], pa.float32()), "x", {}).dtype == np.float32
    assert conversions.numbers(pa.array([1], pa.int8()), "x", {}).dtype == np.float64


def test_timestamps_far_away_are_clipped_and_do_not_wrap_round():
    column = pa.array([-(2**62), 2**62], pa.timestamp("s"))
    assert conversions.times(column, {}) == pytest.approx([-MAX_TIME, MAX_TIME])
    assert conversions.times(pa.array([1.5]), {}).tolist() == [1_500_000]


def test_the_calendar_runs_from_the_year_1_to_the_end_of_9998():
    first, end = (
        (datetime.date(year, 1, 1) - datetime.date(1970, 1, 1)).days * 86_400_000_000 for year in (1, 9999)
    )
    for times, outside in (
        ([first - 1, first, end - 1, end], [0, 3]),
        ([end], [0]),
        ([-MAX_TIME], [0]),
        ([], []),
    ):
        conversions.check_calendar(np.array(times, np.int64), faults := {})
        assert list(faults) == outside
        assert all("outside the years" in fault for fault in faults.values())


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        ([7.0, 7, "7"], [7, 7, "7"]),
        ([decimal.Decimal("sNaN"), np.nan, None], [None] * 3),
        ([-7.0, -(2.0**63), 2.0**64, 0.5], [-7, -(2**63), 2.0**64, 0.5]),
        (pa.array([np.nan, None, 1.0]), [None, None, 1]),
    ],
)
def test_keys_are_equal_by_value(column, expected):
    names, codes = conversions.keys(column, faults := {})
    assert [names[code] for code in codes] == record_codec.pack_or_raise(expected)
    assert (len(names), faults) == (len(set(expected)), {})

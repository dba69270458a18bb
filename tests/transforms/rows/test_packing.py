"""The first step of every transform, driven by hand: what it gives to which window, and when."""

import dataclasses

import numpy as np
import pyarrow as pa
import pytest
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import FixedWindows, GlobalWindows, IntervalWindow, SlidingWindows
from apache_beam.utils.timestamp import Timestamp

from neardistinct.sketches.interface import record_codec
from neardistinct.transforms import SourceBatch
from neardistinct.transforms.elements import StreamBatch
from neardistinct.transforms.options import Plan
from neardistinct.transforms.rows import own_times
from neardistinct.transforms.rows.blocks import Block
from neardistinct.transforms.rows.packing import PackFn, UnstampedPackFn

FIRST, SECOND = IntervalWindow(0, 10), IntervalWindow(10, 20)
TENS = FixedWindows(10)


def started(kind=PackFn, windows=TENS, is_bounded=True, lateness=0, is_keyed=False, **options):
    reader = Plan.of(1, {"dim": 1} | options, is_keyed).reader
    packing = kind(reader, False, None, Windowing(windows, allowed_lateness=lateness), is_bounded)
    packing.start_bundle()
    return packing


def packed(packing, *elements):
    """Takes (element, second, window). Returns (key or tag, its window's start, second, points or record)."""
    outputs = [
        out for one, second, window in elements for out in packing.process(one, Timestamp(second), window)
    ]
    found = []
    for output in [*outputs, *packing.finish_bundle()]:
        if isinstance(output, TaggedOutput):
            name, output, content = output.tag, output.value, output.value.value.record
        else:
            name, content = record_codec.unpack(output.value[0]), output.value[1].points[:, 0].tolist()
        found.append((name, output.windows[0].start, output.timestamp, content))
    return found


def batch_at(*seconds, kind=SourceBatch, **more):
    times = np.array(seconds) * 10**6
    return kind(list(seconds), np.array(seconds, float)[:, None], times, order=np.arange(len(times)), **more)


def test_rows_keep_their_keys_and_windows_and_the_earliest_of_their_timestamps():
    elements = [(("a", 1), 3, FIRST), (("b", 2), 14, SECOND), (("a", 3), 12, SECOND), (("a", 4), 2, FIRST)]
    assert packed(started(is_keyed=True), *elements, (("a", None), 15, SECOND)) == [
        ("rejected", 10, 15, None),
        ("a", 0, 2, [1, 4]),
        ("a", 10, 12, [3]),
        ("b", 10, 14, [2]),
    ]


def test_a_batch_may_be_paired_with_a_key_and_hold_bad_rows():
    batch = np.array([[1.0], [np.inf], [np.inf]])
    found = packed(started(is_keyed=True), (("a", batch), 3, FIRST))
    assert [one[:3] for one in found] == [("rejected", 0, 3), ("rejected", 0, 3), ("a", 0, 3)]


@pytest.mark.parametrize("kind", [PackFn, UnstampedPackFn])
def test_single_rows_go_on_as_soon_as_they_fill_a_block(kind):
    packing, stamp = started(kind, GlobalWindows()), (Timestamp(0), FIRST) if kind is PackFn else ()
    given = [len(list(packing.process(np.zeros(1), *stamp))) for _ in range(4097)]
    assert np.flatnonzero(given).tolist() == [4095]


@pytest.mark.parametrize(("time", "is_misplaced"), [(None, False), ("t", True)])
def test_rows_are_misplaced_only_by_a_time_field(time, is_misplaced):
    packing = started(columns=["x"], dim=None, time=time)
    for seconds, expected in ([99], is_misplaced), ([5], False):
        [output] = packing.process(pa.table({"x": [0], "t": seconds}), Timestamp(50), FIRST)
        assert output.value[1].is_misplaced == expected


@pytest.mark.parametrize(
    ("is_bounded", "lateness", "name"), [(True, 0, None), (False, 0, "late"), (False, 3, None)]
)
def test_a_window_closes_only_on_a_stream_and_after_its_lateness(is_bounded, lateness, name):
    batch = batch_at(5, kind=StreamBatch, watermark=12 * 10**6)
    [found] = packed(started(is_bounded=is_bounded, lateness=lateness), (batch, 12, SECOND))
    assert found[:2] == (name, 10 if name else 0)


def test_an_own_time_outside_the_calendar_is_rejected():
    assert [one[0] for one in packed(started(), (batch_at(10**12), 5, FIRST))] == ["rejected"]


@pytest.mark.parametrize(
    ("batch", "warnings"),
    [(batch_at(5), 1), (batch_at(15), 0), (batch_at(5, kind=StreamBatch, watermark=0), 0)],
)
def test_a_source_with_no_watermark_is_told_once_of_windows_that_have_ended(batch, warnings, caplog):
    packed(started(is_bounded=False), (batch, 12, SECOND), (batch, 12, SECOND))
    assert caplog.text.count("may drop them") == warnings


@pytest.mark.parametrize(("last", "is_own"), [(-1, True), (0, False), (999, False), (1000, True)])
def test_small_numbers_are_taken_for_row_numbers_unless_the_source_gives_an_order(last, is_own):
    batch = dataclasses.replace(batch_at(0), times=np.array([last]))
    assert own_times.brings_own_times(batch, 1_000_500)
    assert own_times.brings_own_times(dataclasses.replace(batch, order=None), 1_000_500) == is_own


def test_an_empty_batch_or_one_with_no_times_brings_none():
    batches = (batch_at(), SourceBatch([0], np.zeros((1, 1))), np.zeros((1, 1)))
    assert not any(own_times.brings_own_times(batch, 0) for batch in batches)


def test_a_batch_in_several_sliding_windows_is_taken_in_one():
    windows = [IntervalWindow(0, 20), IntervalWindow(10, 30)]
    assert sum(own_times.is_first_window(one, 15 * 10**6, SlidingWindows(20, 10)) for one in windows) == 1
    assert own_times.is_first_window(FIRST, 15 * 10**6, TENS)


@pytest.mark.parametrize(("micros", "is_outside"), [(-1001, 1), (-1000, 0), (10**7 - 1, 0), (10**7, 1)])
def test_a_window_allows_for_a_start_that_was_rounded(micros, is_outside):
    assert own_times.lies_outside(np.array([micros]), FIRST) == is_outside


@pytest.mark.parametrize("windows", [FixedWindows(10, 3), SlidingWindows(20, 10, 3)])
def test_rows_with_the_same_windows_stay_together(windows):
    block = Block(np.zeros((4, 1)), np.array([2, 3, 12, 13]) * 10**6)
    assert [len(part) for _, part in own_times.by_window(block, windows)] == [1, 2, 1]

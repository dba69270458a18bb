"""What the reader keeps of each row: its time, record, position and place."""

import collections
import dataclasses

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse

from neardistinct.sketches.primitives import frames
from neardistinct.sketches.primitives.times import MAX_TIME
from neardistinct.transforms import SourceBatch
from neardistinct.transforms.elements import StreamBatch
from neardistinct.transforms.options import Plan
from neardistinct.transforms.rows import places

POINTS = np.array([[0.0], [np.nan], [2.0]])


def reader_of(is_keyed=False, has_late_rows=False, **options):
    reader = Plan.of(1, {"dim": 1} | options, is_keyed).reader
    return dataclasses.replace(reader, has_late_rows=has_late_rows)


def read(reader, batch):
    [rows] = reader.read_batches(batch, 77)
    return rows


def test_fewer_wide_rows_are_gathered():
    assert [repr(reader_of(dim=dim).rows_per_block) for dim in (1, 16_384)] == ["4096", "64"]


@pytest.mark.parametrize(("options", "is_batch"), [({}, 1), ({"columns": ["x"]}, 0), ({"time": "t"}, 0)])
def test_a_series_is_a_row_where_fields_are_named(options, is_batch):
    assert reader_of(**options).is_batch(pd.Series({"x": 1, "t": 2})) == is_batch
    assert not reader_of().is_batch(np.zeros(1))


def test_fields_are_read_from_attributes_positions_and_a_matrixs_rows():
    named = collections.namedtuple("Row", "x")(4)
    mixed = reader_of(columns=["x"], dim=None).read_rows([named, {"x": 5}, {}], np.zeros(3, int))
    assert (mixed.block.points.tolist(), list(mixed.rejected)) == ([[4], [5]], [2])
    assert read(reader_of(columns=[1], dim=None), np.array([[1.0, 2.0]])).block.points.tolist() == [[2]]


@pytest.mark.parametrize("element", [("a", 1, 2), "ab"])
def test_what_is_not_a_pair_is_rejected(element):
    rows = reader_of(is_keyed=True).read_rows([element], np.zeros(1, int))
    assert "not a (key, value) pair" in rows.rejected[0].reason


def test_a_key_that_cannot_be_stored_rejects_its_whole_batch():
    rows = read(reader_of(is_keyed=True), (object(), np.zeros((2, 1))))
    assert ["key cannot be stored" in letter.reason for letter in rows.rejected.values()] == [True] * 2


def test_a_frame_with_its_longitude_first_is_rejected():
    rows = read(reader_of(metric="haversine", dim=None), pa.table({"lon": [1.0], "lat": [2.0]}))
    assert "latitude" in rows.rejected[0].reason


def test_times_out_of_reach_are_clipped_where_no_window_needs_them():
    for time, clipped in (-MAX_TIME - 1, -MAX_TIME), (MAX_TIME, MAX_TIME - 1):
        assert reader_of().read_rows([0], np.array([time])).block.times.tolist() == [clipped]


def test_a_sources_valid_rows_keep_their_times_positions_and_order():
    times, positions, order = np.array([[5, 6, 7], [20, 21, 22], [9, 8, 7]])
    batch = SourceBatch(list("abc"), POINTS, times, origin="file", positions=positions, order=order)
    rows = read(reader_of(has_late_rows=True), batch)
    block = rows.block
    assert [one.tolist() for one in (block.times, block.positions, block.places)] == [
        [5, 7],
        [20, 22],
        [9, 7],
    ]
    assert (rows.rejected[1].origin, rows.rejected[1].position) == ("file", 21)
    assert read(reader_of(), SourceBatch(list("abc"), POINTS)).block.times.tolist() == [77, 77]


@pytest.mark.parametrize(
    ("has_late_rows", "watermark", "is_kept"), [(True, 6, True), (True, 5, False), (False, 6, False)]
)
def test_records_and_positions_travel_only_with_rows_that_may_be_late(has_late_rows, watermark, is_kept):
    batch = StreamBatch(["a"], POINTS[:1], np.array([5]), positions=np.array([1]), watermark=watermark)
    block = read(reader_of(has_late_rows=has_late_rows), batch).block
    assert (block.records is not None, block.positions is not None) == (is_kept, is_kept)
    single = reader_of(has_late_rows=has_late_rows).read_rows([0], np.zeros(1, int))
    assert (single.block.records is not None) == has_late_rows


def test_the_rows_of_a_sparse_matrix_keep_their_order_across_its_slices(monkeypatch):
    monkeypatch.setattr(frames, "dense_slices", lambda _: [slice(0, 2), slice(2, 4), slice(4, 5)])
    matrix = scipy.sparse.csr_matrix([[1.0], [np.inf], [3.0], [4.0], [5.0]])
    found = np.concatenate([rows.block.places for rows in reader_of().read_batches(matrix, 0)])
    assert (found - found[0]).tolist() == [0, 2, 3, 4]


@pytest.mark.parametrize("digests", [(0, 5, 9), (9, 5, 0), (2**33 - 1, 0, 2**33 - 1)])
def test_a_time_that_batches_share_goes_from_the_one_that_ends_at_it_to_the_one_that_begins(digests):
    batches = np.array([[4, 5], [5, 5], [5, 6]])
    found = [
        places.in_batch(times, np.arange(2), digest) for times, digest in zip(batches, digests, strict=True)
    ]
    tied = np.concatenate(found)[1:-1]
    assert ((tied > places.NONE) & (tied < 0)).all()
    assert (np.diff(tied) > 0).all()
    assert places.are_in_known_order(tied[:-1], tied[1:]).all()


def test_a_guessed_order_is_kept_and_not_trusted():
    none, first, second = places.guessed(np.array([-1, 0, 1]))
    assert none == places.NONE < first < second
    assert places.are_in_known_order(np.array([first, 0]), np.array([second, 2**40])).tolist() == [
        False,
        True,
    ]

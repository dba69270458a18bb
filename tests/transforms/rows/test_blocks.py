"""Blocks of rows: splitting, ordering, joining and saving them."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neardistinct.sketches.interface import Settings, new_space, storable
from neardistinct.sketches.primitives.arrays import objects
from neardistinct.sketches.primitives.times import MAX_TIME
from neardistinct.transforms.rows.blocks import MOST_BYTES, Block, BlockCoder

SETTINGS = Settings(1.0, dim=1).checked()
SPACE = new_space(SETTINGS)


def block_of(times, records=None, **fields):
    """Each row's point is its number."""
    points = np.arange(len(times), dtype=float).reshape(-1, 1)
    return Block(points, np.array(times, np.int64), records and storable(records, {}), **fields)


def numbers(block):
    return [] if block is None else block.points[:, 0].tolist()


def records_of(block):
    return list(block.shown(np.arange(len(block)), SPACE))


@pytest.mark.parametrize("labels", [[1, -1, 1], [2**16, 0, 2**16], [2**16 + 1, 2, 2**16 + 1]])
def test_labels_of_any_size_come_in_order(labels):
    assert [numbers(part) for _, part in block_of([0, 0, 0]).split(np.array(labels))] == [[1], [0, 2]]


def test_a_cut_leaves_the_rows_at_its_time_for_later():
    assert list(map(numbers, block_of([4, 5, 6]).cut(5))) == [[0], [1, 2]]


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 2)), min_size=1, max_size=4), st.randoms())
def test_rows_go_by_time_then_place_and_never_by_arrival(rows, random):
    times, places = zip(*rows, strict=True)
    block = block_of(times, places=np.array(places))
    ordered = block.in_order(SPACE)
    assert list(zip(ordered.times, ordered.places, strict=True)) == sorted(rows)
    shuffled = block.take(np.array(random.sample(range(len(rows)), len(rows))))
    assert numbers(shuffled.in_order(SPACE)) == numbers(ordered)


def test_exact_copies_with_no_place_go_by_their_records():
    block = dataclasses.replace(block_of([0] * 6, list("abcdef")), points=np.zeros((6, 1)))
    assert records_of(block.in_order(SPACE)) == records_of(block.take(np.arange(6)[::-1]).in_order(SPACE))


def test_joining_keeps_positions_and_fills_in_missing_records():
    first, second = block_of([0], ["a"], positions=np.array([7])), block_of([0], positions=np.array([9]))
    joined = Block.joined([first, second])
    assert (records_of(joined), joined.positions.tolist()) == (["a", None], [7, 9])
    assert Block.joined([first, block_of([0])]).positions is None


def test_rows_to_count_carry_only_what_results_need():
    block = block_of([0], ["a"], is_in_time=True)
    assert [records_of(block.to_count(needed)) for needed in (True, False)] == [["a"], [(0.0,)]]
    assert not block.to_count(True).is_in_time


@pytest.mark.parametrize("points", [np.empty((0, 1)), np.zeros((1, 2)), np.full((1, 1), np.nan)])
def test_saved_rows_that_are_no_points_are_damaged(points):
    with pytest.raises(ValueError, match="not points of this"):
        Block(points, np.zeros(len(points), np.int64)).check(SETTINGS)


def test_text_is_saved_and_a_time_past_the_last_is_not_opened():
    coder = BlockCoder()
    assert coder.decode(coder.encode(Block(objects(["é"]), np.array([MAX_TIME - 1])))).points.tolist() == [
        "é"
    ]
    with pytest.raises(ValueError, match="times"):
        coder.decode(coder.encode(block_of([MAX_TIME])))


@pytest.mark.parametrize("bulk", ["points", "texts", "records", "encoded records"])
def test_a_large_block_goes_on_in_parts_of_bounded_size(bulk):
    rows, text = 90, "a" * 100_000
    block = block_of([0] * rows, [text] * rows if "records" in bulk else None)
    if bulk == "encoded records":
        block.records = block.records.encoded()
    elif bulk != "records":
        block.points = objects([text] * rows) if bulk == "texts" else np.zeros((rows, len(text) // 8))
    sizes = [len(part) for part in block.parts()]
    assert (sum(sizes), len(sizes)) == (rows, 3)
    assert max(sizes) <= MOST_BYTES // len(text) + 1
    assert rows * len(text) < block.nbytes

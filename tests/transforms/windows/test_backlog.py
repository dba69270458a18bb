"""Steps of time, and the size of a backlog."""

import numpy as np

from neardistinct.sketches.interface import Settings
from neardistinct.transforms.rows.blocks import Block
from neardistinct.transforms.windows.backlog import RAW_ROWS, Backlog, Steps


def test_steps_begin_at_their_offset():
    steps = Steps(10, 3)
    assert [(steps.start(time), steps.end(time)) for time in (2, 3, 12)] == [(-7, 3), (3, 13), (3, 13)]


def test_a_backlogs_size_counts_its_rows_and_then_its_sketch():
    backlog, sizes = Backlog(Settings(1.0, capacity=8, dim=1).checked(), Steps()), []
    for rows in (5, 5, RAW_ROWS):
        backlog.add(Block(np.zeros((rows, 1)), np.zeros(rows, np.int64)))
        sizes.append((backlog.rough_bytes(), backlog.has_shrunk))
    assert sizes == [(500, False), (1000, False), (1600, True)]

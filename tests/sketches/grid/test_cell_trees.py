"""A crowded cell's tree finds the group that a walk through all of the cell's groups would."""

import numpy as np
import pytest

from neardistinct.sketches import DistinctSketch, SlidingSketch
from tests.sketches.grid.crowded import lattice

RNG = np.random.default_rng(0)
LAYOUTS = {
    "normal": RNG.normal(0, 1.2, (4000, 6)),
    "sorted lattice, exactly alpha apart": lattice(4000, 5, 1.0),
    "constant coordinates": np.c_[np.zeros((4000, 5)), RNG.uniform(0, 12, (4000, 3))],
    "too deep for a tree": np.tile(np.eye(400), (2, 1)),
}


def greedy_sizes(points, batch=None, window=None):
    """Each row joins the oldest group within alpha that is still in the window when its batch ends."""
    anchors, sizes, latest = points[:0], np.zeros(len(points), int), np.zeros(len(points), int)
    for row, point in enumerate(points):
        expiry = -1 if window is None else (row // batch + 1) * batch - 1 - window
        is_near = (np.square(anchors - point).sum(axis=1) <= 1) & (latest[: len(anchors)] > expiry)
        group = is_near.argmax() if is_near.any() else len(anchors)
        if group == len(anchors):
            anchors = np.r_[anchors, [point]]
        sizes[group], latest[group] = sizes[group] + 1, row
    return sorted(sizes[latest > expiry][sizes[latest > expiry] > 0])


@pytest.mark.parametrize("name", LAYOUTS)
def test_groups_are_those_of_a_greedy_pass(name):
    points, expected = LAYOUTS[name], greedy_sizes(LAYOUTS[name])
    for seed, batches in enumerate([1, 7, 200]):
        sketch = DistinctSketch(1.0, method="grid", seed=seed)
        for batch in np.array_split(points, batches):
            sketch.update(batch)
        assert sorted(group.size for group in sketch.sample(len(points))) == expected
        sketch.merge(DistinctSketch.from_bytes(sketch.to_bytes()))
        assert sorted(group.size for group in sketch.sample(len(points))) == [2 * size for size in expected]


def test_a_row_passes_over_groups_that_have_left_the_window():
    points, sketch = LAYOUTS["normal"], SlidingSketch(1.0, last_rows=1000)
    for batch in np.split(points, 40):
        sketch.update(batch)

    assert sketch.estimate().value == len(greedy_sizes(points, batch=100, window=1000))

"""The transcriptions of the paper's algorithms, against its definitions worked out by brute force."""

import itertools
import math
import random

import numpy as np
import pytest

from benchmarks.data import ALPHA, centres, noisy, planted, power_law_labels
from benchmarks.paper import ages, printed
from benchmarks.paper.uniformity import Tally


def times(pairs):
    return sorted(pair.representative.time for pair in pairs)


def placed(points, seed):
    grid = printed.Grid(ALPHA, points.shape[1], random.Random(seed))
    return grid, [grid.place(point, time) for time, point in enumerate(points.tolist())]


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_adjacent_cells_are_those_within_alpha(dim):
    for point in np.random.default_rng(dim).uniform(-3, 3, (50, dim)):
        around = (np.floor(point) + move for move in itertools.product((-1, 0, 1), repeat=dim))
        near = [tuple(cell) for cell in around if math.dist(point, np.clip(point, cell, cell + 1)) <= 0.4]
        assert sorted(printed.adjacent_cells(point.tolist(), 0.4)) == near


@pytest.mark.parametrize("seed", range(5))
def test_algorithm_1_keeps_the_accept_and_reject_sets_as_defined(seed):
    points, labels = planted(1000, 200, 2, seed)
    sampler = printed.InfiniteWindow(ALPHA, 2, capacity=10, seed=seed)
    for point in points.tolist():
        sampler.add(point)

    first_rows = sorted(np.unique(labels, return_index=True)[1])
    firsts, one_in = [sampler.grid.place(points[row], row) for row in first_rows], sampler.one_in
    accepted = {point.time for point in firsts if point.cell_hash % one_in == 0}
    candidates = {point.time for point in firsts if 0 in (each % one_in for each in point.adjacent_hashes)}
    assert one_in > 1
    assert {point.time for point in sampler.accepted} == accepted
    # The listing may also reject a later row of a group that it had ignored, which does no harm.
    assert {point.time for point in sampler.rejected} & set(first_rows) == candidates - accepted != set()


def test_algorithm_1_is_uniform_on_groups_of_unequal_size():
    rng = np.random.default_rng(0)
    labels = power_law_labels(30, rng)
    points, drawn = noisy(centres(30, 2, rng)[labels], rng).tolist(), []
    for seed in range(600):
        sampler = printed.InfiniteWindow(ALPHA, 2, capacity=14, seed=seed)
        for point in points:
            sampler.add(point)
        drawn.append(labels[sampler.sample().time])
    tally = Tally(np.bincount(drawn, minlength=30))
    print(tally.cells())
    assert tally.p_value > 0.001


def test_algorithm_2_at_the_full_rate_holds_the_latest_row_of_each_group_in_the_window():
    points, labels = planted(300, 40, 2)
    (grid, stream), level = placed(points, 0), printed.Level(1)
    for point in stream:
        level.expire(point.time - 25)
        level.add(point, grid)
        latest = {labels[row]: row for row in range(max(0, point.time - 24), point.time + 1)}
        assert sorted(pair.latest.time for pair in level.accepted) == sorted(latest.values())


@pytest.mark.parametrize("seed", range(5))
def test_split_gives_what_algorithm_2_would_at_each_rate_and_merge_joins_them(seed):
    grid, stream = placed(centres(200, 2, np.random.default_rng(seed)), seed)

    def fed(one_in, points):
        level = printed.Level(one_in)
        for point in points:
            level.add(point, grid)
        return level

    def contents(level):
        return level.one_in, times(level.accepted), times(level.rejected)

    older, newer = printed.split(fed(2, stream))
    cut = 1 + max(point.time for point in stream if point.cell_hash % 4 == 0)
    assert older.rejected
    assert contents(older) == contents(fed(4, stream[:cut]))
    assert contents(newer) == contents(fed(2, stream[cut:]))
    assert contents(printed.merge(older, fed(4, stream[cut:]))) == contents(fed(4, stream))


@pytest.mark.parametrize("seed", range(5))
def test_algorithm_3_holds_the_rows_that_no_later_row_of_a_higher_level_has_wiped(seed):
    points = centres(200, 2, np.random.default_rng(seed)).tolist()
    sampler, levels = printed.SlidingWindow(ALPHA, 2, capacity=64, window=64, seed=seed), []
    for now, point in enumerate(points):
        sampler.add(point)
        cell_hash = sampler.grid.place(point, now).cell_hash
        levels.append(max(level for level in range(7) if cell_hash % 2**level == 0))
        unwiped = [row for row in range(max(0, now - 63), now + 1) if levels[row] == max(levels[row:])]
        held = [times(level.accepted) for level in sampler.levels]
        assert held == [[row for row in unwiped if levels[row] == level] for level in range(7)]
        # Each row has already failed the next level's hash, so Split has nothing to promote.
        assert not any(printed.split(level)[0].accepted for level in sampler.levels[:-1])


def test_algorithm_3_always_draws_from_the_window_and_promotes_what_it_can_from_a_full_level():
    sampler = printed.SlidingWindow(ALPHA, 2, capacity=2, window=1024, seed=0)
    for now, point in enumerate(planted(3000, 100, 2)[0].tolist()):
        sampler.add(point)
        assert now - 1024 < sampler.sample().time <= now
        for level in sampler.levels:
            assert len(level.accepted) <= 2 or not printed.split(level)[0].accepted


def test_algorithm_3_favours_the_newest_rows_and_our_sketch_does_not():
    theirs, ours = ages.bias_by_age(ages.draw_printed, 64, 600), ages.bias_by_age(ages.draw_ours, 64, 600)
    print(theirs, ours, sep="\n")
    assert theirs.ratios[0] - 3 * theirs.standard_errors[0] > 1.5
    assert theirs.ratios[-1] + 3 * theirs.standard_errors[-1] < 0.9
    assert (abs(ours.ratios - 1) < 4 * ours.standard_errors).all()
    assert ours.standard_errors.max() < 0.05

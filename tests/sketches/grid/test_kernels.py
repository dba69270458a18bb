"""Each compiled kernel against a plain, slow version."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neardistinct.sketches import DistinctSketch, methods
from neardistinct.sketches.format import hashing
from neardistinct.sketches.grid import geometry
from neardistinct.sketches.horizons import Horizons, cells_per_level
from neardistinct.sketches.primitives.compiled import kernel
from neardistinct.sketches.settings import Settings
from tests import support


def space_of(dim, metric="euclidean", seed=0):
    return methods.new_space(Settings(1.0, metric, "grid", seed=seed, dim=dim).checked())


def key_of(layout, cell):
    shares = (int(index) * int(stride) for index, stride in zip(cell, layout.strides, strict=True))
    return (int(layout.base_key) + sum(shares)) % 2**64


def hash_of(key):
    return int(hashing.mix(np.uint64(key)))


def plain_adjacent_keys(layout, point):
    """Tries all 3^d neighbours, as the paper's section 6.2 sets out to avoid."""
    scaled = point * layout.scale + layout.shifts
    cells = np.floor(scaled) + np.array(list(itertools.product((-1, 0, 1), repeat=len(point))))
    gaps = np.linalg.norm(np.clip(scaled, cells, cells + 1) - scaled, axis=1)
    return {key_of(layout, cell) for cell in cells[gaps <= layout.margin]}


@pytest.mark.parametrize("dim", [1, 2, 3, 5, 6])
def test_the_pruned_search_and_the_screen_miss_no_adjacent_cell(dim):
    rng, layout = np.random.default_rng(dim), geometry.Geometry(space_of(dim)).grid
    depths = rng.uniform(-1, 1, (geometry.CHUNK, dim)) * rng.choice(
        [0.5, 1.5 * layout.margin], (geometry.CHUNK, 1)
    )
    points = (rng.integers(-99, 99, depths.shape) + depths - layout.shifts) / layout.scale
    keys, gaps = np.empty(geometry.MAX_ADJACENT, np.uint64), np.empty(geometry.MAX_ADJACENT)
    screened = geometry.Screened.allocate()
    geometry.screen(layout, points, 0, layout.margin, screened, False)

    for row, point in enumerate(points):
        expected = plain_adjacent_keys(layout, point)
        found = keys[: geometry.adjacent_cells(layout, points, row, keys, gaps)].tolist()
        assert sorted(found) == sorted(expected)
        assert (
            screened.keys[row] == found[0] == key_of(layout, np.floor(point * layout.scale + layout.shifts))
        )
        assert screened.nearest[row] <= min(map(hash_of, expected))
        if len(expected) == 1:
            assert screened.nearest[row] == hash_of(found[0])


@given(seed=st.integers(0, 1000), groups=st.integers(1, 120), dim=st.integers(1, 4))
def test_the_grid_sketch_is_its_definition(seed, groups, dim):
    capacity, layout = 16, geometry.Geometry(space_of(dim, seed=seed)).grid
    points, labels = support.power_law(groups, dim, seed)
    cells = np.array([hash_of(key_of(layout, np.floor(p * layout.scale + layout.shifts))) for p in points])
    occupied = sorted(set(cells.tolist()))
    threshold = occupied[capacity] if min(groups, len(occupied)) > capacity else hashing.HASH_RANGE
    salt = int(hashing.random_hashes(seed, hashing.Purpose.RANK, 1)[0])
    ranks = np.array([hashing.hash_point(points, row, salt) for row in range(len(points))])
    deciding = [min(np.flatnonzero(labels == group), key=ranks.__getitem__) for group in range(groups)]
    accepted = {group for group, row in enumerate(deciding) if cells[row] < threshold}

    sketch = DistinctSketch(1.0, capacity=capacity, seed=seed)
    sketch.update(points, labels)

    assert {member.record for member in sketch.sample(groups)} == accepted
    assert sketch.estimate().value == len(accepted) * hashing.HASH_RANGE / threshold


@given(seed=st.integers(0, 1000), rows=st.integers(0, 600), different_times=st.sampled_from([3, 10**6]))
def test_a_horizon_is_the_time_of_the_newest_cell_that_a_level_cannot_keep(seed, rows, different_times):
    rng, keep = np.random.default_rng(seed), cells_per_level(2)
    cells = rng.choice(rng.integers(hashing.HASH_RANGE, size=400), rows)
    times = rng.integers(different_times, size=rows)
    expected = []
    for level in itertools.count():
        sampled = set(cells[cells < hashing.HASH_RANGE >> level])
        if len(sampled) <= keep:
            break
        expected.append(sorted((times[cells == cell].max() for cell in sampled), reverse=True)[keep])

    assert Horizons.none().tightened(times, cells, 2).times.tolist() == expected


def test_a_kernel_runs_where_it_cannot_be_cached():
    # Numba has no place for the cache of a function that has no file.
    assert kernel(eval("lambda value: value + 1"))(1) == 2


def test_places_on_the_sphere_match_the_library_functions():
    degrees = np.random.default_rng(0).uniform([-90, -360], [90, 360], (10_000, 2))
    latitude, longitude = np.radians(degrees).T
    expected = [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]

    assert np.abs(space_of(2, "haversine").features(degrees).T - expected).max() < 2e-15

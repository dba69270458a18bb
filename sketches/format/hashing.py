"""Seeded hashes that are the same on every platform. Saved sketches depend on them: never change one."""

import enum
from collections.abc import Sequence
from typing import Any

import numpy as np

from neardistinct.sketches.primitives.arrays import Array, Floats, Integers
from neardistinct.sketches.primitives.compiled import inlined, kernel

# Hashes are uniform in [0, HASH_RANGE), so a threshold t samples at the rate t / HASH_RANGE.
HASH_RANGE = 1 << 62

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Purpose(enum.IntEnum):
    """Names the independent random streams that one seed gives."""

    GRID_SHIFT = 1
    CELL = 2
    RANK = 3
    SAMPLE_ORDER = 4
    REPLACEMENT = 5
    PROJECTION = 6
    PRIORITY = 7
    RUN_IN = 8
    PART = 9
    ROW = 10
    FINE_CELL = 11
    MINHASH = 12
    ROTATION = 13
    BAND = 14


@inlined
def mix(value: Any) -> Any:
    """Scrambles 64 bits into a hash, with SplitMix64's constants."""
    bits = np.uint64(value)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(2))


@inlined
def combine(state: Any, value: Any) -> Any:
    """Hashes a pair of integers."""
    return mix(np.uint64(state) + np.uint64(value) * _GOLDEN)


@inlined
def with_coordinate(state: Any, value: float) -> Any:
    # Adding zero turns -0.0 into 0.0.
    state = (state ^ np.float64(value + 0.0).view(np.uint64)) * _GOLDEN
    return state ^ state >> np.uint64(32)


@inlined
def hash_point(points: Floats, row: int, salt: int) -> Any:
    state = np.uint64(salt)
    if points.shape[1] == 2:
        return mix(with_coordinate(with_coordinate(state, points[row, 0]), points[row, 1]))
    for axis in range(points.shape[1]):
        state = with_coordinate(state, points[row, axis])
    return mix(state)


@kernel
def hash_points(points: Floats, salt: int) -> Integers:
    hashes = np.empty(len(points), np.int64)
    for row in range(len(points)):
        hashes[row] = hash_point(points, row, salt)
    return hashes


@kernel
def hash_pairs(states: Integers, values: Integers) -> Integers:
    hashes = np.empty(len(values), np.int64)
    for row in range(len(values)):
        hashes[row] = combine(states[row], values[row])
    return hashes


@kernel
def hash_slices(data: Array, offsets: Integers) -> Integers:
    """Hashes each run of bytes `data[offsets[i]:offsets[i + 1]]`."""
    hashes = np.empty(len(offsets) - 1, np.int64)
    for row in range(len(hashes)):
        state = _GOLDEN
        for byte in data[offsets[row] : offsets[row + 1]]:
            state = (state ^ np.uint64(byte)) * np.uint64(0x100000001B3)
        hashes[row] = mix(state)
    return hashes


def distinct_counts(hashes: Integers) -> tuple[Integers, Integers]:
    """Returns the different hashes in ascending order, and how often each occurs."""
    # Asking for the counts also keeps NumPy from its much slower hash-table method.
    return np.unique(hashes, return_counts=True)


def concatenated(blobs: Sequence[bytes]) -> tuple[Array, Integers]:
    """Returns byte strings as one array, and the offsets that delimit them."""
    offsets = np.zeros(len(blobs) + 1, np.int64)
    np.cumsum(np.fromiter(map(len, blobs), np.int64, len(blobs)), out=offsets[1:])
    return np.frombuffer(b"".join(blobs), np.uint8), offsets


def hash_blobs(blobs: Sequence[bytes]) -> Integers:
    return hash_slices(*concatenated(blobs))


@kernel
def _hash_seeded(seed: int, purpose: int, values: Integers) -> Integers:
    salt = combine(mix(seed), purpose)
    hashes = np.empty(len(values), np.int64)
    for row in range(len(values)):
        hashes[row] = combine(salt, values[row])
    return hashes


def hash_seeded(seed: int, purpose: Purpose, values: Integers) -> Integers:
    return _hash_seeded(seed, purpose.value, np.ascontiguousarray(values))


def random_hashes(seed: int, purpose: Purpose, count: int, start: int = 0) -> Integers:
    """Returns `count` hashes of the seed's stream for that purpose, from position `start`."""
    return hash_seeded(seed, purpose, np.arange(start, start + count, dtype=np.int64))

"""A sample of rows that does not depend on which grid cells are sampled, to find crowded cells with.

Each cell is cut into fine cells, which are too small for more than about one thing. The sample has a row for
each of the fine cells with the lowest hashes. So a thing's copies count for little, and neither the order of
the rows nor merging changes the sample.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from neardistinct.sketches.format.envelope import Fields
from neardistinct.sketches.format.hashing import HASH_RANGE
from neardistinct.sketches.grid.geometry import Geometry, read_only, screened_hashes
from neardistinct.sketches.horizons import Horizons, cells_per_level
from neardistinct.sketches.metrics.euclidean import EuclideanSpace
from neardistinct.sketches.primitives.arrays import Array, Columns, Floats, Integers
from neardistinct.sketches.primitives.compiled import inlined, kernel
from neardistinct.sketches.primitives.times import MAX_TIME, NEVER

_MOST_PARTS = 64


def fine_sample_size(geometry: Geometry, capacity: int) -> int:
    """How many fine cells to sample, which is none where no cell can hold enough to spoil the interval.

    The count's standard error is about 1/√capacity of it. A crowd of that size then has 64 of the sample's
    rows, or fewer by as many times as other things' copies spread over several fine cells. Small
    capacities get more, as they also miss crowds that are spread over many cells.
    """
    if geometry.most_in_cell <= math.sqrt(capacity):
        return 0
    return max(64 * math.isqrt(capacity), min(16 * capacity, 1024))


@dataclass(frozen=True)
class _Rows(Columns):
    hashes: Integers
    times: Integers
    points: Floats


class FineSample:
    """Serves every window that ends with the latest row. With no window, all times are 0.

    Attributes:
        expiry: Rows at or before this time are no longer needed.
    """

    def __init__(self, space: EuclideanSpace, geometry: Geometry) -> None:
        self._space, self._geometry = space, geometry
        self.size = fine_sample_size(geometry, space.settings.capacity)
        self.expiry = NEVER
        self._horizons = Horizons.none()
        # Parts pile up, and are joined when they have doubled.
        self._parts: list[_Rows] = []

    def add_hashed(self, hashes: Integers, points: Floats, times: Integers | None) -> None:
        """Takes in rows with their fine cells' hashes. The times must not fall."""
        if times is None or self._space.settings.span is None:
            times = np.broadcast_to(np.int64(0), len(hashes))
        rows = (hashes < self._horizons.threshold_at(times[-1])).nonzero()[0]
        if len(rows) > self.size:
            rows = rows[self._contenders(hashes[rows], times[rows], points, rows)]
        if len(rows):
            self._append(_Rows(hashes[rows], times[rows], points.take(rows, axis=0)))

    def add(self, points: Floats, times: Integers | None) -> None:
        """Takes in rows in any order."""
        if self.size and len(points):
            if times is None or self._space.settings.span is None:
                times = np.zeros(len(points), np.int64)
            positions = self._geometry.positions(self._space.features(points))
            self._append(_Rows(screened_hashes(self._geometry.grid, positions, 0.0).fine, times, points))

    def merge(self, other: Self) -> None:
        if self.size:
            self._horizons = self._horizons.joined(other._horizons)
            for part in list(other._parts):
                self._append(part)

    def forget_shorter_windows(self, end: int) -> None:
        self._joined()
        self._horizons = Horizons(np.maximum(self._horizons.times, end - 1))

    def after(self, start: int) -> tuple[Floats, float]:
        """The sample of the window after `start`, by hash, and each fine cell's chance of being in it."""
        rows = self._joined()
        chosen, threshold = self._horizons.accept(rows.times, rows.hashes, start, self.size)
        return rows.points.take(chosen[rows.hashes[chosen].argsort()], axis=0), threshold / HASH_RANGE

    def to_fields(self) -> dict[str, Any]:
        rows = self._joined()
        times = None if self._space.settings.span is None else rows.times
        return {"horizons": self._horizons.times, "points": rows.points, "times": times}

    def restore(self, fields: Fields) -> None:
        self._horizons = Horizons.from_fields(fields)
        points = self._space.from_field(fields, "points").astype(np.float64)
        is_sliding = self._space.settings.span is not None
        self.add(points, fields.integers("times", -MAX_TIME, MAX_TIME, len(points)) if is_sliding else None)

    def _append(self, part: _Rows) -> None:
        self._parts.append(part)
        rows = sum(len(part.times) for part in self._parts)
        if len(self._parts) > _MOST_PARTS or rows > 2 * len(self._parts[0]) + self.size:
            self._joined()

    def _joined(self) -> _Rows:
        """Makes the parts one, without the rows that no window can sample."""
        nothing = np.empty(0, np.int64)
        whole = _Rows.joined(self._parts or [_Rows(nothing, nothing, self._space.empty())])
        rows = self._horizons.remembers(whole.times, whole.hashes, self.expiry).nonzero()[0]
        if len(rows):
            rows = rows[whole.times[rows].argsort(kind="stable")]
            rows = rows[self._contenders(whole.hashes[rows], whole.times[rows], whole.points, rows)]
        self._parts = [whole[rows]]
        return self._parts[0]

    def _contenders(self, hashes: Integers, times: Integers, points: Floats, rows: Integers) -> Integers:
        """Which of these rows of the points a window may sample. It moves the horizons up to match."""
        level, keep = int((self._horizons.times >= times[-1]).sum()), cells_per_level(self.size)
        kept, overflows = _newest_first(hashes, times, read_only(points), rows, level, keep)
        self._horizons = self._horizons.joined(Horizons(overflows))
        return kept[self._horizons.remembers(times[kept], hashes[kept], self.expiry)]


@inlined
def _slot_of(slots: Array, hashes: Integers, fine_cell: int) -> int:
    slot = fine_cell & (len(slots) - 1)
    while slots[slot] >= 0 and hashes[slots[slot]] != fine_cell:
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@inlined
def _keep_under(slots: Array, held: Integers, hashes: Integers, threshold: int) -> int:
    """Empties the slots that `held` lists of the hashes past a threshold, and lists those that remain."""
    count = 0
    for slot in held:
        held[count], slots[slot] = slots[slot], -1
        count += hashes[held[count]] < threshold
    for index in range(count):
        place = held[index]
        held[index] = _slot_of(slots, hashes, hashes[place])
        slots[held[index]] = place
    return count


@inlined
def _precedes(points: Floats, row: int, other: int) -> bool:
    for axis in range(points.shape[1]):
        if points[row, axis] != points[other, axis]:
            return bool(points[row, axis] < points[other, axis])
    return False


@kernel
def _newest_first(
    hashes: Integers, times: Integers, points: Floats, rows: Integers, level: int, keep: int
) -> tuple[Integers, Integers]:
    """Goes back in time, and up a level whenever more than `keep` fine cells have been met at this one.

    Returns the latest row that it met in each fine cell, with the least coordinates among equal times, and
    the levels' horizons.
    """
    size = 4
    while size < 3 * min(keep, len(rows)):
        size *= 2
    slots, held, count = np.empty(size, np.int32), np.empty(len(rows), np.int64), 0
    is_kept, horizons = np.zeros(len(rows), np.bool_), np.empty(64, np.int64)
    slots[:], horizons[:] = -1, times[-1]
    for place in range(len(rows) - 1, -1, -1):
        if hashes[place] >= HASH_RANGE >> level:
            continue
        slot = _slot_of(slots, hashes, hashes[place])
        known = slots[slot]
        if known < 0:
            slots[slot], is_kept[place], held[count] = place, True, slot
            count += 1
        elif times[place] == times[known] and _precedes(points, rows[place], rows[known]):
            slots[slot], is_kept[place], is_kept[known] = place, True, False
        while count > keep:
            horizons[level], level = times[place], level + 1
            count = _keep_under(slots, held[:count], hashes, HASH_RANGE >> level)
    count = 0
    for place in range(len(rows)):
        held[count] = place
        count += is_kept[place]
    return held[:count], horizons[:level]

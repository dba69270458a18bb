"""The levels of a sliding window, for either method.

Level l samples at the rate 2^-l. Its horizon is the time at or before which it has forgotten rows, and
a query uses the lowest level whose horizon lies before the window. Unlike the paper's Algorithm 3, a row
never wipes the lower levels, which would favour the newest rows. A row that several levels need is
stored once, so the levels come down to one rule: the older a row, the lower its hash must be to stay.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from neardistinct.sketches.compiled import Integers, Mask, kernel
from neardistinct.sketches.hashing import HASH_RANGE
from neardistinct.sketches.storage import Fields, damaged
from neardistinct.sketches.times import MAX_TIME, NEVER

_LEVELS = 62


def cells_per_level(capacity: int) -> int:
    """How many cells a level remembers.

    When a level overflows, the next holds about half as many. With this much to spare it still has
    more than the capacity, so an answer does not depend on when the levels were last tightened.
    """
    return 2 * capacity + 8 * math.isqrt(capacity) + 16


@dataclass(frozen=True)
class Horizons:
    """`times[l]` is level l's horizon. They never rise with l, and levels past the end have none."""

    times: Integers

    @classmethod
    def none(cls) -> Self:
        return cls(np.empty(0, np.int64))

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        times = fields.integers("horizons", NEVER, MAX_TIME)
        if len(times) > _LEVELS or (np.diff(times) > 0).any():
            raise damaged("the horizons are out of order")
        return cls(times)

    def threshold_at(self, times: Any) -> Any:
        """The hash under which rows of these times are still remembered."""
        return HASH_RANGE >> np.searchsorted(-self.times, -times, "right")

    def remembers(self, times: Integers, hashes: Integers, start: int) -> Mask:
        return (times > start) & (hashes < self.threshold_at(times))  # type: ignore[no-any-return]

    def query_threshold(self, start: int, cells: Integers, capacity: int) -> int:
        """The threshold for a window whose groups have these cells: it accepts `capacity` of them."""
        threshold = int(self.threshold_at(start + 1))
        sampled = np.unique(cells[cells < threshold])
        return max(1, int(sampled[capacity])) if len(sampled) > capacity else threshold

    def joined(self, other: Self) -> Self:
        """The horizons of a sketch that has forgotten whatever either of two has."""
        times = np.full(max(len(self.times), len(other.times)), NEVER)
        for part in (self.times, other.times):
            times[: len(part)] = np.maximum(times[: len(part)], part)
        return type(self)(times)

    def tightened(self, times: Integers, cells: Integers, capacity: int) -> Self:
        """Moves each level's horizon up, to leave it only its most recently seen cells."""
        times, cells = np.ascontiguousarray(times), np.ascontiguousarray(cells)
        found = _find_horizons(self._padded(), times, cells, cells_per_level(capacity))
        return self._trimmed(found)

    def within_budget(self, times: Integers, hashes: Integers, costs: Integers, budget: int) -> Self:
        """Moves each level's horizon up until the rows that it keeps cost at most the budget."""
        found = self._padded()
        for level in range(_LEVELS):
            if costs.sum() <= budget:
                break
            newest_first = np.flatnonzero(times > found[level])
            if costs[newest_first].sum() > budget:
                newest_first = newest_first[np.argsort(-times[newest_first])]
                first_over = np.searchsorted(np.cumsum(costs[newest_first]), budget, "right")
                found[level] = times[newest_first[first_over]]
            in_next_level = hashes < HASH_RANGE >> (level + 1)
            times, hashes, costs = times[in_next_level], hashes[in_next_level], costs[in_next_level]
        return self._trimmed(found)

    def _padded(self) -> Integers:
        return np.concatenate([self.times, np.full(_LEVELS - len(self.times), NEVER)])

    def _trimmed(self, times: Integers) -> Self:
        descending = np.maximum.accumulate(times[::-1])[::-1]
        return type(self)(descending[descending > NEVER])


@kernel
def _find_horizons(horizons: Integers, times: Integers, cells: Integers, keep: int) -> Integers:
    times, cells, count = times.copy(), cells.copy(), len(times)
    for level in range(len(horizons)):
        if count <= keep:
            break
        recent = times[:count] > horizons[level]
        if recent.sum() > keep:
            latest = _latest_per_cell(times[:count][recent], cells[:count][recent])
            if len(latest) > keep:
                horizons[level] = np.partition(latest, len(latest) - keep - 1)[len(latest) - keep - 1]
        remaining = 0
        for row in range(count):
            times[remaining], cells[remaining] = times[row], cells[row]
            remaining += cells[row] < HASH_RANGE >> (level + 1)
        count = remaining
    return horizons


@kernel
def _latest_per_cell(times: Integers, cells: Integers) -> Integers:
    size = 4
    while size < 3 * len(cells):
        size *= 2
    slots = np.full(size, -1, np.int32)
    seen, latest, count = np.empty_like(cells), np.empty_like(times), 0
    for row in range(len(cells)):
        slot = cells[row] & (size - 1)
        while slots[slot] >= 0 and seen[slots[slot]] != cells[row]:
            slot = (slot + 1) & (size - 1)
        if slots[slot] < 0:
            slots[slot], seen[count], latest[count] = count, cells[row], times[row]
            count += 1
        latest[slots[slot]] = max(latest[slots[slot]], times[row])
    return latest[:count]

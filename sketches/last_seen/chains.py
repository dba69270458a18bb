"""Estimates how many groups the last-seen method has lost to chains.

A new group replaces those near it that are no longer recent, where a greedy pass would have joined one.
That costs a group each time that a line of replacements drifts further than alpha, or that one group
replaces two. A sample of the replaced groups is followed to see how often.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from neardistinct.sketches.format.envelope import Fields
from neardistinct.sketches.format.hashing import HASH_RANGE
from neardistinct.sketches.horizons import Horizons
from neardistinct.sketches.last_seen.stored import StoredGroups
from neardistinct.sketches.metrics.space import Space
from neardistinct.sketches.primitives.arrays import Array, Columns, Integers, Mask
from neardistinct.sketches.primitives.times import MAX_TIME

_CAPACITY_A_LINE, _FEWEST_LINES = 32, 16
# Fewer sampled losses than this say too little.
_FEWEST_LOSSES = 3


@dataclass(frozen=True)
class _Lines(Columns):
    """Each begins at a replaced group, and has its anchor, priority and time.

    Attributes:
        rivals: The lowest priority among the groups that were replaced along with it.
        heirs: The stored group that the line has come to, or -1 once it has left its origin.
        hops: How many replacements that took.
    """

    origins: Array
    priorities: Integers
    times: Integers
    rivals: Integers
    heirs: Integers
    hops: Integers


@dataclass(frozen=True)
class Chains:
    """The lines that `horizons` remember. It is never changed."""

    lines: _Lines
    horizons: Horizons

    @classmethod
    def none(cls) -> Self:
        return cls(_Lines(np.empty(0, object), *[np.empty(0, np.int64)] * 5), Horizons.none())

    @property
    def followed(self) -> Integers:
        """The groups that must stay stored, whatever their priority."""
        return self.lines.heirs[self.lines.heirs >= 0]

    def after(self, groups: StoredGroups, heirs: Integers, space: Space, start: int) -> Self:
        """Follows a chunk's replacements: group i was replaced by `heirs[i]`, unless that is -1."""
        replaced = np.flatnonzero(heirs >= 0)
        if not len(replaced):
            return self.since(start)
        priorities, hops = groups.priorities[replaced], np.ones(len(replaced), np.int64)
        rivals = _lowest_of_others(priorities, heirs[replaced])
        begun = _Lines(
            groups.anchors[replaced], priorities, groups.times[replaced], rivals, heirs[replaced], hops
        )
        lines = _Lines.joined([self.lines, begun])
        wanted = max(_FEWEST_LINES, space.settings.capacity // _CAPACITY_A_LINE)
        horizons = self.horizons.tightened(lines.times, lines.priorities, wanted)
        lines = lines[horizons.remembers(lines.times, lines.priorities, start)]
        _follow(lines, heirs, groups.anchors, space)
        return type(self)(lines, horizons)

    def since(self, start: int) -> Self:
        return replace(self, lines=self.lines[self.lines.times > start]) if self.lines else self

    def among(self, is_kept: Mask) -> Self:
        """The same, once the other groups have been dropped."""
        heirs = np.where(self.lines.heirs < 0, -1, np.append(is_kept.cumsum() - 1, -1)[self.lines.heirs])
        return replace(self, lines=replace(self.lines, heirs=heirs))

    def lost(self, start: int, threshold: int) -> float:
        """The groups lost after `start`, given that all those under the threshold were stored."""
        sampled = min(threshold, int(self.horizons.threshold_at(start + 1)))
        lines = self.lines[(self.lines.times > start) & (self.lines.priorities < sampled)]
        hops, bridges = lines.hops[lines.heirs < 0], np.count_nonzero(lines.rivals < threshold)
        # Every group along a stretch of drift begins a line, and so does each end of a bridge.
        drifted = float((1 / hops).sum()) if len(hops) >= _FEWEST_LOSSES else 0
        bridged = bridges / 2 * HASH_RANGE / threshold if bridges >= _FEWEST_LOSSES else 0
        # In a random order the two are equally common, and as many groups are gained as either loses.
        return float(max(drifted, bridged) * HASH_RANGE / sampled)

    def to_fields(self, space: Space) -> dict[str, Any]:
        origins = space.to_field(space.together(self.lines.origins))
        return vars(self.lines) | {"origins": origins, "horizons": self.horizons.times}

    @classmethod
    def from_fields(cls, fields: Fields, space: Space, groups: int) -> Self:
        origins = space.apart(space.from_field(fields, "origins"))
        ranges = {
            "priorities": (0, HASH_RANGE - 1),
            "times": (-MAX_TIME, MAX_TIME),
            "rivals": (0, HASH_RANGE),
            "heirs": (-1, groups - 1),
            "hops": (1, MAX_TIME),
        }
        columns = {name: fields.integers(name, *ends, len(origins)) for name, ends in ranges.items()}
        return cls(_Lines(origins, **columns), Horizons.from_fields(fields))


def _follow(lines: _Lines, heirs: Integers, anchors: Array, space: Space) -> None:
    """Moves each line on, until it comes to a group that has no heir or is not within alpha of its origin."""
    heirs = np.append(heirs, -1)
    moving = np.flatnonzero(heirs[lines.heirs] >= 0)
    if not len(moving):
        return
    # A column for each hop, with -1 past a path's end.
    hops = [heirs[lines.heirs[moving]]]
    while (hops[-1] >= 0).any():
        hops.append(heirs[hops[-1]])
    paths, rows = np.stack(hops, axis=1), np.arange(len(moving))
    visited = np.unique(paths[paths >= 0])
    is_near = space.nearness(space.together(lines.origins[moving]), space.together(anchors[visited]))
    is_near = is_near[rows[:, None], visited.searchsorted(paths)]
    stayed = (is_near & (paths >= 0)).argmin(axis=1)
    has_left = paths[rows, stayed] >= 0
    lines.heirs[moving] = np.where(has_left, -1, paths[rows, stayed - 1])
    lines.hops[moving] += stayed + has_left


def _lowest_of_others(values: Integers, labels: Integers) -> Integers:
    """For each value, the lowest of the others with its label, or HASH_RANGE."""
    order, lowest = np.lexsort((values, labels)), np.empty(len(values), np.int64)
    values, labels = values[order], labels[order]
    firsts = labels.searchsorted(labels)
    seconds = np.where(np.diff(labels, append=-1) == 0, np.roll(values, -1), HASH_RANGE)
    lowest[order] = np.where(firsts == np.arange(len(values)), seconds, values[firsts])
    return lowest

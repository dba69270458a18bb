"""The grid sketches of many small keys in one table, with the answers that each key's own would give.

Below its capacity a sketch is only a list of groups, made by a greedy pass. A key that outgrows the table
is given a sketch of its own, which goes on as if it had seen all the key's rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from neardistinct.sketches.answers import Sample, draws
from neardistinct.sketches.format import hashing
from neardistinct.sketches.format.envelope import Fields
from neardistinct.sketches.grid.cell_index import GROUP
from neardistinct.sketches.grid.fine_sample import MOST_RUNNING_AXES
from neardistinct.sketches.grid.geometry import MAX_ADJACENT, cell_hashes
from neardistinct.sketches.grid.grid_engine import GridEngine
from neardistinct.sketches.grid.group_table import Groups
from neardistinct.sketches.grid.small_kernel import Sources, Visits, count_small_keys
from neardistinct.sketches.primitives.arrays import Array, Columns, Floats, Integers
from neardistinct.sketches.primitives.times import MAX_TIME
from neardistinct.sketches.records import kinds
from neardistinct.sketches.records.kinds import Records

# Past about this many groups, walking a key's list costs more than a sketch's index.
_MOST_GROUPS = 1024
_HIGHEST = hashing.HASH_RANGE - 1
_NO_INTEGERS = np.empty(0, np.int64)


@dataclass(frozen=True)
class SmallGroups(Columns):
    """Groups by key, oldest first: each one's first point, its shown member, and its deciding one."""

    firsts: Floats
    points: Floats
    times: Integers
    records: Array
    sizes: Integers
    ranks: Integers
    cells: Integers


class Counted(NamedTuple):
    """Each answer's count and sample, the groups that are left, and how many each key has or -1."""

    counts: Integers
    samples: Iterator[list[Sample]]
    groups: SmallGroups
    lengths: Integers


class SmallSketches:
    """Works on `SmallGroups`, with the settings of an empty engine.

    Args:
        goes_on: Whether a sketch with no sliding window takes rows again after an answer.

    Attributes:
        most: How many groups a key may have. 0 where only sketches of their own give the same answers.
    """

    def __init__(self, engine: GridEngine, goes_on: bool) -> None:
        self.space, self._rules, self._grid = engine.space, engine.rules, engine.geometry.grid
        self._kind, self._span = type(engine), engine.settings.span or 0
        self._keeps_cells = goes_on and not self._span
        most_links = 2 ** len(self._grid.shifts)
        is_plain = most_links <= MAX_ADJACENT and not (engine.settings.projection or self._rules.log_all)
        # Groups only roughly stand in for a fine sample, and with many axes the interval often depends on it.
        fits = is_plain and not (self._keeps_cells and len(self._grid.shifts) > MOST_RUNNING_AXES)
        capacity = engine.settings.capacity
        self.most = fits * min(_MOST_GROUPS, capacity, engine.link_budget(capacity) // most_links)

    def none(self) -> SmallGroups:
        points = self.space.empty()
        return SmallGroups(points, points, _NO_INTEGERS, np.empty(0, object), *[_NO_INTEGERS] * 3)

    def count(
        self,
        old: SmallGroups,
        lengths: Integers,
        rows: tuple[Floats, Integers, Records | None, Integers | None],
        visits: Visits,
        sample: int,
        replace: bool,
    ) -> Counted:
        """Takes rows' points, times, records and places, by key and in order. Key k holds `lengths[k]`."""
        new_points, new_times, records, new_places = rows
        firsts, points = (
            np.concatenate([part, new_points], dtype=float) for part in (old.firsts, old.points)
        )
        times, seed = np.concatenate([old.times, new_times]), self.space.settings.seed
        anchors, ranks = self.space.features(firsts), hashing.hash_points(points, self._rules.salt)
        point_ranks, cells, fingerprints = ranks, _NO_INTEGERS, np.zeros(len(times), np.int64)
        if not self._span:
            ranks = np.concatenate([old.ranks, ranks[len(old) :]])
        if self._keeps_cells:
            cells = np.concatenate([old.cells, cell_hashes(self._grid, anchors[len(old) :])])
        if records:
            fingerprints[len(old) :] = records.fingerprints(np.arange(len(new_times)))
        shuffled = hashing.hash_seeded(seed, hashing.Purpose.SAMPLE_ORDER, ranks) if sample else _NO_INTEGERS
        sizes = np.concatenate([old.sizes, np.ones(len(new_times), np.int64)])
        places = np.full(len(times), -1)
        if new_places is not None and self._rules.direction and not self._span:
            places[len(old) :] = new_places
        sources = Sources(anchors, times, places, sizes, point_ranks, ranks, cells, fingerprints, shuffled)
        counts, picks, bounds, left, lengths = count_small_keys(
            sources, np.append(0, lengths.cumsum()), visits, self._rules, self._span, self.most, sample
        )

        kept = np.full(len(times), None)
        kept[: len(old)] = old.records
        if records:
            is_wanted = np.zeros(len(times), np.bool_)
            is_wanted[picks["shown"]] = is_wanted[left["shown"]] = True
            wanted = is_wanted[len(old) :].nonzero()[0]
            kept[len(old) + wanted] = records.take(wanted)

        def samples() -> Iterator[list[Sample]]:
            shown, sizes = picks["shown"], [None] * len(picks) if self._span else picks["size"].tolist()
            members = list(
                map(Sample, map(tuple, points[shown].tolist()), map(kinds.decoded, kept[shown]), sizes)
            )
            for count, start, stop in zip(
                counts.tolist(), bounds.tolist(), bounds[1:].tolist(), strict=False
            ):
                if replace and count:
                    yield [members[start + place] for place in draws(sample, count, count, seed)]
                else:
                    yield members[start:stop]

        shown, deciders = left["shown"], left["decider"]
        deciding = (left["size"], ranks[deciders], cells[deciders] if len(cells) else deciders)
        groups = SmallGroups(
            firsts.take(left["anchor"], axis=0),
            points.take(shown, axis=0),
            times[shown],
            kept[shown],
            *deciding,
        )
        return Counted(counts, samples(), groups, lengths)

    def to_engine(self, groups: SmallGroups) -> GridEngine:
        """A sketch of one key's groups. It has counted no rows."""
        engine = self._kind(self.space)
        occupied, groups = groups.cells, groups[groups.sizes > 0]
        entries, ranks = np.zeros(len(groups), GROUP), hashing.hash_points(groups.points, self._rules.salt)
        entries["member_rank"], entries["tie"] = hashing.hash_pairs(ranks, groups.times), hashing.HASH_RANGE
        entries["size"], entries["order"] = groups.sizes, self._rules.direction * groups.times
        entries["rank"], entries["cell"] = groups.ranks, groups.cells
        if self._span:
            entries["rank"], entries["cell"] = (
                ranks,
                cell_hashes(self._grid, self.space.features(groups.points)),
            )
        engine.adopt(
            Groups(entries, self.space.features(groups.firsts), groups.points, groups.records), occupied
        )
        return engine

    def to_fields(self, groups: SmallGroups) -> dict[str, Any]:
        names = ["firsts", "points", "times", *(() if self._span else ("sizes", "ranks", "cells"))]
        has_records = bool(np.not_equal(groups.records, np.array(None)).any())
        records = kinds.records_to_field(groups.records) if has_records else None
        return {name: getattr(groups, name) for name in names} | {"records": records}

    def from_fields(self, fields: Fields) -> SmallGroups:
        times = fields.integers("times", -MAX_TIME, MAX_TIME)
        count = len(times)
        firsts, points = (
            self.space.from_field(fields, name, count).astype(float) for name in ("firsts", "points")
        )
        records = kinds.records_from_field(fields, count) if fields.has("records") else np.full(count, None)
        deciding = (
            np.ones(count, np.int64) if self._span else fields.integers(name, 0, highest, count)
            for name, highest in (("sizes", MAX_TIME), ("ranks", _HIGHEST), ("cells", _HIGHEST))
        )
        return SmallGroups(firsts, points, times, records, *deciding)

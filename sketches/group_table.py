"""The groups that the grid method keeps: the paper's accept set and reject set, in one table."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from neardistinct.sketches import grid_kernels
from neardistinct.sketches.compiled import Array, Floats, Integers, Mask
from neardistinct.sketches.grid import CHUNK, MAX_ADJACENT, Geometry, new_screen_scratch
from neardistinct.sketches.grid_kernels import ARRIVAL, COUNTERS, GROUP, LINK, NONE, SLOT, Batch, Rules, Store
from neardistinct.sketches.hashing import HASH_RANGE
from neardistinct.sketches.records import Records, from_blobs, take_records, to_blobs
from neardistinct.sketches.storage import Fields, damaged
from neardistinct.sketches.times import MAX_TIME
from neardistinct.sketches.vectors import VectorSpace

_SLICE_VALUES = 1 << 19
_LINKS_PER_GROUP = 3
_NO_TIMES = np.empty(0, np.int64)
_SAVED_RANGES = {
    "rank": (0, HASH_RANGE - 1),
    "cell": (0, HASH_RANGE - 1),
    "size": (1, MAX_TIME),
    "order": (-MAX_TIME, MAX_TIME),
    "member_rank": (0, HASH_RANGE - 1),
    "tie": (0, HASH_RANGE),
}


@dataclass(frozen=True)
class Groups:
    """Groups as columns: their `GROUP` entries, anchors, and shown members' points and records."""

    entries: Array
    anchors: Floats
    points: Floats
    records: Array

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, rows: slice | Mask) -> Self:
        columns = (self.entries, self.anchors, self.points, self.records)
        if isinstance(rows, slice):
            return type(self)(*(column[rows] for column in columns))
        return type(self)(*(column.compress(rows, axis=0) for column in columns))

    @classmethod
    def allocate(cls, space: VectorSpace, length: int) -> Self:
        anchors, points = np.empty((length, space.width)), np.empty((length, space.dim))
        return cls(np.empty(length, GROUP), anchors, points, np.empty(length, object))

    def to_fields(self) -> dict[str, Any]:
        columns = {name: self.entries[name] for name in _SAVED_RANGES}
        return columns | {"anchors": self.anchors, "points": self.points, "records": to_blobs(self.records)}

    @classmethod
    def from_fields(cls, fields: Fields, space: VectorSpace, geometry: Geometry) -> Self:
        points = space.from_field(fields, "points").astype(np.float64)
        entries = np.empty(len(points), GROUP)
        for name, (lowest, highest) in _SAVED_RANGES.items():
            entries[name] = fields.integers(name, lowest, highest, len(points))
        entries["source"] = NONE
        anchors = fields.vectors("anchors", space.width, len(points)).astype(np.float64)
        if not (np.abs(anchors) <= max(space.largest_coordinate, 2)).all():
            raise damaged("an anchor is not a valid point")
        grid_kernels.survey_anchors(geometry.grid, geometry.positions(anchors), entries, *_search_scratch())
        return cls(entries, anchors, points, from_blobs(fields.blobs("records", len(points))))


class GroupTable:
    """Holds groups, and finds the one that a row belongs to.

    The owner decides which groups live. Whenever `absorb` or `merge` yields None, it must call
    `rebuild` with those before it goes on.
    """

    def __init__(self, space: VectorSpace, geometry: Geometry, groups: Groups | None = None) -> None:
        self._space = space
        self._geometry = geometry
        self._groups = groups or Groups.allocate(space, 0)
        self._occupied = np.empty(0, np.int64)
        # Built on the first change, so that a table that is only read or merged from costs no index.
        self._store: Store | None = None
        self._counters = np.zeros(1, COUNTERS)
        self.counters = self._counters[0]
        self.counters["groups"], self.counters["threshold"] = len(self._groups), HASH_RANGE

    @property
    def groups(self) -> Groups:
        return self._groups[: self.counters["groups"]]

    @property
    def occupied(self) -> Integers:
        """The lowest hashes of the cells that hold a row, in no order."""
        return self._occupied[: self.counters["occupied"]]

    @occupied.setter
    def occupied(self, ascending: Integers) -> None:
        self._occupied = ascending[::-1].copy()
        self.counters["occupied"] = len(ascending)
        self._store = None

    def rebuild(self, live: Mask, cell_limit: int, expected: int) -> None:
        """Drops the groups that are not live, and makes room for about `expected` more."""
        kept, occupied = self.groups[live], self.occupied
        spare = max(len(kept), expected, 8)
        self._groups = Groups.allocate(self._space, len(kept) + spare)
        for column in ("entries", "anchors", "points", "records"):
            getattr(self._groups, column)[: len(kept)] = getattr(kept, column)
        links = int(kept.entries["links"].sum())
        links += len(occupied) + max(links, spare * _LINKS_PER_GROUP) + 2 * MAX_ADJACENT
        slots = 1 << (links * 5 // 4).bit_length()
        self._occupied = np.empty(links, np.int64)
        self._occupied[: len(occupied)] = occupied
        self.counters["groups"], self.counters["links"], self.counters["full_cells"] = len(kept), 0, 0
        self._store = Store(
            self._counters,
            self._groups.entries,
            self._groups.anchors,
            np.full(2 * slots, NONE).view(SLOT),
            np.empty(links, LINK),
            self._occupied,
            np.zeros(slots, np.bool_),
            *_search_scratch(),
        )
        positions = self._geometry.positions(kept.anchors)
        grid_kernels.build_index(self._store, self._geometry.grid, positions, cell_limit)

    def absorb(
        self, rules: Rules, points: Floats, records: Records | None, times: Integers | None, rows: range
    ) -> Iterator[Array | None]:
        """Takes in some of a batch's rows. Yields the `ARRIVAL`s that the rules ask to have logged.

        `fetch_shown` must follow, once the whole batch is in.
        """
        length = min(len(rows), max(CHUNK, _SLICE_VALUES // self._space.width))
        arrivals = np.empty(length if records or rules.log_all else 0, ARRIVAL)
        scratch = (
            np.empty(CHUNK, np.uint64),
            np.empty(CHUNK, np.int64),
            np.empty(CHUNK, np.int64),
            new_screen_scratch(),
        )
        for start in rows[::length]:
            part = slice(start, min(start + length, rows.stop))
            values = points[part].astype(np.float64, copy=False)
            features = self._space.features(values)
            positions = self._geometry.positions(features)
            columns, done = (values, features, positions, _NO_TIMES if times is None else times[part]), 0
            while done < len(values):
                if self._store is None or done:
                    yield None
                assert self._store is not None
                rest = Batch(*(_read_only(column[done:]) for column in columns))
                taken = grid_kernels.absorb_rows(
                    self._store, self._geometry.grid, rules, rest, start + done, arrivals, scratch
                )
                logged = arrivals[: self.counters["arrivals"]]
                if rules.log_all:
                    yield logged
                elif records:
                    self._break_ties(logged, records)
                done += taken
                if not taken:
                    self._store = None

    def fetch_shown(self, points: Floats, records: Records | None) -> None:
        """Copies the members that are now shown out of the batch. No other record is touched."""
        groups, rows = self._take_sources()
        self._groups.points[groups] = points[rows]
        self._groups.records[groups] = take_records(records, rows)

    def merge(self, rules: Rules, incoming: Groups, owners: Integers) -> Iterator[None]:
        """Takes in another table's groups, and notes in `owners` which group each became part of.

        It yields once at the start, and again only if the room that `rebuild` made runs out.
        """
        positions, done = self._geometry.positions(incoming.anchors), 0
        while done < len(incoming):
            yield None
            assert self._store is not None
            done = grid_kernels.absorb_groups(
                self._store,
                self._geometry.grid,
                rules,
                incoming.entries,
                incoming.anchors,
                positions,
                done,
                owners,
            )
        groups, rows = self._take_sources()
        self._groups.points[groups] = incoming.points[rows]
        self._groups.records[groups] = incoming.records[rows]

    def _take_sources(self) -> tuple[Integers, Integers]:
        sources = self.groups.entries["source"]
        groups = np.flatnonzero(sources != NONE)
        rows = sources[groups]
        sources[groups] = NONE
        return groups, rows

    def _break_ties(self, arrivals: Array, records: Records) -> None:
        entries = self._groups.entries
        shown = arrivals[entries["member_rank"][arrivals["group"]] == arrivals["member_rank"]]
        if len(shown):
            grid_kernels.break_ties(entries, shown, records.fingerprints(shown["row"].copy()))


def _search_scratch() -> tuple[Array, Floats]:
    return np.empty(MAX_ADJACENT, np.uint64), np.empty(MAX_ADJACENT)


def _read_only(array: Array) -> Array:
    """Numba compiles anew for read-only arrays, which Arrow's are. So make them all read-only."""
    view = array.view()
    view.flags.writeable = False
    return view

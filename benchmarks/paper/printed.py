"""The paper's algorithms in plain Python, to be read beside it. They are baselines, and slow.

Algorithms 3 and 4 cannot work exactly as listed. Each "Listing:" comment marks a slip, where this
follows the paper's prose.
"""

import math
import random
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

Cell = tuple[int, ...]


@dataclass(frozen=True)
class Point:
    """A row, with its number in the stream and the hashes of cell(p) and of adj(p)."""

    coordinates: Sequence[float]
    time: int
    cell_hash: int
    adjacent_hashes: list[int]

    def is_sampled(self, one_in: int) -> bool:
        return self.cell_hash % one_in == 0

    def is_rejected(self, one_in: int) -> bool:
        return not self.is_sampled(one_in) and any(each % one_in == 0 for each in self.adjacent_hashes)


class Grid:
    """Section 4's random grid, of side d * alpha, with a fully random hash of its cells."""

    def __init__(self, alpha: float, dim: int, rng: random.Random) -> None:
        self.alpha, self.side = alpha, dim * alpha
        self.shifts = [rng.random() for _ in range(dim)]
        self._hashes: dict[Cell, int] = defaultdict(lambda: rng.getrandbits(64))

    def place(self, coordinates: Sequence[float], time: int) -> Point:
        scaled = [x / self.side + shift for x, shift in zip(coordinates, self.shifts, strict=True)]
        adjacent = [self._hashes[cell] for cell in adjacent_cells(scaled, self.alpha / self.side)]
        return Point(coordinates, time, self._hashes[tuple(map(math.floor, scaled))], adjacent)

    def is_near(self, one: Point, other: Point) -> bool:
        return math.dist(one.coordinates, other.coordinates) <= self.alpha


def adjacent_cells(point: Sequence[float], alpha: float) -> Iterator[Cell]:
    """Algorithms 6 and 7: the unit cells within alpha of a point, by a pruned depth-first search."""

    def search(moved: float, cell: Cell) -> Iterator[Cell]:
        if len(cell) == len(point):
            yield cell
            return
        x = point[len(cell)]
        own = math.floor(x)
        for index, move in ((own - 1, x - own), (own, 0.0), (own + 1, own + 1 - x)):
            if moved + move**2 <= alpha**2:
                yield from search(moved + move**2, (*cell, index))

    return search(0.0, ())


class InfiniteWindow:
    """Algorithm 1. `capacity` is its κ₀ log m, and `one_in` its R."""

    def __init__(self, alpha: float, dim: int, capacity: int, seed: int) -> None:
        self._rng = random.Random(seed)
        self.grid = Grid(alpha, dim, self._rng)
        self.capacity, self.one_in, self.rows = capacity, 1, 0
        self.accepted: list[Point] = []
        self.rejected: list[Point] = []

    def add(self, coordinates: Sequence[float]) -> None:
        point = self.grid.place(coordinates, self.rows)
        self.rows += 1
        if any(self.grid.is_near(kept, point) for kept in self.accepted + self.rejected):
            return
        if point.is_sampled(self.one_in):
            self.accepted.append(point)
        elif point.is_rejected(self.one_in):
            self.rejected.append(point)
        if len(self.accepted) > self.capacity:
            self.one_in *= 2
            candidates = self.accepted + self.rejected
            self.accepted = [kept for kept in candidates if kept.is_sampled(self.one_in)]
            self.rejected = [kept for kept in candidates if kept.is_rejected(self.one_in)]

    def sample(self) -> Point:
        return self._rng.choice(self.accepted)


@dataclass
class Pair:
    """An item (u, p) of the paper's set A."""

    representative: Point
    latest: Point


@dataclass
class Level:
    """Algorithm 2: a sliding window at the fixed rate 1 / `one_in`."""

    one_in: int
    accepted: list[Pair] = field(default_factory=list)
    rejected: list[Pair] = field(default_factory=list)

    def expire(self, time: int) -> None:
        """Forgets the groups that have no point after this time."""
        self.accepted = [pair for pair in self.accepted if pair.latest.time > time]
        self.rejected = [pair for pair in self.rejected if pair.latest.time > time]

    def add(self, point: Point, grid: Grid) -> None:
        for pair in self.accepted + self.rejected:
            if grid.is_near(pair.representative, point):
                pair.latest = point
                return
        if point.is_sampled(self.one_in):
            self.accepted.append(Pair(point, point))
        elif point.is_rejected(self.one_in):
            self.rejected.append(Pair(point, point))


def split(level: Level) -> tuple[Level, Level]:
    """Algorithm 4: resamples the older part of a level at half its rate, and leaves the newer part."""
    one_in = 2 * level.one_in
    promoted = [pair for pair in level.accepted if pair.representative.is_sampled(one_in)]
    # Listing: t is undefined if no point is promoted.
    last = max((pair.representative.time for pair in promoted), default=-1)
    older = [pair for pair in level.accepted + level.rejected if pair.representative.time <= last]
    # Listing: keeps the rejected points whose own cell is sampled, of which there are none.
    rejected = [pair for pair in older if pair.representative.is_rejected(one_in)]
    return Level(one_in, promoted, rejected), Level(
        level.one_in,
        [pair for pair in level.accepted if pair.representative.time > last],
        [pair for pair in level.rejected if pair.representative.time > last],
    )


def merge(one: Level, other: Level) -> Level:
    """Algorithm 5."""
    return Level(one.one_in, one.accepted + other.accepted, one.rejected + other.rejected)


class SlidingWindow:
    """Algorithm 3, over the last `window` rows. It favours the newest of them."""

    def __init__(self, alpha: float, dim: int, capacity: int, window: int, seed: int) -> None:
        self._rng = random.Random(seed)
        self.grid = Grid(alpha, dim, self._rng)
        self.capacity, self.window, self.rows = capacity, window, 0
        self.levels = [Level(2**index) for index in range(math.ceil(math.log2(window)) + 1)]

    def add(self, coordinates: Sequence[float]) -> None:
        point = self.grid.place(coordinates, self.rows)
        self.rows += 1
        for index in reversed(range(len(self.levels))):
            level = self.levels[index]
            level.expire(point.time - self.window)
            level.add(point, self.grid)
            # Listing: a rejected point also passes this test, and the break stands outside it.
            if any(pair.latest is point for pair in level.accepted):
                self.levels[:index] = [Level(2**lower) for lower in range(index)]
                self._promote(index)
                break

    def sample(self) -> Point:
        top = max(level.one_in for level in self.levels if level.accepted)
        # Listing: skips level 0, and includes the rejected groups.
        pool = [
            pair.latest
            for level in self.levels
            for pair in level.accepted
            if self._rng.random() < level.one_in / top
        ]
        return self._rng.choice(pool)

    def _promote(self, index: int) -> None:
        while len(self.levels[index].accepted) > self.capacity:
            if index + 1 == len(self.levels):
                raise OverflowError("the top level is full: this is the paper's 'error'")
            older, self.levels[index] = split(self.levels[index])
            self.levels[index + 1] = merge(older, self.levels[index + 1])
            index += 1

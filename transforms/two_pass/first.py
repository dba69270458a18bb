"""The first pass: each part's candidates, and rows drawn uniformly, which find the large groups."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import TaggedOutput

from neardistinct.sketches.interface import (
    Candidates,
    Engine,
    Purpose,
    new_engine,
    random_hashes,
    settings_of_part,
)
from neardistinct.transforms.elements import InputPart
from neardistinct.transforms.options import Plan
from neardistinct.transforms.rows.blocks import Block
from neardistinct.transforms.two_pass.folding import FoldFn
from neardistinct.transforms.two_pass.reading import Reading, Unit, number_of
from neardistinct.transforms.windows.backlog import open_matching
from neardistinct.transforms.windows.grouping import MOST_WEIGHT_PUT_IN_ORDER

DRAWN = "drawn"

_FEWEST_DRAWN, _DRAWN_A_TOP_GROUP = 4096, 16


@dataclass(frozen=True)
class Sketched:
    """A unit's candidates, and its saved sketch if that is asked for."""

    candidates: Candidates
    sketch: bytes | None = None

    @classmethod
    def of(cls, engine: Engine, plan: Plan) -> "Sketched":
        return cls(Candidates.of(engine), plan.query.saved(engine))

    @classmethod
    def opened(cls, saved: bytes, plan: Plan) -> "Sketched":
        return cls.of(open_matching(saved, plan.settings), plan)


class FirstPassFn(beam.DoFn):
    """Takes parts. Gives ((unit, part's number), `Sketched`) or, where sketches merge, (unit, block).

    Under the tag DRAWN it gives (unit, block), for `LowestFn`.
    """

    def __init__(self, plan: Plan, reading: Reading) -> None:
        self._plan, self._reading = plan, reading

    def start_bundle(self) -> None:
        self._taken = 0

    def process(self, part: Any) -> Iterator[Any]:
        plan, number = self._plan, number_of(part)
        settings = settings_of_part(plan.settings, number) if plan.parts > 1 else plan.settings
        engines, lowest = defaultdict[Unit, Engine](lambda: new_engine(settings)), LowestFn(plan)
        drawn, rows = dict[Unit, Block](), defaultdict[Unit, int](int)
        for found in self._in_order(part):
            if isinstance(found, TaggedOutput):
                yield found
                continue
            unit, block = found
            if plan.top:
                priorities = random_hashes(self._seed(part, block), Purpose.ROW, len(block), rows[unit])
                drawn[unit] = lowest.add_input(
                    drawn.get(unit), Block(block.points, priorities, block.records)
                )
                rows[unit] += len(block)
            if settings.can_merge:
                yield found
            else:
                engines[unit].add(block.points, block.records if plan.parts == 1 else None, None)
        yield from (TaggedOutput(DRAWN, item) for item in drawn.items())
        while engines:
            unit, engine = engines.popitem()
            yield (unit, number), Sketched.of(engine, plan)

    def _in_order(self, part: Any) -> Iterator[Any]:
        """Shuffled rows are sorted. One part alone is sorted in stretches, as it is with no second pass."""
        if isinstance(part, InputPart) or self._plan.settings.can_merge:
            yield from self._reading.blocks(part, is_first_pass=True)
            return
        (unit, _), blocks = part
        waiting, weight = [], 0
        for block in blocks:
            waiting.append(block)
            if (weight := weight + block.weight) > MOST_WEIGHT_PUT_IN_ORDER and self._plan.parts == 1:
                yield unit, Block.joined(waiting).in_order(self._reading.space)
                waiting, weight = [], 0
        if waiting:
            yield unit, Block.joined(waiting).in_order(self._reading.space)

    def _seed(self, part: Any, block: Block) -> int:
        number = number_of(part)
        if self._plan.settings.can_merge and not isinstance(part, InputPart):
            # These blocks have no numbers, and may be copies of each other.
            self._taken += 1
            number = int(self._reading.space.hashes(block.points[[0, -1]]).sum()) // 2 + self._taken
        return settings_of_part(self._plan.settings, number).seed


class LowestFn(FoldFn):
    """Keeps the rows of the lowest priorities, which stand in their blocks as times."""

    def __init__(self, plan: Plan) -> None:
        self._most = max(_FEWEST_DRAWN, plan.settings.capacity, _DRAWN_A_TOP_GROUP * plan.top)

    def add_input(self, kept: Block | None, block: Block) -> Block:
        if kept and len(kept) == self._most:
            block = block.take(np.flatnonzero(block.times < kept.times[-1]))
            if not block:
                return kept
        both = Block.joined([kept, self._lowest(block)]) if kept else block
        return self._lowest(both)

    def _lowest(self, block: Block) -> Block:
        return block.take(block.times.argsort(kind="stable")[: self._most])

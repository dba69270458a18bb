"""Counts rows that come in order, in fixed memory, for the timelines whose results do not go by time."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import TaggedOutput

from neardistinct.sketches.interface import record_codec
from neardistinct.transforms.rows.blocks import Block
from neardistinct.transforms.rows.packing import read_part
from neardistinct.transforms.rows.reader import RowReader
from neardistinct.transforms.windows.backlog import RAW_ROWS
from neardistinct.transforms.windows.stamps import stamped
from neardistinct.transforms.windows.timelines import END_OF_INPUT, Due, Progress, Timeline


class OrderedCount:
    """Gathers one key's blocks until they are worth counting together."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self.progress, self.backlog = Progress(), timeline.new_backlog()

    def add(self, block: Block) -> list[Due]:
        self.backlog.add(block)
        return self._advance(END_OF_INPUT - 1) if self.backlog.weight > RAW_ROWS else []

    def finish(self) -> list[Due]:
        return self._advance(END_OF_INPUT)

    def _advance(self, until: int) -> list[Due]:
        return list(self._timeline.advance(self.progress, self.backlog, until))


class CountPartFn(beam.DoFn):
    """Takes the whole input as one `InputPart`. Yields results, and dead letters under the tag REJECTED."""

    def __init__(self, reader: RowReader, timeline: Timeline, delay: int) -> None:
        self._reader, self._timeline, self._delay = reader, timeline, delay

    def process(self, part: Any) -> Iterator[Any]:
        counts = defaultdict[bytes, OrderedCount](lambda: OrderedCount(self._timeline))
        for found in read_part(part, self._reader, is_first_pass=True):
            if isinstance(found, TaggedOutput):
                yield found
                continue
            key, block = found
            if results := counts[key].add(block):
                yield from self._stamped(key, results)
        while counts:
            key, count = counts.popitem()
            yield from self._stamped(key, count.finish())

    def _stamped(self, key: bytes, results: list[Due]) -> Iterator[Any]:
        decoded = record_codec.unpack(key)
        return stamped((Due(time, result._replace(key=decoded)) for time, result in results), self._delay)

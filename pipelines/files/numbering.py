"""Reads an input in this process, and numbers its rows from 0, bad ones included."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from neardistinct.pipelines.files.file_reader import Note, RawRows
from neardistinct.pipelines.files.source import FileInput, OpenFile
from neardistinct.sketches.primitives.arrays import Integers
from neardistinct.transforms.elements import DeadLetter


class NumberedRows(NamedTuple):
    file: OpenFile
    raw: RawRows
    numbers: Integers


def read_numbered(files: FileInput, first: int = 0) -> Iterator[OpenFile | NumberedRows | DeadLetter | Note]:
    """Gives each file as it is opened, and then what it holds."""
    for piece in files.pieces:
        yield (file := OpenFile.open(piece, files.source))
        # A reader gives the lines that it cannot read before the rows around them.
        unread: list[int] = []
        with piece.named_in_errors():
            for found in file.as_written(file.reader.whole, file.reader.read(file.reader.whole)):
                if not isinstance(found, RawRows):
                    unread += [found.position or 0] if isinstance(found, DeadLetter) else []
                    yield found
                elif len(found.positions):
                    numbers = first + np.arange(len(found.positions))
                    numbers += np.searchsorted(sorted(unread), found.positions) if unread else 0
                    first, unread = int(numbers[-1]) + 1, [one for one in unread if one > found.positions[-1]]
                    yield NumberedRows(file, found, numbers)
        first += len(unread)


def has_fewer_rows(files: FileInput, others: FileInput) -> bool:
    """Whether `files` has no more rows than `others`. Reading stops where the shorter input ends."""
    inputs, counts = [read_numbered(files), read_numbered(others)], [0, 0]
    while (found := next(inputs[side := int(counts[0] > counts[1])], None)) is not None:
        counts[side] += (
            len(found.numbers) if isinstance(found, NumberedRows) else isinstance(found, DeadLetter)
        )
    return side == 0

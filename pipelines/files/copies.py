"""Records as they were read, kept in the temporary folder, where any stretch can be read by itself."""

import dataclasses
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from neardistinct.pipelines import filesystems
from neardistinct.pipelines.files.file_reader import Found, RawRows, Span
from neardistinct.sketches.format import record_codec
from neardistinct.sketches.primitives.tables import take
from neardistinct.transforms.elements import DeadLetter

# A part reads whole files of the copy, so they are small.
_ROWS_A_FILE = 8192
_PACKED = b"neardistinct:packed"


@dataclass
class CopyReader:
    """Spans count rows. `whole` is the original's, and file i has the rows from `starts[i]`."""

    path: str
    whole: Span
    starts: list[int] = dataclasses.field(default_factory=lambda: [0])

    @property
    def rows(self) -> int:
        return self.starts[-1]

    def fill(self, found: Iterable[Found]) -> Iterator[Found]:
        """Copies the rows, and passes on all else."""
        for item in found:
            if not isinstance(item, RawRows):
                yield item
                continue
            table, positions, _ = item
            if not isinstance(table, pa.Table):
                blobs, errors = record_codec.pack_all(records := table)
                for row, error in errors.items():
                    yield DeadLetter(records[row], str(error), self.path, int(positions[row]))
                kept = np.delete(np.arange(len(blobs)), list(errors))
                column = pa.array(take(blobs, kept), pa.large_binary())
                table, positions = pa.table([column], ["record"], metadata={_PACKED: b""}), positions[kept]
            table = table.append_column("position", pa.array(positions))
            for start in range(0, len(table), _ROWS_A_FILE):
                rows = table.slice(start, _ROWS_A_FILE)
                filesystems.write_table(f"{self.path}-{self.rows}", rows)
                self.starts.append(self.rows + len(rows))

    def rough_rows(self) -> float:
        return self.rows

    def split(self, size: int) -> Iterator[Span]:
        yield Span(0, self.rows, self.whole.position)

    def read(self, span: Span) -> Iterator[Found]:
        stop = self.rows if span.stop is None else span.stop
        for first, last in zip(self.starts, self.starts[1:], strict=False):
            if first < stop and span.start < last:
                table = filesystems.read_table(f"{self.path}-{first}")[
                    max(span.start - first, 0) : stop - first
                ]
                positions = table.columns[-1].to_numpy()
                table = table.remove_column(table.num_columns - 1)
                is_packed = _PACKED in (table.schema.metadata or {})
                yield RawRows(
                    list(map(record_codec.unpack, table[0].to_pylist())) if is_packed else table, positions
                )

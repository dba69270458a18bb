"""What every format's writer offers."""

from abc import ABC, abstractmethod
from typing import IO

import pyarrow as pa

from neardistinct.pipelines.writers.records import Layout, Records


class Writer(ABC):
    """Writes rows that have the layout's columns, and then the `added` ones.

    Attributes:
        formulas: How many cells it has written that a spreadsheet would run.
    """

    def __init__(self, file: IO[bytes], layout: Layout, added: pa.Schema) -> None:
        self._file, self._layout, self.formulas = file, layout, 0

    @abstractmethod
    def write(self, records: Records) -> None:
        """Writes some rows. It is never given none."""

    def close(self) -> None:  # noqa: B027
        """Ends the file, for a format that has an ending."""

"""What the experiments share: the command's options, and how a stream is cut into batches."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from benchmarks.paper.datasets import DataSet

# Far below the number of groups, so that sampling really happens. The paper's κ₀ log m is of this size.
CAPACITY = 30
WORD_BYTES = 8


@dataclass(frozen=True)
class Experiment:
    sets: list[DataSet]
    scale: float
    checks: int
    most_groups: int
    images: Path

    def scaled(self, runs: int, least: int = 2) -> int:
        return max(least, round(runs * self.scale))


def batches(rows: int, count: int) -> Iterator[slice]:
    return (slice(*ends) for ends in pairwise(np.linspace(0, rows, count + 1).astype(int)))

"""The paper's eight data sets, built as its section 6.1 says."""

import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.distance import pdist

from benchmarks.data import Labels, Points

_RANDOM_DIMENSIONS = {"Rand5": 5, "Rand20": 20}
_UCI_FILES = {"Yacht": "yacht_hydrodynamics.data", "Seeds": "seeds_dataset.txt"}
_POWER_LAW = "-pl"

NAMES = [base + suffix for suffix in ("", _POWER_LAW) for base in (*_RANDOM_DIMENSIONS, *_UCI_FILES)]


@dataclass(frozen=True)
class DataSet:
    """Shuffled rows, with each one's group. `runs` is how many times the paper samples from it."""

    name: str
    points: Points
    labels: Labels
    runs: int

    @property
    def groups(self) -> int:
        return int(self.labels.max()) + 1

    @property
    def dim(self) -> int:
        return int(self.points.shape[1])

    @property
    def alpha(self) -> float:
        """The widest that a group can be. The paper does not state the alpha that it used."""
        return float(self.dim**-1.5)


def build(name: str, folder: Path | None = None) -> DataSet:
    """Returns the same rows every time. Yacht and Seeds are read from `folder`."""
    base, rng = name.removesuffix(_POWER_LAW), np.random.default_rng(zlib.crc32(name.encode()))
    if base in _RANDOM_DIMENSIONS:
        originals, runs = rng.random((500, _RANDOM_DIMENSIONS[base])), 200_000
    else:
        originals, runs = _read(_UCI_FILES[base], folder), 500_000
    originals = rng.permutation(originals / pdist(originals).min())
    groups, dim = originals.shape

    if name == base:
        copies = rng.integers(1, 100, groups, endpoint=True)
    else:
        copies = np.ceil(groups / np.arange(1, groups + 1)).astype(np.int64)
    copied = np.repeat(np.arange(groups), copies)
    moves = rng.random((len(copied), dim))
    lengths = rng.uniform(0, 1 / (2 * dim**1.5), len(copied))
    moves *= (lengths / np.linalg.norm(moves, axis=1))[:, None]

    points = np.concatenate([originals, originals[copied] + moves])
    labels = np.concatenate([np.arange(groups), copied])
    order = rng.permutation(len(points))
    return DataSet(name, points[order], labels[order], runs)


def _read(file: str, folder: Path | None) -> Points:
    if folder is None or not (folder / file).is_file():
        raise FileNotFoundError(
            f"{file} is needed: get it from the UCI Machine Learning Repository and name its folder with "
            "--data, or choose only Rand sets with --sets"
        )
    return np.loadtxt(folder / file)

"""The last-seen method on real text, beside brute force and the labelled truth.

    python -m benchmarks.real_text FOLDER

The folder holds pricerunner_aggregate.csv, DBLP2.csv, ACM.csv and DBLP-ACM_perfectMapping.csv. The first
run embeds the product titles, which takes minutes, and keeps the vectors in .cache/.
"""

import argparse
import csv
import hashlib
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
from scipy import sparse

from benchmarks.measure import print_table
from neardistinct.pipelines.embedding import SentenceModel
from neardistinct.sketches import DistinctSketch

Array = npt.NDArray[Any]

MODEL = "all-MiniLM-L6-v2"
_CACHE = Path(__file__).parents[1] / ".cache"
_STRIP = 256


class Labelled(NamedTuple):
    texts: list[str]
    groups: int


def product_titles(folder: Path) -> Labelled:
    rows = _rows(folder / "pricerunner_aggregate.csv", "utf-8")
    return Labelled([row[1] for row in rows], len({row[3] for row in rows}))


def papers(folder: Path) -> Labelled:
    """Each paper's title and authors. A labelled match joins one record of each list."""
    rows = _rows(folder / "DBLP2.csv", "latin-1")[1:] + _rows(folder / "ACM.csv", "utf-8")[1:]
    matches = _rows(folder / "DBLP-ACM_perfectMapping.csv", "utf-8")[1:]
    return Labelled([f"{row[1]} {row[2]}" for row in rows], len(rows) - len(matches))


def _rows(path: Path, encoding: str) -> list[list[str]]:
    with path.open(encoding=encoding, newline="") as file:
        return list(csv.reader(file))


def cached_vectors(texts: Sequence[str]) -> Array:
    digest = hashlib.sha256("\n".join([MODEL, *texts]).encode()).hexdigest()[:16]
    if not (path := _CACHE / f"vectors-{digest}.npy").exists():
        _CACHE.mkdir(exist_ok=True)
        np.save(path, np.array(SentenceModel(MODEL).embed(texts)))
    return np.load(path)


def brute_force(points: Any, metric: str, alpha: float) -> tuple[int, int]:
    """The greedy count and the last-seen count, from every pair, with none of the sketches' code."""
    distances_from = _jaccard(points) if metric == "jaccard" else _cosine(points)
    is_covered = np.zeros(len(points), bool)
    greedy = last_seen = 0
    for start in range(0, len(points), _STRIP):
        for row, is_close in enumerate(distances_from(start) <= np.float32(alpha), start):
            later = is_close[row - start + 1 :]
            last_seen += not later.any()
            if not is_covered[row]:
                greedy += 1
                is_covered[row + 1 :] |= later
    return greedy, last_seen


def _cosine(unit_vectors: Array) -> Callable[[int], Array]:
    return lambda start: 1 - unit_vectors[start : start + _STRIP] @ unit_vectors[start:].T


def _jaccard(texts: Sequence[str]) -> Callable[[int], Array]:
    numbers: dict[str, int] = {}
    sets = [{numbers.setdefault(shingle, len(numbers)) for shingle in _shingles(text)} for text in texts]
    sizes = np.array([len(shingles) for shingles in sets], np.float32)
    columns = [number for shingles in sets for number in shingles]
    has = sparse.csr_array((np.ones(len(columns), np.float32), columns, np.cumsum([0, *map(len, sets)])))

    def distances_from(start: int) -> Array:
        shared = has[start:] @ has[start : start + _STRIP].T.toarray(order="C")
        either = sizes[start:, None] + sizes[start : start + _STRIP] - shared
        return ((either - shared) / either).T

    return distances_from


def _shingles(text: str) -> Iterator[str]:
    padded = f" {' '.join(unicodedata.normalize('NFKC', text).casefold().split())} "
    return (padded[at : at + 3] for at in range(len(padded) - 2))


def estimates(points: Any, metric: str, alpha: float, capacity: int, seeds: int) -> Array:
    found = []
    for seed in range(seeds):
        sketch = DistinctSketch(alpha, metric, capacity=capacity, seed=seed)
        sketch.update(points)
        estimate = sketch.estimate()
        assert not estimate.exact
        found.append(estimate.value)
    return np.array(found)


def _row(name: str, points: Any, groups: int, metric: str, alpha: float, seeds: int) -> list[str]:
    greedy, last_seen = brute_force(points, metric, alpha)
    found = estimates(points, metric, alpha, 1024, seeds)
    mean = f"{found.mean():,.0f} ({found.mean() / last_seen - 1:+.1%})"
    counts = (f"{count:,}" for count in (last_seen, greedy, groups))
    return [
        name,
        f"{len(points):,}",
        f"{metric}, {alpha}",
        mean,
        f"{found.std(ddof=1) / last_seen:.1%}",
        *counts,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=40)
    options = parser.parse_args()
    titles, records = product_titles(options.folder), papers(options.folder)
    vectors = cached_vectors(titles.texts)
    cases = [
        *(("product titles", vectors, titles.groups, "cosine", alpha) for alpha in (0.05, 0.1)),
        *(("product titles", titles.texts, titles.groups, "jaccard", alpha) for alpha in (0.2, 0.4)),
        ("DBLP-ACM", records.texts, records.groups, "jaccard", 0.35),
    ]
    print_table(
        ["Data", "Rows", "Metric, alpha", "Sketch's mean", "Spread", "Last-seen", "Greedy", "Labelled"],
        (_row(*case, options.seeds) for case in cases),
    )


if __name__ == "__main__":
    main()

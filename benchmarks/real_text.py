"""The last-seen method beside a greedy pass, on real text and on data that drifts.

    python -m benchmarks.real_text FOLDER

The folder holds pricerunner_aggregate.csv, earthquakes_2020-02.csv, DBLP2.csv, ACM.csv and
DBLP-ACM_perfectMapping.csv. The first run embeds the product titles, which takes minutes, and keeps the
vectors in .cache/.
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
from scipy.spatial.distance import cdist

from benchmarks.data import drifting_sensors
from benchmarks.in_parts import in_parts
from benchmarks.measure import print_table
from neardistinct.pipelines.embedding import SentenceModel
from neardistinct.sketches import DistinctSketch, Estimate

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


def earthquakes(folder: Path) -> Array:
    """Latitudes and longitudes, oldest first."""
    return np.array([row[1:3] for row in _rows(folder / "earthquakes_2020-02.csv", "utf-8")[:0:-1]], float)


def greedy_count(points: Any, metric: str, alpha: float) -> int:
    """From every pair, with none of the sketches' code."""
    return sum(greedy_overlap(points, points[:0], metric, alpha))


def greedy_overlap(rows: Any, others: Any, metric: str, alpha: float) -> tuple[int, int]:
    """Of the rows that a greedy pass keeps, how many have another's row within alpha, and how many not."""
    points = [*rows, *others] if metric == "jaccard" else np.concatenate([rows, others])
    measures = {"jaccard": _jaccard, "cosine": _cosine, "haversine": _haversine, "euclidean": _euclidean}
    distances_from, is_covered, is_shared = measures[metric](points), np.zeros(len(points), bool), []
    for start in range(0, len(rows), _STRIP):
        for row, is_close in enumerate(
            distances_from(start)[: len(rows) - start] <= np.float32(alpha), start
        ):
            if not is_covered[row]:
                is_shared.append(bool(is_close[len(rows) - start :].any()))
                is_covered[start:] |= is_close
    return is_shared.count(True), is_shared.count(False)


def overlap_cases(folder: Path) -> dict[str, tuple[Array, Array, str, float]]:
    """DBLP against ACM, and the earthquakes' second half against their first."""
    texts, in_dblp = np.array(papers(folder).texts, object), len(_rows(folder / "DBLP2.csv", "latin-1")) - 1
    first, second = np.array_split(earthquakes(folder), 2)
    return {
        "papers": (texts[:in_dblp], texts[in_dblp:], "jaccard", 0.35),
        "earthquakes": (second, first, "haversine", 5000),
    }


def _euclidean(points: Array) -> Callable[[int], Array]:
    return lambda start: cdist(points[start : start + _STRIP], points[start:])


def _haversine(degrees: Array) -> Callable[[int], Array]:
    latitude, longitude = np.radians(degrees).T
    chords = _euclidean(
        np.c_[np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )
    return lambda start: 2 * 6_371_008.8 * np.arcsin(np.minimum(chords(start) / 2, 1))


def _cosine(unit_vectors: Array) -> Callable[[int], Array]:
    return lambda start: 1 - unit_vectors[start : start + _STRIP] @ unit_vectors[start:].T


def _jaccard(texts: Sequence[str]) -> Callable[[int], Array]:
    numbers: dict[str, int] = {}
    sets = [{numbers.setdefault(shingle, len(numbers)) for shingle in shingles(text)} for text in texts]
    sizes = np.array([len(own) for own in sets], np.float32)
    columns = [number for own in sets for number in own]
    has = sparse.csr_array((np.ones(len(columns), np.float32), columns, np.cumsum([0, *map(len, sets)])))

    def distances_from(start: int) -> Array:
        shared = has[start:] @ has[start : start + _STRIP].T.toarray(order="C")
        either = sizes[start:, None] + sizes[start : start + _STRIP] - shared
        return ((either - shared) / either).T

    return distances_from


def shingles(text: str) -> Iterator[str]:
    padded = f" {' '.join(unicodedata.normalize('NFKC', text).casefold().split())} "
    return (padded[at : at + 3] for at in range(len(padded) - 2))


def estimates(points: Any, metric: str, alpha: float, capacity: int, seeds: int) -> Iterator[Estimate]:
    for seed in range(seeds):
        sketch = DistinctSketch(alpha, metric, "last-seen", capacity, seed)
        sketch.update(points)
        yield sketch.estimate()


def _row(name: str, points: Any, metric: str, alpha: float, capacity: int, seeds: int) -> list[str]:
    cells = [name, f"{metric}, {alpha:,}"]
    for order in (np.arange(len(points)), np.random.default_rng(0).permutation(len(points))):
        rows = [points[row] for row in order] if metric == "jaccard" else points[order]
        greedy, found = (
            greedy_count(rows, metric, alpha),
            list(estimates(rows, metric, alpha, capacity, seeds)),
        )
        ratio, warned = (
            np.mean([one.value for one in found]) / greedy,
            np.mean([bool(one.warnings) for one in found]),
        )
        cells += [f"{greedy:,}", f"{ratio:.3f}", f"{warned:.0%}"]
    return cells


def _parts_row(name: str, points: Any, metric: str, alpha: float, capacity: int, seeds: int) -> list[str]:
    points, greedy = (
        np.array(points, object if metric == "jaccard" else None),
        greedy_count(points, metric, alpha),
    )
    shuffled = np.random.default_rng(0).permutation(points)

    def ratio(rows: Array, parts: int) -> str:
        found = (
            in_parts(rows, alpha, parts, metric=metric, capacity=capacity, seed=seed) for seed in range(seeds)
        )
        return f"{np.mean([one.estimate for one in found]) / greedy:.3f}"

    return [name, f"{metric}, {alpha:,}", *(ratio(points, parts) for parts in (2, 8, 64)), ratio(shuffled, 8)]


def _overlap_row(name: str, case: tuple[Array, Array, str, float], seeds: int) -> list[str]:
    rows, others, metric, alpha = case
    runs = [
        [in_parts(rows, alpha, 1, others, metric=metric)],
        [in_parts(rows, alpha, 4, others, metric=metric, capacity=256, seed=seed) for seed in range(seeds)],
    ]
    means = [np.mean([(one.shared.estimate, one.new.estimate) for one in found], axis=0) for found in runs]
    return [name, *(f"{shared:,.0f} and {new:,.0f}" for shared, new in (greedy_overlap(*case), *means))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--capacity", type=int, default=4096)
    options, rng = parser.parse_args(), np.random.default_rng(0)
    titles = product_titles(options.folder).texts
    cases = [
        ("A drifting sensor", drifting_sensors(1, 40_000, rng), "euclidean", 1),
        ("200 such sensors, in turn", drifting_sensors(200, 200, rng), "euclidean", 1),
        ("Earthquakes", earthquakes(options.folder), "haversine", 5000),
        ("Earthquakes", earthquakes(options.folder), "haversine", 1000),
        *(("Product titles", cached_vectors(titles), "cosine", alpha) for alpha in (0.05, 0.1)),
        *(("Product titles", titles, "jaccard", alpha) for alpha in (0.2, 0.4)),
        ("DBLP-ACM", papers(options.folder).texts, "jaccard", 0.35),
    ]
    print_table(
        [
            "Data",
            "Metric, alpha",
            "Greedy",
            "Ours ÷ greedy",
            "Warned",
            "Shuffled: greedy",
            "Ours ÷ greedy",
            "Warned",
        ],
        (_row(*case, options.capacity, options.seeds) for case in cases),
    )
    print_table(
        ["Ours ÷ greedy", "Metric, alpha", "2 parts", "8", "64", "8, shuffled"],
        (_parts_row(*cases[place], options.capacity, options.seeds) for place in (0, 2, 4, 5)),
    )
    print_table(
        ["Shared and new", "Brute force", "Ours", "Capacity 256, in 4 parts"],
        (_overlap_row(*case, options.seeds) for case in overlap_cases(options.folder).items()),
    )


if __name__ == "__main__":
    main()

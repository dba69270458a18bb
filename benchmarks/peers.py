"""Other ways to count and sample, beside ours on the same rows: python -m benchmarks.peers [PART ...]

Each runs in a process of its own, on one thread, and imports only what it needs, so that the memory is its
own. Those that can stream read their file in batches; the others load it whole.
"""

import argparse
import csv
import functools
import itertools
import json
import os
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.data import ALPHA, Labels, Points, centres, noisy, power_law_labels
from benchmarks.measure import in_fresh_process, print_table

CAPACITY = 4096
SAMPLE = 1000
TEXT_ALPHA = 0.2

_BATCH = 50_000
_WARM_UP_ROWS = 100
_EARTH_METRES = 6_371_008.8


class Job(NamedTuple):
    """A file of points as raw float64, or of one text a line if `dim` is 0."""

    path: Path
    alpha: float
    dim: int

    @classmethod
    def write(cls, path: Path, rows: Points | list[str], alpha: float) -> "Job":
        if isinstance(rows, list):
            path.write_text("\n".join(rows), encoding="utf-8")
            return cls(path, alpha, 0)
        rows.tofile(path)
        return cls(path, alpha, rows.shape[1])

    def batches(self) -> Iterator[Points]:
        with self.path.open("rb") as file:
            while len(batch := np.fromfile(file, count=_BATCH * self.dim)):
                yield batch.reshape(-1, self.dim)

    def tuples(self) -> Iterator[tuple[float, ...]]:
        for batch in self.batches():
            yield from zip(*batch.T.tolist(), strict=True)

    def points(self) -> Points:
        return np.fromfile(self.path).reshape(-1, self.dim)

    def texts(self) -> Iterator[str]:
        with self.path.open(encoding="utf-8") as file:
            yield from (line.rstrip("\n") for line in file)


class Answer(NamedTuple):
    count: float | None
    sample: Any = None


def our_sketch(job: Job) -> Answer:
    from neardistinct.sketches import DistinctSketch

    sketch = DistinctSketch(job.alpha, capacity=CAPACITY)
    for batch in job.batches():
        sketch.update(batch)
    return Answer(sketch.estimate().value, [each.point for each in sketch.sample(SAMPLE)])


def our_transform(job: Job) -> Answer:
    from neardistinct.transforms import NearDistinct

    count = NearDistinct.Globally(job.alpha, dim=job.dim, capacity=CAPACITY, sample=SAMPLE)
    return _in_beam(job, count, lambda result: (result.estimate, [each.record for each in result.sample]))


def approximate_unique(job: Job) -> Answer:
    import apache_beam as beam

    return _in_beam(job, beam.ApproximateUnique.Globally(size=CAPACITY), lambda count: (count, None))


def beam_sample(job: Job) -> Answer:
    import apache_beam as beam

    return _in_beam(job, beam.combiners.Sample.FixedSizeGlobally(SAMPLE), lambda rows: (None, rows))


def _in_beam(job: Job, transform: Any, answer: Callable[[Any], tuple[Any, Any]]) -> Answer:
    import apache_beam as beam

    output = job.path.with_suffix(".json")
    with beam.Pipeline("FnApiRunner") as pipeline:
        read = beam.FlatMap(lambda _: job.tuples()).with_output_types(tuple[(float,) * job.dim])
        results = pipeline | beam.Create([None]) | read | transform
        results | beam.Map(lambda result: output.write_text(json.dumps(answer(result))))
    return Answer(*json.loads(output.read_text()))


def theta(job: Job) -> Answer:
    from datasketches import update_theta_sketch

    sketch = update_theta_sketch(CAPACITY.bit_length() - 1)
    # It takes one number or text at a time, and a tuple's hash is the quickest such key.
    for key in map(hash, job.tuples()):
        sketch.update(key)
    return Answer(sketch.get_estimate())


def rounding(job: Job, alphas: int) -> Answer:
    points = job.points()
    return _from_representatives(points[_round(points, alphas * job.alpha)[0]])


def _round(points: Points, step: float) -> tuple[Labels, Labels]:
    """Returns the first row of each cell of this side, and how many rows it has."""
    cells = np.round(points / step).astype(np.int64)
    cells -= cells.min(axis=0)
    keys = np.ravel_multi_index(tuple(cells.T), tuple(cells.max(axis=0) + 1))
    return np.unique(keys, return_index=True, return_counts=True)[1:]


def kd_tree(job: Job) -> Answer:
    """The greedy pass. Asking for all close pairs at once would be quadratic in a group's size."""
    from scipy.spatial import KDTree

    points = job.points()
    tree, covered, kept = KDTree(points, balanced_tree=False), np.zeros(len(points), bool), []
    for row in range(len(points)):
        if not covered[row]:
            kept.append(row)
            covered[tree.query_ball_point(points[row], job.alpha)] = True
    return _from_representatives(points[kept])


def dbscan(job: Job) -> Answer:
    """Its memory is quadratic in a group's size, so its docs advise weights in place of near-copies."""
    from sklearn.cluster import DBSCAN

    points = job.points()
    rows, weights = _round(points, job.alpha / 4)
    clusters = DBSCAN(job.alpha, min_samples=1).fit_predict(points[rows], sample_weight=weights)
    return _from_representatives(points[rows[np.unique(clusters, return_index=True)[1]]])


def _from_representatives(points: Points) -> Answer:
    return Answer(
        len(points), np.random.default_rng(0).choice(points, min(SAMPLE, len(points)), replace=False)
    )


def our_text_sketch(job: Job) -> Answer:
    from neardistinct.sketches import DistinctSketch

    sketch, texts = DistinctSketch(job.alpha, "jaccard", capacity=CAPACITY), job.texts()
    while batch := list(itertools.islice(texts, _BATCH)):
        sketch.update(batch)
    return Answer(sketch.estimate().value)


def minhash_lsh(job: Job) -> Answer:
    """The greedy pass. The index only proposes candidates, so their signatures confirm them."""
    from datasketch import LeanMinHash, MinHash, MinHashLSH

    index, kept = MinHashLSH(threshold=1 - job.alpha, num_perm=128), []
    encoded = ([shingle.encode() for shingle in _shingles(text)] for text in job.texts())
    for signature in MinHash.generator(encoded, num_perm=128):
        if not any(signature.jaccard(kept[other]) >= 1 - job.alpha for other in index.query(signature)):
            index.insert(len(kept), signature)
            kept.append(LeanMinHash(signature))
    return Answer(len(kept))


def all_pairs(job: Job) -> Answer:
    """The greedy pass by brute force, on exact Jaccard distances."""
    from sklearn.feature_extraction.text import CountVectorizer

    sets = CountVectorizer(analyzer=_shingles, dtype=np.float32).fit_transform(job.texts())
    sizes, is_kept = sets.getnnz(axis=1), np.zeros(sets.shape[0], bool)
    for start in range(0, len(sizes), 256):
        stop = min(start + 256, len(sizes))
        for row, shared in enumerate((sets[:stop] @ sets[start:stop].T.toarray()).T, start):
            union = sizes[:stop] + sizes[row] - shared
            is_kept[row] = not (is_kept[:stop] & (union - shared <= job.alpha * union + 1e-9)).any()
    return Answer(int(is_kept.sum()))


def exact_texts(job: Job) -> Answer:
    return Answer(len(set(job.texts())))


def _shingles(text: str) -> set[str]:
    """The three-character shingles that our Jaccard metric takes of plain text."""
    padded = f" {' '.join(text.lower().split())} "
    return {padded[start : start + 3] for start in range(len(padded) - 2)}


Peer = Callable[[Job], Answer]

POINT_PEERS: dict[str, Peer] = {
    "`DistinctSketch`": our_sketch,
    "`NearDistinct`, in Beam": our_transform,
    "`ApproximateUnique`, in Beam": approximate_unique,
    "`Sample`, in Beam": beam_sample,
    "DataSketches theta": theta,
    "Rounding to alpha": functools.partial(rounding, alphas=1),
    "Rounding to 10 alpha": functools.partial(rounding, alphas=10),
    "SciPy k-d tree, greedy": kd_tree,
    "scikit-learn DBSCAN": dbscan,
}
TEXT_PEERS: dict[str, Peer] = {
    "`DistinctSketch`": our_text_sketch,
    "`datasketch` MinHash LSH, greedy": minhash_lsh,
    "All pairs, greedy": all_pairs,
    "Python `set`": exact_texts,
}


def race(
    peers: dict[str, Peer],
    rows: Points | list[str],
    alpha: float,
    sample_columns: dict[str, Callable[[Points], str]],
) -> None:
    def measure(name: str) -> list[str]:
        in_fresh_process(peers[name], job)  # Fills Numba's cache, and the disk's.
        start_up_peak = in_fresh_process(peers[name], warm_up).peak_bytes
        (answer, start_up, seconds), _, peak = in_fresh_process(_run_warm, peers[name], warm_up, job)
        count = "" if answer.count is None else f"{answer.count:,.0f}"
        judged = ["" if answer.sample is None else judge(answer.sample) for judge in sample_columns.values()]
        megabytes = (f"{size / 1e6:.0f}" for size in (peak, start_up_peak))
        return [name, count, *judged, f"{seconds:.2f}", f"{start_up:.1f}", *megabytes]

    with tempfile.TemporaryDirectory() as folder:
        job = Job.write(Path(folder, "rows"), rows, alpha)
        warm_up = Job.write(Path(folder, "few"), rows[:_WARM_UP_ROWS], alpha)
        titles = ["", "count", *sample_columns, "seconds", "start-up seconds", "peak MB", "start-up MB"]
        print_table(titles, map(measure, peers))


def _run_warm(peer: Peer, warm_up: Job, job: Job) -> tuple[Answer, float, float]:
    """Returns the answer, and the processor's seconds for starting up and for the job itself."""
    peer(warm_up)
    start_up = time.process_time()
    return peer(job), start_up, time.process_time() - start_up


def planted(options: argparse.Namespace) -> None:
    from scipy.spatial import KDTree

    rng = np.random.default_rng(0)
    middles, labels = centres(options.groups, 2, rng), power_law_labels(options.groups, rng)

    def from_largest(sample: Points) -> str:
        return f"{np.mean(KDTree(middles).query(sample)[1] < options.groups // 100):.1%}"

    print(f"\n{len(labels):,} points in {options.groups:,} groups, of power-law sizes")
    race(POINT_PEERS, noisy(middles[labels], rng), ALPHA, {"sample from the largest 1%": from_largest})


def airports(options: argparse.Namespace) -> None:
    rows = _read_csv(options.data, "airports_merged.csv")[1:]
    lat, lon = np.radians(np.array([row[3:5] for row in rows], float)).T
    # In metres from the Earth's centre, so that every peer can take them.
    points = _EARTH_METRES * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], 1)
    print(f"\n{len(points):,} airports from three lists, alpha 2,000 m")
    race(POINT_PEERS, points, 2000, {})


def titles(options: argparse.Namespace) -> None:
    texts = [row[1] for row in _read_csv(options.data, "pricerunner_aggregate.csv")]
    print(f"\n{len(texts):,} product titles, Jaccard distance {TEXT_ALPHA}")
    race(TEXT_PEERS, texts, TEXT_ALPHA, {})


def _read_csv(folder: Path | None, name: str) -> list[list[str]]:
    if folder is None or not (folder / name).is_file():
        raise SystemExit(f"{name} is needed: name its folder with --data, or run only the part 'planted'")
    with (folder / name).open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def main(arguments: Sequence[str] | None = None) -> None:
    parts = {part.__name__: part for part in (planted, airports, titles)}
    parser = argparse.ArgumentParser("python -m benchmarks.peers", description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"{', '.join(parts)} (default: all)")
    add(
        "--data",
        type=Path,
        default=os.environ.get("NEARDISTINCT_DATA"),
        help="the folder of the public files",
    )
    add("--groups", type=int, default=200_000, help="how many groups to plant")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.parts if name not in parts]:
        parser.error(f"there is no part {unknown[0]!r}: choose from {', '.join(parts)}")
    for name in options.parts or parts:
        parts[name](options)


if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    main()

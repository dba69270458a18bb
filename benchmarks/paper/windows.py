"""What the paper never measured: its two sliding windows. The last-seen method runs beside the grid."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from benchmarks.data import Labels, Points
from benchmarks.measure import print_table
from benchmarks.paper import datasets
from benchmarks.paper.datasets import DataSet
from benchmarks.paper.experiment import CAPACITY, WORD_BYTES, Experiment, batches
from benchmarks.paper.uniformity import TITLES, Tally
from neardistinct.sketches import DistinctSketch, SlidingSketch

_TOTAL_DRAWS = 200_000
_BATCHES = 5
_LAST_ROWS = 1500
_LAST_SECONDS = 1800


@dataclass(frozen=True)
class Window:
    """A sketch's window options, and by brute force which of the stream's rows it holds at the end."""

    name: str
    options: dict[str, int]
    holds: np.ndarray


def windows(experiment: Experiment) -> None:
    data = datasets.build("Rand20-pl")
    times = _bursty_times(len(data.points))
    rows = np.arange(len(times))
    whole = Window("all rows", {}, rows >= 0)
    by_rows = Window(f"last {_LAST_ROWS:,} rows", {"last_rows": _LAST_ROWS}, rows >= len(rows) - _LAST_ROWS)
    by_time = Window("last 30 minutes", {"last_seconds": _LAST_SECONDS}, times > times[-1] - _LAST_SECONDS)
    cases = [
        (by_rows, "grid"),
        (by_time, "grid"),
        (by_rows, "last-seen"),
        (by_time, "last-seen"),
        (whole, "last-seen"),
    ]
    titles = ["window", "method", "groups", "runs x draws", *TITLES, "newest", "largest", "count / truth"]
    print_table([*titles, "pTime", "pSpace"], (_measure(experiment, data, times, *case) for case in cases))


def _bursty_times(rows: int) -> Points:
    """Spells of 400 rows, in turn slow and a hundred times faster."""
    mean_gaps = np.where(np.arange(rows) // 400 % 2, 0.05, 5.0)
    return np.cumsum(np.random.default_rng(0).exponential(mean_gaps))


def _measure(experiment: Experiment, data: DataSet, times: Points, window: Window, method: str) -> list[str]:
    # A sliding window serves any k up to its capacity. The infinite one holds fewer, but rarely a third.
    draws = CAPACITY if window.options else CAPACITY // 3
    runs = experiment.scaled(_TOTAL_DRAWS // draws)

    def feed(seed: int) -> Iterator[DistinctSketch | SlidingSketch]:
        kind = SlidingSketch if window.options else DistinctSketch
        sketch = kind(data.alpha, method=method, capacity=CAPACITY, seed=seed, **window.options)
        for batch in batches(len(times), _BATCHES):
            sketch.update(data.points[batch], times=times[batch])
            yield sketch

    words = np.mean([max(len(sketch.to_bytes()) for sketch in feed(seed)) for seed in range(min(runs, 100))])
    row_of = {point: row for row, point in enumerate(map(tuple, data.points.tolist()))}
    drawn, estimates = [], []
    start = time.process_time()
    for seed in range(runs):
        *_, sketch = feed(seed)
        drawn += [row_of[sample.point] for sample in sketch.sample(draws)]
        estimates.append(sketch.estimate().value)
    microseconds = (time.process_time() - start) / runs / len(times) * 1e6

    if not window.holds[drawn].all():
        raise AssertionError(f"{window.name}, {method}: a row from before the window was drawn")
    if window.options and len(drawn) != runs * draws:
        raise AssertionError(f"{window.name}, {method}: a sample was short")
    groups, ages, sizes = np.unique(data.labels[window.holds][::-1], return_index=True, return_counts=True)
    tally = Tally(np.bincount(data.labels[drawn], minlength=data.groups)[groups], draws)
    ratios = (_rate_of_first_tenth(tally, ages), _rate_of_first_tenth(tally, -sizes))
    return [
        *(window.name, method, str(len(groups)), f"{runs:,} x {draws}"),
        *tally.cells(),
        *(f"{ratio:.3f}" for ratio in (*ratios, np.mean(estimates) / len(groups))),
        *(f"{microseconds:.1f}", f"{words / WORD_BYTES:,.0f}"),
    ]


def _rate_of_first_tenth(tally: Tally, order: Labels) -> float:
    """How often the tenth of the groups that come first in this order were drawn, over their fair share."""
    tenth = np.argsort(order, kind="stable")[: len(order) // 10]
    return float(tally.counts[tenth].mean() / tally.counts.mean())

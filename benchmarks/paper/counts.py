"""Section 5, which the paper never measured: the count's bias, spread and coverage, up to 10⁶ groups."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from benchmarks import plots
from benchmarks.data import ALPHA, Points, centres, even_labels, noisy
from benchmarks.measure import print_table
from benchmarks.paper.experiment import CAPACITY, Experiment, batches
from neardistinct.sketches import DistinctSketch, Estimate, SlidingSketch

_GROUPS = (1, 10, 100, 1000, 10_000, 100_000, 1_000_000)
_ROWS_PER_GROUP = 2
_BATCHES = 3
_SEEDS, _SEEDS_AT_LARGEST = 1000, 200


@dataclass(frozen=True)
class Case:
    method: str
    window: Literal["all rows", "last rows", "last seconds"]
    capacity: int
    most_groups: int = _GROUPS[-1]

    def __str__(self) -> str:
        return f"{self.method}, {self.window}, capacity {self.capacity:,}"


CASES = [
    Case("grid", "all rows", CAPACITY),
    Case("grid", "all rows", 4096),
    Case("grid", "last rows", 256),
    Case("grid", "last seconds", 256),
    Case("last-seen", "all rows", CAPACITY),
    # Too slow a row for hundreds of seeds at the larger sizes.
    Case("last-seen", "last rows", CAPACITY, most_groups=10_000),
]


@dataclass(frozen=True)
class Accuracy:
    """How estimates stand to the truth. All but `groups` and `seeds` are fractions."""

    groups: int
    seeds: int
    bias: float
    spread: float
    coverage: float

    @classmethod
    def of(cls, estimates: list[Estimate], groups: int) -> "Accuracy":
        errors = np.array([estimate.value / groups - 1 for estimate in estimates])
        coverage = np.mean([estimate.lower <= groups <= estimate.upper for estimate in estimates])
        return cls(groups, len(estimates), errors.mean(), errors.std(ddof=1), float(coverage))

    @property
    def bias_error(self) -> float:
        return self.spread / self.seeds**0.5

    def cells(self) -> list[str]:
        bias = f"{self.bias:+.2%} ± {self.bias_error:.2%}"
        return [f"{self.groups:,}", f"{self.seeds:,}", bias, f"{self.spread:.1%}", f"{self.coverage:.1%}"]


def accuracy(case: Case, groups: int, seeds: int) -> Accuracy:
    """Before a sliding window come a row of each of its groups, and as many groups that have expired."""
    rng, rows = np.random.default_rng(groups), _ROWS_PER_GROUP * groups
    labels = even_labels(rows, groups, rng)
    if case.window != "all rows":
        labels = np.concatenate([rng.permutation(2 * groups), labels])
    points = noisy(centres(2 * groups, 2, rng)[labels], rng)
    times = None
    if case.window == "last seconds":
        times = np.concatenate([np.linspace(0, 100, 2 * groups), np.linspace(3601, 3700, rows)])
    # Seeds of its own, so that each row of the table is a separate trial.
    first = zlib.crc32(f"{case} {groups}".encode())
    estimates = [_estimate(case, points, times, rows, first + seed) for seed in range(seeds)]
    return Accuracy.of(estimates, groups)


def _estimate(case: Case, points: Points, times: Points | None, rows: int, seed: int) -> Estimate:
    window = {"all rows": {}, "last rows": {"last_rows": rows}, "last seconds": {"last_seconds": 3600}}
    kind = DistinctSketch if case.window == "all rows" else SlidingSketch
    sketch = kind(ALPHA, method=case.method, capacity=case.capacity, seed=seed, **window[case.window])
    for batch in batches(len(points), _BATCHES):
        sketch.update(points[batch], times=None if times is None else times[batch])
    return sketch.estimate()


def counts(experiment: Experiment) -> None:
    results: dict[Case, list[Accuracy]] = {case: [] for case in CASES}

    def rows() -> Iterator[list[str]]:
        for case in CASES:
            for groups in (size for size in _GROUPS if size <= min(case.most_groups, experiment.most_groups)):
                seeds = experiment.scaled(_SEEDS if groups < case.most_groups else _SEEDS_AT_LARGEST)
                results[case].append(accuracy(case, groups, seeds))
                yield [str(case), *results[case][-1].cells()]

    print_table(["sketch", "groups", "seeds", "bias ± its error", "spread", "95% interval covers"], rows())
    _plot(results, experiment.images / "counts.png")


def _plot(results: dict[Case, list[Accuracy]], path: Path) -> None:
    figure = plots.new_figure(10, 3.8)
    bias, spread, coverage = figure.subplots(1, 3)
    for (case, sizes), marker in zip(results.items(), "os^vDx", strict=True):
        groups, style = [size.groups for size in sizes], {"marker": marker, "markersize": 4, "linewidth": 1}
        bias.plot(groups, [100 * size.bias for size in sizes], label=str(case), **style)
        spread.plot(groups, [size.spread * case.capacity**0.5 for size in sizes], **style)
        coverage.plot(groups, [100 * size.coverage for size in sizes], **style)
    for axes, title, ideal in (
        (bias, "Bias, %", 0),
        (spread, "Spread, in units of 1/√capacity", 1),
        (coverage, "Coverage of the 95% interval, %", 95),
    ):
        axes.axhline(ideal, color=plots.GUIDE, linewidth=0.8, linestyle="--")
        axes.set_title(title, fontsize="medium")
        axes.set(xscale="log", xlabel="Groups")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    plots.save(figure, path)

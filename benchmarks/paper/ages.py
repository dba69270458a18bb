"""How a row's chance of being drawn depends on its age: the printed Algorithm 3 beside our sketch."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from benchmarks import plots
from benchmarks.data import ALPHA, Points, centres
from benchmarks.measure import print_table
from benchmarks.paper import printed
from benchmarks.paper.experiment import CAPACITY, Experiment, batches
from neardistinct.sketches import SlidingSketch

_WINDOW = 256
_RUNS = 10_000
_DRAWS = CAPACITY

# Given the rows, a window and a seed, returns the numbers of the rows that it draws at the end.
Sampler = Callable[[Points, int, int], list[int]]


@dataclass(frozen=True)
class Bias:
    """For bands of ages between `edges`, the chance of being drawn over the fair one. Age 1 is newest."""

    edges: list[int]
    ratios: Points
    standard_errors: Points


def draw_printed(points: Points, window: int, seed: int) -> list[int]:
    sampler = printed.SlidingWindow(ALPHA, points.shape[1], CAPACITY, window, seed)
    for point in points.tolist():
        sampler.add(point)
    return [sampler.sample().time for _ in range(_DRAWS)]


def draw_ours(points: Points, window: int, seed: int) -> list[int]:
    sketch = SlidingSketch(ALPHA, capacity=CAPACITY, seed=seed, last_rows=window)
    for batch in batches(len(points), 3):
        sketch.update(points[batch], np.arange(len(points))[batch])
    return [sample.record for sample in sketch.sample(_DRAWS)]


def bias_by_age(draw: Sampler, window: int, runs: int) -> Bias:
    """Runs a sampler on two windows' worth of far-apart rows. The window must be a power of two."""
    points = centres(2 * window, 2, np.random.default_rng(0))
    edges = [0, *(2**power for power in range(window.bit_length()))]
    counts = [
        np.histogram(len(points) - 1 - np.array(draw(points, window, seed)), edges)[0] for seed in range(runs)
    ]
    ratios = np.array(counts) / (_DRAWS * np.diff(edges) / window)
    return Bias(edges, ratios.mean(axis=0), ratios.std(axis=0, ddof=1) / np.sqrt(runs))


def ages(experiment: Experiment) -> None:
    runs = experiment.scaled(_RUNS)
    theirs, ours = (bias_by_age(draw, _WINDOW, runs) for draw in (draw_printed, draw_ours))
    bands = [f"{low + 1}-{high}" if high > low + 1 else str(high) for low, high in pairwise(ours.edges)]
    curves = {"Algorithm 3 as printed": theirs, "SlidingSketch": ours}
    print_table(
        ["age", *bands], ([name, *map("{:.2f}".format, bias.ratios)] for name, bias in curves.items())
    )
    _plot(bands, curves, runs, experiment.images / "age_bias.png")


def _plot(bands: list[str], curves: dict[str, Bias], runs: int, path: Path) -> None:
    figure = plots.new_figure(7, 3.6)
    axes = figure.add_subplot()
    axes.axhline(1, color=plots.GUIDE, linewidth=0.8, linestyle="--")
    for (name, bias), color in zip(curves.items(), (plots.THEIRS, plots.OURS), strict=True):
        axes.errorbar(bands, bias.ratios, 1.96 * bias.standard_errors, marker=".", color=color, label=name)
    axes.set_title(f"The last {_WINDOW} rows, {runs:,} seeds, with 95% intervals", fontsize="medium")
    axes.set(xlabel="Age in rows (1 is the newest)", ylabel="Chance of being drawn / fair chance", ylim=0)
    axes.legend(frameon=False)
    plots.save(figure, path)

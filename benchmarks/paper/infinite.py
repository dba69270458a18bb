"""Section 6 itself: the infinite window's uniformity, time and space on the eight data sets."""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import mean

import numpy as np

from benchmarks import plots
from benchmarks.measure import best_seconds, print_table
from benchmarks.paper import printed, shortcut
from benchmarks.paper.datasets import DataSet
from benchmarks.paper.experiment import CAPACITY, WORD_BYTES, Experiment, batches
from benchmarks.paper.uniformity import TITLES, Tally
from neardistinct.sketches import DistinctSketch

_COST_RUNS = 100
_PRINTED_COST_RUNS = 5
_SINGLE_ROWS = 2000


def uniformity(experiment: Experiment) -> None:
    tallies: dict[str, Tally] = {}

    def rows() -> Iterator[list[str]]:
        for data in experiment.sets:
            runs = experiment.scaled(data.runs)
            answers = shortcut.checked(data, CAPACITY, runs, experiment.scaled(experiment.checks))
            tallies[data.name] = tally = Tally(np.bincount(answers.drawn, minlength=data.groups))
            sizes = (f"{size:,}" for size in (len(data.points), data.groups, runs))
            yield [data.name, *sizes, *tally.cells(), f"{answers.estimates.mean() / data.groups:.4f}"]

    print_table(["data", "rows", "groups", "runs", *TITLES, "mean count / truth"], rows())
    _plot_histograms(experiment.sets, tallies, experiment.images / "histograms.png")


def cost(experiment: Experiment) -> None:
    def row(data: DataSet) -> list[str]:
        seeds = range(experiment.scaled(_COST_RUNS))
        few = min(_SINGLE_ROWS, len(data.points))
        ours = [
            f"{_microseconds_a_row(data, seeds, len(data.points), calls=1):.3f}",
            f"{_microseconds_a_row(data, seeds[:1], few, calls=few):.0f}",
            f"{mean(_peak_words(data, seed) for seed in seeds):,.0f}",
        ]
        runs = [_run_printed(data, seed) for seed in range(experiment.scaled(_PRINTED_COST_RUNS, least=1))]
        microseconds, words = np.mean(runs, axis=0)
        return [data.name, *ours, f"{microseconds:.0f}", f"{words:,.0f}"]

    titles = [
        "pTime, one batch",
        "pTime, a row a call",
        "pSpace",
        "Algorithm 1: pTime",
        "Algorithm 1: pSpace",
    ]
    print_table(["data", *titles], map(row, experiment.sets))


def _new_sketch(data: DataSet, seed: int) -> DistinctSketch:
    return DistinctSketch(data.alpha, method="grid", capacity=CAPACITY, seed=seed)


def _microseconds_a_row(data: DataSet, seeds: range, rows: int, calls: int) -> float:
    def run() -> None:
        for seed in seeds:
            sketch = _new_sketch(data, seed)
            for batch in batches(rows, calls):
                sketch.update(data.points[batch])
            sketch.sample(1)

    return best_seconds(run, 3) / len(seeds) / rows * 1e6


def _peak_words(data: DataSet, seed: int) -> float:
    sketch, peak = _new_sketch(data, seed), 0
    for batch in batches(len(data.points), 20):
        sketch.update(data.points[batch])
        peak = max(peak, len(sketch.to_bytes()))
    return peak / WORD_BYTES


def _run_printed(data: DataSet, seed: int) -> tuple[float, int]:
    """Returns Algorithm 1's microseconds a row, and the most coordinates that it held."""
    sampler, peak = printed.InfiniteWindow(data.alpha, data.dim, CAPACITY, seed), 0
    start = time.process_time()
    for point in data.points.tolist():
        sampler.add(point)
        peak = max(peak, len(sampler.accepted) + len(sampler.rejected))
    return (time.process_time() - start) / len(data.points) * 1e6, peak * data.dim


def _plot_histograms(sets: list[DataSet], tallies: dict[str, Tally], path: Path) -> None:
    columns = min(4, len(sets))
    figure = plots.new_figure(10, 0.6 + 2 * math.ceil(len(sets) / columns))
    for place, data in enumerate(sets, 1):
        axes = figure.add_subplot(math.ceil(len(sets) / columns), columns, place)
        counts = tallies[data.name].counts[np.argsort(-np.bincount(data.labels), kind="stable")]
        axes.stairs(counts, fill=True, color=plots.OURS, alpha=0.7)
        axes.axhline(counts.mean(), color="black", linewidth=0.8)
        axes.set(xlim=(0, data.groups), ylim=(0, max(1.4 * counts.mean(), counts.max())))
        axes.set_title(f"{data.name}, {counts.sum():,} runs", fontsize="medium")
    figure.supxlabel(
        "Groups, from the most rows to the fewest. The line is the uniform level.", size="medium"
    )
    figure.supylabel("Times drawn", size="medium")
    plots.save(figure, path)

"""Draws row sampling beside ours on skewed data: python -m benchmarks.picture [PATH]"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from benchmarks import plots
from benchmarks.data import ALPHA, Labels, Points, noisy
from neardistinct.sketches import DistinctSketch

COLUMNS, LINES = 25, 16
LARGEST = 50_000
SAMPLE = 60
# Under the number of things, so that the sketch has to sample.
CAPACITY = 128

_SPACING = 10 * ALPHA


def skewed_things(rng: np.random.Generator) -> tuple[Points, Labels]:
    """Places things on a loose lattice. The i-th largest has LARGEST / i^1.5 rows."""
    nodes = np.indices((COLUMNS, LINES)).reshape(2, -1).T
    places = (nodes + rng.uniform(-0.3, 0.3, nodes.shape)) * _SPACING
    return places, rng.permutation(np.ceil(LARGEST / np.arange(1, len(places) + 1) ** 1.5).astype(np.int64))


def draw_samples(places: Points, sizes: Labels, rng: np.random.Generator) -> tuple[Labels, Labels]:
    """Returns the thing behind each row of a uniform sample of rows, and behind each of ours."""
    labels = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    sketch = DistinctSketch(ALPHA, capacity=CAPACITY)
    sketch.update(noisy(places[labels], rng), labels)
    return rng.choice(labels, SAMPLE, replace=False), np.array(
        [each.record for each in sketch.sample(SAMPLE)]
    )


def _panel(axes: Axes, places: Points, sizes: Labels, sample: Labels, name: str, color: str) -> None:
    areas = 9 + 1500 * sizes / LARGEST
    things, times = np.unique(sample, return_counts=True)
    axes.scatter(*places.T, areas, "#d0d0d0", linewidths=0)
    axes.scatter(*places[things].T, areas[things] + 20, color, linewidths=0)
    for place, count in zip(places[things[times > 2]], times[times > 2], strict=True):
        axes.text(*place, str(count), color="white", weight="bold", ha="center", va="center_baseline")
    axes.set_title(f"{name}: {len(things)} different things", color=color, weight="bold")
    axes.margins(0.04, 0.08)
    axes.set_axis_off()


def main(path: Path) -> None:
    rng = np.random.default_rng(0)
    places, sizes = skewed_things(rng)
    of_rows, of_things = draw_samples(places, sizes, rng)
    figure = plots.new_figure(8.6, 3.3)
    left, right = figure.subplots(1, 2)
    _panel(left, places, sizes, of_rows, f"{SAMPLE} random rows", plots.THEIRS)
    _panel(right, places, sizes, of_things, f"{SAMPLE} by neardistinct", plots.OURS)
    caption = (
        f"{sizes.sum():,} rows are near-copies of {len(sizes)} things. "
        "Larger dots have more rows; a number counts repeated draws."
    )
    figure.supxlabel(caption, size="medium", color=plots.GUIDE)
    plots.save(figure, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path, default=Path("docs/images/sampling.png"))
    main(parser.parse_args().path)

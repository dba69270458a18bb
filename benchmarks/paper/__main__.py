"""The paper's experiments on our sketches, on one thread: python -m benchmarks.paper [PART ...]"""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.paper import ages, counts, datasets, infinite, windows
from benchmarks.paper.experiment import Experiment

_ON_DATA_SETS = (infinite.uniformity, infinite.cost)
_PARTS = {part.__name__: part for part in (*_ON_DATA_SETS, windows.windows, ages.ages, counts.counts)}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"{', '.join(_PARTS)} (default: all)")
    add("--data", type=Path, default=os.environ.get("NEARDISTINCT_DATA"), help="the folder of the UCI files")
    add("--sets", nargs="+", choices=datasets.NAMES, default=datasets.NAMES, help="the data sets to use")
    add("--scale", type=float, default=1.0, help="multiplies every number of runs")
    add("--checks", type=int, default=5000, help="how many runs of each set to repeat on the real sketch")
    add("--most-groups", type=int, default=10**6, help="the largest count to measure")
    add("--images", type=Path, default=Path("build/images"), help="the folder for the plots")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.parts if name not in _PARTS]:
        parser.error(f"there is no part {unknown[0]!r}: choose from {', '.join(_PARTS)}")
    parts = [_PARTS[name] for name in options.parts or _PARTS]

    names = options.sets if any(part in _ON_DATA_SETS for part in parts) else []
    try:
        sets = [datasets.build(name, options.data) for name in names]
    except FileNotFoundError as error:
        parser.error(str(error))
    experiment = Experiment(sets, options.scale, options.checks, options.most_groups, options.images)
    with threadpool_limits(1):
        for part in parts:
            part(experiment)


if __name__ == "__main__":
    main()

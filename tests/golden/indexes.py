"""Saves an index of each kind for the present format version: python -m tests.golden.indexes"""

from pathlib import Path

from neardistinct.dedupe import Deduplicator
from neardistinct.sketches.format.envelope import FORMAT_VERSION
from tests.dedupe.brute_force import length_gap

FOLDER = Path(__file__).with_name("saved_indexes")
# What makes the n-th point, and the options. The points come from no random generator, which could change.
KINDS = {
    "places": (lambda n: [n % 7, n % 3 / 1e4], {"alpha": 15, "metric": "haversine", "within": 40}),
    "vectors": (lambda n: [n % 7 * axis + n % 2 / 9 for axis in range(12)], {"alpha": 1}),
    "texts": (lambda n: f"{str(n % 7) * 5} café number {n % 2}", {"alpha": 0.3, "metric": "jaccard"}),
    "hashes": (lambda n: 7 << 11 * (n % 7) | n % 2, {"alpha": 1, "metric": "hamming"}),
    "own": (lambda n: "é" * (1 + n % 7 * 3), {"alpha": 1, "metric": length_gap}),
}


def _update(name, seen, numbers):
    keys, ids = [(5, "a", ("b", 1.5))[n % 3] for n in numbers], [f"row {n}" for n in numbers]
    return seen.update(list(map(KINDS[name][0], numbers)), numbers, keys, ids if name == "texts" else None)


def made(name):
    _update(name, seen := Deduplicator(**KINDS[name][1]), range(30))
    return seen


def answers(name, seen):
    """The labels of the rows that come next."""
    labels = _update(name, seen, range(30, 60))
    return labels.group_id.tolist(), labels.group_size.tolist(), labels.group_distance.round(6).tolist()


if __name__ == "__main__":
    for kind in KINDS:
        made(kind).save(FOLDER / f"v{FORMAT_VERSION}" / kind)

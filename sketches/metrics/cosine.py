"""The cosine distance between vectors."""

import math
from typing import Any

import numpy as np

from neardistinct.sketches.metrics.euclidean import EuclideanSpace
from neardistinct.sketches.metrics.vectors import MAX_MAGNITUDE
from neardistinct.sketches.primitives.arrays import Array, Floats
from neardistinct.sketches.primitives.compiled import inlined, kernel
from neardistinct.sketches.settings import Settings

_LANES = 16


class CosineSpace(EuclideanSpace):
    """1 - cos, which is half the squared distance between unit vectors."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.largest_coordinate = MAX_MAGNITUDE
        # The addend lets a vector match its own float32 rounding, even at alpha = 0.
        self.radius = math.sqrt(2 * settings.alpha + 1e-13)

    def faults(self, points: Array) -> dict[int, str]:
        zeros = np.flatnonzero(_all_zero(points)).tolist()
        return dict.fromkeys(zeros, "a zero vector has no direction for cosine") | super().faults(points)

    def distance_of(self, squared: Any) -> Any:
        return squared / 2

    def features(self, points: Array) -> Array:
        return _unit_vectors(points)


@kernel
def _all_zero(points: Floats) -> Array:
    zero = np.ones(len(points), np.bool_)
    for row in range(len(points)):
        for axis in range(points.shape[1]):
            if points[row, axis] != 0:
                zero[row] = False
                break
    return zero


@inlined
def _squared_length(vector: Floats, lanes: Floats) -> float:
    """Sums in lanes, which vectorises and still adds in the same order on every processor."""
    whole = len(vector) - len(vector) % _LANES
    for lane in range(_LANES):
        lanes[lane] = 0.0
    for start in range(0, whole, _LANES):
        part = vector[start : start + _LANES]
        for lane in range(_LANES):
            lanes[lane] += part[lane] * part[lane]
    total = 0.0
    for lane in range(_LANES):
        total += lanes[lane]
    for value in vector[whole:]:
        total += value * value
    return total


@kernel
def _unit_vectors(points: Floats) -> Floats:
    features, lanes = np.empty(points.shape), np.empty(_LANES)
    for row in range(len(points)):
        vector, point = features[row], points[row]
        for axis in range(len(vector)):
            vector[axis] = point[axis]
        squared = _squared_length(vector, lanes)
        if squared < 1e-200:
            # The squares have underflowed.
            vector *= 1e200
            squared = _squared_length(vector, lanes)
        scale = 1 / math.sqrt(squared)
        for axis in range(len(vector)):
            vector[axis] *= scale
    return features

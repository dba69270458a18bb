"""A user's own metric: a function from two batches of points to the matrix of their distances."""

import numpy as np

from neardistinct.sketches.metrics.space import PairwiseSpace, Space
from neardistinct.sketches.metrics.texts import TextSpace
from neardistinct.sketches.metrics.vectors import RESOLVED_ALPHAS, WHOLE_NUMBERS, VectorSpace, rows_too_coarse
from neardistinct.sketches.primitives.arrays import Array, Integers
from neardistinct.sketches.settings import Settings


def custom_space(settings: Settings) -> Space:
    return _OwnVectors(settings) if settings.dim else _OwnTexts(settings)


class _OwnFunction(PairwiseSpace):
    def distances(self, left: Array, right: Array) -> Array:
        assert callable(self.settings.metric)
        distances = np.asarray(self.settings.metric(left.copy(), right.copy()))
        if distances.shape != (len(left), len(right)) or distances.dtype.kind not in "iuf":
            raise ValueError(
                "metric(a, b) must return numbers of shape (len(a), len(b)), as scipy's cdist does: here "
                f"{len(left), len(right)}. It returned {distances.dtype} of shape {distances.shape}."
            )
        if np.isnan(distances).any():
            raise ValueError("the metric returned NaN: make it return a distance for every pair of points")
        return distances


class _OwnTexts(_OwnFunction, TextSpace):
    """The function gets two object arrays of strings."""


class _OwnVectors(_OwnFunction, VectorSpace):
    """The function gets two float64 matrices."""

    def unresolved_rows(self, points: Array) -> Integers:
        # Alpha may be in any unit, so only numbers that have lost whole digits are doubted.
        return rows_too_coarse(points, max(self.settings.alpha, WHOLE_NUMBERS / RESOLVED_ALPHAS))

"""What a metric must say for the table of buckets to serve it."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from neardistinct.sketches.primitives.arrays import Array, Integers

# The chance that a pair at exactly alpha shares no bucket. Closer pairs are missed far less often.
MISSED_AT_ALPHA = 0.004
SIGNATURE_BYTES = 128


class Buckets(NamedTuple):
    """Row i has the buckets `hashes[bounds[i]:bounds[i + 1]]`, and a row of bytes as its signature."""

    hashes: Integers
    bounds: Integers
    signatures: Array

    @classmethod
    def unsigned(cls, hashes: Integers, bounds: Integers) -> "Buckets":
        return cls(hashes, bounds, np.empty((len(bounds) - 1, 0), np.int8))


class Scheme(ABC):
    """Gives rows their buckets.

    Attributes:
        measure: The kind of distance, from `measures`.
        most_stored: A row is stored in this many of its first buckets at most, and looks in all.
        per_row: About how many buckets a row has.
        most_per_bucket: A bucket with more rows is crowded, and only some are looked at. 0 is no limit, for a
            scheme that misses no pair.
        may_repeat: Whether two rows that are not alike often share several buckets.
        most_unlike: Signatures are compared by the sum of their bytes' squared differences, each capped at
            `byte_cap`. A pair whose sum is above this is not measured.
    """

    measure: int
    most_stored: int = 1 << 30
    per_row: float
    most_per_bucket: int = 0
    may_repeat: bool = False
    most_unlike: int = 0
    byte_cap: int = 0

    @abstractmethod
    def buckets(self, words: Integers, bounds: Integers, keys: Integers, is_covering: bool) -> Buckets:
        """Rows of different keys get different buckets.

        Args:
            is_covering: Whether these are the rows that others may be duplicates of.
        """

    def finer(self) -> "Scheme | None":
        """One that finds the same rows by looking in more buckets, which hold fewer."""
        return None


def bands_needed(chance: float) -> float:
    """How many independent tries a pair needs, if each puts it in one bucket with this chance."""
    if chance >= 1:
        return 1
    return math.ceil(math.log(MISSED_AT_ALPHA) / math.log1p(-chance)) if chance else math.inf

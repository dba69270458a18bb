"""Buckets for texts, by MinHash.

Under a random order of all shingles, two texts have the same first one with the chance 1 - distance. A band
is several such values, and a text is stored in, and looks in, one bucket for each band.
"""

import itertools
import math

import numpy as np

from neardistinct.dedupe.buckets import measures
from neardistinct.dedupe.buckets.scheme import SIGNATURE_BYTES, Buckets, Scheme, bands_needed
from neardistinct.sketches.format.hashing import Purpose, combine, mix, random_hashes
from neardistinct.sketches.primitives.arrays import Array, Integers
from neardistinct.sketches.primitives.compiled import inlined, kernel

# Each band costs a kept row about 15 bytes, and each value costs a multiplication for every shingle.
_MOST_BANDS, _MOST_VALUES = 44, 176
# The chance that the signatures of a pair at exactly alpha rule it out.
_SCREENED_OUT = 1e-4


def band_shape(alpha: float) -> tuple[int, int] | None:
    """How many bands of how many values find the promised share. None if alpha is too large for any."""
    for length in range(SIGNATURE_BYTES, 0, -1):
        bands = bands_needed((1 - alpha) ** length)
        if bands <= _MOST_BANDS and bands * length <= _MOST_VALUES:
            return int(bands), length
    return None


class MinHash(Scheme):
    measure, most_per_bucket, may_repeat, byte_cap = measures.JACCARD, 512, True, 1

    def __init__(self, alpha: float, seed: int, bands: int, length: int) -> None:
        self.per_row, self._length = bands, length
        values = 32 * math.ceil(max(bands * length, SIGNATURE_BYTES) / 32)
        self._multipliers = (random_hashes(seed, Purpose.MINHASH, values) | 1).astype(np.uint32)
        trials = SIGNATURE_BYTES
        chances = (math.comb(trials, k) * alpha**k * (1 - alpha) ** (trials - k) for k in range(trials))
        self.most_unlike = sum(total < 1 - _SCREENED_OUT for total in itertools.accumulate(chances))

    def buckets(self, words: Integers, bounds: Integers, keys: Integers, is_covering: bool) -> Buckets:
        bands = int(self.per_row)
        hashes, signatures = _bands(words, bounds, keys, self._multipliers, bands, self._length)
        return Buckets(hashes, np.arange(0, len(hashes) + 1, bands), signatures)


@inlined
def _lower(least: Array, multipliers: Array, shingles: Integers, start: int) -> None:
    """Takes four shingles at once, which saves loads and stores. Past the end it repeats the last."""
    last = len(shingles) - 1
    one, two = np.uint32(shingles[start]), np.uint32(shingles[min(start + 1, last)])
    three, four = np.uint32(shingles[min(start + 2, last)]), np.uint32(shingles[min(start + 3, last)])
    for value in range(len(least)):
        times = multipliers[value]
        first = min(np.uint32(times * one), np.uint32(times * two))
        second = min(np.uint32(times * three), np.uint32(times * four))
        least[value] = min(least[value], min(first, second))


@kernel
def _bands(
    words: Integers, bounds: Integers, keys: Integers, multipliers: Array, bands: int, length: int
) -> tuple[Integers, Array]:
    """Shingles are hashes already, so multiplying by an odd number gives a good enough random order."""
    hashes, signatures = (
        np.empty(len(keys) * bands, np.int64),
        np.empty((len(keys), SIGNATURE_BYTES), np.int8),
    )
    least = np.empty(len(multipliers), np.uint32)
    for row in range(len(keys)):
        shingles, signature = words[bounds[row] : bounds[row + 1]], signatures[row]
        least[:] = 0xFFFFFFFF
        for start in range(0, len(shingles), 4):
            _lower(least, multipliers, shingles, start)
        for value in range(SIGNATURE_BYTES):
            signature[value] = least[value]
        for band in range(bands):
            state = np.uint64(combine(keys[row], band))
            for value in least[band * length : (band + 1) * length]:
                state = (state ^ value) * np.uint64(0x9E3779B97F4A7C15)
            hashes[row * bands + band] = mix(state)
    return hashes, signatures

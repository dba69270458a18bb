"""Cuts texts into shingles: the runs of so many characters or words that their normalised forms hold."""

import re
import sys
import unicodedata
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from neardistinct.sketches.format.hashing import mix
from neardistinct.sketches.metrics.texts import folded, normalised
from neardistinct.sketches.primitives.arrays import Array, Integers, Mask, objects
from neardistinct.sketches.primitives.compiled import inlined, kernel

_CHARACTERS_AT_ONCE = 1 << 17
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)

# In these scripts no space parts the words, so each character is one: Thai, Lao, Tibetan, Myanmar, Khmer,
# the Tai scripts, Balinese, Javanese, kana, Bopomofo, Han and Yi.
_UNSPACED = re.compile(
    "[\u0e00-\u109f\u1780-\u17ff\u1950-\u19ff\u1a20-\u1aaf\u1b00-\u1b7f\u2e80-\u312f\u3190-\u9fff"
    "\ua000-\ua4cf\ua980-\ua9ff\uaa60-\uaadf\uf900-\ufaff\U0001b000-\U0001b2ff\U00020000-\U0003ffff]"
)

# A symbol is a character of a normalised text, then three bits for the kinds after which it begins a word,
# and three for its own kind.
_SPACE, _LETTER, _UNSPACED_LETTER = 1, 2, 4
_SPACE_SYMBOL = ord(" ") << 6 | _SPACE

# Each character's symbol in a text as it was given, and in one that has been normalised. It is filled in as
# they are met. A character is tangled unless it is normalised to just one, whatever its neighbours are.
_UNMET, _TANGLED = 0, -1
_SYMBOLS = np.zeros((2, sys.maxunicode + 1), np.int32)


def shingle_sets(texts: Array, by_word: bool, length: int) -> Array:
    """Each text's shingles, as the bytes of their 62-bit hashes in order. A shorter text is one shingle."""
    sets: list[bytes] = []
    for hashes, bounds in shingle_hashes(texts, by_word, length):
        data = hashes.tobytes()
        sets += (data[start:stop] for start, stop in pairwise((8 * bounds).tolist()))
    return objects(sets)


def shingle_hashes(texts: Array, by_word: bool, length: int) -> Iterator[tuple[Integers, Integers]]:
    """The same for a few texts at a time: all their hashes, and each text's bounds among them."""
    ends = np.fromiter(map(len, texts), np.int64, len(texts)).cumsum()
    for some in (
        np.split(texts, np.flatnonzero(np.diff(ends // _CHARACTERS_AT_ONCE)) + 1) if len(texts) else ()
    ):
        symbols, offsets, is_tangled = _symbols(some.tolist(), np.zeros(len(some), np.bool_))
        if is_tangled.any():
            pieces = zip(some, is_tangled.tolist(), strict=True)
            symbols, offsets, _ = _symbols(
                [normalised(text) if must else text for text, must in pieces], is_tangled
            )
        yield _shingle_sets(symbols, offsets, by_word, length)


def _symbols(texts: list[str], is_normalised: Mask) -> tuple[Array, Integers, Mask]:
    """All the symbols, each text's bounds among them, and which texts have a tangled character."""
    characters = np.frombuffer("".join(texts).encode("utf-32-le", "surrogatepass"), "<u4")
    offsets = np.cumsum([0, *map(len, texts)])
    while not (symbols := _look_up(characters, offsets, is_normalised, _SYMBOLS)).all():
        for code in np.unique(characters[symbols == _UNMET]).tolist():
            result = folded(character := chr(code))
            is_plain = len(result) == 1 and not any(map(_may_combine, character + result))
            _SYMBOLS[:, code] = _symbol(result) if is_plain else _TANGLED, _symbol(character)
    return symbols, offsets, np.minimum.reduceat(symbols, offsets[:-1]) == _TANGLED


def _symbol(character: str) -> int:
    if character.isspace():
        return _SPACE_SYMBOL
    if not _UNSPACED.match(character):
        kind, begins_after = _LETTER, _SPACE | _UNSPACED_LETTER
    elif unicodedata.category(character).startswith("M"):
        kind, begins_after = _UNSPACED_LETTER, _SPACE
    else:
        kind, begins_after = _UNSPACED_LETTER, _SPACE | _LETTER | _UNSPACED_LETTER
    return ord(character) << 6 | begins_after << 3 | kind


def _may_combine(character: str) -> bool:
    """Marks and Hangul's jamo join what is before them, and so do a few letters of rare scripts."""
    category, code = unicodedata.category(character), ord(character)
    return category.startswith("M") or 0x1100 <= code < 0x1200 or (code > 0xFFFF and category != "So")


@kernel
def _look_up(characters: Array, offsets: Integers, is_normalised: Mask, tables: Array) -> Array:
    symbols = np.empty(len(characters), np.int32)
    for row in range(len(is_normalised)):
        text, own = characters[offsets[row] : offsets[row + 1]], symbols[offsets[row] : offsets[row + 1]]
        table = tables[np.int64(is_normalised[row])]
        for place in range(len(text)):
            own[place] = table[text[place]]
    return symbols


@inlined
def _letters(text: Array, tokens: Array) -> int:
    """With a space at each end, so that the first and the last word count as the others do."""
    tokens[0], count, last = _SPACE_SYMBOL, 1, _SPACE_SYMBOL
    for symbol in text:
        tokens[np.uint64(count)] = symbol
        count, last = count + 1 - (symbol & last & _SPACE), symbol
    tokens[count] = _SPACE_SYMBOL
    return count + 1 - (last & _SPACE)


@inlined
def _words(text: Array, tokens: Array) -> int:
    """It has no branch, as the ends of words cannot be predicted."""
    count, last, word = 0, _SPACE, np.uint64(0)
    for symbol in text:
        begins = (symbol >> 3 & last & 7) + 7 >> 3
        scrambled = np.uint64(symbol) * _MULTIPLIER
        word = (word & np.uint64(begins - 1)) * np.uint64(9) + (scrambled ^ scrambled >> np.uint64(29))
        count, last = count + begins, symbol
        # A space writes past the last word.
        tokens[np.uint64(count - 1 + (symbol & _SPACE))] = word
    return count


@inlined
def _hash_runs(tokens: Array, length: int, hashes: Integers) -> int:
    run, oldest_weight = np.uint64(0), np.uint64(1)
    for place in range(len(tokens)):
        tokens[place] = mix(tokens[place] + _MULTIPLIER)
    for token in tokens[:length]:
        run, oldest_weight = run * _MULTIPLIER + token, oldest_weight * _MULTIPLIER
    hashes[0] = mix(run)
    newest, later = tokens[length:], hashes[1:]
    for place in range(len(newest)):
        run = run * _MULTIPLIER + (newest[place] - tokens[place] * oldest_weight)
        later[place] = mix(run)
    return len(newest) + 1


@inlined
def _bucket(value: int, buckets: int) -> Any:
    return np.uint64((value >> 32) * buckets >> 30)


@inlined
def _sort_distinct(hashes: Integers, starts: Integers, ordered: Integers) -> int:
    """Hashes are uniform, so a sort into buckets leaves little for an insertion sort to do."""
    starts[:] = 0
    for value in hashes:
        starts[_bucket(value, len(starts))] += 1
    total = 0
    for bucket in range(len(starts)):
        starts[bucket], total = total, total + starts[bucket]
    for value in hashes:
        bucket = _bucket(value, len(starts))
        ordered[np.uint64(starts[bucket])] = value
        starts[bucket] += 1
    count, highest = 1, ordered[0]
    for value in ordered[1 : len(hashes)]:
        if value >= highest:
            ordered[np.uint64(count)] = value
            count, highest = count + (value > highest), value
            continue
        place = count - 1
        while place and ordered[place - 1] > value:
            place -= 1
        if not place or ordered[place - 1] != value:
            for later in range(count, place, -1):
                ordered[later] = ordered[later - 1]
            ordered[place] = value
            count += 1
    return count


@kernel
def _shingle_sets(symbols: Array, offsets: Integers, by_word: bool, length: int) -> tuple[Integers, Integers]:
    # np.diff would take seconds to compile.
    room = 2
    for row in range(len(offsets) - 1):
        room = max(room, offsets[row + 1] - offsets[row] + 2)
    tokens, hashes, starts = np.empty(room, np.uint64), np.empty(room, np.int64), np.empty(2 * room, np.int64)
    sets, bounds = np.empty(len(symbols) + 2 * len(offsets), np.int64), np.zeros(len(offsets), np.int64)
    for row in range(len(offsets) - 1):
        text = symbols[offsets[row] : offsets[row + 1]]
        count = _words(text, tokens) if by_word else _letters(text, tokens)
        count = _hash_runs(tokens[:count], length, hashes)
        bounds[row + 1] = bounds[row] + _sort_distinct(
            hashes[:count], starts[: 2 * count], sets[bounds[row] :]
        )
    return sets[: bounds[-1]], bounds

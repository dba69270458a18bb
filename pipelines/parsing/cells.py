"""Reads a column's cells as numbers, vectors, text or hashes.

Each reader takes the quickest path that fits the whole column. It notes a cell that it cannot read in
`problems`, by row, and leaves a placeholder there.
"""

import contextlib
import datetime
import re
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc

from neardistinct.pipelines.errors import shorten
from neardistinct.pipelines.parsing.columns import Column
from neardistinct.sketches.primitives.arrays import DECIMAL_HASH, Floats, packed_bits
from neardistinct.sketches.primitives.geometries import holds_geometries
from neardistinct.sketches.primitives.tables import column_values, is_list, is_numeric, is_text, storage_of
from neardistinct.transforms.as_text import json_text

Problems = dict[int, str]

NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
# Hex hashes of 64 bits have 16 digits, and no sign.
LIKE_A_DECIMAL_HASH = "^(-|[0-9]{17,20}$)"
_OTHER_MARK = {".": ",", ",": "."}
_GROUPING = " \u00a0\u202f'\u2019"
_HASH_BITS = 64
_SAMPLED_CELLS = 100
_BITS_AND_BYTES = {"true": True, "false": False} | {str(byte): byte for byte in range(-128, 256)}


def as_array(cells: Column) -> pa.Array:
    """JSON's or Avro's values as an Arrow array. Where their types are mixed, each becomes its text."""
    if not isinstance(cells, list):
        return cells
    kinds = set(map(type, cells)) - {type(None)}
    with contextlib.suppress(pa.ArrowException, OverflowError):
        if kinds == {list} and {type(item) for cell in cells if cell for item in cell} <= {int, float}:
            return pa.array(cells, pa.list_(pa.float64()))
        if kinds <= {int, float} or kinds == {str}:
            return pa.array(cells)
        if kinds == {datetime.datetime} and all(cell.tzinfo for cell in cells if cell):
            return pa.array(cells, pa.timestamp("us", "UTC"))
    return pa.array([cell_text(cell) for cell in cells], pa.string())


def texts(cells: Column) -> pa.Array:
    array = as_array(cells)
    try:
        return array.cast(pa.string())
    except pa.ArrowException:
        return pa.array([cell_text(cell) for cell in column_values(array)], pa.string())


def cell_text(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, datetime.date | datetime.time | Decimal | UUID):
        return str(value)
    return json_text(value)


def note(problems: Problems, cells: pa.Array, is_bad: npt.ArrayLike, name: str, complaint: str) -> None:
    """Gives a reason to each bad row that has none yet."""
    rows = np.flatnonzero(is_bad)
    for row, cell in zip(rows.tolist(), column_values(cells.take(rows)), strict=True):
        is_missing = cell is None or (isinstance(cell, str) and not cell.strip())
        problems.setdefault(
            row, f"{name} is missing" if is_missing else f"{name} {complaint}: {shorten(cell)}"
        )


def numbers(cells: Column, name: str, decimal: str | None, problems: Problems) -> Floats:
    """The cells as floats. Thousands separators are read only once the decimal mark is known."""
    array = as_array(cells)
    parsed = array if is_numeric(array.type) else _parse_numbers(texts(array), decimal)
    if parsed.null_count:
        has_commas = is_text(array.type) and pc.any(pc.match_substring(array, ",")).as_py()
        remedy = " (see --decimal)" if has_commas or decimal == "," else ""
        note(problems, array, parsed.is_null(), name, f"is not a number{remedy}")
    floats: Floats = parsed.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return floats


def number_pattern(decimal: str | None) -> str:
    """Matches a whole cell. Where the decimal mark is known, thousands may be set apart, as in 1,234.5."""
    if decimal is None:
        return f"^{NUMBER}$"
    plain = NUMBER.replace(r"\.", re.escape(decimal))
    grouped = (
        rf"[+-]?[1-9][0-9]{{0,2}}(?:[{_OTHER_MARK[decimal]}{_GROUPING}][0-9]{{3}})+(?:[{decimal}][0-9]*)?"
    )
    return f"^(?:{plain}|{grouped})$"


def _parse_numbers(text: pa.Array, decimal: str | None) -> pa.Array:
    if decimal != ",":
        with contextlib.suppress(pa.ArrowInvalid):
            return text.cast(pa.float64())
    text = pc.replace_substring(pc.utf8_trim_whitespace(text), "\u2212", "-")
    is_valid = pc.match_substring_regex(text, number_pattern(decimal))
    if decimal:
        text = pc.replace_substring_regex(text, f"[{_OTHER_MARK[decimal]}{_GROUPING}]", "")
        text = pc.replace_substring(text, decimal, ".")
    return pc.if_else(is_valid, text, None).cast(pa.float64())


def vectors(cells: Column, name: str, decimal: str | None, problems: Problems) -> pa.Array:
    """The cells as lists of floats, from lists or from text such as "[0.1, 0.2]" or "0.1 0.2"."""
    array = storage_of(as_array(cells))
    if is_list(array.type) and is_numeric(array.type.value_type):
        return array
    text = pc.utf8_trim(texts(array), '[](){}" \t\r\n')
    if decimal == ",":
        lists = pc.split_pattern_regex(text, r"\s*;\s*|,?\s+")
    elif pc.all(pc.match_substring(text, ",")).as_py():
        lists = pc.split_pattern(pc.replace_substring(text, ", ", ","), ",")
    else:
        lists = pc.split_pattern_regex(text, r"\s*[,;]\s*|\s+")
    items = _parse_numbers(lists.values, decimal)
    is_bad = np.array(lists.is_null())
    is_bad[np.asarray(pc.list_parent_indices(lists).filter(items.is_null()))] = True
    note(problems, array, is_bad, name, "is not a list of numbers")
    return pa.ListArray.from_arrays(lists.offsets, items)


def are_geometries(cells: Column, decimal: str | None) -> bool:
    """Also where vectors are written as text, a stray geometry among them is only a bad row."""
    if not holds_geometries(cells):
        return False
    if not isinstance(cells, list) and not is_text(cells.type):
        return True
    vectors(sample := cells[:_SAMPLED_CELLS], "", decimal, problems := Problems())
    return 2 * len(problems) >= len(sample)


def hashes(cells: Column, name: str, is_decimal: bool, problems: Problems) -> pa.Array:
    """The cells as integers, bytes, lists or hex text. Text is hex unless `is_decimal`."""
    if not isinstance(cells, list):
        if not is_text(cells.type) and not pa.types.is_floating(cells.type):
            return cells
        if is_text(cells.type) and not is_decimal:
            text = pc.utf8_trim_whitespace(texts(cells))
            if not pc.any(pc.match_substring_regex(text, rf"^\[|{LIKE_A_DECIMAL_HASH}")).as_py():
                return text
        cells = cells.to_pylist()
    hexes = pa.array([_hex(cell, is_decimal) for cell in cells], pa.string())
    if hexes.null_count:
        note(
            problems,
            texts(cells),
            hexes.is_null(),
            name,
            "is neither hex text nor a 64-bit integer, nor a list of bytes or bits",
        )
    return hexes


def _hex(cell: Any, is_decimal: bool) -> str | None:
    if isinstance(cell, str) and cell.lstrip().startswith("["):
        cell = [_BITS_AND_BYTES.get(item) for item in re.findall(r"[^][,\s]+", cell.lower())]
    if isinstance(cell := packed_bits(cell), bytes):
        return cell.hex()
    if isinstance(cell, str):
        if not is_decimal:
            # A sketch would take it for decimal.
            return f"0x{cell.strip()}" if DECIMAL_HASH.fullmatch(cell) else cell.strip()
        cell = int(cell) if re.fullmatch(r"\s*-?\d{1,20}\s*", cell) else None
    if type(cell) is not int or not -(1 << _HASH_BITS - 1) <= cell < 1 << _HASH_BITS:
        return None
    return f"{cell % (1 << _HASH_BITS):016x}"

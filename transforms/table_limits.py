"""Tells cheaply that no row of an Arrow table can break the limits on records."""

import math

import pyarrow as pa
import pyarrow.compute as pc

from neardistinct.sketches import limits

# More than any number, time or header takes once encoded.
_SCALAR_BYTES = 96
_NUMBER_BYTES = 9


def is_within_limits(table: pa.Table) -> bool:
    """False means only that the rows must be encoded to find out."""
    size = sum(
        len(name.encode())
        + _SCALAR_BYTES
        + max((_most_bytes(chunk, 1) for chunk in column.chunks), default=0)
        for name, column in zip(table.column_names, table.columns, strict=True)
    )
    return size <= limits.MAX_RECORD_BYTES


def _most_bytes(values: pa.Array, depth: int) -> float:
    kind = values.type
    if depth >= limits.MAX_NESTING - 1:
        return math.inf
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return _NUMBER_BYTES
    if pa.types.is_primitive(kind) or pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return _SCALAR_BYTES
    if kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()):
        return _NUMBER_BYTES + _longest(pc.binary_length(values))
    if pa.types.is_dictionary(kind):
        return _most_bytes(values.dictionary, depth)
    if pa.types.is_struct(kind):
        fields = zip(kind, values.flatten(), strict=True)
        return sum(
            len(field.name.encode()) + _SCALAR_BYTES + _most_bytes(part, depth + 1) for field, part in fields
        )
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return _NUMBER_BYTES + _longest(pc.list_value_length(values)) * _most_bytes(values.values, depth + 1)
    return math.inf


def _longest(lengths: pa.Array) -> int:
    return pc.max(lengths).as_py() or 1

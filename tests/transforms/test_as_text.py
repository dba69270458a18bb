"""Records and keys that JSON has no value for."""

import decimal
import json

import pytest

from neardistinct.transforms import Result
from neardistinct.transforms.as_text import json_text


def test_bytes_become_hex_and_other_objects_their_text():
    assert json.loads(json_text([b"\x01\xff", decimal.Decimal("1.10")])) == ["01ff", "1.10"]


def test_only_integers_past_64_bits_become_hex():
    lowest, highest = -(2**63), 2**64 - 1
    written = json.loads(json_text([lowest - 1, lowest, -1, highest, highest + 1]))
    assert written == ["-0x8000000000000001", lowest, -1, highest, "0x10000000000000000"]


@pytest.mark.parametrize(("key", "flat"), [(None, None), ("north", "north"), (7, "7"), (("a", 1), '["a",1]')])
def test_a_flat_result_keeps_a_key_that_is_text_or_missing(key, flat):
    assert Result(key, None, None, 1.0, 1.0, 1.0, True, [], []).flat().key == flat

"""A column of keys."""

import numpy as np
import pytest

from neardistinct.sketches.interface import open_state, seal_state
from neardistinct.sketches.primitives.arrays import objects
from neardistinct.transforms.rows.keys import Keys


@pytest.mark.parametrize("count", [2, 3, 100])
def test_some_rows_carry_only_their_own_keys(count):
    names = objects(b"%d" % number for number in range(count))
    taken = Keys(names, np.arange(count)).take(np.array([1, 1]))
    assert (taken.names.tolist(), taken.codes.tolist()) == ([b"1"], [0, 0])


def test_a_saved_code_must_have_a_name():
    saved = seal_state(Keys(objects([b"a", b"b"]), np.array([2])).to_fields())
    with pytest.raises(ValueError, match="codes"):
        Keys.from_fields(open_state(saved), 1)

"""State of earlier releases, in cases that `tests/golden` has no bytes for."""

import numpy as np
import pytest

from neardistinct.sketches.interface import open_state, seal_state
from neardistinct.transforms import older_formats


@pytest.mark.parametrize("is_sliding", [False, True])
def test_the_rows_of_a_small_key_of_format_2_lie_in_its_last_step(is_sliding):
    saved = {"names": [b"a", b"b"], "last_steps": np.array([-10, 20]), "rows": np.array([3, 4])}
    fields = older_formats.key_or_table(open_state(seal_state(saved)), b"", is_sliding)
    counts = [fields.integers(f"count_{name}", -99, 99).tolist() for name in ("lengths", "times", "rows")]
    assert counts == ([[1, 1], [-11, 19], [3, 4]] if is_sliding else [[0, 0], [], []])


def test_a_key_of_format_1_is_named_by_its_address():
    fields = older_formats.key_or_table(open_state(seal_state({"sketch": b"kept"})), b"address", False)
    assert (fields.get("key", bytes), fields.get("sketch", bytes)) == (b"address", b"kept")

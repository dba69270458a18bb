"""The peers are used rightly, and their faults are counted rightly."""

import numpy as np
import pytest

from benchmarks import dedupe_peers as peers

TEXTS = [np.random.default_rng(row).bytes(100).hex() for row in range(50)]


@pytest.mark.parametrize("tool", [peers.ours, peers.rensa, peers.datasketch])
def test_a_tool_finds_the_edited_copies(tool):
    texts = TEXTS + [f"{text.upper()}!" for text in TEXTS]

    assert (
        tool(texts, 0.3).tolist() == peers.greedy(peers.close_pairs(texts, 0.3)).tolist() == 2 * [*range(50)]
    )


def test_a_chain_gives_a_wrong_drop_and_keeping_all_gives_misses():
    angles = np.radians([0, 20, 40, 90])
    close = peers.close_pairs(np.c_[np.cos(angles), np.sin(angles)], 0.1)

    assert [
        peers.faults(np.array(groups), close) for groups in ([0, 0, 2, 3], [0, 0, 0, 3], [0, 1, 2, 3])
    ] == [(0, 0), (1, 0), (0, 2)]
    assert peers.precision_and_recall(np.array([0, 0, 0, 3]), "aabb") == (1 / 3, 1 / 2)

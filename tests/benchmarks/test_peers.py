"""Each peer is used rightly, and the README's picture shows what it says."""

import numpy as np
import pytest

from benchmarks import peers, picture
from benchmarks.data import ALPHA, planted

ROWS, GROUPS = 600, 50


@pytest.mark.parametrize(
    ("peer", "count", "sampled"),
    [
        (peers.our_sketch, GROUPS, GROUPS),
        (peers.our_transform, GROUPS, GROUPS),
        (peers.approximate_unique, ROWS, None),
        (peers.beam_sample, None, ROWS),
        (peers.theta, ROWS, None),
        (peers.kd_tree, GROUPS, GROUPS),
        (peers.dbscan, GROUPS, GROUPS),
    ],
)
def test_a_peer_finds_the_groups_or_the_rows(peer, count, sampled, tmp_path):
    points, labels = planted(ROWS, GROUPS, 2)
    answer = peer(peers.Job.write(tmp_path / "rows", points, ALPHA))
    assert answer.count == count
    if sampled:
        label_of = dict(zip(map(tuple, points), labels, strict=True))
        assert len(answer.sample) == sampled
        assert len({label_of[tuple(point)] for point in answer.sample}) == GROUPS


def test_rounding_counts_the_different_rounded_points(tmp_path):
    points = planted(ROWS, GROUPS, 2)[0]
    answer = peers.rounding(peers.Job.write(tmp_path / "rows", points, ALPHA), alphas=2)
    assert answer.count == len({(round(x / 2), round(y / 2)) for x, y in points}) > GROUPS


@pytest.mark.parametrize(
    ("peer", "count"),
    [
        (peers.our_text_sketch, 150),
        (peers.minhash_lsh, 150),
        (peers.all_pairs, 150),
        (peers.exact_texts, 300),
    ],
)
def test_a_text_peer_finds_the_edited_copies(peer, count, tmp_path):
    rng = np.random.default_rng(0)
    texts = [rng.bytes(100).hex() for _ in range(150)]
    job = peers.Job.write(tmp_path / "rows", texts + [text.upper() + "!" for text in texts], peers.TEXT_ALPHA)
    assert peer(job).count == count


def test_the_command_prints_answer_time_and_memory(monkeypatch, capsys):
    monkeypatch.setattr(peers, "POINT_PEERS", {"tree": peers.kd_tree})
    peers.main(["planted", "--groups", "200"])
    name, count, share, *costs = capsys.readouterr().out.splitlines()[-1].strip("| ").split(" | ")
    assert (name, count, share) == ("tree", "200", "1.0%")
    assert float(costs[-2]) > 10


def test_the_command_names_a_missing_file(tmp_path):
    with pytest.raises(SystemExit, match=r"airports_merged\.csv is needed"):
        peers.main(["airports", "--data", str(tmp_path)])


def test_the_picture_sets_few_things_from_rows_beside_all_different_ones_from_us(tmp_path):
    rng = np.random.default_rng(0)
    of_rows, of_things = picture.draw_samples(*picture.skewed_things(rng), rng)
    assert 2 * len(set(of_rows)) < len(set(of_things)) == picture.SAMPLE
    picture.main(tmp_path / "picture.png")
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")

import numpy as np
import pandas as pd
import pytest

from neardistinct.dedupe import deduplicate
from neardistinct.dedupe.store import RowStore
from tests.dedupe import brute_force as brute

# Either side may be the one that is stored.
SPLITS = pytest.mark.parametrize("split", [100, 400])


def earliest(covers):
    return np.where(covers.any(axis=0), covers.argmax(axis=0), -1)


@SPLITS
@pytest.mark.parametrize("name", brute.CASES)
@pytest.mark.parametrize("is_narrowed", [False, True])
def test_each_row_gets_the_earliest_other_row_that_covers_it(name, split, is_narrowed):
    points, alpha, options, matrix = brute.case(name, 500)
    keys, times = np.random.default_rng(1).integers([[2], [20]], size=(2, 500))
    rows = [
        {"point": point, "key": key, "time": time}
        for point, key, time in zip(points, keys, times, strict=True)
    ]
    covers = matrix <= alpha
    if is_narrowed:
        covers = brute.covering(matrix, alpha, (keys, keys), (times, times), 8)
        options = options | {"key": "key", "time": "time", "within": 8}
    groups = earliest(covers[:split, split:])

    labels = deduplicate(rows[split:], alpha, columns="point", against=rows[:split], **options).labels

    assert (groups >= 0).any()
    assert labels.group_id.tolist() == groups.tolist()
    assert labels.is_duplicate.tolist() == (groups >= 0).tolist()
    assert labels.group_size.tolist() == [(groups == group).sum() * (group >= 0) for group in groups]
    expected = np.where(groups >= 0, matrix[groups, np.arange(split, 500)], 0)
    np.testing.assert_allclose(labels.group_distance, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("split", [700, 1300])
@pytest.mark.parametrize("name", brute.LIKELY_CASES)
def test_texts_and_long_vectors_are_nearly_all_matched_and_never_wrongly(name, split):
    points, alpha, options, matrix = brute.case(name, 2000)
    covers = matrix[:split, split:] <= alpha
    labels = deduplicate(points[split:], alpha, against=points[:split], **options).labels

    assert covers[labels.group_id, np.arange(2000 - split)][labels.is_duplicate].all()
    assert labels.is_duplicate.sum() >= 0.99 * covers.any(axis=0).sum() > 100


@pytest.mark.parametrize("lengths", [(3000, 4000), (4000, 3000)])
@pytest.mark.parametrize(
    ("point", "metric"), [("the same text", "jaccard"), ([1.0] * 20, "cosine"), ([1, 2], "euclidean")]
)
def test_a_giant_group_on_both_sides_is_matched_whole(lengths, point, metric):
    found = deduplicate([point] * lengths[0], 0.1, metric, against=[point] * lengths[1])

    assert set(found.labels.group_id) == {0}
    assert set(found.labels.group_size) == {lengths[0]}


@pytest.mark.parametrize("questions", [30, 1200])
@pytest.mark.parametrize("shingle", ["word:3", "char:9"])
def test_a_short_text_is_found_inside_a_long_one(questions, shingle):
    rng = np.random.default_rng(0)
    short = brute.edited_texts(questions, rng, words=20)
    long = [
        f"{filler} {short[row % 25]} {filler[::-1]}"
        for row, filler in enumerate(brute.edited_texts(100, rng, 80))
    ]
    matrix = brute.distances(long, short, "jaccard", shingle, contained=True)
    groups = earliest(matrix <= 0.2)

    labels = deduplicate(short, 0.2, "jaccard", shingle=shingle, against=long, contained=True).labels

    assert labels.group_id.tolist() == groups.tolist()
    assert labels.is_duplicate[:25].all()
    np.testing.assert_allclose(
        labels.group_distance, np.where(groups >= 0, matrix[groups, range(questions)], 0)
    )
    assert not deduplicate(short, 0.2, "jaccard", shingle=shingle, against=long).dropped
    assert not deduplicate(long, 0.2, "jaccard", shingle=shingle, against=short, contained=True).dropped


def test_a_text_that_is_too_short_to_be_found_gets_a_warning():
    found = deduplicate(
        ["why not"], 0.2, "jaccard", shingle="word:5", against=["so why not go"], contained=True
    )

    assert "shorter shingle" in found.warnings[0]


@pytest.mark.parametrize("lengths", [(10, 5000), (5000, 10)])
def test_only_the_shorter_side_is_stored(lengths, monkeypatch):
    stored, add = [], RowStore.add
    monkeypatch.setattr(RowStore, "add", lambda self, rows: (stored.append(len(rows)), add(self, rows)))

    assert len(deduplicate(np.arange(lengths[0]), 0.1, against=np.arange(lengths[1])).dropped) == 10
    assert sum(stored) == 10


def test_the_other_rows_have_their_own_columns_and_ids():
    new = pd.DataFrame({"question": ["What is rain?", "Who is there?", ""]})
    old = pd.DataFrame({"body": [None, "what is RAIN?"], "url": ["a", "b"]})
    found = deduplicate(
        new, 0.1, "jaccard", columns="question", against=old, against_columns="body", id="url"
    )

    assert found.labels.group_id.tolist() == ["b", None, None]
    assert [list(part.index) for part in (found.kept, found.dropped, found.rejected)] == [[1], [0], [2]]
    assert found.least_alike() == [(0, {"question": "What is rain?"}, {"body": "what is RAIN?", "url": "b"})]
    assert found.warnings == ("1 of the rows of against were left out, such as row 0: the text is null",)
    assert len(deduplicate(new, 0.1, "jaccard", columns="question", against=["what is rain?"]).dropped) == 1


def test_an_empty_side_matches_nothing():
    assert deduplicate([[1, 2]], 1, against=[]).labels.group_id.tolist() == [-1]
    assert deduplicate([], 1, against=[[1, 2]]).kept == []

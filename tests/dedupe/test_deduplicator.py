import logging

import numpy as np
import pandas as pd
import pytest

from neardistinct.dedupe import Deduplicator, deduplicator
from tests.dedupe import brute_force as brute

NAMES = ("is_duplicate", "group_id", "group_distance", "group_size")


def in_batches(points, cuts, alpha, options, folder=None, **columns):
    seen, parts = Deduplicator(alpha, **options), []
    for start, stop in zip([0, *cuts], [*cuts, len(points)], strict=True):
        parts.append(
            seen.update(points[start:stop], **{name: all_[start:stop] for name, all_ in columns.items()})
        )
        if folder:
            seen.save(folder)
            seen = Deduplicator.open(folder, options.get("metric"))
    return {name: np.concatenate([getattr(part, name) for part in parts]).tolist() for name in NAMES}, seen


@pytest.mark.parametrize("name", [*brute.CASES, *brute.LIKELY_CASES])
def test_labels_depend_neither_on_batches_nor_on_saving(name, tmp_path, monkeypatch):
    monkeypatch.setattr(deduplicator, "_ROWS_BETWEEN_FORGETTING", 64)
    points, alpha, options, matrix = brute.case(name, 600)
    rng = np.random.default_rng(1)
    keys, times = rng.integers(2, size=600), np.arange(600) + rng.integers(30, size=600)
    arguments = alpha, options | {"within": 150}

    whole, seen = in_batches(points, [], *arguments, times=times, keys=keys)

    assert in_batches(points, range(1, 600, 7), *arguments, times=times, keys=keys)[0] == whole
    assert (
        in_batches(points, [0, 1, 64, 100, 100, 431], *arguments, tmp_path, times=times, keys=keys)[0]
        == whole
    )
    assert seen.remembered < whole["is_duplicate"].count(False)
    if name in brute.CASES:
        groups = brute.greedy(np.triu(brute.covering(matrix, alpha, (keys, keys), (times, times), 150)))
        assert whole["group_id"] == groups.tolist()
        assert whole["group_size"] == [(groups[: row + 1] == group).sum() for row, group in enumerate(groups)]


def test_labels_at_the_bound_on_work_do_not_depend_on_them_either(tmp_path):
    rng = np.random.default_rng(0)
    texts = [" ".join(map(str, [*range(100, 140), *rng.choice(100, 14)])) for _ in range(2500)]
    options = {"metric": "jaccard", "shingle": "word:1"}

    whole, seen = in_batches(texts, [], 0.27, options)

    assert seen.bounded > 50
    assert sum(whole["is_duplicate"]) > 100
    assert in_batches(texts, [3, 700, 1900], 0.27, options, tmp_path)[0] == whole


def test_match_judges_and_remembers_nothing():
    seen = Deduplicator(1)
    assert seen.match([[0, 0, 0]]).group_id.tolist() == [-1]
    seen.update([[0, 0], [0, 0.5], [9, 9]])

    labels = seen.match([[0, 1], [5, 5], [5, 5], [None, 0]])

    assert [getattr(labels, name).tolist() for name in NAMES] == [
        [1, 0, 0, 0],
        [0, -1, -1, -1],
        [1, 0, 0, 0],
        [2, 0, 0, 0],
    ]
    assert labels.reasons == {3: "a coordinate is null"}
    assert (seen.rows, seen.remembered, seen.update([[5, 5]]).group_id[0]) == (3, 2, 3)


def test_match_with_no_times_takes_the_latest():
    seen = Deduplicator(1, within=10)
    seen.update([[0], [5]], times=[0, 10])

    assert seen.match([[0], [5]]).group_id.tolist() == [-1, 1]
    assert seen.match([[0], [5]], times=[9.5, 9.5]).group_id.tolist() == [0, -1]


def test_memory_stays_bounded_and_a_row_from_a_forgotten_time_is_kept_and_counted(caplog):
    seen = Deduplicator(1, within=100)
    seen.update(10 * np.arange(200_000), times=np.arange(200_000))

    assert (seen.remembered < 50_000, seen.bounded) == (True, 0)
    assert seen.update([0, 1_999_990], times=[1, 200_000]).group_id.tolist() == [200_000, 199_999]
    assert seen.bounded == 1
    assert "forgotten" in caplog.text


def test_rows_that_come_newest_first_get_a_warning(caplog):
    assert not Deduplicator(1, within=100).update([0] * 50, times=range(50, 0, -1)).is_duplicate.any()
    assert "oldest rows first" in caplog.text


def test_one_time_far_in_the_future_makes_it_forget_nothing():
    seen, times = Deduplicator(1, within=1e6), np.arange(40_000.0)
    times[5] = 1e10

    assert seen.update(10 * (np.arange(40_000) % 20_000), times=times).is_duplicate.sum() == 19_999


def test_a_rejected_row_has_a_number_and_no_group(caplog):
    seen = Deduplicator(0.2, "jaccard")

    assert seen.update([" ", None]).group_id.tolist() == [-1, -1]
    labels = seen.update(["rain", "", "Rain"])
    assert (labels.group_id.tolist(), labels.reasons) == ([2, -1, 2], {1: "the text is empty"})
    assert [record.levelno for record in caplog.records] == [logging.WARNING]


def test_ids_name_the_groups_and_are_saved(tmp_path):
    seen = Deduplicator(1)
    seen.update([[0], [5], [9]], ids=["007", ("a", 1), None])
    seen.save(tmp_path)
    seen = Deduplicator.open(tmp_path)

    assert seen.match([[5], [0], [9]]).group_id.tolist() == [("a", 1), "007", None]
    with pytest.raises(ValueError, match="earlier rows had ids"):
        seen.update([[0]])


@pytest.mark.parametrize(
    ("first", "second", "is_same"),
    [
        (np.array([7], np.int8), [7.0], True),
        (pd.Series(["é"], dtype="category"), ["é", None], True),
        (np.array(["a"]), pd.Series(["a", 1], dtype=object), True),
        ([float("nan")], [None], True),
        ([("a", 1)], [("a", 1.0)], True),
        ([7], ["7"], False),
        ([0], [None], False),
        ([-1], np.array([2**64 - 1], np.uint64), False),
    ],
)
def test_a_key_is_its_value_whatever_holds_it(first, second, is_same):
    seen = Deduplicator(1)
    seen.update([[0]], keys=first)

    assert seen.match([[0]] * len(second), keys=second).is_duplicate[0] == is_same


def test_a_frames_columns_are_taken_by_name(tmp_path):
    seen = Deduplicator(1)
    seen.update(pd.DataFrame({"temp": [20.0], "rpm": [900.0]}))
    seen.save(tmp_path)

    assert Deduplicator.open(tmp_path).update(pd.DataFrame({"rpm": [900.0], "temp": [20.0]})).is_duplicate[0]


def test_a_call_that_is_refused_changes_nothing():
    seen = Deduplicator(1, within=5)
    seen.update([[0, 0]], times=[0])
    for points, times, message in [
        ([[1, 1]], None, "times="),
        ([[1, 1]], [1, 2], "each of the 1 rows"),
        (np.zeros((1, 3)), [1], "must have 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            seen.update(points, times=times)

    assert seen.update([[7, 7]], times=[1]).group_id.tolist() == [1]


def test_an_update_that_fails_half_way_leaves_it_unusable_and_not_wrong(tmp_path):
    seen = Deduplicator(1, lambda left, right: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        seen.update([[0], [1]])

    with pytest.raises(RuntimeError, match="open the last save"):
        seen.save(tmp_path)

"""The command gives the count of a greedy pass in order, whichever route its flags lead to."""

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from neardistinct.pipelines.commands.crowding import SWITCH_NOTE
from tests import support

TRACK = support.track(1500, 0.3)
PLANE = "--columns x,y --alpha 1 --format jsonl"
METHODS = pytest.mark.parametrize("method", ["grid", "last-seen"])


def save(name, points, **columns):
    pa.csv.write_csv(pa.table({"x": points[:, 0], "y": points[:, 1], **columns}), name)


@pytest.mark.parametrize(
    "flags", ["", "--top 1", "--against other.csv", "--window 1d --top 1", "--key k --top 1"]
)
@METHODS
def test_a_second_pass_does_not_change_the_count_of_an_unsorted_file(command, method, flags):
    order = np.random.default_rng(0).permutation(len(TRACK))
    save("track.csv", TRACK[order], t=1_700_006_400 + order, k=0 * order)
    save("other.csv", TRACK[:3], k=[0] * 3)
    [result] = command("run --input track.csv --time t --method", method, PLANE, flags).results
    assert (result["estimate"], result["exact"], result["warnings"]) == (
        support.greedy_count(TRACK, 1),
        True,
        [],
    )
    assert support.greedy_count(TRACK[order], 1) < 0.9 * result["estimate"]


def test_parts_say_that_they_change_it(command):
    order = np.random.default_rng(0).permutation(len(TRACK))
    save("track.csv", TRACK[order], t=1_700_006_400 + order)
    [result] = command("run --input track.csv --time t --method last-seen --parts 4", PLANE).results
    assert result["estimate"] < support.greedy_count(TRACK, 1) <= result["upper"]
    assert (result["exact"], "fewer parts" in result["warnings"][0]) == (False, True)


@pytest.mark.parametrize("flags", ["", "--window 1d", "--direct_num_workers 3"])
@METHODS
def test_equal_times_count_in_the_order_of_the_files(command, method, flags):
    for number, rows in enumerate(np.array_split(np.arange(len(TRACK)), 11)):
        save(f"part-{number}.csv", TRACK[rows], t=1_700_006_400 + rows // 600 * 600)
    [result] = command("run --input part-*.csv --time t --method", method, PLANE, flags).results
    assert (result["estimate"], result["warnings"]) == (support.greedy_count(TRACK, 1), [])


def test_the_last_rows_of_one_second_are_the_last_in_the_files(command):
    things = np.random.default_rng(0).integers(1000, size=20_000)
    for name, own in {"a.csv": things[:19_700], "b.csv": things[19_700:]}.items():
        save(name, 10.0 * np.c_[own, own], t=np.full(len(own), 1_700_000_000))
    [result] = command("run --input a.csv b.csv --time t --last-rows 1000", PLANE).results
    assert (result["estimate"], result["exact"]) == (len(set(things[-1000:])), True)


def run_on(command, points, flags="", **columns):
    pq.write_table(pa.table({"v": list(points), **columns}), "points.parquet")
    ended = command("run --input points.parquet --columns v --alpha 0.2 --format jsonl", flags)
    return ended.results, SWITCH_NOTE in ended.err


def test_rows_that_crowd_the_grid_are_counted_by_last_seen(command):
    points = np.random.default_rng(0).normal(size=(200_000, 6))
    [result], has_switched = run_on(command, points)
    print(result, greedy := support.greedy_count(points, 0.2))
    assert has_switched
    assert 0.95 * greedy < result["lower"] <= greedy <= result["upper"] <= len(points)


@pytest.mark.parametrize("flags", ["--method grid", "--save-sketches saved", "--representative first"])
def test_the_grid_stays_where_it_is_needed(command, flags):
    points = np.random.default_rng(0).normal(0, 0.3, size=(9000, 6))
    [result], has_switched = run_on(command, points, flags)
    assert (has_switched, "grid cell" in result["warnings"][0]) == (False, True)
    assert run_on(command, points, "--representative latest")[1]


def test_the_grid_stays_where_it_counts_well(command):
    rng = np.random.default_rng(0)
    crowded, numbers = rng.normal(size=(60_000, 6)), np.arange(60_000)
    assert not run_on(command, 100 * crowded)[1]
    assert not run_on(command, crowded[:600][numbers % 600])[1]
    assert not run_on(command, crowded, "--key k", k=numbers % 50)[1]
    assert not run_on(command, crowded, "--time t --window 1000", t=1_700_000_000 + numbers)[1]
    assert not run_on(command, crowded, "--last-rows 1000")[1]
    [result], has_switched = run_on(command, crowded[:6000])
    assert (has_switched, result["estimate"]) == (False, support.greedy_count(crowded[:6000], 0.2))

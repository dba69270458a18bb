"""When the stateful DoFn takes a row for late, and which timers it sets, with a maximum delay."""

import dataclasses
import types

import numpy as np
import pytest
from apache_beam.utils.timestamp import Timestamp

from neardistinct.transforms import NearDistinct, RunningDistinct
from neardistinct.transforms.streaming import stateful
from tests.transforms.support import POINT, OneKey, counts, row

DELAY = 25


def new_key(**options):
    return OneKey(NearDistinct.Globally(1, window=10, max_delay=DELAY, time="t", **POINT, **options))


def block_at(*seconds, **fields):
    reader = NearDistinct.Globally(1, time="t", **POINT)._plan.reader
    read = reader.read_rows([row(second, second) for second in seconds], np.zeros(len(seconds), int))
    return dataclasses.replace(read.block, **fields)


def test_a_row_is_late_once_the_watermark_has_passed_its_step_by_the_delay():
    key = new_key()
    key.add(block_at(9, 10, watermark=(10 + DELAY) * 10**6))
    key.advance_to(20 + DELAY - 1)
    assert (len(key.late), key.results) == (1, [])
    key.advance_to(20 + DELAY)
    assert counts(key.results) == [(None, 10, 20, 1)]


def test_a_light_block_that_is_in_time_sets_its_steps_timer_and_leaves_the_cursor(monkeypatch):
    monkeypatch.setattr(stateful.random, "randrange", lambda stop: range(stop)[-1])
    key = new_key()
    key.add(block_at(3, is_in_time=True))
    assert (list(key.timers.values()), key.state["cursor"]) == ([10 + DELAY], [])
    key.advance_to(10 + DELAY)
    assert counts(key.results) == [(None, 0, 10, 1)]


def test_too_many_waiting_rows_are_counted_as_soon_as_their_order_is_certain(monkeypatch):
    monkeypatch.setattr(stateful, "_ALLOWANCE", 2)
    key = new_key(method="last-seen")
    key.add(block_at(1, 2))
    assert "drain" not in key.timers
    key.add(block_at(3))
    assert key.timers["drain"] == 3 + DELAY


def test_a_timer_that_fires_before_the_delay_has_passed_closes_nothing():
    key = new_key()
    key.add(block_at(3))
    key.fire(Timestamp(10 + DELAY - 1))
    assert (key.results, key.timers[""]) == ([], 10 + DELAY)


@pytest.mark.parametrize("due", [5, stateful.END_OF_INPUT + 1])
def test_a_cursor_that_could_never_come_due_is_damaged(due):
    key = new_key()
    cursor = stateful._Cursor(key.fn._timeline.describe(), 5, due, 5, 1, 1, {})
    key.state["cursor"].write(cursor.sealed())
    with pytest.raises(ValueError, match="a time that cannot come"):
        key.add(block_at(3))


def test_a_replay_sets_timers_at_doubling_distances_up_to_its_last_step():
    key = new_key()
    key.add(block_at(3, 45))
    assert sorted(float(time) - DELAY for time in key.timers.values()) == [10, 20, 30, 50]


def test_a_drained_key_with_its_own_address_is_counted_within_its_step(monkeypatch):
    monkeypatch.setattr(stateful, "_ALLOWANCE", 100)
    key = new_key(method="last-seen")
    key.add(block_at(1, 8))
    key.fire(Timestamp(5 + DELAY), "drain")
    key.add(block_at(4, 5))
    key.advance_to(10 + DELAY)
    assert (len(key.late), counts(key.results)) == (1, [(None, 0, 10, 3)])


def test_the_allowance_grows_with_the_rows_that_stay(monkeypatch):
    monkeypatch.setattr(stateful, "_ALLOWANCE", 1)
    key = new_key()
    key.add(block_at(1, 11, 21))
    assert key.fn._read_cursor(key.state["cursor"]).allowance == 3


@pytest.mark.parametrize(("now", "spent", "waits"), [(109, 0.5, True), (109, 0.4, False), (110, 0.5, False)])
def test_a_live_job_leaves_steps_to_the_next_bundle_after_half_a_second(now, spent, waits, monkeypatch):
    clock = types.SimpleNamespace(time=lambda: now, monotonic=iter([8, 8 + spent]).__next__)
    monkeypatch.setattr(stateful, "time", clock)
    closing = new_key().fn
    assert [closing._should_wait(100 * 10**6) for _ in range(2)] == [False, waits]


def test_each_save_of_the_keys_has_a_higher_generation():
    key, generations = OneKey(RunningDistinct.Globally(1, every=10, time="t", **POINT)), []
    for second in (0, 10):
        key.add(block_at(second))
        key.advance_to(second + 10)
        generations.append(key.fn._read_cursor(key.state["cursor"]).generation)
    assert generations == [2, 3]

"""The clocks know whether a job's state began with an address for each key."""

import dataclasses

import numpy as np
import pytest
from apache_beam.utils.timestamp import Timestamp

from neardistinct.sketches.primitives.arrays import objects
from neardistinct.transforms.rows.keys import Keys
from neardistinct.transforms.streaming.clock import _ClockFn
from tests.golden import cases
from tests.transforms.support import OneKey, ValueCell

KEYS = [b"\x01", b"\x02"]


def addresses(clock, reading):
    block = dataclasses.replace(cases.block("fixed", 0, 2), keys=Keys(objects(KEYS), np.arange(2)))
    timers = OneKey(cases.TRANSFORMS["fixed"])
    given = [address for address, _ in clock.process((0, ([(cases.SHARD, block)], [10**9])), reading, timers)]
    for tag, time in list(timers.timers.items()):
        clock.tick(time, tag, reading, timers)
    return given


@pytest.mark.parametrize(
    ("saved", "is_restored", "expected"),
    [("v1", False, KEYS), ("v2", True, [cases.SHARD]), (None, False, [cases.SHARD]), (None, True, KEYS)],
)
def test_a_job_keeps_the_addresses_that_it_began_with(saved, is_restored, expected):
    reading = ValueCell([(cases.FOLDER / saved / "clock.reading").read_bytes()] if saved else [])
    assert addresses(_ClockFn(10**6, True, is_restored), reading) == expected
    assert addresses(_ClockFn(10**6, True, not is_restored), reading) == expected


def test_a_young_released_job_that_was_taken_for_a_new_one_fails_before_its_first_result():
    clock, reading = _ClockFn(10**6, shares=True), ValueCell()
    addresses(clock, reading)
    with pytest.raises(ValueError, match="--savepoint_path"):
        clock.tick(Timestamp(2000), "2000000000", reading, OneKey(cases.TRANSFORMS["fixed"]))

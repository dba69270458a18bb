"""Turns the state that an earlier release saved into what this one would have saved.

Each function gives back fields of the present format as they are. One thing cannot be converted. In format 1
each key had an address of its own, and a runner cannot move state between addresses. So a job that began then
`keeps_keys_apart` for good.
"""

import numpy as np

from neardistinct.sketches.interface import SKETCH_MAGIC, Fields, open_state, seal_state
from neardistinct.sketches.primitives.times import MAX_TIME, NEVER

TAKEN_FOR_A_NEW_JOB = (
    "this checkpoint was written by neardistinct 0.1.0 before its first step had closed, so it was taken for "
    "a new job's. Restore it again, and name it with --savepoint_path too."
)


def cursor(fields: Fields) -> Fields:
    """Generation 0 marks format 1, whose one key is in the cell `progress`."""
    if fields.has("generation"):
        return fields
    return fields.updated({"generation": 0, "drained_keys": [], "drained": np.empty(0, np.int64)})


def clock_reading(saved: bytes | None) -> Fields:
    """Format 1 saved the watermark only when a timer fired, so a timer may find none."""
    fields = open_state(saved or seal_state({"watermark": NEVER, "stride": 1}))
    return fields if fields.has("keeps_keys_apart") else fields.updated({"keeps_keys_apart": True})


def is_first_formats_tick(tag: str) -> bool:
    """Format 1 tagged a clock's timer with its bare time."""
    return tag.lstrip("-").isdigit()


def waiting_rows(fields: Fields, address: bytes) -> Fields:
    """Format 1 saved whole backlogs in the bag, each of its address's one key."""
    if not fields.has("pane_ends"):
        return fields
    return fields.updated({"key": address, "folded": fields.sealed(), "first": 0, "last": 0})


def merged_sketch(accumulator: bytes) -> Fields:
    """Up to format 2, the accumulator of `MergeSketches` was only the sketch, or empty."""
    if accumulator and not accumulator.startswith(SKETCH_MAGIC):
        return open_state(accumulator)
    return Fields({"sketch": accumulator, "start": MAX_TIME, "end": -MAX_TIME})


def key_or_table(fields: Fields, address: bytes, is_sliding: bool) -> Fields:
    """A value of the bag `keys`, or format 1's `progress`, which names no key and may have no sketch."""
    if not fields.has("names"):
        lacking = {"generation": 0, "key": address, "sketch": b"", "chained_step": NEVER}
        missing = {name: value for name, value in lacking.items() if not fields.has(name)}
        return fields.updated(missing) if missing else fields
    if fields.has("count_lengths"):
        return fields
    # Format 2 did not count each step's rows, so all of a key's are taken to lie in its last step.
    last_steps = fields.integers("last_steps", 1 - MAX_TIME, MAX_TIME)
    counted = len(last_steps) if is_sliding else 0
    return fields.updated(
        {
            "chained_steps": np.full(len(last_steps), NEVER),
            "count_lengths": np.full(len(last_steps), int(is_sliding)),
            "count_times": last_steps[:counted] - 1,
            "count_rows": fields.integers("rows", 1, MAX_TIME)[:counted],
        }
    )

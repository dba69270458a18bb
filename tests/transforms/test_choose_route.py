"""Which route each kind of job takes. `test_routes.py` checks that they all give the right answers."""

import dataclasses

import pytest
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import FixedWindows, Sessions, SlidingWindows

from neardistinct.transforms import NearDistinct, SlidingDistinct
from neardistinct.transforms.counting import route_of
from neardistinct.transforms.routes import InputTraits
from tests.transforms.support import POINT

LAST_SEEN = {"method": "last-seen"}
PARTS = InputTraits(has_parts=True)
UNSORTED = InputTraits(has_parts=True, is_in_order=False)
FIXED = InputTraits(is_bounded=False, windowing=Windowing(FixedWindows(10)))


def route(source, **options):
    return route_of(NearDistinct.Globally(1, **POINT, **options), source)


@pytest.mark.parametrize(
    ("source", "options", "name", "reads_parts", "reads_twice"),
    [
        (PARTS, {}, "COMBINE", False, False),
        (PARTS, {"top": 1}, "TWO_PASSES_MERGED", True, True),
        (InputTraits(), {"top": 1}, "TWO_PASSES_MERGED", False, False),
        (PARTS, LAST_SEEN, "READ_IN_ORDER", True, False),
        (UNSORTED, LAST_SEEN, "GROUP", False, False),
        (PARTS, LAST_SEEN | {"top": 1}, "TWO_PASSES_ORDERED", True, True),
        (UNSORTED, LAST_SEEN | {"top": 1}, "TWO_PASSES_ORDERED", False, False),
        (UNSORTED, LAST_SEEN | {"parts": 2}, "TWO_PASSES_ORDERED", True, True),
        (InputTraits(), {"window": 10}, "REPLAY", False, False),
        (FIXED, {}, "COMBINE", False, False),
        (FIXED, {"window": 10}, "STREAM", False, False),
        (FIXED, LAST_SEEN, "STREAM_FIXED", False, False),
        (FIXED, LAST_SEEN | {"time": "t"}, "GROUP", False, False),
        (dataclasses.replace(FIXED, is_bounded=True), LAST_SEEN, "GROUP", False, False),
        (InputTraits(False, Windowing(Sessions(10))), LAST_SEEN, "GROUP", False, False),
        (
            InputTraits(False, Windowing(FixedWindows(10), allowed_lateness=1)),
            LAST_SEEN,
            "GROUP",
            False,
            False,
        ),
    ],
)
def test_the_route_of_each_kind_of_job(source, options, name, reads_parts, reads_twice):
    chosen = route(source, **options)
    assert (chosen.name.name, chosen.reads_parts, chosen.reads_input_twice) == (
        name,
        reads_parts,
        reads_twice,
    )


@pytest.mark.parametrize("states_watermark", [False, True])
def test_a_stream_gets_a_clock_unless_it_states_its_watermark(states_watermark):
    source = InputTraits(is_bounded=False, states_watermark=states_watermark)
    chosen = route_of(SlidingDistinct.PerKey(1, size=10, every=5, **POINT), source)
    assert (chosen.has_clock, chosen.has_shards) == (not states_watermark, True)


def test_a_stream_cannot_be_read_twice():
    with pytest.raises(ValueError, match="cannot be read twice"):
        route(FIXED, top=1)


@pytest.mark.parametrize(("period", "holds_batches", "warns"), [(11, True, 1), (10, True, 0), (11, False, 0)])
def test_only_batches_in_windows_with_gaps_are_warned_of(period, holds_batches, warns, caplog):
    route(InputTraits(True, Windowing(SlidingWindows(10, period)), holds_batches))
    assert ("falls between two windows" in caplog.text) == warns

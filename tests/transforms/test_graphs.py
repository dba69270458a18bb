"""How the steps of a graph are set up, with no runner."""

import apache_beam as beam
import pytest
from apache_beam.transforms.window import FixedWindows, GlobalWindows

from neardistinct.transforms import (
    NearDistinct,
    NearOverlap,
    OverlapResult,
    Result,
    SlidingDistinct,
    TopResult,
)
from neardistinct.transforms.elements import StreamBatch
from neardistinct.transforms.rows.packing import PackFn, UnstampedPackFn


def built(transform, inputs=1, windows=None, is_bounded=True, kind=None):
    """Returns the output, the `PackFn`s, and the last parts of all the steps' labels."""
    pipeline = beam.Pipeline("FnApiRunner")
    rows = [pipeline | f"Rows{number}" >> beam.Create([]) for number in range(inputs)]
    rows = [
        one | f"Into{number}" >> beam.WindowInto(windows or GlobalWindows())
        for number, one in enumerate(rows)
    ]
    rows[0].is_bounded, rows[0].element_type = is_bounded, kind or rows[0].element_type
    output = (rows[0] if inputs == 1 else tuple(rows)) | transform
    steps, waiting = [], [pipeline.transforms_stack[0]]
    while waiting:
        steps.append(waiting.pop())
        waiting += steps[-1].parts
    packers = [fn for step in steps if isinstance(fn := getattr(step.transform, "fn", None), PackFn)]
    return output, packers, {step.full_label.rpartition("/")[2] for step in steps}


@pytest.mark.parametrize(
    ("family", "options", "kind"),
    [
        (NearDistinct, {}, Result),
        (NearDistinct, {"parts": 2, "method": "last-seen"}, Result),
        (NearDistinct, {"top": 1}, TopResult),
        (NearOverlap, {}, OverlapResult),
    ],
)
def test_bad_rows_are_logged_unless_they_are_asked_for(family, options, kind):
    inputs = 2 if family is NearOverlap else 1
    results, packers, labels = built(family.Globally(1, dim=1, **options), inputs)
    assert ({one._logs_rejections for one in packers}, "Plain" in labels) == ({True}, "parts" in options)
    outputs, packers, _ = built(family.Globally(1, dim=1, **options).with_dead_letters(), inputs)
    assert {one._logs_rejections for one in packers} == {False}
    assert results.element_type == outputs.results.element_type
    assert results.element_type is kind or results.element_type.user_type is kind


@pytest.mark.parametrize("options", [{}, {"top": 1}])
@pytest.mark.parametrize(
    ("form", "windows", "has_default"),
    [("Globally", None, 1), ("PerKey", None, 0), ("Globally", FixedWindows(5), 0)],
)
def test_only_the_global_window_with_no_keys_answers_for_no_rows(form, windows, has_default, options):
    labels = built(getattr(NearDistinct, form)(1, dim=1, **options), windows=windows)[2]
    assert ("OrDefault" in labels) == has_default


@pytest.mark.parametrize(
    ("options", "kind"),
    [({}, UnstampedPackFn), ({"window": 5}, PackFn), ({"window": 5, "time": 1}, UnstampedPackFn)],
)
def test_timestamps_are_read_only_where_they_are_needed(options, kind):
    [packer] = built(NearDistinct.Globally(1, columns=[0], **options))[1]
    assert (type(packer), packer._reader.has_late_rows) == (kind, False)


@pytest.mark.parametrize("kind", [None, StreamBatch])
def test_a_stream_leaves_beams_windows_and_trusts_only_a_stated_watermark(kind):
    count = SlidingDistinct.Globally(1, dim=1, size=10, every=5)
    _, [packer], labels = built(count, windows=FixedWindows(5), is_bounded=False, kind=kind)
    assert (packer._gather()._knows_watermark, "Unwindow" in labels) == (kind is StreamBatch, True)

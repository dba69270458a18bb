"""The public counting transforms. Each checks its arguments, and leaves the steps to `routes.py`."""

import math
from typing import Any, ClassVar, Unpack, cast

import apache_beam as beam
from apache_beam.pvalue import PCollection

from neardistinct.sketches.primitives import limits
from neardistinct.sketches.primitives.checks import check_integer
from neardistinct.sketches.primitives.times import MAX_TIME, MICROS, as_duration
from neardistinct.transforms.elements import DeadLetter, Outputs, Result
from neardistinct.transforms.findings import TopResult, plain_result
from neardistinct.transforms.graphs import OnePass
from neardistinct.transforms.options import Options, Plan, Seconds, window_length
from neardistinct.transforms.routes import InputTraits, Route, choose_route
from neardistinct.transforms.two_pass.steps import TwoPasses
from neardistinct.transforms.typed import WithDeadLetters
from neardistinct.transforms.windows.timelines import LastRows, Running, Timeline, TimeWindows, Whole


class _Counting(WithDeadLetters[PCollection[Any], PCollection[Result]]):
    _CAN_READ_TWICE: ClassVar[bool] = False

    def __init__(self, plan: Plan, timeline: Timeline, max_delay: Seconds, shown: dict[str, Any]) -> None:
        super().__init__()
        if not self._CAN_READ_TWICE:
            plan.refuse_two_passes("which is for the whole input or for fixed windows: use NearDistinct")
        self._plan = plan
        self._timeline = timeline
        self._delay = as_duration("max_delay", max_delay, shortest=0)
        self._shown = {name: value for name, value in shown.items() if value is not None}

    def display_data(self) -> dict[str, Any]:
        shown = {name: str(value) for name, value in self._shown.items()}
        return self._plan.display_data() | shown | {"max_delay": self._delay / MICROS}

    def expand(self, elements: PCollection[Any]) -> PCollection[Result]:
        route, logs_rejections = route_of(self, InputTraits.of(elements)), not self._gives_dead_letters
        if route.takes_two_passes:
            found = (elements,) | TwoPasses(route, self._delay, logs_rejections)
            plain = beam.Map(plain_result).with_input_types(Any)
            results = found.results if self._plan.top else found.results | "Plain" >> plain
            outputs = Outputs(results, found.rejected, found.late)
        else:
            outputs = OnePass(route, self.label, self._delay, logs_rejections).apply(elements)
        outputs.results.element_type = TopResult if self._plan.top else Result
        outputs.rejected.element_type = outputs.late.element_type = DeadLetter
        return cast(PCollection[Result], outputs) if self._gives_dead_letters else outputs.results


def route_of(transform: Any, source: InputTraits, has_other_input: bool = False) -> Route:
    """The route that one of the counting transforms takes on such input."""
    return choose_route(transform._plan, transform._timeline, source, has_other_input)


def fixed_or_whole(plan: Plan, window: Seconds | None) -> Timeline:
    if window is None:
        return Whole(plan.settings, plan.query)
    size = window_length("window", window)
    return TimeWindows(plan.settings, plan.query, size, size)


class _InWindows(_Counting):
    _CAN_READ_TWICE = True

    def __init__(
        self,
        alpha: float,
        *,
        window: Seconds | None = None,
        max_delay: Seconds = 0,
        **options: Unpack[Options],
    ) -> None:
        plan = Plan.of(alpha, options, self._IS_KEYED)
        super().__init__(plan, fixed_or_whole(plan, window), max_delay, {"window": window})


class _Sliding(_Counting):
    def __init__(
        self,
        alpha: float,
        *,
        size: Seconds,
        every: Seconds,
        max_delay: Seconds = 0,
        **options: Unpack[Options],
    ) -> None:
        span, period = window_length("size", size), window_length("every", every)
        step = math.gcd(span, period)
        if (steps := span // step) > limits.MAX_STEPS_PER_WINDOW:
            raise ValueError(
                f"a window would have {steps:,} steps, and the limit is {limits.MAX_STEPS_PER_WINDOW:,}: "
                "lengthen `every`, and make the window's size a multiple of it"
            )
        plan = Plan.of(alpha, options, self._IS_KEYED, span, step)
        timeline = TimeWindows(plan.settings, plan.query, span, period)
        super().__init__(plan, timeline, max_delay, {"size": size, "every": every})


class _LastRows(_Counting):
    def __init__(
        self,
        alpha: float,
        *,
        rows: int,
        every: int | None = None,
        max_delay: Seconds = 0,
        **options: Unpack[Options],
    ) -> None:
        plan = Plan.of(alpha, options, self._IS_KEYED, check_integer("rows", rows, 1, MAX_TIME))
        period = None if every is None else check_integer("every", every, 1, MAX_TIME)
        super().__init__(
            plan, LastRows(plan.settings, plan.query, period), max_delay, {"rows": rows, "every": every}
        )


class _Running(_Counting):
    def __init__(
        self,
        alpha: float,
        *,
        every: Seconds,
        idle_expiry: Seconds | None = None,
        max_delay: Seconds = 0,
        **options: Unpack[Options],
    ) -> None:
        plan = Plan.of(alpha, options, self._IS_KEYED)
        expiry = None if idle_expiry is None else window_length("idle_expiry", idle_expiry)
        timeline = Running(plan.settings, plan.query, window_length("every", every), expiry)
        super().__init__(plan, timeline, max_delay, {"every": every, "idle_expiry": idle_expiry})


class NearDistinct:
    """Counts and samples the distinct things in each window, in one pass. Gives one `Result` for each.

    By default the windows and triggers are the input's own: global, fixed, sliding or sessions. The rows of
    a `SourceBatch` go to the windows of their own times, and all other rows stay in their elements' windows.
    With `window` the transform makes fixed windows itself, from each row's own time, and gives late rows
    back instead of letting Beam drop them.

    Args:
        alpha: Two points at most this far apart are the same thing.
        window: The length of fixed windows, in seconds.
        max_delay: With `window` on a stream, how many seconds behind the watermark a row may be.
        **options: See `Options`.

    Example:
        >>> count = NearDistinct.Globally(alpha=1, dim=1)
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     results = pipeline | beam.Create([[0], [0.5], [9]]) | count
        ...     _ = results | beam.Map(lambda one: print(one.estimate, one.exact))
        2.0 True
    """

    class Globally(_InWindows):
        """Counts all rows together. See `NearDistinct`."""

    class PerKey(_InWindows):
        """Counts each key's rows apart. See `NearDistinct`."""

        _IS_KEYED = True


class SlidingDistinct:
    """Counts and samples the distinct things of the last `size` seconds, each `every` seconds.

    The windows are those of Beam's `SlidingWindows(size, every)`, but no row is copied into them. Each
    that has rows gets one `Result`, once the watermark is `max_delay` past its end. Rows within that
    delay may come in any order; later ones go to the late output. A sample shows rows of the window.

    Args:
        alpha: Two points at most this far apart are the same thing.
        size: The window's length, in seconds.
        every: How far apart windows start, in seconds.
        max_delay: On a stream, how many seconds behind the watermark a row may be.
        **options: See `Options`.

    Example:
        >>> rows = [{"x": 0, "t": 10}, {"x": 0.5, "t": 20}, {"x": 9, "t": 70}]
        >>> count = SlidingDistinct.Globally(1, size=120, every=60, columns=["x"], time="t")
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     results = pipeline | beam.Create(rows) | count
        ...     _ = results | beam.Map(lambda one: print(float(one.window_end), one.estimate))
        60.0 1.0
        120.0 2.0
        180.0 1.0
    """

    class Globally(_Sliding):
        """Counts all rows together. See `SlidingDistinct`."""

    class PerKey(_Sliding):
        """Counts each key's rows apart. See `SlidingDistinct`."""

        _IS_KEYED = True


class LastRowsDistinct:
    """Counts and samples the distinct things among the last `rows` rows.

    Rows are numbered by event time, and those of equal time by their position in their file, partition or
    batch, so the order in which they arrive does not matter. A result warns if it depends on the order of
    rows that have no such position. A `Result` follows every `every` rows, and the end of the input.

    Args:
        alpha: Two points at most this far apart are the same thing.
        rows: The window's length.
        every: By default bounded input gets only its final result, and a stream one each `rows` rows.
        max_delay: On a stream, how many seconds behind the watermark a row may be.
        **options: See `Options`.

    Example:
        >>> rows = [{"x": 0, "t": 10}, {"x": 0.5, "t": 20}, {"x": 9, "t": 70}]
        >>> count = LastRowsDistinct.Globally(1, rows=2, every=2, columns=["x"], time="t")
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     results = pipeline | beam.Create(rows) | count
        ...     _ = results | beam.Map(lambda one: print(one.last_row, one.estimate))
        2 1.0
        3 2.0
    """

    class Globally(_LastRows):
        """Counts all rows together. See `LastRowsDistinct`."""

    class PerKey(_LastRows):
        """Counts each key's rows apart. See `LastRowsDistinct`."""

        _IS_KEYED = True


class RunningDistinct:
    """Counts and samples the distinct things so far. Gives a `Result` after each period that had rows.

    Args:
        alpha: Two points at most this far apart are the same thing.
        every: The period, in seconds of event time.
        idle_expiry: A key is forgotten, and starts again from zero, once it has had no rows for this many
            seconds, counted in whole periods. By default no key is.
        max_delay: On a stream, how many seconds behind the watermark a row may be.
        **options: See `Options`.

    Example:
        >>> rows = [{"x": 0, "t": 10}, {"x": 0.5, "t": 20}, {"x": 9, "t": 70}]
        >>> count = RunningDistinct.Globally(1, every=60, columns=["x"], time="t")
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     results = pipeline | beam.Create(rows) | count
        ...     _ = results | beam.Map(lambda one: print(float(one.window_end), one.estimate))
        60.0 1.0
        120.0 2.0
    """

    class Globally(_Running):
        """Counts all rows together. See `RunningDistinct`."""

    class PerKey(_Running):
        """Counts each key's rows apart. See `RunningDistinct`."""

        _IS_KEYED = True

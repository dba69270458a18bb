"""Reads a column's cells as times, in microseconds since 1970 UTC, whatever the machine's zone."""

import contextlib
import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import dateutil.parser
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from neardistinct.pipelines.config.values import EPOCH_UNIT_MICROSECONDS
from neardistinct.pipelines.errors import shorten
from neardistinct.pipelines.parsing import cells
from neardistinct.pipelines.parsing.columns import Column
from neardistinct.sketches.primitives import tables
from neardistinct.sketches.primitives.arrays import Integers
from neardistinct.sketches.primitives.times import datetime_to_micros

# Arrow searches for this too, so it has no look-around.
YEAR_LAST = r"(?P<one>\d{1,2})[/.-] ?(?P<other>\d{1,2})[/.-] ?(?P<year>\d{4}|\d{2}\b)"
_YEAR_FIRST = re.compile(r"(\d{4})([/.-])(\d{1,2})\2(\d{1,2})(?!\d)")
_LOOSE_CLOCK = re.compile(r",? (\d{1,2})(:[\d:.]+) ?(?:([AaPp])[Mm])?$")
_EARLIEST, _LATEST = (datetime_to_micros(moment) for moment in (datetime.min, datetime.max))  # noqa: DTZ901
_UNREADABLE = np.iinfo(np.int64).min
_LONGEST_TEXT = 100
# With no unit given, a number is read in the unit that puts it between March 1973 and the year 2286.
# Smaller numbers are seconds. These ranges do not overlap.
_USUAL_MICROS = (1e14, 1e16)
_UTC_NAMES = ("UTC", "GMT", "Z", "z", "UT")


class _UnclearError(ValueError):
    """A time that could be read in several ways."""


@dataclass(frozen=True)
class TimeReader:
    """Reads times as people write them, and refuses those that could mean two things.

    Attributes:
        format: A unit since 1970, or a strptime pattern. None reads any unambiguous spelling.
        zone: The zone of times that name none. None is UTC.
        day_first: The order in 01/02/2024, where a file has shown it.
    """

    format: str | None = None
    zone: str | None = None
    day_first: bool | None = None

    def read(self, column: Column, name: str, problems: cells.Problems) -> Integers:
        array = cells.as_array(column)
        micros = self._read_whole(array)
        if micros is None and tables.is_text(array.type):
            # A few cells such as "" or "NULL" should not send all the others down the slow path.
            text = cells.texts(array)
            micros = self._read_whole(pc.if_else(pc.match_substring_regex(text, "[0-9]"), text, None))
        if micros is None:
            micros = self._read_each(cells.texts(array), name, problems)
        is_bad = (micros < _EARLIEST) | (micros > _LATEST)
        if is_bad.any():
            cells.note(problems, cells.texts(array), is_bad, name, "is not a time (see --time-format)")
        return micros

    def _read_whole(self, array: pa.Array) -> Integers | None:
        """The quick path, for a column of timestamps, of numbers, or of ISO 8601 in one style."""
        is_text = tables.is_text(array.type)
        if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
            return _micros(array) if getattr(array.type, "tz", None) or not self.zone else None
        if self.format and self.format not in EPOCH_UNIT_MICROSECONDS:
            return None
        if tables.is_numeric(array.type):
            return self._from_epoch(array)
        kinds = [pa.int64(), pa.float64()]
        if not self.format:
            kinds += (
                [pa.timestamp("us", "UTC")] if self.zone else [pa.timestamp("us", "UTC"), pa.timestamp("us")]
            )
        for kind in kinds if is_text else ():
            with contextlib.suppress(pa.ArrowInvalid):
                # A cast that fails is slow, so one cell tries it first.
                array[:1].cast(kind)
                return self._read_whole(array.cast(kind))
        return None

    def _from_epoch(self, array: pa.Array) -> Integers:
        amounts = array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        with np.errstate(over="ignore", invalid="ignore"):
            if self.format:
                scale = np.full(len(amounts), EPOCH_UNIT_MICROSECONDS[self.format])
            else:
                scale = np.where(np.abs(amounts) * 1e6 < _USUAL_MICROS[1], 1e6, np.nan)
                for unit in EPOCH_UNIT_MICROSECONDS.values():
                    size = np.abs(amounts) * unit
                    scale[(size >= _USUAL_MICROS[0]) & (size < _USUAL_MICROS[1])] = unit
            micros = np.rint(amounts * scale)
        result = np.where(np.abs(micros) <= _LATEST, micros, _UNREADABLE).astype(np.int64)
        if pa.types.is_integer(array.type):
            # A float cannot hold nanoseconds, and rounding could carry a row into the next window.
            is_nanos = (scale < 1) & (result != _UNREADABLE)
            result[is_nanos] = np.asarray(array.filter(is_nanos)) // 1000
        return result

    def _read_each(self, text: pa.Array, name: str, problems: cells.Problems) -> Integers:
        micros = np.full(len(text), _UNREADABLE)
        amounts = np.full(len(text), np.nan)
        has_pattern = self.format and self.format not in EPOCH_UNIT_MICROSECONDS
        for row, cell in enumerate(text.to_pylist()):
            if not cell or len(cell := " ".join(cell.split())) > _LONGEST_TEXT:
                continue
            try:
                if not has_pattern and re.fullmatch(cells.NUMBER, amount := cell.replace(",", ".")):
                    amounts[row] = float(amount)
                elif has_pattern or not self.format:
                    micros[row] = datetime_to_micros(self._in_zone(self._parse(cell)))
            except _UnclearError as error:
                problems.setdefault(row, f"{name} {error}: {shorten(cell)}")
            except (ValueError, ArithmeticError, re.error):
                continue
        if (is_amount := ~np.isnan(amounts)).any():
            micros[is_amount] = self._from_epoch(pa.array(amounts[is_amount]))
        return micros

    def _parse(self, text: str) -> datetime:
        if self.format:
            return datetime.strptime(text, self.format)  # noqa: DTZ007
        with contextlib.suppress(ValueError):
            return datetime.fromisoformat(text)
        if date := re.search(YEAR_LAST, text) if not _YEAR_FIRST.search(text) else None:
            first, second, year = date.groups()
            if self.day_first is None or len(year) < 4:
                raise _UnclearError("could be day or month first (give --time-format, such as %d/%m/%Y)")
            day, month = (first, second) if self.day_first else (second, first)
            text = f"{text[: date.start()]}{year}-{month:0>2}-{day:0>2}{text[date.end() :]}"
        elif date := _YEAR_FIRST.match(text):
            text = f"{date[1]}-{date[3]:0>2}-{date[4]:0>2}{text[date.end() :]}"
        elif not (re.search("[A-Za-z]{3}", text) and re.search(r"(?<![\d+])\d{4}(?!\d)", text)):
            raise ValueError("neither a month's name nor a full year shows the order")
        # dateutil reads GMT+2 as two hours west, and knows nothing of the colon in 29/Feb/2020:14:31.
        text = re.sub(r"\s*(?:UTC|GMT)(?=[+-]\d)|\s*\([^()]*\)$| (?=[+-]\d{4} [A-Z]+$)", "", text)
        text = re.sub(r"(?<=/\d{4}):", " ", re.sub(r"(?<=[+-]\d{4}) [A-Z]+$", "", text))
        with contextlib.suppress(ValueError):
            return datetime.fromisoformat(_LOOSE_CLOCK.sub(_iso_clock, text))
        return _parse_spelled_out(text)

    def _in_zone(self, time: datetime) -> datetime:
        if time.tzinfo:
            return time
        time = time.replace(tzinfo=ZoneInfo(self.zone) if self.zone else UTC)
        if self.zone and time.utcoffset() != time.replace(fold=1).utcoffset():
            raise _UnclearError(f"falls in a change of the clocks in {self.zone} (write its offset)")
        return time


def _iso_clock(clock: re.Match[str]) -> str:
    """Rewrites a spreadsheet's 8:05 PM, which dateutil would take twenty times as long to read."""
    hour, rest, half = int(clock[1]), clock[2], clock[3]
    if half and hour <= 12:
        hour = hour % 12 + 12 * (half in "Pp")
    return f" {hour:02}{rest}"


def _parse_spelled_out(text: str) -> datetime:
    # dateutil fills what is absent from a default, so two defaults agree only on a complete date.
    one, other = (
        dateutil.parser.parse(text, default=datetime(year, month, month), tzinfos=_zone)  # noqa: DTZ001
        for year, month in ((2000, 1), (2004, 3))
    )
    if one != other:
        raise ValueError("the date is incomplete")
    return one


def _zone(name: str | None, offset: int | None) -> timezone | None:
    if name and name not in _UTC_NAMES:
        raise _UnclearError("has a zone name that means different things in different countries")
    return None if offset is None else timezone(timedelta(seconds=offset))


def _micros(array: pa.Array) -> Integers:
    stamps = array.cast(pa.timestamp("us", getattr(array.type, "tz", None)), safe=False)
    micros: Integers = stamps.cast(pa.int64()).fill_null(_UNREADABLE).to_numpy()
    return micros

"""Columns as event times, in microseconds since 1970 in UTC."""

import re
import time
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from pointsketch.sketches.toolkit import (
    Bools,
    Floats,
    Ints,
    Setting,
    Words,
)
from pointsketch.transforms.rows import numbers

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_EARLIEST = (datetime(200, 1, 1, tzinfo=UTC) - _EPOCH) // _MICROSECOND
_LATEST = (datetime(9800, 1, 1, tzinfo=UTC) - _EPOCH) // _MICROSECOND
SECOND = 1_000_000
"""Times and durations are whole microseconds."""

_MINUTE = 60 * SECOND
_UNITS = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}
UNKNOWN = np.iinfo(np.int64).min
_DAY_AND_MONTH = re.compile(r"\d{1,2}[/.-]\d{1,2}[/.-]\d{2,4}\b")
_YEAR_FIRST = re.compile(r"(\d{4})[/.-](\d{1,2})[/.-](\d{1,2})(?:[T ]+(\d{1,2})(?=:))?")


def now() -> int:
    return time.time_ns() // 1000


def to_datetime(micros: int) -> datetime:
    return _EPOCH + micros * _MICROSECOND


def from_datetime(moment: datetime, clock: tzinfo = UTC) -> int:
    return (moment.replace(tzinfo=moment.tzinfo or clock) - _EPOCH) // _MICROSECOND


def iso(micros: int) -> str:
    """
    >>> iso(86_400_500_000)
    '1970-01-02T00:00:00.500Z'
    """
    detail = "microseconds" if micros % 1000 else "milliseconds" if micros % 10**6 else "seconds"
    return to_datetime(micros).isoformat(timespec=detail).replace("+00:00", "Z")


def parse(
    column: Any, pattern: str | None, unit: str | None, decimal: str | None, zone: str | None
) -> tuple[Ints, dict[int, str | Words]]:
    """The times, and the reason for each that cannot be read. A time with no zone is in `zone`.

    Of a time that the zone's clock shows twice, the first counts.
    """
    clock = ZoneInfo(zone) if zone else UTC
    column = numbers.plain_array(column)
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        times = column.to_numpy(zero_copy_only=False).astype("M8[us]").view(np.int64)
        if not getattr(column.type, "tz", None):
            times = _on_clock(times, clock)
    elif numbers.is_numeric(column.type) and not pattern:
        times = _from_numbers(numbers.parse(column, decimal), unit)
    else:
        times = _from_text(numbers.as_text(column), pattern, unit, decimal, clock)
    bad = np.flatnonzero(~are_valid(times))
    return times, {
        int(row): _explain(numbers.as_text(column[row : row + 1])[0].as_py(), pattern)
        for row in bad
    }


def are_valid(moments: Ints) -> Bools:
    return (moments >= _EARLIEST) & (moments <= _LATEST)


def from_iso(text: str, clock: tzinfo = UTC) -> int | None:
    text = text.strip().upper()
    if text.endswith(("UTC", "GMT")):
        text, clock = text[:-3].strip(), UTC
    if found := _YEAR_FIRST.match(text):
        hour = "" if found[4] is None else f"T{found[4]:0>2}"
        text = f"{found[1]}-{found[2]:0>2}-{found[3]:0>2}{hour}" + text[found.end() :].replace(
            " ", ""
        )
    try:
        return from_datetime(datetime.fromisoformat(text), clock)
    except ValueError:
        return None


def is_time(text: str) -> bool:
    return from_iso(text) is not None or bool(_DAY_AND_MONTH.match(text))


def _from_numbers(values: Floats, unit: str | None) -> Ints:
    """With no unit, take the one that gives a year before 2286. What that leaves open is bad."""
    size = np.abs(values)
    factors = np.select(
        [size < 1e10, size < 1e11, size < 1e13, size < 1e14, size < 1e16, size < 1e17],
        [1e6, np.nan, 1e3, np.nan, 1.0, np.nan],
        1e-3,
    )
    looks_like_a_date = (values >= 19000101) & (values <= 21001231)
    micros = np.rint(
        values * (_UNITS[unit] if unit else np.where(looks_like_a_date, np.nan, factors))
    )
    return np.where(np.abs(micros) < 2.0**62, micros, UNKNOWN).astype(np.int64)


def _from_text(
    text: pa.Array, pattern: str | None, unit: str | None, decimal: str | None, clock: tzinfo
) -> Ints:
    for zone in () if pattern or text.null_count else ("UTC", None):
        try:
            readings = np.asarray(text.cast(pa.timestamp("us", zone)).cast(pa.int64()))
        except pa.ArrowInvalid:
            continue
        return readings if zone else _on_clock(readings, clock)
    coded = text.dictionary_encode(null_encoding="encode")
    spellings = coded.dictionary
    times = np.full(len(spellings), UNKNOWN)
    numeric = np.zeros(len(spellings), bool)
    if not pattern:
        values = numbers.parse(spellings, decimal)
        times, numeric = _from_numbers(values, unit), ~np.isnan(values)
    for at in np.flatnonzero(~numeric):
        if spelling := spellings[at].as_py():
            micros = _by_pattern(spelling, pattern, clock) if pattern else from_iso(spelling, clock)
            times[at] = UNKNOWN if micros is None else micros
    return np.asarray(times[coded.indices.to_numpy()])


def _on_clock(readings: Ints, clock: tzinfo) -> Ints:
    """When the clock showed these times. Those out of range stay so."""
    if clock is UTC:
        return readings
    usable = (readings >= _EARLIEST) & (readings <= _LATEST)
    minutes, places = np.unique(readings[usable] // _MINUTE * _MINUTE, return_inverse=True)
    shown = (to_datetime(minute).replace(tzinfo=clock) for minute in minutes.tolist())
    moments = readings.copy()
    moments[usable] += (np.array(list(map(from_datetime, shown)), np.int64) - minutes)[places]
    return moments


def _by_pattern(text: str, pattern: str, clock: tzinfo) -> int | None:
    try:
        return from_datetime(datetime.strptime(text, pattern), clock)
    except (ValueError, re.error):
        return None


def _explain(text: str | None, pattern: str | None) -> str | Words:
    if text is None:
        return "the time is missing"
    if not pattern and not numbers.is_number(text) and from_iso(text) is not None:
        return f"{text!r:.80} is outside the years 200 to 9799"
    if pattern:
        return f"{text!r:.80} does not match ", Setting("time_format", pattern)
    if numbers.is_number(text):
        return (
            f"the unit of the time {text} is unclear or wrong; give ",
            Setting("time_unit"),
            ", or ",
            Setting("time_format"),
            " for a date",
        )
    if _DAY_AND_MONTH.match(text):
        return (
            f"{text!r:.80} is ambiguous: day or month may come first; give ",
            Setting("time_format"),
            ", such as %d/%m/%Y",
        )
    reason = f"{text!r:.80} is not a time; write ISO 8601 or epoch seconds, or give "
    return reason, Setting("time_format")

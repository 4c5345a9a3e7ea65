"""Columns as event times, in microseconds since 1970 in UTC."""

import re
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pointsketch.sketches.toolkit import (
    Bools,
    Floats,
    Ints,
    Setting,
    Words,
)
from pointsketch.transforms.rows import numbers
from pointsketch.transforms.rows.chunk import Spelling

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
_TWO_NUMBERS = r"^(?P<one>\d{1,2})[/.-](?P<other>\d{1,2})[/.-]\d{4}"
_YEAR_LAST = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
    r"(?P<one>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?(?:[/.-]|\.? +)"
    r"(?P<other>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?(?:[/.-]|[.,]? +)(?P<year>\d{4})"
    r"(?:(?:,? +|T)(?P<hour>\d{1,2})(?P<minutes>:[\d:.]+) ?(?P<half>[ap]m)?(?P<zone>.*))?",
    re.IGNORECASE,
)
_MONTHS = (
    "january february march april may june july august september october november december".split()
)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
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


def parse(column: Any, spelling: Spelling) -> tuple[Ints, dict[int, str | Words]]:
    """The times, and the reason for each that cannot be read. A time with no zone is in the job's.

    Of a time that the zone's clock shows twice, the first counts.
    """
    clock, pattern = ZoneInfo(spelling.timezone) if spelling.timezone else UTC, spelling.time_format
    column = numbers.plain_array(column)
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        times = column.to_numpy(zero_copy_only=False).astype("M8[us]").view(np.int64)
        if not getattr(column.type, "tz", None):
            times = _on_clock(times, clock)
    elif numbers.is_numeric(column.type) and not pattern:
        times = _from_numbers(numbers.parse(column, spelling.decimal), spelling.time_unit)
    else:
        times = _from_text(numbers.as_text(column), spelling, clock)
    bad = np.flatnonzero(~are_valid(times))
    return times, {
        int(row): _explain(numbers.as_text(column[row : row + 1])[0].as_py(), spelling)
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
    return from_iso(_year_first(text, None)) is not None or bool(_DAY_AND_MONTH.match(text))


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


def _from_text(text: pa.Array, spelling: Spelling, clock: tzinfo) -> Ints:
    pattern = spelling.time_format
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
        values = numbers.parse(spellings, spelling.decimal)
        times, numeric = _from_numbers(values, spelling.time_unit), ~np.isnan(values)
    for at in np.flatnonzero(~numeric):
        if written := spellings[at].as_py():
            micros = _from_words(written, spelling, clock)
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


def _from_words(text: str, spelling: Spelling, clock: tzinfo) -> int | None:
    """By the job's pattern, and else in any form that has one reading.

    A pattern with the day before the month may look like ISO 8601, and then nothing else is tried.
    """
    if pattern := spelling.time_format:
        with suppress(ValueError, re.error):
            return from_datetime(datetime.strptime(text, pattern), clock)
        if not _ISO_DATE.match(text) or re.match("%Y.?%d", pattern):
            return None
    return from_iso(_year_first(text, spelling.day_first), clock)


def _year_first(text: str, day_first: bool | None) -> str:
    """A date that ends in its year, with its time of day, as ISO 8601. Other text is unchanged."""
    if (found := _YEAR_LAST.fullmatch(text)) is None:
        return text
    one, other = found["one"].lower(), found["other"].lower()
    if one.isdigit() and other.isdigit():
        if day_first is None:
            return text
        day, month = (one, other) if day_first else (other, one)
    else:
        day, name = (one, other) if one.isdigit() else (other, one)
        month = next((str(n) for n, own in enumerate(_MONTHS, 1) if own.startswith(name)), "")
    if not found["hour"]:
        return f"{found['year']}-{month}-{day}"
    hour = int(found["hour"])
    if found["half"] and hour <= 12:
        hour = hour % 12 + 12 * (found["half"].lower() == "pm")
    return f"{found['year']}-{month}-{day} {hour}{found['minutes']}{found['zone']}"


def is_day_first(column: Any) -> bool | None:
    """Whether dates such as 14/03/2026 begin with the day, if just one order fits them all."""
    if not numbers.is_text(numbers.plain_array(column).type):
        return None
    parts = pc.extract_regex(numbers.as_text(column).unique(), _TWO_NUMBERS).drop_null()
    one, other = ((pc.max(own.cast(pa.int64())).as_py() or 0) > 12 for own in parts.flatten())
    return None if one == other else one


def _explain(text: str | None, spelling: Spelling) -> str | Words:
    pattern = spelling.time_format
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
    if _DAY_AND_MONTH.match(text) and spelling.day_first is not None:
        first = "day" if spelling.day_first else "month"
        reason = f"{text!r:.80} is no date with the {first} first, as the others are; see "
        return reason, Setting("time_format")
    if _DAY_AND_MONTH.match(text):
        return (
            f"{text!r:.80} is ambiguous: day or month may come first; give ",
            Setting("time_format"),
            ", such as %d/%m/%Y",
        )
    reason = f"{text!r:.80} is not a time; write ISO 8601 or epoch seconds, or give "
    return reason, Setting("time_format")

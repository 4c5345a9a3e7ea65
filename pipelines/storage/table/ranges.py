"""A range of time, as people write it."""

from collections.abc import Iterable
from datetime import UTC, date, datetime
from typing import Any
from zoneinfo import ZoneInfo

from pointsketch.sketches import InputError
from pointsketch.transforms.rows import Interval, listing, times

During = str | tuple[Any, Any] | None
ALL_TIME = -(2**62), 2**62


def parse(during: During, timezone: str | None) -> Interval:
    """An end that is left out is open. A time with no zone is on the table's clock.

    >>> parse("1970-01-01/1970-01-02", "Etc/GMT+1")
    (3600000000, 90000000000)
    """
    if during is None:
        return ALL_TIME
    ends = during.split("/") if isinstance(during, str) else during
    clock = ZoneInfo(timezone) if timezone else UTC
    moments = []
    for end, otherwise in zip(ends, ALL_TIME, strict=False):
        text = end.isoformat() if isinstance(end, date | datetime) else end
        moments.append(otherwise if text in (None, "", "..") else times.from_iso(str(text), clock))
    match moments:
        case [int(start), int(stop)] if len(ends) == 2 and start < stop:
            return start, stop
    raise InputError(
        f"{during!r} is no range; write START/END, such as 2026-03-01/2026-04-01, with the end "
        "excluded and after the start"
    )


def spelt(interval: Interval) -> str:
    """
    >>> spelt((0, 86_400_000_000))
    '1970-01-01/1970-01-02'
    """
    return "/".join(times.iso(moment).removesuffix("T00:00:00Z") for moment in interval)


def spelt_all(intervals: Iterable[Interval]) -> str:
    """The first few, for a message."""
    return listing(list(map(spelt, sorted(set(intervals)))), 5)

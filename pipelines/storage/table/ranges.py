"""A range of time, as people write it, and what can be wrong with it for a table's rows."""

from collections.abc import Iterator, Sequence
from datetime import UTC, date, datetime
from typing import Any
from zoneinfo import ZoneInfo

from pointsketch.pipelines.storage.table.commits import Row
from pointsketch.pipelines.storage.table.state import spelt
from pointsketch.sketches import InputError
from pointsketch.transforms.rows import Interval, listing, sessions, times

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


def refuse_cuts(rows: Sequence[Row], span: Interval) -> None:
    for row in rows:
        if row.start < span[0] or row.end > span[1]:
            raise InputError(
                f"the range cuts through the stored window {spelt((row.start, row.end))}, which "
                "can only be taken whole; begin and end it where windows do"
            )


def doubts(rows: Sequence[Row], span: Interval) -> Iterator[str]:
    """Why the sum of these rows may not be all that happened in the span."""
    covered = sessions((row.start, row.end + 1) for row in rows)
    edges = [span[0], *(edge for start, end in covered for edge in (start, end - 1)), span[1]]
    gaps = [gap for gap in zip(edges[::2], edges[1::2], strict=True) if gap[0] < gap[1]]
    if gaps := [gap for gap in gaps if gap[0] != ALL_TIME[0] and gap[1] != ALL_TIME[1]]:
        yield (
            f"the table has nothing for {listing(list(map(spelt, gaps)), 5)}; if there were rows "
            "then, run their job"
        )
    if unfinished := sorted({(row.start, row.end) for row in rows if not row.complete}):
        yield (
            f"a live job has not closed the window {listing(list(map(spelt, unfinished)), 5)} yet, "
            "so more rows may come"
        )

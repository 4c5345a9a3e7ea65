"""Which of the table's rows count, and how a commit joins them.

A row replaces all the earlier ones of its key and window, unless it is an addition. That rule alone
decides what is read, so taking replaced rows out of their files is only tidying: it may be cut
short, or be done by two writers at once.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from itertools import pairwise
from typing import NamedTuple

from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table import commits
from pointsketch.pipelines.storage.table.commits import Commit, CommitFile, Draft, Row
from pointsketch.sketches import InputError
from pointsketch.transforms.rows import Interval, times

_OPEN_FILES = 128


class Stored(NamedTuple):
    row: Row
    commit: Commit


def live_rows(listed: Sequence[Commit], span: Interval) -> list[Stored]:
    """Those whose windows reach into the span, by key and then by window."""
    by_slot = defaultdict[tuple[object, ...], dict[str | None, Stored]](dict)
    for commit in _reaching(listed, span):
        with commit.opened() as file:
            rows = file.rows
        for row in rows:
            if row.start < span[1] and row.end > span[0]:
                if row.addition is None:
                    by_slot[row.slot].clear()
                by_slot[row.slot][row.addition] = Stored(row, commit)
    found = (stored for own in by_slot.values() for stored in own.values())
    return sorted(found, key=lambda stored: stored.row.slot)


def sketches_of(wanted: Iterable[Stored]) -> Iterator[tuple[Row, bytes]]:
    """In their order. Raises `FileNotFoundError` if a row was tidied away since it was seen."""
    held: dict[Commit, tuple[ExitStack, CommitFile, dict[Row, int]]] = {}
    try:
        for row, commit in wanted:
            if commit not in held:
                if len(held) == _OPEN_FILES:
                    held.pop(next(iter(held)))[0].close()
                file = (stack := ExitStack()).enter_context(commit.opened())
                held[commit] = stack, file, {each: place for place, each in enumerate(file.rows)}
            _, file, places = held[commit]
            if row not in places:
                raise FileNotFoundError(commit.path)
            yield row, file.sketch(places[row])
    finally:
        for stack, _, _ in held.values():
            stack.close()


def commit(folder: str, draft: Draft) -> list[Row]:
    """Make the rows count. Returns the older rows of the same windows that were left standing."""
    if not (rows := draft.rows):
        return []
    span = min(row.start for row in rows), max(row.end for row in rows)
    before = _despite_tidying(folder, span)
    check_windows([*rows, *(stored.row for stored in before)])
    number = max((other.number for other in Commit.all_in(folder)), default=0) + 1
    draft.write(folder, number)
    with suppress(FileNotFoundError):  # another writer is tidying too
        _tidy(folder, span)
    slots, windows = (
        {row.slot for row in rows},
        {(r.problem, r.start) for r in rows if not r.addition},
    )
    return [r for r, _ in before if r.slot not in slots and (r.problem, r.start) in windows]


def check_windows(rows: Iterable[Row]) -> None:
    """Windows of a key that overlap without being the same would count some points twice."""
    slots = sorted({row.slot for row in rows})
    for one, other in pairwise(slots):
        if one[:2] == other[:2] and other[2] < one[3]:
            raise InputError(
                f"the windows {spelt(one[2:])} and {spelt(other[2:])} overlap, so one table cannot "
                "hold both; keep to the table's --window, --window-offset and --timezone"
            )


def spelt(interval: Interval) -> str:
    """
    >>> spelt((0, 86_400_000_000))
    '1970-01-01/1970-01-02'
    """
    return "/".join(times.iso(moment).removesuffix("T00:00:00Z") for moment in interval)


def _reaching(listed: Sequence[Commit], span: Interval) -> list[Commit]:
    return [commit for commit in listed if commit.start < span[1] and commit.end > span[0]]


def _despite_tidying(folder: str, span: Interval) -> list[Stored]:
    while True:
        listed = Commit.all_in(folder)
        try:
            return live_rows(listed, span)
        except FileNotFoundError:
            if listed == Commit.all_in(folder):
                raise


def _tidy(folder: str, span: Interval) -> None:
    """Take out the replaced rows, so that other tools list just those that count."""
    listed = Commit.all_in(folder)
    live = set(live_rows(listed, span))
    for commit in _reaching(listed, span):
        with commit.opened() as file:
            rows = file.rows
            kept = {
                place: row
                for place, row in enumerate(rows)
                if (row, commit) in live or not (row.start < span[1] and row.end > span[0])
            }
            if kept and len(kept) < len(rows):
                commits.write_rows(commit.path, ((r, file.sketch(at)) for at, r in kept.items()))
        if not kept:
            files.delete(commit.path)

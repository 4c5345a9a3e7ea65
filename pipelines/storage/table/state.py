"""Which of the table's rows count, and how a commit joins them.

A row replaces all the earlier ones of its key and window, unless it is an addition. A drop does so
and leaves nothing. An addition that a compaction has merged into another row no longer counts by
itself. Those rules alone decide what is read, and a row that is dead by them stays dead. So taking
dead rows out of their files is only tidying: it may be cut short, or be done by two at once.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

from pointsketch.pipelines.storage.table import commits, index
from pointsketch.pipelines.storage.table.commits import Commit, Scope
from pointsketch.pipelines.storage.table.ranges import spelt
from pointsketch.pipelines.storage.table.rows import Row, RowSlot
from pointsketch.sketches import InputError
from pointsketch.transforms.rows import times

MOST_TRIES = 50


class Stored(NamedTuple):
    row: Row
    commit: Commit

    @property
    def place(self) -> str:
        return self.row.origin or self.commit.place


class CommitListing(NamedTuple):
    """What a commit's file holds, but for the sketches."""

    rows: list[Row]
    dropped: list[str]


@dataclass(frozen=True, eq=False)
class View:
    """The commits that reach into a scope. An entry of the index that has no file is `None`."""

    folder: str
    scope: Scope
    listings: Mapping[Commit, CommitListing | None]

    @classmethod
    def of(cls, folder: str, scope: Scope) -> Self:
        """As they stood at one moment, whatever other writers do meanwhile."""
        view = cls(folder, scope, {}).renewed()
        for _ in range(MOST_TRIES):
            before, view = view, view.renewed()
            if view._presence == before._presence and view._is_current:
                return view
        raise keeps_changing(folder)

    def renewed(self) -> Self:
        """With the commits that are listed now. A file is read only if it has not been yet."""
        listed = index.listed(self.folder, self.scope)
        found = {commit: self.listings.get(commit) or _listing_of(commit) for commit in listed}
        return type(self)(self.folder, self.scope, found)

    @property
    def _presence(self) -> dict[Commit, bool]:
        return {commit: listing is not None for commit, listing in self.listings.items()}

    @property
    def _is_current(self) -> bool:
        """A commit that was not found may have come and gone, but only to make way for another."""
        is_complete = all(self.listings.values())
        return is_complete or index.listed(self.folder, self.scope) == self.listings.keys()

    @cached_property
    def live(self) -> list[Stored]:
        """The rows of the scope that count, by key and then by window."""
        by_slot, dropped = defaultdict[RowSlot, list[Stored]](list), dict[str, str]()
        for commit, listing in self._in_order():
            dropped |= dict.fromkeys(listing.dropped, commit.place)
            for row in filter(self.scope.holds, listing.rows):
                by_slot[row.slot].append(Stored(row, commit))
        found = []
        for _, own in sorted(by_slot.items()):
            since = dropped.get(own[0].row.slot_digest, "") if dropped else ""
            found += _counting([stored for stored in own if stored.place > since])
        return found

    @property
    def rows(self) -> list[Row]:
        return [stored.row for stored in self.live]

    def append(
        self, rows: Sequence[Row], data: Iterable[bytes], dropped: Sequence[Row] = ()
    ) -> None:
        """Commit rows of the scope with their sketches, and empty the slots of the `dropped`."""
        if not index.is_whole(self.folder):
            index.make_whole(self.folder)
        number = max([times.now(), *(commit.number + 1 for commit in self.listings)])
        commit = Commit.new(self.folder, number, Scope.around([*rows, *dropped]))
        digests = sorted({row.slot_digest for row in dropped})
        index.enter(commit)
        commits.write_rows(commit.path, zip(rows, data, strict=True), digests)

    def tidy(self) -> None:
        """Take out the dead rows, so that other tools list just those that count."""
        live = set(self.live)
        for commit, listing in self._in_order():
            dead = {r for r in listing.rows if self.scope.holds(r) and (r, commit) not in live}
            if dead:
                with suppress(FileNotFoundError):  # another writer is tidying too
                    _take_out(commit, dead)

    def _in_order(self) -> list[tuple[Commit, CommitListing]]:
        found = [(commit, listing) for commit, listing in self.listings.items() if listing]
        return sorted(found, key=lambda each: each[0].place)


def _listing_of(commit: Commit) -> CommitListing | None:
    """Raises `InputError` for a damaged file."""
    try:
        with commit.opened() as file:
            return CommitListing(file.rows, file.dropped)
    except FileNotFoundError:
        return None


def _counting(rows: list[Stored]) -> list[Stored]:
    """Of the rows of one slot, which come in the order of their commits."""
    if len(rows) == 1:
        return rows
    named: dict[str | None, Stored] = {}
    for stored in sorted(rows, key=lambda each: (each.place, len(each.row.merged_names))):
        if stored.row.addition is None:
            named.clear()
        named[stored.row.addition] = stored
    merged = {name for stored in named.values() for name in stored.row.merged_names}
    return [stored for name, stored in named.items() if name not in merged]


def _take_out(commit: Commit, dead: set[Row]) -> None:
    with commit.opened() as file:
        kept = {place: row for place, row in enumerate(file.rows) if row not in dead}
        if kept or file.dropped:
            rows = ((row, file.sketch(place)) for place, row in kept.items())
            commits.write_rows(commit.path, rows, file.dropped, file.version)
            return
    index.remove(commit)


def sketches_of(wanted: Iterable[Stored]) -> Iterator[tuple[Row, bytes]]:
    """File by file. Raises `FileNotFoundError` if a row was tidied away since it was seen."""
    by_commit = defaultdict[Commit, set[Row]](set)
    for row, commit in wanted:
        by_commit[commit].add(row)
    for commit, rows in by_commit.items():
        with commit.opened() as file:
            if not rows.issubset(file.rows):
                raise FileNotFoundError(commit.path)
            yield from ((row, file.sketch(at)) for at, row in enumerate(file.rows) if row in rows)


def keeps_changing(folder: str) -> InputError:
    return InputError(f"{folder} keeps changing in that range; leave its last window out")


def check_windows(rows: Iterable[Row]) -> None:
    """Windows of a key that overlap without being the same would count some points twice."""
    slots = sorted({row.slot for row in rows})
    for one, other in pairwise(slots):
        if one[:2] == other[:2] and other[2] < one[3]:
            raise InputError(
                f"the windows {spelt(one[2:])} and {spelt(other[2:])} overlap, so one table cannot "
                "hold both; keep to the table's --window, --window-offset and --timezone"
            )

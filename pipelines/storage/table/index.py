"""Finding the commits of a span without listing all the others.

Each commit has an empty file, its entry, in the folder of the shortest year, month, day or hour
that holds its span. The entry is made before the commit and removed after it, so one that has no
commit means nothing. A table without an index, as in format 1, is listed whole.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import takewhile

import numpy as np

from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table.commits import Commit, Scope
from pointsketch.sketches import InputError

_FOLDER, _WHOLE = "_index", "_index/whole"

_ENTRY = re.compile(r"(.+)-([0-9a-f]+)")

_OWN = "_"
"""The folder for the entries of a period that none of its parts holds."""

_UNITS = "h", "D", "M", "Y"

_MOST_PERIODS = 5
"""A span is listed in the shortest periods of which it meets so many: a quarter, by months."""


def listed(folder: str, scope: Scope) -> set[Commit]:
    """Those that may have rows in the scope. Some may not exist."""
    found = entered(folder, scope) if is_whole(folder) else present(folder)
    return {commit for commit in found if scope.meets(commit.scope)}


def is_whole(folder: str) -> bool:
    return files.read_if_there(files.join(folder, _WHOLE)) is not None


def present(folder: str) -> Iterator[Commit]:
    """From the table's own folder. Raises `InputError` if that has other Parquet files."""
    for path in files.inside(folder):
        name = path.rpartition("/")[2]
        if commit := Commit.named(folder, name):
            yield commit
        elif name.endswith(".parquet") and not name.startswith((".", "_")):
            raise InputError(f"{path} is no part of the table of sketches; move it elsewhere")


def entered(folder: str, scope: Scope) -> Iterator[Commit]:
    for parts in _folders_for(scope):
        for entry in files.names_below(files.join(folder, "/".join([_FOLDER, *parts]))):
            named = _ENTRY.fullmatch(entry)
            if named and (commit := Commit.named(folder, f"{named[1]}.parquet", int(named[2], 16))):
                yield commit


def make_whole(folder: str) -> None:
    """Enter every commit that is not entered yet."""
    known = {commit.name for commit in entered(folder, Scope())}
    for commit in present(folder):
        if commit.name not in known:
            enter(commit)
    files.write(files.join(folder, _WHOLE), b"")


def enter(commit: Commit) -> None:
    files.write(_entry(commit), b"")


def remove(commit: Commit) -> None:
    """The commit, and then its entry."""
    files.delete(commit.path)
    files.delete(_entry(commit))


def _entry(commit: Commit) -> str:
    start, end = commit.scope.span
    first, last = map(_parts, np.array([start, end - 1], "M8[us]").astype("M8[h]"))
    shared = (
        part
        for part, _ in takewhile(lambda pair: pair[0] == pair[1], zip(first, last, strict=True))
    )
    name = f"{commit.name.removesuffix('.parquet')}-{commit.scope.key_bits:x}"
    return files.join(commit.folder, "/".join([_FOLDER, *shared, _OWN, name]))


def _folders_for(scope: Scope) -> Iterable[tuple[str, ...]]:
    """Those that hold, at some depth, the entry of every commit that reaches into the span."""
    ends = np.array([scope.span[0], scope.span[1] - 1], "M8[us]")
    for unit in _UNITS:
        first, last = ends.astype(f"M8[{unit}]")
        if (last - first).astype(int) < _MOST_PERIODS:
            periods = [_parts(period) for period in np.arange(first, last + 1)]
            return {*periods, *((*p[:depth], _OWN) for p in periods for depth in range(len(p)))}
    return [()]


def _parts(period: np.datetime64) -> tuple[str, ...]:
    """
    >>> _parts(np.datetime64("2026-03-01T05"))
    ('2026', '03', '01', '05')
    """
    return tuple(str(period).replace("T", "-").split("-"))

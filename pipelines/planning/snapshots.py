"""The names of sketches saved in a folder, and finding each key's latest again.

A name is `<problem>_<key>_<start>_<end>.sketch`, with the parts that do not apply left empty.
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self
from urllib.parse import quote

from pointsketch.pipelines.storage import files
from pointsketch.sketches import InputError, Notice, Sketch
from pointsketch.sketches.toolkit import (
    Setting,
)
from pointsketch.transforms.rows import Slot, listing, times

SUFFIX = ".sketch"

_LONGEST_KEY = 100


def name_of(problem: str, slot: Slot) -> str:
    """
    >>> name_of("kmeans", ("a/b", 0, 3_600_000_000))
    'kmeans_a%2Fb_19700101T000000Z_19700101T010000Z.sketch'
    """
    key, start, end = slot
    stamps = [times.iso(at).replace("-", "").replace(":", "") for at in (start, end) if start < end]
    return "_".join([problem, spelling(key), *stamps]).rstrip("_") + SUFFIX


def spelling(key: str | None) -> str:
    """The key in characters that are safe in any file name, and hold no separator."""
    text = quote(key or "", safe="").replace("_", "%5F").replace("~", "%7E")
    if len(text) <= _LONGEST_KEY:
        return text
    return f"{text[: _LONGEST_KEY - 33]}~{hashlib.sha256(text.encode()).hexdigest()[:32]}"


@dataclass(frozen=True)
class Snapshot:
    """A saved sketch, with what its name says: the key's `spelling`, and its window."""

    path: str
    problem: str
    spelling: str
    end: int | None
    start: int | None = None

    @classmethod
    def named(cls, path: str) -> Self:
        parts = path.rpartition("/")[2].removesuffix(SUFFIX).split("_")
        key = parts[1] if len(parts) > 1 else ""
        start, end = map(times.from_iso, parts[2:]) if len(parts) == 4 else (None, None)
        return cls(path, parts[0], key, end, start)


def at(path: str, keyed: bool) -> list[Snapshot]:
    """The snapshots at `path`, which is a file or a folder."""
    if path in files.match(path):
        if keyed:
            raise InputError(
                "with --key-column, --start-from is the folder of each key's snapshots"
            )
        return [replace(Snapshot.named(path), spelling="")]
    found = [Snapshot.named(file) for file in files.inside(path) if file.endswith(SUFFIX)]
    if not found:
        raise InputError(f"{path}: no such sketch, and no folder with sketches in it")
    if any(bool(snapshot.spelling) != keyed for snapshot in found):
        raise InputError(f"{path}: its snapshots and this job differ in whether they have keys")
    return found


@dataclass(frozen=True, eq=False)
class Start:
    """The snapshot from which each key's running total starts, by the key's spelling."""

    like: Sketch[Any]
    by_spelling: Mapping[str, Snapshot]
    earlier: Mapping[str, Sequence[Snapshot]]
    """Each key's snapshots of the windows before that one's, in order."""

    @classmethod
    def latest(cls, like: Sketch[Any], candidates: Sequence[Snapshot]) -> Self:
        """For each key, the one whose window ends last; of two such, the one written last."""
        by_end = defaultdict[str, dict[float, Snapshot]](dict)
        for snapshot in candidates:
            end = -math.inf if snapshot.end is None else snapshot.end
            rival = by_end[snapshot.spelling].setdefault(end, snapshot)
            if rival is not snapshot and files.modified(snapshot.path) > files.modified(rival.path):
                by_end[snapshot.spelling][end] = snapshot
        ordered = {key: [own[end] for end in sorted(own)] for key, own in by_end.items()}
        last = {key: history.pop() for key, history in ordered.items()}
        return cls(like, last, ordered)

    def in_the_present(self, now: int) -> Self:
        """The same for a live job, which must not resume in a window that has yet to begin.

        A row with a wrong date leaves a snapshot of such a window. It holds every row if it is the
        key's newest file, and is then taken as of the last window that has begun, or else of now.
        """
        starts, earlier = dict(self.by_spelling), dict(self.earlier)
        for key, last in self.by_spelling.items():
            if last.start is None or last.start <= now:
                continue
            history = [*self.earlier[key], last]
            begun = [each for each in history if each.start is None or each.start <= now]
            candidates = history[max(len(begun) - 1, 0) :]
            newest = max(reversed(candidates), key=lambda each: files.modified(each.path))
            starts[key] = replace(newest, end=begun[-1].end if begun else None)
            earlier[key] = begun[:-1]
        return replace(self, by_spelling=starts, earlier=earlier)

    def of(self, key: str | None) -> Snapshot | None:
        return self.by_spelling.get(spelling(key))

    def history_of(self, key: str | None) -> list[Snapshot]:
        last = self.of(key)
        return [] if last is None else [*self.earlier[spelling(key)], last]

    def total(self, key: str | None) -> Sketch[Any]:
        """What the key starts from, which is nothing if it has no snapshot."""
        total = self.like.empty()
        if snapshot := self.of(key):
            total += files.load_sketch(snapshot.path)
        return total

    def copied_to(self, folder: str) -> Self:
        """The same, out of the reach of a job that saves its own snapshots over these."""
        copies = {}
        for key, snapshot in self.by_spelling.items():
            copy = files.join(folder, snapshot.path.rpartition("/")[2])
            files.write(copy, files.read(snapshot.path))
            copies[key] = replace(snapshot, path=copy)
        return replace(self, by_spelling=copies)


def no_snapshot(keys: Sequence[str]) -> Notice:
    """Advice, since a key that is new has none either."""
    return Notice(
        "no-snapshot",
        f"there is no snapshot for {listing(keys, 12)}, so those totals start from nothing",
        "if they had rows before, add their snapshots to ",
        Setting("start_from"),
        is_advice=True,
    )

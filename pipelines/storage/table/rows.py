"""What the table knows of each of its sketches."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

RowSlot = tuple[str, str, int, int]
"""A problem, a key or "", and a window's start and end."""

HEAD_BITS = 24
"""Enough to tell two rows apart, and too few to give one away."""


@dataclass(frozen=True)
class Contribution:
    """The rows that one input gave to one key and window."""

    input: str
    digest: int
    """The sum of a hash of each row, modulo 2^64, so it is the same in any order and format."""
    rows: int
    head: int
    """The number of the first of them in the input, and after it `HEAD_BITS` of its hash."""
    first: int | None = None
    last: int | None = None
    """The earliest and the latest of their times, if they have any."""
    is_added: bool = False
    """Whether they came late, and are no part of what the window's own jobs read."""
    may_repeat: bool = False
    """Whether some of them could be in the window already, from another input."""
    goes_on: bool = False
    """Whether they are a stretch of the window that a later job gave."""

    def begins_like(self, other: Self) -> bool:
        return (self.head - other.head) % (1 << HEAD_BITS) == 0

    def __add__(self, other: Self) -> Self:
        moments = [at for at in (self.first, self.last, other.first, other.last) if at is not None]
        return replace(
            self,
            digest=(self.digest + other.digest) % 2**64,
            rows=self.rows + other.rows,
            head=min(self.head, other.head),
            first=min(moments, default=None),
            last=max(moments, default=None),
        )


@dataclass(frozen=True)
class Row:
    """All of a row but its sketch. The fields are the columns of docs/format.md, in order.

    A checkpoint holds them as a JSON list, so they are plain values and a new one has a default.
    """

    problem: str
    key: str | None
    start: int
    end: int
    timezone: str | None
    count: int
    complete: bool
    """False if its window was still open."""
    addition: str | None
    """If it adds to the row of its key and window, and does not replace it: a name for its data."""
    spec: str
    rejected: int = 0
    """How many of the bad rows that its job set aside belong here, or may."""
    inputs: str = "[]"
    origin: str | None = None
    """If it was moved by a compaction: the commit that first held it, whose place it keeps."""
    merged: str = "[]"
    """The names of the additions that a compaction has added into it."""

    @property
    def slot(self) -> RowSlot:
        return self.problem, self.key or "", self.start, self.end

    @property
    def window(self) -> tuple[int, int]:
        return self.start, self.end

    @property
    def slot_digest(self) -> str:
        """What stands for its slot once that is dropped, so that its key leaves the disk."""
        return hashlib.sha256(json.dumps(self.slot).encode()).hexdigest()[:24]

    @property
    def contributions(self) -> list[Contribution]:
        """None are known for a row of format 1, of a stream or of a program."""
        return [Contribution(**fields) for fields in json.loads(self.inputs)]

    @property
    def merged_names(self) -> list[str]:
        return list(json.loads(self.merged))

    def having(self, contributions: Iterable[Contribution]) -> Self:
        return replace(self, inputs=json.dumps([vars(each) for each in contributions]))

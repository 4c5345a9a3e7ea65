"""What every reader gives: splits that workers can read apart, and chunks of rows."""

import difflib
import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from pointsketch.sketches import InputError
from pointsketch.sketches.core.arrays import Ints

SPLIT_BYTES = 32_000_000
CHUNK_BYTES = 4_000_000
MAX_ROW_BYTES = 16_000_000


@dataclass(frozen=True)
class Reject:
    """A row, or a whole message, that was left out."""

    source: str
    row: int | None
    reason: str
    record: Any

    def __str__(self) -> str:
        return f"{self.source}{'' if self.row is None else f', row {self.row}'}: {self.reason}"

    def to_json(self) -> str:
        record = json.loads(json.dumps(self.record, default=str), parse_constant=str)
        return json.dumps(vars(self) | {"record": record})


@dataclass(frozen=True)
class Wanted:
    """The columns that a job reads. Those in `numbers` are to hold one number in each row."""

    names: tuple[str, ...]
    numbers: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some rows of a source. `rows` numbers them as an editor does, from 1, headers included."""

    source: str
    table: pa.Table
    rows: Ints
    rejects: list[Reject] = field(default_factory=list)
    header_rows: int = 0
    decimal: str | None = None
    """The decimal mark of numbers held as text. "?" if even a point might mark thousands."""

    guessed_encoding: bool = False


@dataclass(frozen=True)
class Split:
    """A part of a source, in units that the source chooses, and the rows that it holds."""

    start: int
    stop: int | None
    rows_before: int
    rows: int | None


@dataclass(frozen=True)
class Source(ABC):
    path: str

    @abstractmethod
    def splits(self, counted: bool) -> Iterator[Split]:
        """Parts that cover the file. With `counted`, each knows its number of rows."""

    @abstractmethod
    def read(self, split: Split, wanted: Wanted | None) -> Iterator[Chunk]:
        """The split's rows, with at least the wanted columns; None wants them all."""

    def head(self) -> Iterator[Chunk]:
        """The rows from the top, with every column, without planning the splits."""
        return self.read(Split(0, None, 0, None), None)

    @property
    def header_rows(self) -> int:
        """The rows above the data."""
        return 0

    @property
    def notes(self) -> tuple[str, ...]:
        """What was inferred about the file that its owner should know."""
        return ()


def find(name: str, present: Sequence[str]) -> str | None:
    """The column that `name` means. Letter case and surrounding spaces matter only in a tie."""
    found = [other for other in present if other == name]
    found = found or [other for other in present if fold(other) == fold(name)]
    if len(found) > 1:
        raise InputError(f"{len(found)} columns are called {name!r}; rename all but one")
    return found[0] if found else None


def require(name: str, present: Sequence[str]) -> str:
    if (found := find(name, present)) is None:
        close = difflib.get_close_matches(name, present, 1)
        listing = ", ".join(present[:20]) + ", ..." * (len(present) > 20)
        hint = f"did you mean {close[0]!r}?" if close else f"the columns are {listing}"
        raise InputError(f"there is no column {name!r}; {hint}")
    return found


def fold(name: str) -> str:
    return name.strip().casefold()


def numbered(count: int) -> list[str]:
    """The names of columns that have none."""
    return [f"x{j}" for j in range(count)]


def group(sizes: Sequence[tuple[int, int, int]]) -> Iterator[Split]:
    """Join consecutive (start, bytes, rows) pieces into splits of about `SPLIT_BYTES`."""
    first, size, before, rows = 0, 0, 0, 0
    for index, (_, piece_bytes, piece_rows) in enumerate(sizes):
        size, rows = size + piece_bytes, rows + piece_rows
        last = index + 1 == len(sizes)
        if size >= SPLIT_BYTES or last:
            yield Split(sizes[first][0], None if last else sizes[index + 1][0], before, rows)
            first, size, before, rows = index + 1, 0, before + rows, 0

"""Rows as a format gives them, before their columns have roles."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from pointsketch.sketches.toolkit import (
    Ints,
)
from pointsketch.transforms.rows import places
from pointsketch.transforms.rows.names import find, require
from pointsketch.transforms.rows.tally import Tally


@dataclass(frozen=True)
class Reject:
    """A row, or a whole message, that was left out."""

    source: str
    row: int | None
    reason: str
    record: Any

    def __str__(self) -> str:
        return f"{self.source}{'' if self.row is None else f', row {self.row}'}: {self.reason}"

    def as_dict(self) -> dict[str, Any]:
        """The dead letter, as plain values that JSON can hold."""
        record = json.loads(json.dumps(self.record, default=str), parse_constant=str)
        return vars(self) | {"record": record}

    def to_json(self) -> str:
        return json.dumps(self.as_dict())


@dataclass(frozen=True)
class Wanted:
    """The columns that a job reads. Those in `numbers` are to hold one number in each row."""

    names: tuple[str, ...]
    numbers: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    """These are read too, from a file that has them."""

    verbatim: tuple[str, ...] = ()
    """In these, a number must keep its spelling."""

    primary_key: tuple[str, ...] = ()

    lengths: Mapping[str, int] = field(default_factory=dict)
    """The columns that hold arrays, and the length of each."""

    def among(self, present: Sequence[str]) -> list[str]:
        """The columns to read of those that are `present`. Raises `InputError` if one is not."""
        counts = Counter(present)  # `require` looks at every name, and there may be thousands
        found = [
            name if counts[name] == 1 else places.holder_of(name, present) or require(name, present)
            for name in self.names
        ]
        found += filter(None, (find(name, present) for name in self.optional))
        return list(dict.fromkeys(found))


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
    header: tuple[str, ...] = ()
    """All the file's columns, read or not, if its format fixes them."""

    aside: Mapping[str, str] = field(default_factory=dict)
    """What some columns are that the file itself sets apart from its data, such as an index."""

    tally: Tally = field(default_factory=Tally)
    """What the reader saw that the user should hear of."""

    untyped: bool = False
    """Whether its format writes numbers and text alike, as CSV does."""


@dataclass(frozen=True)
class Spelling:
    """None leaves a matter to be told from the values."""

    decimal: str | None = None
    time_format: str | None = None
    time_unit: str | None = None
    timezone: str | None = None
    day_first: bool | None = None
    """Whether 03/04/2026 is in April. With None, no date of that form is read."""

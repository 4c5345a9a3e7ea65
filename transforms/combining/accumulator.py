"""A sketch, with the single rows that wait to be checked and added thousands at a time."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pointsketch.sketches import Entries, InputError, KMeansSketch, Notice, Sketch, Updates
from pointsketch.sketches.toolkit import (
    as_notice,
    from_bare_bytes,
    grow,
    is_full,
    to_bare_bytes,
    warned,
)
from pointsketch.transforms.elements import kinds
from pointsketch.transforms.elements.reader import (
    CheckedRows,
    RowReader,
    first_fault,
)
from pointsketch.transforms.results.origins import with_columns
from pointsketch.transforms.rows import Tally

_WAITING_BYTES = 4_000_000
"""Rows wait until they take about this much. More would be no faster."""
_WAITING_POINTS = 1000
"""Lists that wait longer reach the collector's oldest generation, and set off full collections."""
_REMARKS = b"{"
_RELEASED_OPS = {
    "there are +U rows but no -U, so the old points were never deleted; "
    "Upsert the rows first": "+u",
    "there are -U rows": "-u",
}
"""Earlier savepoints hold warnings as text, and these two in place of counts."""


@dataclass(frozen=True)
class Total:
    """An accumulator that has all its rows. It holds its spec, so any step can decode it."""

    sketch: Sketch[Any]
    notices: list[Notice]
    columns: tuple[str, ...] | None

    def answer(self, query: str, arguments: Mapping[str, Any]) -> Any:
        """The sketch's result, with any notices about its rows."""
        result = getattr(self.sketch, query)(**arguments)
        if self.notices:
            result = warned(result, self.notices)
        return with_columns(result, self.columns)


class Accumulator:
    """`tally` is of the rows' fields. `columns` are the coordinates, if none were named."""

    def __init__(self, reader: RowReader, like: Sketch[Any], sketch: Sketch[Any]) -> None:
        self._like, self._sketch = like, sketch
        self._reader = reader
        self.waiting: list[Any] = []
        self.usual_type: type | None = None
        self.room = 0
        """An element of the usual type may join those waiting while they are fewer than this."""
        self._row_bytes = 0
        self.tally = Tally()
        self.columns: tuple[str, ...] | None = None

    @classmethod
    def of(cls, reader: RowReader, like: Sketch[Any], held: Any) -> "Accumulator":
        """From any form in which one is held: itself, a plain sketch, or its bytes."""
        if isinstance(held, Accumulator):
            return held
        if isinstance(held, Sketch):
            return cls(reader, like, held)
        remarks: dict[str, Any] = {}
        if held.startswith(_REMARKS):
            text, _, held = held.partition(b"\n")
            remarks = json.loads(text)
        accumulator = cls(reader, like, from_bare_bytes(like, held))
        accumulator.tally = _tally_in(remarks)
        accumulator._agree_on(remarks.get("columns"))
        return accumulator

    @property
    def sketch(self) -> Sketch[Any]:
        """With every row in it."""
        self._flush()
        return self._sketch

    @property
    def nbytes(self) -> int:
        """With the room that is reserved for rows."""
        return self._sketch.nbytes + self.room * self._row_bytes

    def add(self, element: Any) -> None:
        """Take in any element. Callers that are in a hurry append to `waiting` when they may."""
        reader = self._reader
        read = reader.picked(element) if reader.fields.point else element
        if not _is_single(read, reader):
            self._add_block(read)
            return
        if len(self.waiting) >= self.room:
            self._row_bytes = kinds.weight_of(read)
            most = _WAITING_POINTS if isinstance(read, list) else _WAITING_BYTES // self._row_bytes
            room = min(2 * self.room + 1, max(most, 1))
            if room <= len(self.waiting):
                self._flush()
            self.room = room
        # An array may be a buffer that its maker fills again.
        self.waiting.append(read.copy() if isinstance(read, np.ndarray) else read)
        is_alike = not (reader.fields.point or isinstance(read, np.ndarray | Updates))
        self.usual_type = type(read) if is_alike else None

    def merge(self, other: "Accumulator") -> None:
        self._sketch += other.sketch
        self.tally += other.tally
        self._agree_on(other.columns)

    @property
    def is_full(self) -> bool:
        """Whether its sketch has so many loose rows that it should be sent on, or else grow."""
        return is_full(self._sketch)

    def take_in(self, other: "Accumulator") -> None:
        """Merge as the one total of its rows does, whose guide grows rather than fill memory."""
        self.merge(other)
        if self.is_full:
            grow(self._sketch)

    def total(self) -> Total:
        sketch = self.sketch
        return Total(sketch, self.tally.notices, self._reader.fields.columns or self.columns)

    def simplest(self) -> Any:
        """The plain sketch, if that says all that this does."""
        grows = isinstance(self._sketch, KMeansSketch)  # only this knows what its reader lacks
        return self if self.waiting or self._has_remarks or grows else self._sketch

    def to_bytes(self) -> bytes:
        """Without the spec, which whoever reads them has too."""
        data = to_bare_bytes(self.sketch, canonical=False, like=self._like)
        if not self._has_remarks:
            return data
        remarks = {"tally": self.tally.stored(), "columns": self.columns}
        return json.dumps(remarks).encode() + b"\n" + data

    @property
    def _has_remarks(self) -> bool:
        return bool(self.columns) or self.tally != Tally()

    def __reduce__(self) -> tuple[Any, ...]:
        return bytes, (self.to_bytes(),)

    def __getattr__(self, name: str) -> Any:
        """It answers as its sketch does, for those who call a CombineFn's methods themselves."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.sketch, name)

    def _add_block(self, block: Any) -> None:
        if isinstance(block, Sketch):
            self._sketch += block
        elif isinstance(block, Updates | Entries):
            self._sketch.update(block)
        elif self._reader.reads(block):
            if len(block):
                self._add_named(self._reader.read_table(block), block)
        else:
            self._sketch.insert(block)

    def _flush(self) -> None:
        waiting, self.waiting, self.room = self.waiting, [], 0
        types: set[Any] = set(map(type, waiting))
        for kind in types:
            alike = waiting if len(types) == 1 else [each for each in waiting if type(each) is kind]
            if self._reader.reads(alike[0]):
                self._add_named(self._reader.read_rows(alike), alike)
            elif kind is Updates:
                self._add_points([each.points for each in alike], [each.weights for each in alike])
            else:
                self._add_points(alike, None)

    def _add_named(self, reading: CheckedRows, rows: Any) -> None:
        if reading.reasons:
            raise first_fault(reading.reasons, rows)
        try:
            self._sketch.update(reading.updates)
        except InputError:
            if refused := self._sketch.screen(reading.updates):
                raise first_fault(refused, rows) from None
            raise
        self.tally += reading.tally
        if reading.schema and not (self._reader.fields.columns or self._reader.shape.names):
            self._agree_on(reading.schema.columns)

    def _add_points(self, points: list[Any], weights: list[int] | None) -> None:
        try:
            block = kinds.stacked(points, self._reader.shape.width)
            self._sketch.update(Updates(block, 1 if weights is None else np.array(weights)))
        except InputError:  # one of them is bad, or is a block that came as a list
            for index, point in enumerate(points):
                try:
                    self._sketch.update(Updates(point, weights[index] if weights else 1))
                except InputError as error:
                    reason = str(error).removeprefix("row 0: ")
                    raise first_fault({index: reason}, points) from None

    def _agree_on(self, columns: Any) -> None:
        if columns and self.columns and tuple(columns) != self.columns:
            raise InputError(
                f"some rows have the coordinates {list(self.columns)} and others {list(columns)}; "
                "name them with columns="
            )
        self.columns = tuple(columns) if columns else self.columns


def _tally_in(remarks: Mapping[str, Any]) -> Tally:
    if "tally" in remarks:
        return Tally.restored(remarks["tally"])
    tally = Tally()
    for text in remarks.get("warnings", ()):
        if text in _RELEASED_OPS:
            tally[_RELEASED_OPS[text]] = 1
        else:
            tally.note([as_notice(text)])
    return tally


def _is_single(element: Any, reader: RowReader) -> bool:
    width = reader.shape.width
    if not isinstance(element, Updates):
        return reader.reads(element) if kinds.is_row(element) else kinds.is_point(element, width)
    extras = element.groups, element.positions, element.kept
    is_plain = all(extra is None for extra in extras) and type(element.weights) is int
    return is_plain and type(element.points) is list and kinds.is_point(element.points, width)

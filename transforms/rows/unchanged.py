"""Values that an update leaves out because it did not change them.

PostgreSQL logs no value that is stored out of line, such as a long vector, unless it has changed.
Debezium writes a placeholder there, or null for a vector. In a batch it becomes NaN, or for an item
`ITEM`, until the key's earlier row fills it in.
"""

import base64
import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pointsketch.sketches import Notice
from pointsketch.sketches.toolkit import (
    Bools,
    Ints,
    Words,
    fingerprints,
)
from pointsketch.transforms.rows.batch import ITEMS, POINTS, Batch
from pointsketch.transforms.rows.chunk import Chunk
from pointsketch.transforms.rows.conversion import ColumnConverter
from pointsketch.transforms.rows.schema import Schema

PLACEHOLDER = "__debezium_unavailable_value"

ITEM = np.iinfo(np.int64).min

OP_COLUMN, UPDATE = "__op", "u"
"""How a record that was taken out of its envelope says that it is an update."""

LARGE_ARRAY = 32
"""PostgreSQL moves a row's largest values out of line first, so a shorter array hardly ever is."""

NULL_OR_UNCHANGED = Notice(
    "null-or-unchanged",
    "some updates hold null for a long array, which is how PostgreSQL's connector leaves "
    "out one that has not changed, so their rows keep their points",
    "to tell that from a real NULL, set REPLICA IDENTITY FULL on the table, and keep the envelopes",
    is_advice=True,
)

_BYTES = PLACEHOLDER.encode()
IN_FLOATS = list(map(float, _BYTES))
"""The placeholder as it can stand in a column of vectors."""

_ARRAYS = [PLACEHOLDER], list(_BYTES), IN_FLOATS
_SPELLINGS = (
    PLACEHOLDER, _BYTES, base64.b64encode(_BYTES).decode(), *_ARRAYS, *map(json.dumps, _ARRAYS)
)  # fmt: skip
"""As it stands in columns of text, of bytes, and of arrays of text or of numbers."""

_NULLS = None, ""


def is_placeholder(value: Any) -> bool:
    return isinstance(value, str | bytes | list) and value in _SPELLINGS


class PartialConverter(ColumnConverter):
    """For changes by primary key, in which a placeholder is no fault of a coordinate."""

    def __init__(self, chunk: Chunk, decimal: str | None, schema: Schema) -> None:
        super().__init__(chunk, decimal, schema.voice)
        self._left_out: dict[str, list[int]] = {name: [] for name in schema.columns}
        self.notices = set[Notice]()
        self._large = {name for name, length in schema.lengths.items() if length >= LARGE_ARRAY}

    def blame(self, name: str, reasons: Mapping[int, str | Words]) -> None:
        if reasons and name in self._left_out:
            cells = {row: self.column(name)[row].as_py() for row in reasons}
            nulls = {row for row, cell in cells.items() if name in self._large and cell in _NULLS}
            nulls = {row for row in nulls if self.column(OP_COLUMN)[row].as_py() == UPDATE}
            self.notices.update([NULL_OR_UNCHANGED] if nulls else [])
            excused = nulls | {row for row, cell in cells.items() if is_placeholder(cell)}
            self._left_out[name] += excused
            reasons = {row: reason for row, reason in reasons.items() if row not in excused}
        super().blame(name, reasons)

    def items(self, schema: Schema) -> Ints:
        items, at = super().items(schema), 0
        items[items == fingerprints(pa.array([PLACEHOLDER]))[0]] = ITEM
        for name in schema.columns:
            width = schema.lengths.get(name, 1)
            items[self._left_out[name], at : at + width] = ITEM
            at += width
        return items


def gaps_in(changes: Batch) -> dict[Any, Bools]:
    """By role, the values that inserts leave out. A role that has none is not listed."""
    roles = [role for role in changes.arrays if role in (POINTS, ITEMS) or role[0] == "shown"]
    inserts = (changes.weights > 0)[:, None]
    gaps = {role: _is_gap(_as_matrix(changes.arrays[role])) & inserts for role in roles}
    return {role: own for role, own in gaps.items() if own.any()}


def filled_in(history: Batch, firsts: Bools) -> Batch:
    """Each gap with the value of the row before. `firsts` marks each key's first row.

    A gap stays if there is no such row, or if that is a delete. Kept text is then missing.
    """
    arrays = dict(history.arrays)
    starts = firsts | np.append(False, history.weights[:-1] <= 0)
    places = np.arange(len(history), dtype=np.int32)[:, None]
    for role, gaps in gaps_in(history).items():
        sources = np.maximum.accumulate(np.where(gaps & ~starts[:, None], 0, places), axis=0)
        filled = np.take_along_axis(_as_matrix(arrays[role]), sources, axis=0)
        arrays[role] = np.where(_is_gap(filled), "", filled)[:, 0] if role[0] == "shown" else filled
    return replace(history, arrays=arrays)


def rows_with_gaps(changes: Batch) -> Bools:
    found = np.zeros(len(changes), bool)
    for gaps in gaps_in(changes).values():
        found |= gaps.any(axis=1)
    return found


def _as_matrix(values: NDArray[Any]) -> NDArray[Any]:
    return values if values.ndim == 2 else values[:, None]


def _is_gap(values: NDArray[Any]) -> Bools:
    if values.dtype.kind == "U":
        return np.asarray(values == PLACEHOLDER)
    return np.asarray(np.isnan(values) if values.dtype.kind == "f" else values == ITEM)

"""Rows that arrive as Python values, from JSON or Avro, as a chunk."""

import json
import struct
from collections.abc import Iterable, Sequence
from contextlib import suppress
from operator import countOf, itemgetter
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pointsketch.transforms.rows.chunk import Chunk, Reject, Wanted
from pointsketch.transforms.rows.names import find, numbered
from pointsketch.transforms.rows.nested import flattened


class Written(float):
    """A number that remembers how it was spelt."""

    __slots__ = ("text",)
    text: str

    def __new__(cls, text: str) -> Self:
        number = super().__new__(cls, text)
        number.text = text
        return number

    def __reduce__(self) -> tuple[Any, ...]:
        return Written, (self.text,)


def chunk_of(
    source: str, records: Iterable[tuple[int, Any]], rejects: list[Reject], wanted: Wanted | None
) -> Chunk:
    """A chunk from numbered records. One that is a list of values gets columns x0, x1 and so on."""
    rows, objects = [], []
    for row, record in records:
        if isinstance(record, list):
            record = dict(zip(numbered(len(record)), record, strict=True))
        if isinstance(record, dict) and record:
            rows.append(row)
            objects.append(record)
        else:
            rejects.append(
                Reject(source, row, "expected an object with a value for each column", record)
            )
    table = table_of(objects)
    for name in respelt(table, wanted):
        texts = pa.array([_as_written(record, name) for record in objects], pa.string())
        table = table.set_column(table.column_names.index(name), name, texts)
    return Chunk(source, table, np.array(rows, np.int64), rejects)


def respelt(table: pa.Table, wanted: Wanted | None) -> list[str]:
    """The columns that should be as they were written, and have become floats.

    Among them are keys and items with more digits than a float holds.
    """
    if wanted is None:
        return []
    floats = [field.name for field in table.schema if pa.types.is_floating(field.type)]
    found = [find(name, floats) for name in wanted.verbatim]
    labels = (find(name, floats) for name in set(wanted.names).difference(wanted.numbers))
    found += [
        name for name in labels if name and (pc.max(pc.abs(table[name])).as_py() or 0) > 2**53
    ]
    return list(dict.fromkeys(filter(None, found)))


def _as_written(record: Any, name: str) -> str | None:
    while isinstance(record, dict) and name not in record and "." in name:
        parent, _, name = name.partition(".")
        record = record.get(parent)
    value = record.get(name) if isinstance(record, dict) else None
    return None if value is None else text_of(value)


def table_of(objects: Sequence[dict[str, Any]]) -> pa.Table:
    """A column whose values are of different types becomes text, and is judged value by value."""
    fields = _by_field(objects)
    return flattened(pa.table(list(map(_column, fields.values())), list(map(text_of, fields))))


def _by_field(objects: Sequence[dict[str, Any]]) -> dict[str, Sequence[Any]]:
    if len(set(map(len, objects))) == 1 and len(first := objects[0]) > 1:
        with suppress(KeyError):  # quicker, if all have the same fields
            columns = zip(*map(itemgetter(*first), objects), strict=True)
            return dict(zip(first, columns, strict=True))
    names = dict.fromkeys(name for record in objects for name in record)
    return {name: [record.get(name) for record in objects] for name in names}


def _column(values: Sequence[Any]) -> pa.Array:
    if countOf(map(type, values), float) == len(values):  # Arrow is slow to unbox these
        doubles = pa.py_buffer(struct.pack(f"{len(values)}d", *values))
        return pa.Array.from_buffers(pa.float64(), len(values), [None, doubles])
    try:
        column = pa.array(values)
        # Arrow would take true for 1.0 among floats.
        if not (pa.types.is_floating(column.type) and bool in set(map(type, values))):
            return column
    except (pa.ArrowException, OverflowError, UnicodeError, RecursionError, TypeError):
        pass
    if all(isinstance(value, dict | None) for value in values) and any(values):
        table = table_of([value or {} for value in values])
        return table.to_struct_array().combine_chunks()
    return pa.array([None if value is None else text_of(value) for value in values], pa.string())


def text_of(value: Any) -> str:
    if isinstance(value, Written):
        return value.text
    text = value if isinstance(value, str) else json.dumps(value, default=str)
    return text.encode(errors="backslashreplace").decode()

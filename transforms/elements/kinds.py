"""Telling apart the things that a PCollection may hold: rows, blocks of rows, and keyed pairs."""

import dataclasses
import sys
from collections.abc import Mapping, Sequence
from itertools import chain
from operator import countOf, itemgetter
from typing import Any

import numpy as np
import pyarrow as pa

from pointsketch.sketches import Entries, InputError, Updates
from pointsketch.sketches.toolkit import Reals
from pointsketch.transforms.rows import flattened, table_of

SCALARS = (int, float, str, bytes, np.generic)
_AS_THEY_ARE = {int, float, bool, str, bytes, list, dict, np.ndarray, type(None)}
_MISSING_IN_PANDAS = "NaTType", "NAType"


def is_row(element: Any) -> bool:
    """Whether it is one row with named fields: a dict, `beam.Row`, named tuple or dataclass."""
    if isinstance(element, Mapping) or hasattr(type(element), "_asdict"):
        return True
    return dataclasses.is_dataclass(element) and not isinstance(element, Updates | Entries)


def is_table(element: Any) -> bool:
    """Whether it is a block of rows with named columns, of Arrow, pandas or polars."""
    if isinstance(element, pa.Table | pa.RecordBatch):
        return True
    is_frame = hasattr(element, "dtypes") and hasattr(type(element), "columns")
    names = list(element.columns) if is_frame else []
    return bool(names) and all(isinstance(name, str) for name in names)


def is_pair(element: Any) -> bool:
    """Whether it is a key and its row, and not a point of two coordinates."""
    return type(element) is tuple and len(element) == 2 and not isinstance(element[1], SCALARS)


def fields_of(row: Any) -> Mapping[str, Any]:
    if isinstance(row, Mapping):
        return row
    if hasattr(row, "_asdict"):
        return dict(row._asdict())
    if is_row(row):
        return {field.name: getattr(row, field.name) for field in dataclasses.fields(row)}
    raise InputError(f"expected a row with named fields, not {row!r:.80}")


def with_fields(row: Any, values: Mapping[str, Any]) -> Any:
    """A copy of a dict, named tuple or dataclass with other values in fields that it has."""
    if isinstance(row, Mapping):
        return {**row, **values}
    if hasattr(row, "_replace"):
        return row._replace(**values)
    if dataclasses.is_dataclass(row) and not isinstance(row, type):
        return dataclasses.replace(row, **values)
    return type(row)(**{**fields_of(row), **values})


def table_of_rows(rows: Sequence[Mapping[str, Any]], names: Sequence[str]) -> pa.Table:
    """Some fields of some rows. A nested row gives columns that are named with dots."""
    columns: dict[str, Any] = {}
    for name in names:
        try:
            values = list(map(itemgetter(name), rows))
        except KeyError:
            values = [row.get(name) for row in rows]
        if countOf(map(type, values), float) == len(values):
            columns[name] = np.fromiter(values, np.float64, len(values))
            continue
        plain = values if set(map(type, values)) <= _AS_THEY_ARE else map(plain_value, values)
        table = table_of([{name: value} for value in plain])
        columns |= zip(table.column_names, table.columns, strict=True)
    return pa.table(columns)


def as_arrow(table: Any) -> pa.Table:
    """A block as an Arrow table. A pandas index is no column."""
    try:
        if hasattr(table, "iloc"):
            return flattened(pa.Table.from_pandas(table, preserve_index=False))
        return flattened(table.to_arrow() if hasattr(table, "to_arrow") else pa.table(table))
    except pa.ArrowException:  # a column of mixed types, which is then judged value by value
        return table_of_rows(rows_of(table), list(table.columns))


def stacked(points: list[Any], width: int | None) -> Any:
    """Single points or items as one block. Raises `InputError` if they differ in length."""
    if width is None or isinstance(points[0], np.ndarray):
        return points
    try:
        if set(map(len, points)) == {width}:
            values = np.fromiter(chain.from_iterable(points), np.float64, len(points) * width)
            return values.reshape(-1, width)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"expected points of {width} numbers")


def as_points(block: Any, width: int | None) -> Reals:
    """A bare point, or a list, array or sparse matrix of them, as a matrix."""
    try:
        values = np.asarray(block.toarray() if hasattr(block, "toarray") else block)
        points = values if values.dtype == np.float32 else values.astype(np.float64)
        points = points.reshape(-1, width or points.size) if points.ndim < 2 else points
    except (TypeError, ValueError) as error:
        raise InputError(f"points must be rows of numbers, all of one length: {error}") from None
    if points.ndim > 2 or width not in (None, points.shape[1]):
        raise InputError(f"expected points of {width} coordinates, got shape {points.shape}")
    return points


def rows_of(table: Any) -> list[dict[str, Any]]:
    if hasattr(table, "iloc"):
        return list(table.astype(object).where(table.notna(), None).to_dict("records"))
    return list(table.to_dicts() if hasattr(table, "to_dicts") else table.to_pylist())


def taken(block: Any, rows: Sequence[int]) -> Any:
    """Some rows of a table, an array, a list or an `Updates`, as one of the same kind."""
    indices = np.array(rows, np.int64)
    if isinstance(block, Updates):
        extras = block.weights, block.groups, block.positions
        weights, groups, positions = (taken(e, rows) if np.ndim(e) else e for e in extras)
        kept = None if block.kept is None else taken(block.kept, rows)
        return Updates(taken(block.points, rows), weights, groups, positions, kept)
    if isinstance(block, Mapping):
        return {name: taken(column, rows) for name, column in block.items()}
    if isinstance(block, list | tuple):
        return [block[row] for row in rows]
    if isinstance(block, pa.Table | pa.RecordBatch | pa.Array | pa.ChunkedArray):
        return block.take(indices)
    return block.iloc[indices] if hasattr(block, "iloc") else block[indices]


def plain_value(value: Any) -> Any:
    """A value as Arrow knows it: a nested row as a dict, and a tensor or Beam's time as numbers."""
    if is_row(value):
        return {name: plain_value(item) for name, item in fields_of(value).items()}
    if type(value).__name__ in _MISSING_IN_PANDAS:
        return None
    if hasattr(value, "micros"):
        return value.to_utc_datetime()
    return value.tolist() if hasattr(value, "tolist") else value


def is_point(element: Any, width: int | None) -> bool:
    """Whether it is one bare point or item. Items have no `width`, and a list holds many."""
    kind = type(element)
    if width is None:
        return kind in (str, int, float, tuple)
    if kind is list or kind is tuple:
        return len(element) == width and isinstance(element[0], SCALARS)
    return kind is np.ndarray and element.shape == (width,)


def weight_of(row: Any) -> int:
    """About the bytes that a row keeps alive while it waits."""
    if isinstance(row, np.ndarray):
        return row.nbytes + 100
    if isinstance(row, list | tuple):
        return sys.getsizeof(row) + (len(row) * weight_of(row[-1]) if row else 0)
    if is_row(row):
        fields: Mapping[str, Any] = fields_of(row)
        return sys.getsizeof(fields) + sum(map(weight_of, fields.values()))
    return sys.getsizeof(row) + 200 * isinstance(row, Updates)

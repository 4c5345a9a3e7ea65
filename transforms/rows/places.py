"""Points as geographic tools write them: GeoJSON, WKB and WKT.

All of these put x, the longitude, first. A column `geom` of such points is read as if the table
had two more columns, `geom.x` and `geom.y`, which is also how GeoArrow stores them.
"""

import base64
import json
import math
import re
import struct
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from pointsketch.sketches.toolkit import Floats
from pointsketch.transforms.rows import numbers
from pointsketch.transforms.rows.lists import is_list
from pointsketch.transforms.rows.names import find

AXES = "x", "y"

_HOLDERS = "", ".wkb", ".coordinates"
"""The point is in the column itself, or in its field as Debezium or GeoJSON names it."""

_PROBED_ROWS = 20
_WKT = re.compile(r"(?:SRID=\d+;)?POINT ?(?:ZM?|M)? ?\( *(\S+) +([^\s)]+)[^()]*\)", re.IGNORECASE)
_HEXADECIMAL = re.compile(r"(?:\\x|0x)?((?:[0-9a-fA-F]{2})+)")
_MYSQL_BYTES = 25
"""MySQL stores a point as four bytes of SRID and then WKB."""

_HAS_SRID = 0x20000000


def holder_of(name: str, present: Sequence[str]) -> str | None:
    """The column that holds `name`, if that is an axis such as `geom.x` and no column itself."""
    place, _, axis = name.rpartition(".")
    if not place or axis not in AXES or find(name, present):
        return None
    return next(filter(None, (find(place + field, present) for field in _HOLDERS)), None)


def found_in(table: pa.Table) -> list[str]:
    """The table's columns of points, by the name that `.x` and `.y` follow."""
    names, found = table.column_names, []
    for name, column in zip(names, table.columns, strict=True):
        parent, _, field = name.rpartition(".")
        if field == "coordinates" and f"{parent}.type" in names:
            found.append(parent)
        elif _holds_points(column):
            found.append(parent if parent and field == "wkb" else name)
    return found


def axis_of(column: Any, name: str) -> Floats:
    """The axis that `name` ends in, of each point in a column. It is NaN where there is none."""
    cells = numbers.plain_array(column).to_pylist()
    return np.array([point(cell) for cell in cells]).reshape(-1, 2)[:, AXES.index(name[-1])]


def point(cell: Any) -> tuple[float, float]:
    """The x and y of a point in any of the encodings, or NaN twice. A height is not read.

    >>> point("SRID=4326;POINT Z (10.7 59.9 23)"), point("LINESTRING (0 0, 1 1)")
    ((10.7, 59.9), (nan, nan))
    """
    with suppress(
        ValueError, TypeError, LookupError, ArithmeticError, RecursionError, struct.error
    ):
        x, y, *_ = _coordinates(cell)
        return float(x), float(y)
    return math.nan, math.nan


def _holds_points(column: Any) -> bool:
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if is_list(kind) or not (numbers.is_text(kind) or "binary" in str(kind)):
        return False
    cells = column.drop_null()[:_PROBED_ROWS].to_pylist()
    encoded = (cell for cell in cells if cell[:1] != "[")  # a bare array could be anything
    return any(not math.isnan(point(cell)[0]) for cell in encoded)


def _coordinates(cell: Any) -> Any:
    if isinstance(cell, bytes):
        return _from_wkb(cell)
    if not isinstance(cell, str):
        return cell
    text = cell.strip()
    if found := _WKT.fullmatch(text):
        return found.groups()
    if text.startswith(("{", "[")):
        value = json.loads(text)
        return value["coordinates"] if isinstance(value, dict) else value
    if found := _HEXADECIMAL.fullmatch(text):
        return _from_wkb(bytes.fromhex(found[1]))
    return _from_wkb(base64.b64decode(text, validate=True))


def _from_wkb(data: bytes) -> tuple[float, ...]:
    """ISO's WKB adds 1000 to a point's type for each further axis, and PostGIS's sets high bits."""
    if len(data) == _MYSQL_BYTES and data[4:9] == b"\1\1\0\0\0":
        data = data[4:]
    order = {0: ">", 1: "<"}[data[0]]
    (kind,) = struct.unpack_from(f"{order}I", data, 1)
    if kind & 0x0FFFFFFF not in (1, 1001, 2001, 3001):
        raise ValueError("not a point")
    return struct.unpack_from(f"{order}2d", data, 9 if kind & _HAS_SRID else 5)

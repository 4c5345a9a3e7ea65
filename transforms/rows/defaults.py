"""Which columns are the point when the job does not say, and why the others are not."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pointsketch.transforms.rows import numbers, ops, times
from pointsketch.transforms.rows.lists import SAMPLE_ROWS, is_in_braces, is_list, usual_length
from pointsketch.transforms.rows.names import fold, listing

ID, EPOCH, BOOLEAN, CATEGORY = "an id", "epoch times", "true or false", "a category"
INDEX, PARTITION, EMPTY = "an index", "a partition", "empty at the top"
BRACES, POINTS, DIGITS = "an array in braces", "points, for the geo metric", "too long for a number"
BOX = "a bounding box"
NO_PLACE, NO_VECTOR = "no part of the place", "no part of the vector"

_UNNAMED = re.compile(r"|unnamed: \d+|__index_level_\d+__")
_INDEX_NAME = re.compile(r"index|idx|level_\d|row_?(nr|num|number|index)")
_ID_NAME = re.compile(
    r"(?i:(.*[._ -])?(id|uu?id|guid|pk|rowid)|.+[._ -](key|sk|code))|.*[a-z0-9](I[dD]|Key|Code)"
    r"|(?i:(user|customer|cust|client|account|member|order|item|product|session|store|device)"
    r"(id|key|no))"
)
_SERIAL_NAME = re.compile(r".*(id|key|no\.?|nr|num|number|ref|serial|#)")
"""Under such a name, which `paid` and `room_number` have too, an id is what never repeats."""

_LEAST_SERIALS = 20
"""So many counts or amounts are hardly all different and also close together."""

_BITS = re.compile("[01]{6,}")
_TIME_NAME = re.compile(r"time|date|epoch|created|updated|modified|(^|[._ ])(t|ts|at)($|[._ ])")

_FIRST_SECOND, _LAST_SECOND = 946_684_800, 4_102_444_800
"""The years 2000 to 2099. A column that stays within them in some unit is hardly anything else."""


def reason_against(name: str, column: Any, aside: Mapping[str, str]) -> str | None:
    """Why a column is no coordinate, or None if it is one."""
    if _UNNAMED.fullmatch(fold(name)):
        return INDEX
    if name in aside:
        return aside[name]
    if ops.is_deletion_time(name):
        return "times"
    if not holds_numbers(column):
        return _kind_of(column)
    if is_list(column.type) or not len(column):
        return None
    return BRACES if is_in_braces(column) else _reason_in_values(name, column)


def holds_categories(column: Any) -> bool:
    """Whether a column holds words, and not numbers, flags, times or arrays that are text."""
    column = numbers.plain_array(column)
    if not numbers.is_text(column.type) or holds_numbers(column) or _kind_of(column) != "text":
        return False
    cells = numbers.as_text(column.drop_null()[:SAMPLE_ROWS]).drop_null().to_pylist()
    return not (any(map(times.is_time, cells)) or numbers.look_encoded(cells))


def holds_bits(column: Any) -> bool:
    """Whether its values are strings of 0 and 1, which may have lost their leading zeros."""
    if not (numbers.is_text(column.type) or numbers.is_numeric(column.type)):
        return False
    cells = set(numbers.as_text(column[:SAMPLE_ROWS]).drop_null().to_pylist())
    mixed = [cell for cell in cells if _BITS.fullmatch(cell) and cell.count("1") > 1]
    return 2 * len(mixed) > len(cells) > 2 and not "".join(cells).strip("01")


def _is_serial(values: Any) -> bool:
    is_distinct = len(np.unique(values)) == len(values) >= _LEAST_SERIALS
    return bool(is_distinct and (np.ptp(values) < 2 * len(values) or (np.diff(values) > 0).all()))


def _reason_in_values(name: str, column: Any) -> str | None:
    values = numbers.parse(column.drop_null()[:SAMPLE_ROWS], None)
    values = values[np.isfinite(values)]
    if not len(values):
        return None
    if (values == np.floor(values)).all():
        if _ID_NAME.fullmatch(name.strip()):
            return ID
        if _SERIAL_NAME.fullmatch(fold(name)) and _is_serial(values):
            return ID
        if _INDEX_NAME.fullmatch(fold(name)) and len(np.unique(values)) == len(values):
            return INDEX
    # Counts and prices reach the size of epoch seconds, so those need a telling name too.
    units = (1, 1e3, 1e6, 1e9) if _TIME_NAME.search(fold(name)) else (1e3, 1e6, 1e9)
    least, most = values.min(), values.max()
    in_range = any(_FIRST_SECOND * unit <= least <= most < _LAST_SECOND * unit for unit in units)
    if in_range:
        return EPOCH
    return DIGITS if np.abs(values).max() > 2**53 and _is_digits(column) else None


def described(left_out: Mapping[str, str], doubtful: bool) -> str:
    """Those left-out columns that may have been meant as coordinates, or else the others."""
    named = [
        f"{name!r} ({reason})"
        for name, reason in left_out.items()
        if name and doubtful == (reason in (EPOCH, BOOLEAN, EMPTY, BRACES, DIGITS))
    ]
    return listing(named, 8) if named else ""


def holds_numbers(column: Any) -> bool:
    if not len(column) or numbers.is_numeric(column.type):
        return numbers.is_numeric(column.type) or pa.types.is_string(column.type)
    if is_list(column.type):
        return holds_numbers(pc.list_flatten(column[:SAMPLE_ROWS]))
    if not numbers.is_text(column.type):
        return False
    cells = numbers.as_text(column.drop_null()[:SAMPLE_ROWS]).to_pylist()
    return numbers.mostly_numbers(cells) or usual_length(column) is not None


def _is_digits(column: Any) -> bool:
    """Whether it holds whole numbers written in full, which a double may not tell apart."""
    if pa.types.is_floating(column.type):
        return False
    text = numbers.as_text(column.drop_null()[:SAMPLE_ROWS])
    return bool(pc.all(pc.match_substring_regex(text, "^-?[0-9]+$")).as_py())


def _kind_of(column: Any) -> str:
    if column.null_count == len(column):
        return EMPTY
    if pa.types.is_dictionary(column.type):
        return CATEGORY
    if pa.types.is_temporal(column.type):
        return "times"
    if not (numbers.is_text(column.type) or pa.types.is_boolean(column.type)):
        return "not numbers"
    cells = numbers.as_text(column.drop_null()[:SAMPLE_ROWS]).drop_null().to_pylist()
    words = {cell.lower() for cell in cells if not numbers.is_missing(cell)}
    if not words:
        return EMPTY
    return BOOLEAN if words <= {"true", "false"} else "text"

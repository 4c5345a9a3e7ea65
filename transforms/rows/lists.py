"""Columns that hold an array in each row."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from pointsketch.transforms.rows import numbers

SAMPLE_ROWS = 200
"""So many values of a column are looked at to tell what it holds."""

_IN_BRACES = r"^\{[-+.0-9][-+.,0-9a-zA-Z ]*\}$"


def is_list(kind: Any) -> bool:
    return bool(
        pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
    )


def usual_length(column: Any) -> int | None:
    lists = as_lists(column.drop_null()[:SAMPLE_ROWS])
    if lists is None or 2 * lists.null_count > len(lists):
        return None
    modes = pc.mode(pc.list_value_length(lists)).to_pylist()
    return int(modes[0]["mode"]) or None if modes else None


def is_in_braces(column: Any) -> bool:
    """Whether a column's arrays are text as PostgreSQL writes it."""
    if not numbers.is_text(column.type):
        return False
    text = numbers.as_text(column.drop_null()[:SAMPLE_ROWS])
    return bool(pc.any(pc.match_substring_regex(text, _IN_BRACES)).as_py())


def as_lists(column: Any) -> Any:
    """A column of arrays, also if they are written as text like "[1, 2]" or "{1,2}"; else None."""
    column = numbers.plain_array(column)
    if is_list(column.type):
        return column
    if not numbers.is_text(column.type):
        return None
    text = numbers.as_text(column)
    bracketed = pc.match_substring_regex(text, rf"(?s)^\[.*\]$|{_IN_BRACES}")
    if not pc.any(bracketed).as_py():
        return None
    inner = pc.utf8_trim_whitespace(
        pc.utf8_slice_codeunits(pc.if_else(bracketed, text, None), 1, -1)
    )
    return pc.split_pattern_regex(inner, r"\s*,\s*|\s+")

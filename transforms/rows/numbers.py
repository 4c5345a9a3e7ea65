"""Columns as numbers, however people wrote them."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pointsketch.sketches.toolkit import (
    Floats,
    Setting,
    Words,
)

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?", "\\n"}
_BASE64 = re.compile(r"(?:[A-Za-z0-9+/]{4})*(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)")
_SHORT_BASE64 = re.compile(r"(?:[A-Za-z0-9+/]{2}[A-Za-z0-9+/=]{2}){1,4}")
_WORD = re.compile(r"[A-Za-z][a-z]*[0-9]*")
_BRACKETED = re.compile(r"\( *([0-9.,][^()]*?) *\)|([0-9.,][^-]*?) ?-")
_CURRENCY = "(?:[A-Z]{1,2}\\$|[$€£¥₹₩₽₺₪฿]|USD|EUR|GBP|JPY|CHF|CAD|AUD|CNY|INR|kr|zł)"
_GAP = "[ \u00a0\u202f]?"
_UNIT = f"^([-+−(]?){_CURRENCY}{_GAP}|{_GAP}(?:{_CURRENCY}|%)([)]?)$"
"""A currency before or after a number, or a percent sign, within any sign or brackets."""

_WIDE = {code: code - 0xFEE0 for code in range(ord("！"), ord("～") + 1)} | {ord("−"): "-"}
"""Full-width characters and the minus sign, as ASCII."""


def _plain(mark: str) -> str:
    return rf"[+-]?(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"


def _grouped(mark: str, separator: str) -> str:
    gap = f"[{separator} '’\u00a0\u202f]"
    thousands, lakhs = f"(?:{gap}[0-9]{{3}})+", f"(?:{gap}[0-9]{{2}})+{gap}[0-9]{{3}}"
    return rf"[+-]?[1-9][0-9]{{0,2}}(?:{thousands}|{lakhs})(?:[{mark}][0-9]*)?"


_SPELLINGS = {
    mark: re.compile(f"{_plain(mark)}|{_grouped(mark, separator)}")
    for mark, separator in (".,", ",.")
}


def as_text(column: Any) -> pa.Array:
    """A column as trimmed text, with null for a missing or blank value."""
    column = plain_array(column)
    try:
        text = column.cast(pa.string())
    except pa.ArrowException:
        text = pa.array(
            [None if value is None else str(value) for value in column.to_pylist()], pa.string()
        )
    text = pc.utf8_trim_whitespace(text)
    if pc.any(pc.starts_with(text, '"')).as_py():  # a space before a quote hides it from the parser
        text = pc.replace_substring_regex(text, '^"(.*)"$', r"\1")
    return pc.if_else(pc.equal(text, ""), None, text)


def plain_array(column: Any) -> pa.Array:
    """One array, of the values themselves."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def is_numeric(kind: pa.DataType) -> bool:
    return bool(
        pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    )


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def look_encoded(cells: Sequence[str]) -> bool:
    """Whether text is short Base64 rather than words, as Debezium's decimals are by default."""
    if not cells or not all(map(_SHORT_BASE64.fullmatch, cells)):
        return False
    odd = [cell for cell in cells if not _WORD.fullmatch(cell) and not is_number(cell)]
    return 2 * len(odd) >= len(cells)


def parse(column: Any, decimal: str | None) -> Floats:
    """The column as doubles, with NaN wherever `explain` has a complaint."""
    column = plain_array(column)
    if is_numeric(column.type) and not pa.types.is_decimal(column.type):
        return np.asarray(column.to_numpy(zero_copy_only=False), np.float64)
    text, mark = as_text(column), "," if decimal == "," else "."
    easy = pc.match_substring_regex(
        text, "^[+-]?[0-9]+$" if decimal == "?" else f"^{_plain(mark)}$"
    )
    points = pc.replace_substring(pc.if_else(easy, text, None), ",", ".")
    values: Floats = points.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
    hard = np.flatnonzero(~easy.fill_null(True).to_numpy(zero_copy_only=False))
    for row, spelling in zip(hard, text.take(hard).to_pylist(), strict=True):
        found = readings(spelling, decimal)
        values[row] = found.pop() if len(found) == 1 else math.nan
    return values


def parse_amounts(column: Any, decimal: str | None) -> Floats:
    """As `parse`, but money counts too, a percentage as its fraction, and true as 1."""
    column = plain_array(column)
    if not is_text(column.type):
        return parse(column.cast(pa.int8()) if column.type == pa.bool_() else column, decimal)
    text = as_text(column)
    values = parse(pc.replace_substring_regex(text, _UNIT, r"\1\2"), decimal)
    if np.isnan(values).any():
        flags = pc.index_in(pc.utf8_lower(text), pa.array(["false", "true"])).cast(pa.float64())
        values = np.fmax(values, flags.to_numpy(zero_copy_only=False))
    percentages = pc.match_substring_regex(text, "%[)]?$").fill_null(False)
    return np.where(percentages.to_numpy(zero_copy_only=False), values / 100, values)


def without_unit(text: str) -> str:
    return re.sub(_UNIT, r"\1\2", text)


def currencies_in(cells: Iterable[str]) -> set[str]:
    return {found[0] for cell in cells if (found := re.search(_CURRENCY, cell))}


def explain(value: Any, decimal: str | None) -> str | Words:
    """Why a value is not a usable number."""
    text = "" if value is None else str(value).strip()
    if is_missing(text) and not isinstance(value, float):
        return f"{text!r} is a missing value" if text else "the value is missing"
    if isinstance(value, bytes) or _BASE64.fullmatch(text):
        return (
            f"{value!r} looks like an encoded decimal; "
            "set decimal.handling.mode to double or string"
        )
    if isinstance(value, str) and look_encoded([text]):
        return f"{value!r} is not a number; if it is an encoded decimal, see decimal.handling.mode"
    if len(found := readings(without_unit(text), decimal)) > 1:
        return f"{text!r} could be {min(found):g} or {max(found):g}; give ", Setting("decimal")
    if not found and is_number(without_unit(text)):
        reason = f"{text!r} does not use the decimal mark {decimal!r} like the rest; see "
        return reason, Setting("decimal")
    return f"{value!r:.80} is not a number" + " within ±1e100" * bool(found or type(value) is float)


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING


def is_number(text: str) -> bool:
    return bool(readings(text, "?"))


def mostly_numbers(cells: Sequence[str | None]) -> bool:
    """Whether a column of text is meant to hold numbers, even if some of it is bad."""
    present = [cell for cell in cells if cell is not None and not is_missing(cell)]
    numeric = sum(
        is_number(without_unit(cell)) or bool(_BASE64.fullmatch(cell)) for cell in present
    )
    return bool(present) and 2 * numeric >= len(present)


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark used by most of the cells that can be read in just one way."""
    votes: Counter[str] = Counter()
    for cell in (without_unit(cell) for cell in cells if "." in cell or "," in cell):
        marks = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(_usual(cell))]
        votes.update(marks if len(marks) == 1 else ())
    return votes.most_common(1)[0][0] if votes else None


def readings(text: str, decimal: str | None) -> set[float]:
    """Every number that `text` could mean. With no known mark, a lone point is a decimal point."""
    text = _usual(text)
    marks = (
        decimal if decimal in (".", ",") else "." if decimal is None and "," not in text else ".,"
    )
    return {
        float(re.sub(f"[^0-9eE{mark}+-]", "", text).replace(",", "."))
        for mark in marks
        if _SPELLINGS[mark].fullmatch(text)
    }


def _usual(text: str) -> str:
    """In ASCII, and with an accountant's `(8)` or `8-` as `-8`."""
    text = text if text.isascii() else text.translate(_WIDE)
    negative = _BRACKETED.fullmatch(text) if text.endswith((")", "-")) else None
    return f"-{negative[1] or negative[2]}" if negative else text

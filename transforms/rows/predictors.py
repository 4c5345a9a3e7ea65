"""Columns that are no numbers, and that a regression takes all the same: flags and times."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pointsketch.sketches import InputError
from pointsketch.sketches.toolkit import (
    Floats,
    Setting,
    Voice,
    Words,
)
from pointsketch.transforms.rows import defaults, numbers, times
from pointsketch.transforms.rows.chunk import Spelling
from pointsketch.transforms.rows.lists import SAMPLE_ROWS

FLAG, TIME = "flag", "time"


def kind_of_type(kind: pa.DataType) -> str | None:
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return TIME
    return FLAG if pa.types.is_boolean(kind) else None


def kind_of(name: str, column: Any, voice: Voice) -> str | None:
    """What a column of text holds, if not numbers. Raises `InputError` if it is only words."""
    column = numbers.plain_array(column)
    if not numbers.is_text(column.type) or defaults.holds_numbers(column):
        return None
    cells = numbers.as_text(column.drop_null()[:SAMPLE_ROWS]).drop_null().to_pylist()
    if not (cells := [cell for cell in cells if not numbers.is_missing(cell)]):
        return None
    if 2 * sum(cell.lower() in ("true", "false") for cell in cells) > len(cells):
        return FLAG
    if 2 * sum(map(times.is_time, cells)) > len(cells):
        return TIME
    if any(map(numbers.is_number, cells)) or numbers.look_encoded(cells):
        return None  # each bad row then says what is wrong with it
    raise InputError(
        f"column {name!r} holds text such as {cells[0]!r:.40}, and least squares needs numbers; "
        f"for one fit for each of its values, leave it out of {voice(Setting('columns'))} and "
        f"use {voice(Setting('key_column', name, in_python='it as the key'))}; for one fit in all, "
        "replace it by a column of true and false for each value but one"
    )


def parse(column: Any, kind: str, spelling: Spelling) -> tuple[Floats, Mapping[int, str | Words]]:
    """Flags as 1 and 0, or times as seconds since 1970; and the reason for each bad cell."""
    if kind == TIME:
        moments, reasons = times.parse(column, spelling)
        return moments / times.SECOND, reasons
    words = pc.utf8_lower(numbers.as_text(column))
    places = pc.index_in(words, pa.array(["false", "true"])).cast(pa.float64())
    values = places.to_numpy(zero_copy_only=False)
    bad = np.flatnonzero(np.isnan(values)).tolist()
    return values, {row: f"{column[row].as_py()!r:.80} is neither true nor false" for row in bad}

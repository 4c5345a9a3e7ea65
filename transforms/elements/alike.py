"""Grouping rows so that each is read as it would be alone.

Arrow gives a column one type, which it infers from all the values. So a whole number beside a NaN
would become a float, and a decimal would take the scale of the longest. A row's delete has other
neighbours than its insert, and must still be spelt the same.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from pointsketch.sketches.toolkit import Ints
from pointsketch.transforms.elements import kinds
from pointsketch.transforms.rows import is_list

_SELF_EVIDENT = {str, float, bool, bytes}
"""The types whose every value gives Arrow the same column."""

_NUMBERS = int, float, str, Decimal
"""These stay the same number in whichever column they meet."""


def alike_rows(
    rows: Sequence[Mapping[str, Any]],
    table: pa.Table,
    names: Iterable[str],
    numeric: Collection[str] = (),
) -> list[Ints]:
    """The indices of the rows, in groups whose values in these fields are of one kind each.

    `table` holds all the rows. Of the `numeric` fields only the number counts, not its spelling.
    """
    types = dict(zip(table.column_names, table.schema.types, strict=True))
    mixed = []
    for name in names:
        if name in types and _is_faithful(types[name], name in numeric):
            continue
        values = [row.get(name) for row in rows]
        present = set(map(type, values)) - {type(None)}
        if len(present) < 2 and present <= _SELF_EVIDENT:
            continue
        own = [_kind_of(value, name in numeric) for value in values]
        if len(set(own) - {None}) > 1:
            mixed.append(own)
    groups = defaultdict[Hashable, list[int]](list)
    for index, signature in enumerate(zip(*mixed, strict=True)):
        groups[signature].append(index)
    return [np.array(group) for group in groups.values()] or [np.arange(len(rows))]


def _is_faithful(column: pa.DataType, is_numeric: bool) -> bool:
    """Whether a column of this type cannot have changed a value."""
    if is_numeric and is_list(column):
        column = column.value_type
    return bool(pa.types.is_integer(column) or (is_numeric and pa.types.is_floating(column)))


def _kind_of(value: Any, is_numeric: bool) -> Any:
    value = kinds.plain_value(value)
    if value is None:
        return None
    if is_numeric and type(value) in _NUMBERS:
        return float
    if isinstance(value, dict):
        return frozenset((name, _kind_of(item, is_numeric)) for name, item in value.items())
    if isinstance(value, list | tuple):
        return type(value), frozenset(_kind_of(item, is_numeric) for item in value)
    if isinstance(value, Decimal):
        return Decimal, value.as_tuple().exponent
    if isinstance(value, datetime):
        return type(value), str(value.tzinfo)
    return type(value), type(value) is int and not -(2**63) <= value < 2**63

"""Filling in, for a user's rows, the large values that an update left out as unchanged."""

import functools
import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pointsketch.transforms.elements import kinds
from pointsketch.transforms.rows import Batch, sequence_of, unchanged

LENDERS = "lenders"
"""For each change, a hash of which earlier ones its values were filled in from."""


def filled_in(changes: Batch, role: str) -> Batch:
    """Each element under `role` with the values of its key's row before, where it left them out.

    With no such row they stay as they came, and a sketch then refuses the row.
    """
    elements, lent = changes.arrays[role].copy(), np.zeros(len(changes), np.int64)
    is_row = (changes.weights > 0).tolist()
    gaps = [live and _gaps_in(_fields(e)) for e, live in zip(elements, is_row, strict=True)]
    if any(gaps):
        lenders: dict[int, dict[str, int]] = {}
        indices, keys = (array.tolist() for array in sequence_of(changes))
        for before, index, key, next_key in zip(indices, indices[1:], keys, keys[1:], strict=False):
            if key == next_key and is_row[before] and (names := gaps[index]):
                taken = _taken(names, _fields(elements[index]), _fields(elements[before]))
                elements[index] = _with_values(elements[index], taken)
                lenders[index] = {name: lenders.get(before, {}).get(name, before) for name in taken}
                lent[index] = hash(tuple(lenders[index].values()))
    return replace(changes, arrays={**changes.arrays, role: elements, LENDERS: lent})


def _fields(element: Any) -> Mapping[str, Any]:
    return kinds.fields_of(element[1] if kinds.is_pair(element) else element)


def _gaps_in(row: Mapping[str, Any]) -> list[str]:
    is_update = row.get(unchanged.OP_COLUMN) == unchanged.UPDATE
    return [
        name
        for name, value in row.items()
        if (is_update if value is None else unchanged.is_placeholder(value))
    ]


def _taken(names: list[str], row: Mapping[str, Any], before: Mapping[str, Any]) -> dict[str, Any]:
    """A null stands for the value before only if that is a long array."""
    names = [n for n in names if n in before and (row[n] is not None or _is_long(before[n]))]
    if any(row[name] is None for name in names):
        _tell_of_nulls()
    return {name: before[name] for name in names}


def _is_long(value: Any) -> bool:
    if isinstance(value, str):  # as pgvector's types come from a CSV file
        return value.startswith("[") and value.count(",") + 1 >= unchanged.LARGE_ARRAY
    return isinstance(value, list | tuple | np.ndarray) and len(value) >= unchanged.LARGE_ARRAY


def _with_values(element: Any, values: Mapping[str, Any]) -> Any:
    if kinds.is_pair(element):
        return element[0], kinds.with_fields(element[1], values)
    return kinds.with_fields(element, values)


@functools.cache
def _tell_of_nulls() -> None:
    logging.getLogger("pointsketch").warning("%s", unchanged.NULL_OR_UNCHANGED)

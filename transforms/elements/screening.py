"""Finding the rows that a sketch would refuse, so that they can be set aside."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pointsketch.sketches import InputError, Sketch, Updates
from pointsketch.transforms.elements import kinds
from pointsketch.transforms.elements.reader import CheckedRows, RowReader


class BadRow(NamedTuple):
    """What `with_exception_handling` gives for each row that was set aside.

    Attributes:
        row: The element as it came, with its key if it had one. Of a block, just the bad row.
        reason: What is wrong with it.

    Example:
        >>> BadRow({"x": None}, "column 'x': the value is missing").reason
        "column 'x': the value is missing"
    """

    row: Any
    reason: str


def faults_of_rows(reader: RowReader, like: Sketch[Any], rows: Sequence[Any]) -> dict[int, str]:
    """The reason for each bad one of some single rows. No row's fate depends on its neighbours."""
    try:
        if reader.reads(rows[0]):
            reasons = _faults(reader.read_rows(rows), like)
        else:
            reasons = _refusals(like, Updates(list(rows)))
    except InputError as error:
        if len(rows) == 1:
            return {0: str(error)}
        middle = len(rows) // 2
        later = faults_of_rows(reader, like, rows[middle:])
        earlier = faults_of_rows(reader, like, rows[:middle])
        return earlier | {middle + index: reason for index, reason in later.items()}
    if len(rows) == 1:
        return reasons
    alone = {index: faults_of_rows(reader, like, [rows[index]]) for index in reasons}
    return {index: found[0] for index, found in alone.items() if found}


def faults_of_block(reader: RowReader, like: Sketch[Any], block: Any) -> dict[int, str]:
    """The reason for each bad row of a block. Raises `InputError` if it is bad as a whole."""
    if reader.reads(block):
        return _faults(reader.read_table(block), like)
    if isinstance(block, Sketch):
        like.empty().__iadd__(block.empty())
        return {}
    return _refusals(like, block if hasattr(block, "positions") else Updates(block))


def _faults(reading: CheckedRows, like: Sketch[Any]) -> dict[int, str]:
    refused = _refusals(like, reading.updates) if len(reading.rows) else {}
    return reading.reasons | {int(reading.rows[index]): why for index, why in refused.items()}


def _refusals(like: Sketch[Any], updates: Any) -> dict[int, str]:
    """`screen` knows of points alone, so the rest is tried on a sketch that is thrown away."""
    reasons = dict(like.screen(updates)) if isinstance(updates, Updates) else {}
    if not reasons:
        like.empty().update(updates)
    elif others := np.delete(np.arange(count_of(updates)), list(reasons)).tolist():
        like.empty().update(kinds.taken(updates, others))
    return reasons


def count_of(block: Any) -> int:
    """The number of rows in a block, or of the points in an `Updates`."""
    points = block.points if isinstance(block, Updates) else block
    if kinds.is_table(points):
        return len(points)
    shape = np.shape(points)
    return shape[0] if len(shape) > 1 else 1

"""What a cell counts beside its points: the rows of each group, and exact sums of each measure.

A measure's value and its square are summed as fixed-point numbers in many limbs, of which a value
touches four at most. So a delete takes out just what its insert put in, at any magnitude.
"""

from dataclasses import dataclass

import numpy as np

from pointsketch.sketches.base.arrays import Columns, Floats, Ints
from pointsketch.sketches.base.jit import inline, kernel
from pointsketch.sketches.core.kept import Kept
from pointsketch.sketches.tables import field
from pointsketch.sketches.tables.sums import LIMB_BITS

_LOWEST_BIT, _LIMBS = -120, 12
"""Sums have the bits from 2^−120 up to 2^120."""

LEAST_SUMMED, _MOST_SUMMED = 2.0**-40, 2.0**60
"""The square of a smaller value loses digits, and that of a larger one does not fit."""

_MEASURE_WORDS = 2 + 2 * _LIMBS
"""The count of the values, that of the ones too large to sum, the sum, and the sum of squares."""


@dataclass(frozen=True)
class Tallies:
    """The layout of these words in a cell's row: first the groups, and then the measures."""

    groups: int
    kept: Kept | None

    @property
    def measures(self) -> int:
        return len(self.kept.measures) if self.kept else 0

    @property
    def width(self) -> int:
        return self.groups + self.measures * _MEASURE_WORDS

    def add(self, table: Ints, cells: Ints, words: Columns, weights: Ints) -> None:
        """To the last words of the table's rows. `words` are a group's code and the kept values."""
        start = table.shape[1] - self.width
        if self.groups:
            _count(
                table, cells, start + words[0].clip(max=self.groups - 1).astype(np.int64), weights
            )
        for number, values in enumerate(
            self.kept.numbers(words) if self.kept and self.measures else ()
        ):
            at = start + self.groups + number * _MEASURE_WORDS
            _add_values(table, cells, at, np.ascontiguousarray(values), weights)

    def read(self, rows: Ints) -> Floats:
        """For each row, as a column: its groups' counts, and then each measure's `moments`."""
        words = field.signed(np.ascontiguousarray(rows[:, rows.shape[1] - self.width :]))
        found = [words[:, : self.groups].T.astype(np.float64)]
        for start in range(self.groups, self.width, _MEASURE_WORDS):
            own = words[:, start : start + _MEASURE_WORDS]
            sums = _joined(own[:, 2 : 2 + _LIMBS]), _joined(own[:, 2 + _LIMBS :])
            found.append(np.vstack([own[:, 0], *np.where(own[:, 1] == 0, sums, np.nan)]))
        return np.vstack(found)

    def of_rows(self, words: Columns) -> Floats:
        """The same for single rows."""
        found = [np.arange(self.groups)[:, None] == words[:1]] if self.groups else []
        for values in self.kept.numbers(words) if self.kept and self.measures else ():
            known = np.nan_to_num(values)
            summed = np.where(np.abs(known) < _MOST_SUMMED, known, np.nan)
            found.append(np.vstack([~np.isnan(values), summed, np.square(summed)]))
        return np.vstack(found).astype(np.float64)


def _joined(limbs: Ints) -> Floats:
    """In Python's integers, since limbs of either sign may cancel."""
    totals = sum(limbs[:, at].astype(object) << at * LIMB_BITS for at in range(_LIMBS))
    return np.ldexp(np.asarray(totals, np.float64), _LOWEST_BIT)


@kernel
def _count(table: Ints, cells: Ints, words: Ints, weights: Ints) -> None:
    for i in range(len(cells)):
        _add(table, cells[i], words[i], 1, weights[i])


@kernel
def _add_values(table: Ints, cells: Ints, at: int, values: Floats, weights: Ints) -> None:
    for i in range(len(cells)):
        value = values[i]
        if np.isnan(value):
            continue
        _add(table, cells[i], at, 1, weights[i])
        if abs(value) >= _MOST_SUMMED:
            _add(table, cells[i], at + 1, 1, weights[i])
        elif value:
            sign = 1 if value > 0 else -1
            _add_limbs(table, cells[i], at + 2, abs(value), sign * weights[i])
            _add_limbs(table, cells[i], at + 2 + _LIMBS, value * value, weights[i])


@inline
def _add_limbs(table: Ints, cell: int, at: int, value: float, weight: int) -> None:
    """Each step scales by a power of two or takes a whole part, and so rounds nothing."""
    rest = value * 2.0 ** -(_LOWEST_BIT + _LIMBS * LIMB_BITS)
    for limb in range(_LIMBS - 1, -1, -1):
        rest *= 2.0**LIMB_BITS
        digit = int(rest)
        rest -= digit
        _add(table, cell, at + limb, digit, weight)


@inline
def _add(table: Ints, cell: int, word: int, value: int, weight: int) -> None:
    if value:
        table[cell, word] = field.add(table[cell, word], field.multiply(weight % field.P, value))

"""Tables with a row of exact sums for each cell: a count, some wide numbers, and coordinates."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pointsketch.sketches.base.arrays import Columns, Floats, Ints
from pointsketch.sketches.base.errors import NoAnswerError
from pointsketch.sketches.base.jit import inline, kernel
from pointsketch.sketches.tables import field
from pointsketch.sketches.tables.simd import LANES, LINE, add_lanes, add_line, prefetch, transpose

Points = NDArray[np.uint32]
"""Grid points stored row by row: C-contiguous, of shape (rows, columns)."""

LIMBS, LIMB_BITS = 4, 20
"""A wide number is summed in this many parts, which leaves each room for 2^40 copies."""

_CANCELLED = 1e-3
"""A difference below this share of its terms has lost too many digits."""

_TILE = 64
_LIGHT = 2**28
"""A weight below this, times a coordinate, is still a signed residue."""


def width_of(dimension: int, numbers: int) -> int:
    """The words in a row of the table, with this many wide `numbers`."""
    return 1 + numbers * LIMBS + dimension


def limbs_of(values: Floats) -> Ints:
    """The (values, LIMBS) parts of numbers from 0 to 2^80, rounded to whole ones."""
    shifted = np.floor(np.ldexp(np.rint(values)[:, None], -LIMB_BITS * np.arange(LIMBS)))
    return np.asarray(np.fmod(shifted, 2**LIMB_BITS).astype(np.int64))


@kernel
def joined(limbs: Ints) -> Floats:
    """The wide numbers that have these parts, or sums of parts, to float precision."""
    totals = np.empty(len(limbs))
    for i in range(len(limbs)):
        total = 0.0
        for at in range(LIMBS):
            total = total * 2**LIMB_BITS + limbs[i, LIMBS - 1 - at]
        totals[i] = total
    return totals


def spreads(counts: Ints, limbs: Ints, totals: Ints) -> tuple[Floats, Floats]:
    """Each cell's variance and its mean's squared norm, from sums of points and of squared norms.

    Where floats would cancel, the variance is worked out in Python's integers. It is negative only
    if a delete matched no insert.
    """
    squares, norms = joined(limbs) / counts, np.square(totals / counts[:, None]).sum(axis=1)
    variances = squares - norms
    at = np.flatnonzero(variances < _CANCELLED * squares)
    exact = sum(limbs[at, limb].astype(object) << limb * LIMB_BITS for limb in range(LIMBS))
    exact = exact * counts[at].astype(object) - (totals[at].astype(object) ** 2).sum(axis=1)
    variances[at] = exact.astype(np.float64) / np.square(counts[at], dtype=np.float64)
    return variances, norms


@dataclass(frozen=True, eq=False)
class Sums:
    """A table's rows, as signed numbers."""

    counts: Ints
    limbs: Ints
    coordinates: Ints

    @classmethod
    def read(cls, table: Ints, dimension: int, bits: int) -> Self:
        """Raises `NoAnswerError` if sums of coordinates of this many `bits` may have wrapped."""
        values = field.signed(table)
        if int(np.abs(values[:, 0]).max(initial=0)) << max(bits, LIMB_BITS) > field.P // 2:
            raise NoAnswerError("a cell's sums overflowed; use a coarser resolution")
        return cls(values[:, 0], values[:, 1:-dimension], values[:, -dimension:])


@kernel
def by_row(columns: Columns) -> Points:
    """The transpose."""
    dimension, count = columns.shape
    points = np.empty((count, dimension), np.uint32)
    source, target = columns.reshape(-1), points.reshape(-1)
    for j in range(0, dimension, _TILE):
        height = min(_TILE, dimension - j)
        transpose(source[j * count :], count, height, count, target[j:], dimension)
    return points


@kernel
def add(table: Ints, cells: Ints, limbs: Ints, points: Points, weights: Ints) -> None:
    """Add weights[i] times (1, limbs[i], points[i]) to the row cells[i]."""
    head, width, dimension = 1 + limbs.shape[1], table.shape[1], points.shape[1]
    lines = dimension // LINE * LINE
    for i in range(len(cells)):
        ahead = cells[np.uint64(min(i + 2, len(cells) - 1))] * width
        for word in range(0, width, LINE):
            prefetch(table, ahead + word)
        cell, weight = np.uint64(cells[i]), weights[i]
        table[cell, 0] = field.add(table[cell, 0], field.to_residue(weight))
        if weight == 1:  # then nothing needs multiplying, and whole lines can be added at once
            start = cells[i] * width
            for j in range(0, head - 1, LANES):
                add_lanes(table, start + 1 + j, limbs, i * (head - 1) + j, field.P)
            for j in range(0, lines, LINE):
                add_line(table, start + head + j, points, i * dimension + j, field.P)
        else:
            for j in range(head - 1):
                _add_times(table, cell, 1 + j, limbs[i, j], weight)
        for j in range(lines if weight == 1 else 0, dimension):
            _add_times(table, cell, head + j, points[i, np.uint64(j)], weight)


@inline
def _add_times(table: Ints, cell: np.uint64, word: int, value: int, weight: int) -> None:
    if abs(weight) < _LIGHT:
        product = field.to_residue(weight * int(value))
    else:
        product = field.multiply(weight % field.P, int(value))
    table[cell, np.uint64(word)] = field.add(table[cell, np.uint64(word)], product)

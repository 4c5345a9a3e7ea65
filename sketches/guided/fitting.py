"""Fitting a guide to a sample: k-means in integers, with our own hash for its randomness.

The same sample, in any order and on any machine, gives the same guide. So sketches made apart from
the same arguments can be added, and nothing here may change without breaking that.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from pointsketch.sketches.base.arrays import Columns, Floats, Ints, Reals
from pointsketch.sketches.base.errors import InputError
from pointsketch.sketches.base.jit import kernel
from pointsketch.sketches.core.distances import nearest
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.updates import as_reals
from pointsketch.sketches.guided.anchors import Anchors, Shorts, Tiles, reach_of
from pointsketch.sketches.guided.guide import FixedGuide
from pointsketch.sketches.guided.pilot import Pilot
from pointsketch.sketches.tables.hashing import salts

ROWS_PER_ANCHOR, _STEPS = 16, 4
"""How much of a sample is used, and the steps of Lloyd's method on it. On text embeddings, half as
many rows again or another step lowered the final cost by 0.002 or less."""

_LEAST_ROWS_PER_ANCHOR = 4
_LEAST_MEMBERS = 3
_MOST_HELD_OUT = 1024
_MIDDLE_ROWS = 512
"""These are fixed, since a saved guide must come of the same sample again, byte for byte."""


_PROBES, _ROWS_PER_CENTER, _SHARP = 256, 8, 20
"""A frame is sharp if rows are this many times further from their neighbours, in squared distance,
than it moves them."""


def fit(grid: Grid, sample: Any, anchors: int, seed: int) -> FixedGuide:
    """A guide with at most this many anchors. Rows that have no place on the grid are left out."""
    fitted, held_out = split(grid, sample, anchors * ROWS_PER_ANCHOR)
    middle, shift = frame(fitted, max(grid.bits))
    tiles = Tiles.framed(fitted, middle, shift)
    search = AnchorSearch.flat(tiles.rows(grid.dimension), tiles, seed)
    guide = FixedGuide.of(middle, shift, search.fit(affordable(anchors, fitted)))
    return replace(guide, typical=typical_of(guide.place(held_out).squares, guide))


def split(grid: Grid, sample: Any, size: int) -> tuple[Columns, Columns]:
    """At most `size` of a sample's rows: those to fit anchors to, and those to try them on."""
    columns = _pilot_columns(grid, sample, size)
    held_out = min(columns.shape[1] // 8, _MOST_HELD_OUT)
    parts = columns[:, held_out:], columns[:, : held_out or None]
    return np.ascontiguousarray(parts[0]), np.ascontiguousarray(parts[1])


def frame_resolves(grid: Grid, sample: Reals, k: int) -> bool:
    """Whether 16 bits are enough for a guide to tell k clusters of a shuffled sample apart.

    They are not if the clusters are tight beside the distances among them, or have many scales.
    """
    rows = sample[: _PROBES + max(_ROWS_PER_CENTER * k, 4 * _PROBES)]
    columns = _on_grid(grid, rows)
    shift, points = frame(columns, max(grid.bits))[1], columns.T.astype(np.float64)
    if shift <= 0 or len(points) <= _PROBES:
        return shift <= 0
    squares = np.sort(nearest(points[:_PROBES], points[_PROBES:])[1] ** 2)
    return bool(squares[: _PROBES * 98 // 100].mean() >= _SHARP * grid.dimension * 4.0**shift / 12)


def share_beyond_frame(grid: Grid, sample: Reals) -> float:
    """The share of a sample that lies so far from the rest that it can have no anchors."""
    columns = _on_grid(grid, sample)
    middle, shift = frame(columns, max(grid.bits))
    return float(np.mean(_extents(columns, middle) > math.ldexp(reach_of(len(columns)), shift)))


def _on_grid(grid: Grid, rows: Reals) -> Columns:
    refused = list(grid.outside(rows))
    return grid.quantize(np.delete(rows, refused, axis=0) if refused else rows)


def affordable(anchors: int, fitted: Columns) -> int:
    """As many of the anchors as these rows are enough for."""
    return max(min(anchors, int(fitted.shape[1]) // _LEAST_ROWS_PER_ANCHOR), 1)


def typical_of(squares: Floats, guide: FixedGuide) -> float:
    """The mean of these squared distances, but for the furthest, lest a few strays decide it."""
    usual = np.sort(squares)[: math.ceil(0.98 * len(squares))]
    return max(math.fsum(usual) / len(usual), float(guide.fineness**-2))


def _pilot_columns(grid: Grid, sample: Any, size: int) -> Columns:
    rows = as_reals(sample, len(grid.lower), grid.columns)
    if refused := grid.outside(rows):
        if len(refused) == len(rows):
            raise InputError(f"no row of the guide's sample lies on the grid: {refused[0]}")
        rows = np.delete(rows, list(refused), axis=0)
    if not len(rows):
        raise InputError("the guide's sample has no rows")
    return grid.quantize(Pilot.of(rows, np.ones(len(rows), np.int64), size).rows)


def frame(columns: Columns, bits: int) -> tuple[Ints, int]:
    """The middle and the shift that bring all but the furthest strays within 16 bits."""
    first = np.sort(columns[:, :_MIDDLE_ROWS], axis=1)
    middle = first[:, first.shape[1] // 2].astype(np.int64)
    extents = np.sort(_extents(columns, middle))
    widest = min(int(extents[-1]), 4 * int(extents[len(extents) * 99 // 100]))
    shift, reach = max(bits - 32, -15), reach_of(len(columns))
    while math.ldexp(reach, shift) < widest:
        shift += 1
    return middle, shift


Nearest = Callable[[Shorts], tuple[Ints, Ints]]
"""Gives what `Anchors.nearest` does, for these anchors and the rows of a search."""


class AnchorSearch:
    """k-means on rows of 16-bit integers."""

    def __init__(self, rows: Shorts, nearest: Nearest, seed: int) -> None:
        self._rows = rows
        self._scores = nearest
        self._norms = _norms(rows)
        self._seed = seed

    @classmethod
    def flat(cls, rows: Shorts, tiles: Tiles, seed: int) -> Self:
        """The search that compares every row with every anchor. `tiles` are the same rows."""
        return cls(rows, lambda anchors: Anchors(anchors).nearest(tiles), seed)

    def fit(self, count: int) -> Shorts:
        """At most this many anchors."""
        return self.refine(self.seed(self._rows[:1], count))

    def seed(self, anchors: Shorts, count: int) -> Shorts:
        """k-means++ from these anchors on, with each round adding a quarter as many again."""
        squares = self._nearest(anchors)[1]
        while len(anchors) < count and squares.any():
            more = min(len(anchors) // 4 + 1, count - len(anchors))
            added = self._rows[self._draw(squares, more, f"seeds {len(anchors)}")]
            squares = np.minimum(squares, self._nearest(added)[1])
            anchors = np.vstack([anchors, added])
        return anchors

    def refine(self, anchors: Shorts) -> Shorts:
        """Lloyd's method. In its first steps, idle anchors are moved to where the cost is."""
        for step in range(_STEPS):
            owners, squares = self._nearest(anchors)
            sizes = np.bincount(owners, minlength=len(anchors))
            anchors = _means(self._rows, owners, sizes)
            if step < _STEPS - 2:
                self._relocate(anchors, owners, squares, sizes, step)
            else:
                anchors = anchors[sizes > 0]
        return anchors

    def _relocate(
        self, anchors: Shorts, owners: Ints, squares: Ints, sizes: Ints, step: int
    ) -> None:
        """Move anchors with few points, none of them far from the rest, to split costly cells.

        In high dimension an anchor on a single point is further from every other point than any
        mean is, so Lloyd's method alone would never give it more.
        """
        idle = sizes < _LEAST_MEMBERS
        if idle.all() or not idle.any() or not squares.any():
            return
        lonely = np.flatnonzero(idle[owners])
        tiles = Tiles.of(self._rows[lonely])
        gaps = Anchors(anchors[~idle]).nearest(tiles)[1] + self._norms[lonely]
        idle[owners[lonely[gaps * len(squares) > 4 * int(squares.sum())]]] = False
        drawn = self._draw(squares, int(idle.sum()), f"splits {step}")
        means = anchors[owners[drawn]].astype(np.int32)
        anchors[np.flatnonzero(idle)[: len(drawn)]] = means + (self._rows[drawn] - means) // 8

    def _nearest(self, anchors: Shorts) -> tuple[Ints, Ints]:
        owners, scores = self._scores(anchors)
        return owners, np.maximum(scores + self._norms - 1, 0)

    def _draw(self, odds: Ints, count: int, purpose: str) -> Ints:
        """Up to `count` distinct rows, drawn in proportion to `odds`."""
        ends = np.cumsum(odds)
        marks = (salts(self._seed, f"guide {purpose}", count) & 2**63 - 1) % ends[-1]
        return np.unique(np.searchsorted(ends, marks, side="right"))


@kernel
def _extents(columns: Columns, middle: Ints) -> Ints:
    extents = np.zeros(columns.shape[1], np.int64)
    for j in range(len(columns)):
        column, at = columns[j], middle[j]
        for i in range(len(extents)):
            extents[i] = max(extents[i], abs(column[i] - at))
    return extents


def _norms(rows: Shorts) -> Ints:
    return np.asarray(np.einsum("pj,pj->p", rows, rows, dtype=np.int64))


@kernel
def _means(rows: Shorts, owners: Ints, sizes: Ints) -> Shorts:
    totals = np.zeros((len(sizes), rows.shape[1]), np.int64)
    for i in range(len(rows)):
        total, row = totals[owners[i]], rows[i]
        for j in range(len(row)):
            total[j] += row[j]
    means = np.empty(totals.shape, np.int16)
    for a in range(len(sizes)):
        size = max(sizes[a], 1)
        for j in range(rows.shape[1]):
            means[a, j] = (totals[a, j] + size // 2) // size
    return means

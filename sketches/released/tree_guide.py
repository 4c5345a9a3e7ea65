"""A guide of two levels, and how it is fitted. As with the flat one, all of that is in integers."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pointsketch.sketches.base.arrays import Columns, Ints
from pointsketch.sketches.base.errors import InputError
from pointsketch.sketches.base.jit import kernel
from pointsketch.sketches.base.limits import MAX_DIMENSION, positive, whole
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.guided import fitting
from pointsketch.sketches.guided.anchors import Anchors, Shorts, Tiles, Words, reach_of
from pointsketch.sketches.guided.guide import MAX_ANCHORS, OUTER, FixedGuide, text_of
from pointsketch.sketches.guided.tree import Groups, Routes
from pointsketch.sketches.tables.sums import Points, by_row

_LEAST_ROWS = 8192
"""A small guide is fitted to more than its share of rows, since that takes next to no time."""

_ROWS_PER_HEAD = 128

_RUN, _FURTHEST = 256, 2**30
"""Offsets from the middle are clamped to the second, in steps, so that they fit in 32 bits."""

_MOST_REACH, _BEYOND_THE_SAMPLE = 9.0, 1.3
"""Inner cells reach a little beyond the squared distances that the sample showed, so that outer
ones stay empty until something new comes; but never beyond three typical distances."""


def sample_rows(anchors: int) -> int:
    """The most rows of a sample that a guide of this many anchors uses."""
    return max(anchors * fitting.ROWS_PER_ANCHOR, _LEAST_ROWS)


def heads_for(anchors: int, probes: int) -> int:
    """The number of heads with which a point is compared with the fewest heads and anchors."""
    return min(math.isqrt(anchors * probes), anchors)


@dataclass(frozen=True, eq=False)
class GridFrame:
    """The map from grid points to offsets from a middle, in units of 2^shift steps, clamped."""

    bounds: Points
    """The least, middle and greatest coordinates, repeated so that short rows fill a vector."""

    shift: int

    @classmethod
    def of(cls, middle: Ints, shift: int) -> Self:
        span = min(reach_of(len(middle)) << max(shift, 0) >> max(-shift, 0), _FURTHEST)
        bounds = np.clip([middle - span, middle, middle + span], 0, 2**32 - 1).astype(np.uint32)
        return cls(np.tile(bounds, 1 if len(middle) % 2 else -(-_RUN // len(middle))), shift)

    def apply(self, points: Points) -> Words:
        """The offsets, two to a word."""
        count, dimension = points.shape
        offsets = (np.zeros if dimension % 2 else np.empty)(
            (count, dimension + dimension % 2), np.int16
        )
        up, down = max(-self.shift, 0), max(self.shift, 0)
        _frame(points.reshape(-1), self.bounds, up, down, offsets.reshape(-1), dimension % 2)
        return offsets.view(np.int32)


@dataclass(frozen=True)
class TreeGuide(FixedGuide):
    """A guide whose anchors are each in the group of the nearest of `heads`.

    A point's anchor is the nearest in the groups of its `probes` nearest heads. It is in that
    anchor's outer cell if their squared distance is above `reach`. `heads` is in base 64 too.
    """

    heads: str
    probes: int
    reach: float

    def __post_init__(self) -> None:
        super().__post_init__()
        heads = whole("the number of heads", len(self._heads.points), 1, MAX_ANCHORS)
        whole("the number of probes", self.probes, 1, min(heads, MAX_DIMENSION))
        if not 2**-32 < positive("the guide's reach", self.reach) < 2**84:
            raise InputError("the guide's reach is out of range")

    @classmethod
    def fitted(cls, grid: Grid, sample: Any, anchors: int, probes: int, seed: int) -> Self:
        """A guide with at most this many anchors, from the sample's rows that lie on the grid."""
        fitted, held_out = fitting.split(grid, sample, sample_rows(anchors))
        middle, shift = fitting.frame(fitted, max(grid.bits))
        anchors = fitting.affordable(anchors, fitted)
        pairs = GridFrame.of(middle, shift).apply(by_row(fitted))
        rows = np.ascontiguousarray(pairs.view(np.int16)[:, : grid.dimension])
        count = heads_for(anchors, probes)
        few = rows[: count * _ROWS_PER_HEAD]
        heads = Anchors(fitting.AnchorSearch.flat(few, Tiles.of(few), seed).fit(count))
        routes = Routes.of(pairs, heads, min(probes, len(heads.points)))
        search = fitting.AnchorSearch(
            rows, lambda some: Groups.of(Anchors(some), heads).nearest(routes), seed
        )
        found = search.refine(search.seed(heads.points, anchors))
        used = np.diff(Routes.of(Anchors(found).words, heads, 1).starts) > 0
        guide = cls(
            middle=tuple(middle.tolist()),
            shift=shift,
            typical=1.0,
            anchors=text_of(found),
            heads=text_of(heads.points[used]),
            probes=min(probes, int(used.sum())),
            reach=1.0,
        )
        squares = guide.place(held_out).squares
        typical = fitting.typical_of(squares, guide)
        reach = min(max(_BEYOND_THE_SAMPLE * squares.max(), OUTER * typical), _MOST_REACH * typical)
        return replace(guide, typical=typical, reach=float(reach))

    @property
    def outer(self) -> float:
        return self.reach

    def _owners(self, columns: Columns, points: Points) -> Ints:
        routes = Routes.of(self._frame.apply(points), self._heads, self.probes)
        return self._groups.owners(routes)

    @cached_property
    def _frame(self) -> GridFrame:
        return GridFrame.of(self._middle, self.shift)

    @cached_property
    def _heads(self) -> Anchors:
        heads: Shorts = self._decoded(self.heads)
        return Anchors(heads)

    @cached_property
    def _groups(self) -> Groups:
        return Groups.of(Anchors(self._offsets), self._heads)


@kernel
def _frame(values: Points, bounds: Points, up: int, down: int, out: Shorts, padding: int) -> None:
    half, factor, shift = np.int32((1 << down) >> 1), np.int32(1 << up), np.int32(down & 31)
    low, middle, high = bounds[0], bounds[1], bounds[2]
    for run in range(-(-len(values) // len(low))):
        at, to = run * len(low), run * (len(low) + padding)
        for i in range(min(len(low), len(values) - at)):
            offset = np.int32(min(max(values[np.uint64(at + i)], low[i]), high[i]) - middle[i])
            out[np.uint64(to + i)] = np.int32(np.int32(offset * factor + half) >> shift)

"""A search of two levels: anchors are grouped under heads, and a point tries a few groups only.

Any fixed rule from a point to an anchor keeps a sketch linear, so the rule need not find the
nearest. This one takes about 2·√(anchors · probes) distances, all of them in exact integers.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pointsketch.sketches.base.arrays import Ints
from pointsketch.sketches.base.jit import inline, kernel
from pointsketch.sketches.guided.anchors import NEVER, Anchors, Shorts, Words, reach_of
from pointsketch.sketches.tables.simd import (
    PRODUCT_LANES,
    PRODUCT_ROWS,
    SQUARE,
    copy_square,
    keep_least,
    pair_products,
    prefetch,
    transpose_square,
)
from pointsketch.sketches.tables.sums import Points

_AHEAD, _RUN = 4, 256
_FURTHEST = 2**30
"""Offsets from the middle are clamped to this many steps, so that they fit in 32 bits."""


@dataclass(frozen=True, eq=False)
class Frame:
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


def paired(rows: Shorts) -> Words:
    """Rows of 16-bit integers, two to a word."""
    return np.pad(rows, [(0, 0), (0, rows.shape[1] % 2)]).view(np.int32)


@dataclass(frozen=True, eq=False)
class Routes:
    """Points, and which of them try the group of each head: members[starts[h] : starts[h + 1]]."""

    rows: Words
    members: Words
    starts: Ints

    @classmethod
    def of(cls, rows: Words, heads: Anchors, probes: int) -> Self:
        """Send each row to its `probes` nearest heads. There must be as many."""
        return cls(rows, *_by_head(_route(rows, *heads.packed, probes), len(heads.points)))


@dataclass(frozen=True, eq=False)
class Groups:
    """Anchors, each in the group of its nearest head, laid out for `pair_products`."""

    packed: Words
    halves: Words
    starts: Ints
    """Where each group begins in `packed`."""

    names: Words
    """For each place in `packed`, the index of its anchor."""

    @classmethod
    def of(cls, anchors: Shorts, heads: Anchors) -> Self:
        routes = Routes.of(paired(anchors), heads, 1)
        sizes = np.diff(routes.starts)
        starts = np.append(0, np.cumsum(-(-sizes // PRODUCT_ROWS)))
        shifts = np.repeat(starts[:-1] * PRODUCT_ROWS - routes.starts[:-1], sizes)
        names = np.full(starts[-1] * PRODUCT_ROWS, -1, np.int32)
        names[np.arange(len(anchors)) + shifts] = routes.members
        packed, halves = Anchors(anchors[names]).packed
        halves[names < 0] = NEVER
        packed.transpose(0, 2, 1)[(names < 0).reshape(-1, PRODUCT_ROWS)] = 0
        return cls(packed, halves, starts, names)

    def nearest(self, routes: Routes) -> tuple[Ints, Ints]:
        """As `Anchors.nearest`, within each point's groups. If all are empty, anchor 0."""
        keys = self._keys(routes)
        return keys & 0xFFFFFFFF, 2 * (keys >> 32)

    def owners(self, routes: Routes) -> Ints:
        """The anchors alone."""
        keys = self._keys(routes)
        keys &= 0xFFFFFFFF
        return keys

    def _keys(self, routes: Routes) -> Ints:
        keys = np.full(len(routes.rows), NEVER << 32, np.int64)
        points = routes.rows, routes.members, routes.starts
        _search(*points, self.packed, self.halves, self.starts, self.names, keys)
        return keys


@kernel
def _frame(values: Points, bounds: Points, up: int, down: int, out: Shorts, padding: int) -> None:
    half, factor, shift = np.int32((1 << down) >> 1), np.int32(1 << up), np.int32(down & 31)
    low, middle, high = bounds[0], bounds[1], bounds[2]
    for run in range(-(-len(values) // len(low))):
        at, to = run * len(low), run * (len(low) + padding)
        for i in range(min(len(low), len(values) - at)):
            offset = np.int32(min(max(values[np.uint64(at + i)], low[i]), high[i]) - middle[i])
            out[np.uint64(to + i)] = np.int32(np.int32(offset * factor + half) >> shift)


@inline
def _lay_out(rows: Words, start: int, count: int, tile: Words) -> None:
    """Put `count` rows into the lanes of a tile."""
    depth = rows.shape[1]
    lanes, pairs = count // SQUARE * SQUARE, depth // SQUARE * SQUARE
    for lane in range(0, lanes, SQUARE):
        for pair in range(0, pairs, SQUARE):
            at, source = pair * PRODUCT_LANES + lane, (start + lane) * depth + pair
            transpose_square(tile, at, PRODUCT_LANES, rows, source, depth)
    for lane in range(0 if pairs < depth else lanes, count):
        for pair in range(pairs if lane < lanes else 0, depth):
            tile[np.uint64(pair * PRODUCT_LANES + lane)] = rows[
                np.uint64(start + lane), np.uint64(pair)
            ]


@kernel
def _route(rows: Words, heads: Words, halves: Words, probes: int) -> Words:
    """The (probes, rows) nearest heads."""
    depth = rows.shape[1]
    chosen = np.empty((probes, len(rows)), np.int32)
    tile = np.zeros(depth * PRODUCT_LANES, np.int32)
    products = np.empty((len(heads), PRODUCT_ROWS, PRODUCT_LANES), np.int32)
    owner, best = np.empty(PRODUCT_LANES, np.int32), np.empty(PRODUCT_LANES, np.int32)
    by_head = products.reshape(-1, PRODUCT_LANES)
    for start in range(0, len(rows), PRODUCT_LANES):
        count = min(PRODUCT_LANES, len(rows) - start)
        _lay_out(rows, start, count, tile)
        for group in range(len(heads)):
            pair_products(products[group], heads, group * depth * PRODUCT_ROWS, tile, depth)
        for probe in range(probes):
            for lane in range(PRODUCT_LANES):
                owner[lane], best[lane] = 0, NEVER
            for group in range(len(heads)):
                keep_least(best, owner, products[group], halves, group * PRODUCT_ROWS)
            for lane in range(count):
                head = np.uint32(owner[lane])
                chosen[probe, np.uint64(start + lane)] = head
                by_head[head, lane] = halves[head] - NEVER
    return chosen


@kernel
def _by_head(chosen: Words, heads: int) -> tuple[Words, Ints]:
    ends = np.zeros(heads + 2, np.int64)
    for head in chosen.reshape(-1):
        ends[np.uint64(head + 2)] += 1
    ends = np.cumsum(ends)
    members = np.empty(chosen.size, np.int32)
    for probe in range(len(chosen)):
        for i in range(chosen.shape[1]):
            at = np.uint64(chosen[probe, i] + 1)
            members[np.uint64(ends[at])] = i
            ends[at] += 1
    return members, ends[:-1]


@kernel
def _search(
    rows: Words,
    members: Words,
    starts: Ints,
    packed: Words,
    halves: Words,
    group_starts: Ints,
    names: Words,
    keys: Ints,
) -> None:
    """Lower each row's key to its least score, with that anchor's index in the low 32 bits."""
    depth = rows.shape[1]
    squares = depth // SQUARE * SQUARE
    gathered = np.empty((PRODUCT_LANES, depth), np.int32)
    tile = np.zeros(depth * PRODUCT_LANES, np.int32)
    products = np.empty((PRODUCT_ROWS, PRODUCT_LANES), np.int32)
    owner, best = np.empty(PRODUCT_LANES, np.int32), np.empty(PRODUCT_LANES, np.int32)
    for head in range(len(starts) - 1):
        if group_starts[head] == group_starts[head + 1]:
            continue
        for start in range(starts[head], starts[head + 1], PRODUCT_LANES):
            count = min(PRODUCT_LANES, starts[head + 1] - start)
            for lane in range(count):
                row = np.uint32(members[np.uint64(start + lane)])
                ahead = members[np.uint64(min(start + lane + _AHEAD, len(members) - 1))]
                for pair in range(0, squares, SQUARE):
                    prefetch(rows, ahead * depth + pair)
                    copy_square(gathered, lane * depth + pair, rows, row * depth + pair)
                for pair in range(squares, depth):
                    gathered[lane, np.uint64(pair)] = rows[row, np.uint64(pair)]
            _lay_out(gathered, 0, count, tile)
            for lane in range(PRODUCT_LANES):
                owner[lane], best[lane] = group_starts[head] * PRODUCT_ROWS, NEVER
            for group in range(group_starts[head], group_starts[head + 1]):
                pair_products(products, packed, group * depth * PRODUCT_ROWS, tile, depth)
                keep_least(best, owner, products, halves, group * PRODUCT_ROWS)
            for lane in range(count):
                row = np.uint32(members[np.uint64(start + lane)])
                key = np.int64(best[lane]) << 32 | names[np.uint32(owner[lane])]
                keys[row] = min(keys[row], key)

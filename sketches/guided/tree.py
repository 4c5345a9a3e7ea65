"""A search of two levels: anchors are grouped under heads, and a point tries a few groups only.

Any fixed rule from a point to an anchor keeps a sketch linear, so the rule need not find the
nearest. This one takes about 2·√(anchors · probes) distances, each the same on every machine.
"""

from dataclasses import dataclass
from typing import ClassVar, Protocol, Self

import numpy as np

from pointsketch.sketches.base.arrays import Ints
from pointsketch.sketches.base.jit import inline, kernel
from pointsketch.sketches.guided.anchors import NEVER, Words
from pointsketch.sketches.tables.simd import (
    PRODUCT_LANES,
    PRODUCT_ROWS,
    SQUARE,
    closeness,
    copy_square,
    keep_least,
    pair_products,
    prefetch,
    transpose_square,
)

_AHEAD = 4


class Searchable(Protocol):
    """Anchors in a form that the search takes: 16-bit integers, or float32."""

    are_floats: ClassVar[bool]

    @property
    def words(self) -> Words:
        """The anchors as rows of 32-bit words."""

    def packed_as(self, names: Words) -> tuple[Words, Words]:
        """These anchors in groups of `PRODUCT_ROWS`, and their scores' bases. −1 is a blank."""

    @property
    def packed(self) -> tuple[Words, Words]:
        """Likewise for all of them, in order."""


@dataclass(frozen=True, eq=False)
class Routes:
    """Points, and which of them try the group of each head: members[starts[h] : starts[h + 1]]."""

    rows: Words
    members: Words
    starts: Ints

    @classmethod
    def of(cls, rows: Words, heads: Searchable, probes: int) -> Self:
        """Send each row to its `probes` nearest heads. There must be as many."""
        chosen = _route(rows, *heads.packed, probes, heads.are_floats)
        return cls(rows, *_by_head(chosen, len(heads.words)))


@dataclass(frozen=True, eq=False)
class Groups:
    """Anchors, each in the group of its nearest head, laid out for the search."""

    packed: Words
    halves: Words
    starts: Ints
    """Where each group begins in `packed`."""

    names: Words
    """For each place in `packed`, the index of its anchor."""

    are_floats: bool

    @classmethod
    def of(cls, anchors: Searchable, heads: Searchable) -> Self:
        routes = Routes.of(anchors.words, heads, 1)
        sizes = np.diff(routes.starts)
        starts = np.append(0, np.cumsum(-(-sizes // PRODUCT_ROWS)))
        shifts = np.repeat(starts[:-1] * PRODUCT_ROWS - routes.starts[:-1], sizes)
        names = np.full(starts[-1] * PRODUCT_ROWS, -1, np.int32)
        names[np.arange(len(routes.rows)) + shifts] = routes.members
        return cls(*anchors.packed_as(names), starts, names, anchors.are_floats)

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
        _search(*points, self.packed, self.halves, self.starts, self.names, keys, self.are_floats)
        return keys


@inline
def _compare(
    products: Words, anchors: Words, group: int, tile: Words, depth: int, are_floats: bool
) -> None:
    if are_floats:
        closeness(products, anchors, group * depth * PRODUCT_ROWS, tile, depth)
    else:
        pair_products(products, anchors, group * depth * PRODUCT_ROWS, tile, depth)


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
def _route(rows: Words, heads: Words, halves: Words, probes: int, are_floats: bool) -> Words:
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
            _compare(products[group], heads, group, tile, depth, are_floats)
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
    are_floats: bool,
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
                _compare(products, packed, group, tile, depth, are_floats)
                keep_least(best, owner, products, halves, group * PRODUCT_ROWS)
            for lane in range(count):
                row = np.uint32(members[np.uint64(start + lane)])
                key = np.int64(best[lane]) << 32 | names[np.uint32(owner[lane])]
                keys[row] = min(keys[row], key)

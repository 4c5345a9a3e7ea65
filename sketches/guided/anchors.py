"""Each point's nearest anchor, exactly, in small integers.

A float matrix product would round differently from one batch to the next, and could send a delete
to another cell than its insert. Products of 16-bit integers are exact, and also faster.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from pointsketch.sketches.base.arrays import Columns, Ints
from pointsketch.sketches.base.jit import kernel
from pointsketch.sketches.tables.simd import PRODUCT_LANES, PRODUCT_ROWS, keep_least, pair_products

Shorts = NDArray[np.int16]
Words = NDArray[np.int32]

NEVER = 2**31 - 1
"""A score that no anchor has."""


def reach_of(dimension: int) -> int:
    """The greatest coordinate for which |anchor|²/2 − anchor·point fits in 32 bits."""
    return min(math.isqrt((NEVER - 1) * 2 // (3 * dimension)), 2**15 - 1)


@dataclass(frozen=True, eq=False)
class Tiles:
    """Points within ±`reach_of`, laid out for `pair_products`: (tiles, pairs of columns, lanes)."""

    pairs: Words
    count: int

    @classmethod
    def framed(cls, columns: Columns, middle: Ints, shift: int) -> Self:
        """Grid points as their offsets from `middle`, in units of 2^shift steps, clamped."""
        dimension, count = columns.shape
        pairs = np.zeros((-(-count // PRODUCT_LANES), -(-dimension // 2), PRODUCT_LANES), np.int32)
        _frame(columns, middle, max(-shift, 0), max(shift, 0), reach_of(dimension), pairs)
        return cls(pairs, count)

    @classmethod
    def of(cls, rows: Shorts) -> Self:
        """The inverse of `rows`."""
        count, dimension = rows.shape
        padded = np.pad(rows, [(0, -count % PRODUCT_LANES), (0, dimension % 2)]).view(np.int32)
        tiles = padded.reshape(-1, PRODUCT_LANES, padded.shape[1])
        return cls(np.ascontiguousarray(tiles.transpose(0, 2, 1)), count)

    def rows(self, dimension: int) -> Shorts:
        """The points as a (points, dimension) array."""
        pairs = np.ascontiguousarray(self.pairs.transpose(0, 2, 1)).reshape(-1, self.pairs.shape[1])
        return np.ascontiguousarray(pairs.view(np.int16)[: self.count, :dimension])


@dataclass(frozen=True, eq=False)
class Anchors:
    """`points` is an (anchors, dimension) array within ±`reach_of`."""

    points: Shorts
    are_floats: ClassVar[bool] = False

    def nearest(self, tiles: Tiles) -> tuple[Ints, Ints]:
        """Each point's nearest anchor, and its squared distance to it less its own squared norm.

        The distances are compared without their last bit, and a tie goes to the first anchor.
        """
        owners, scores = np.empty((2, len(tiles.pairs), PRODUCT_LANES), np.int32)
        _nearest(tiles.pairs, *self.packed, owners, scores)
        found = owners.reshape(-1)[: tiles.count].astype(np.int64)
        return found, 2 * scores.reshape(-1)[: tiles.count].astype(np.int64)

    @property
    def words(self) -> Words:
        """The anchors, two columns to a word."""
        return np.pad(self.points, [(0, 0), (0, self.points.shape[1] % 2)]).view(np.int32)

    @cached_property
    def packed(self) -> tuple[Words, Words]:
        """The anchors as (groups, pairs of columns, PRODUCT_ROWS), and half their squared norms."""
        return self.packed_as(in_groups(len(self.points)))

    def packed_as(self, names: Words) -> tuple[Words, Words]:
        halves = (np.einsum("aj,aj->a", self.points, self.points, dtype=np.int64) + 1) // 2
        return interleaved(self.words, names, 0), np.append(halves, NEVER).astype(np.int32)[names]


def in_groups(count: int) -> Words:
    """The names of so many anchors, and then −1 until the last group is full."""
    return np.append(np.arange(count), [-1] * (-count % PRODUCT_ROWS)).astype(np.int32)


def interleaved(words: Words, names: Words, blank: int) -> Words:
    """The named rows as (groups, words, PRODUCT_ROWS). The name −1 gives a row of `blank`."""
    rows = np.pad(words, [(0, 1), (0, 0)], constant_values=blank)[names]
    return np.ascontiguousarray(rows.reshape(-1, PRODUCT_ROWS, words.shape[1]).transpose(0, 2, 1))


@kernel
def _frame(columns: Columns, middle: Ints, up: int, down: int, reach: int, pairs: Words) -> None:
    half = (1 << down) >> 1
    for j in range(len(columns)):
        base, place = (middle[j] << up) - half, 16 * (j % 2)
        for tile in range(len(pairs)):
            source = columns[j, tile * PRODUCT_LANES : (tile + 1) * PRODUCT_LANES]
            target = pairs[tile, j // 2]
            for i in range(len(source)):
                offset = ((np.int64(source[i]) << (up & 63)) - base) >> (down & 63)
                target[i] |= (min(max(offset, -reach), reach) & 0xFFFF) << place


@kernel
def _nearest(pairs: Words, groups: Words, halves: Words, owners: Words, scores: Words) -> None:
    depth = pairs.shape[1]
    products = np.empty((PRODUCT_ROWS, PRODUCT_LANES), np.int32)
    for tile in range(len(pairs)):
        lanes, owner, best = pairs[tile], owners[tile], scores[tile]
        owner[:], best[:] = 0, NEVER
        for group in range(len(groups)):
            pair_products(products, groups, group * depth * PRODUCT_ROWS, lanes, depth)
            first = group * PRODUCT_ROWS
            keep_least(best, owner, products, halves, first)

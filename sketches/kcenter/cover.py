"""A complete cover of the live points by cells, at the finest scale where the cells are few.

This is the streaming algorithm of "Moderate Dimension Reduction for k-Center Clustering": project,
then keep a sparse-recovery table of the non-empty cells at every scale. Each cell also sums its
points and their squared norms in the original space. That gives its centroid, and a ball around
the centroid that certainly holds all its points, however the projection distorted them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pointsketch.sketches.base.arrays import Columns, Floats, Ints
from pointsketch.sketches.base.errors import InputError, NoAnswerError
from pointsketch.sketches.base.jit import kernel
from pointsketch.sketches.base.limits import whole
from pointsketch.sketches.constraints.quotas import GROUP_BITS
from pointsketch.sketches.kcenter.summary import Balls
from pointsketch.sketches.tables import field, peeling
from pointsketch.sketches.tables.hashing import mix, salts
from pointsketch.sketches.tables.projection import Projection
from pointsketch.sketches.tables.records import Layout, Rows, padded, weigh
from pointsketch.sketches.tables.store import Shapes, Tables

_KEY_BITS = (32, 22, GROUP_BITS)
"""A cell's key is a 54-bit hash of its coordinates, and a group."""

_KEY_WORDS = 3
_LIMBS, _LIMB_BITS = 4, 20
_CLOSE_SCALES = 10
_FEW_AXES = 4
"""With this many axes a stray may be a whole side away from its cell's other points."""


@dataclass(frozen=True, eq=False)
class CoverCells:
    """The cells of one scale that hold any points."""

    scale: int
    counts: Ints
    groups: Ints
    totals: Ints
    """The sums of their points."""

    spreads: Floats
    """Their counts squared, times the mean squared distance of their points from the centroid."""

    homes: Ints
    """For each known point, its cell, or -1 if nothing else is in that."""

    unmatched: int

    @cached_property
    def centroids(self) -> Floats:
        return np.asarray(self.totals / self.counts[:, None])


@dataclass(frozen=True)
class Cover:
    """The geometry: one peeling table of `buckets` buckets for cells of each side 2^cell_bits."""

    projection: Projection
    cell_bits: tuple[int, ...]
    buckets: int

    def __post_init__(self) -> None:
        whole("scales", len(self.cell_bits), 1, 64)
        whole("buckets", self.buckets, peeling.PARTS, 2**28)
        for bits in self.cell_bits:
            whole("cell_bits", bits, 0, 40)

    @classmethod
    def of_buckets(cls, projection: Projection, bits: tuple[int, ...], buckets: int) -> Self:
        """Scales from the whole grid down to its step, for columns of `bits` bits."""
        width = math.hypot(*(2**size for size in bits)) if projection.reduces else 2 ** max(bits)
        top = max(round(math.log2(width)) - projection.dropped_bits, 1)
        # In the first scale's cells the whole grid fits, so that one always decodes.
        close = range(top - 1, max(top - 1 - _CLOSE_SCALES, -1), -1)
        return cls(projection, (40, *close, *range(top - 2 - _CLOSE_SCALES, -1, -2)), buckets)

    @classmethod
    def sized(cls, projection: Projection, bits: tuple[int, ...], memory: int) -> Self:
        """The cover that takes at most `memory` bytes."""
        buckets = memory // cls.saved_bytes(projection, bits, 1) // peeling.PARTS * peeling.PARTS
        if buckets < 16:
            raise InputError(f"this memory is too little for {len(bits)} columns; allow more")
        return cls.of_buckets(projection, bits, buckets)

    @classmethod
    def saved_bytes(cls, projection: Projection, bits: tuple[int, ...], buckets: int) -> int:
        """The most that a cover takes with this many buckets at each scale."""
        scales = len(cls.of_buckets(projection, bits, peeling.PARTS).cell_bits)
        return buckets * (scales - 1) * (20 + sum((size + 28) // 8 for size in bits) + 6 * _LIMBS)

    def shapes(self) -> Shapes:
        shape = self.buckets, padded(_KEY_WORDS + _LIMBS + self.projection.dimension)
        return {f"cover {scale}": shape for scale in range(len(self.cell_bits))}

    def add(self, tables: Tables, seed: int, rows: Rows) -> None:
        """Add rows that are a grid point, and perhaps a group."""
        layout, weighted = Layout.of(_KEY_BITS, seed), self._moments(rows)
        for scale, keys in enumerate(self._keys(rows, seed)):
            block = layout.pack(Rows(keys, rows.weights))
            weighted[:, :_KEY_WORDS] = block.weighted[:, :_KEY_WORDS]
            peeling.add(tables[f"cover {scale}"], layout, block.checksums, weighted)

    def without(self, tables: Tables, seed: int, known: Rows, bits: tuple[int, ...]) -> Balls:
        """The cells at the finest scale that decodes, with the `known` live points taken out."""
        cells = self.decode(tables, seed, known, bits)
        radii = self._radii(cells, seed, bits)
        return Balls(
            middles=cells.centroids,
            radii=np.abs(radii),
            counts=cells.counts,
            groups=cells.groups,
            centroids=cells.centroids,
            blurs=None,
            homes=cells.homes,
            unmatched=cells.unmatched + int(np.count_nonzero(radii < 0)),
            grain=self._grain(cells),
        )

    def decode(self, tables: Tables, seed: int, known: Rows, bits: tuple[int, ...]) -> CoverCells:
        """The same cells as their sums. A known point of weight 0 is only given its home."""
        layout, moments = Layout.of(_KEY_BITS, seed), self._moments(known)
        for scale, keys in reversed(list(enumerate(self._keys(known, seed)))):
            block = layout.pack(Rows(keys, known.weights))
            table = tables[f"cover {scale}"]
            if known.weights.any():
                moments[:, :_KEY_WORDS] = block.weighted[:, :_KEY_WORDS]
                table = table.copy()
                peeling.add(table, layout, block.checksums, -moments % field.P)
            if peeled := peeling.peel(table, layout):
                live = peeled[0].weights > 0
                cells, sums = peeled[0][live], field.signed(peeled[1][live])
                if int(cells.weights.max(initial=0)) << max(*bits, _LIMB_BITS) > field.P // 2:
                    raise NoAnswerError("a cell's sums overflowed; use a coarser resolution")
                places = {key: at for at, key in enumerate(layout.pack(cells).checksums.tolist())}
                limbs, totals = np.split(sums[:, _KEY_WORDS:][:, : _LIMBS + len(bits)], [_LIMBS], 1)
                norms = sum(limbs[:, at].astype(object) << at * _LIMB_BITS for at in range(_LIMBS))
                squared = (totals.astype(object) ** 2).sum(axis=1)
                return CoverCells(
                    scale=scale,
                    counts=cells.weights,
                    groups=cells.columns[2].astype(int),
                    totals=totals,
                    spreads=(norms * cells.weights.astype(object) - squared).astype(float),
                    homes=np.array([places.get(key, -1) for key in block.checksums.tolist()], int),
                    unmatched=peeled[0].unmatched,
                )
        raise NoAnswerError("the cover does not decode at any scale; allow more memory")

    def _keys(self, rows: Rows, seed: int) -> Iterator[Columns]:
        axes = self.projection.apply(rows.columns, seed, "cover")
        for scale, bits in enumerate(self.cell_bits):
            keys = np.zeros((len(_KEY_BITS), len(rows)), np.uint32)
            multipliers = salts(seed, "cover cells", len(axes)) | 1
            _hash_cells(axes, self._shifts(scale, seed), multipliers, bits, keys)
            keys[2] = rows.columns[-1] if len(rows.columns) > self.projection.dimension else 0
            yield keys

    def _shifts(self, scale: int, seed: int) -> Ints:
        words = salts(seed, f"cover shifts {scale}", self.projection.axes)
        return np.asarray(words & 2 ** min(self.cell_bits[scale], 32) - 1)

    def _moments(self, rows: Rows) -> Ints:
        records = np.zeros((len(rows), self.shapes()["cover 0"][1]), np.int64)
        _fill_moments(rows.columns[: self.projection.dimension], records)
        return weigh(records, rows.weights)

    def _grain(self, cells: CoverCells) -> float:
        """Twice the widest cell's root mean square radius, and more where a stray could hide.

        Along each axis two points lie about as far apart as they are. So one that is a cell's side
        away from the others is in their cell on all t axes with a chance of only about 0.4^t.
        """
        widest = 2 * float((np.sqrt(cells.spreads.clip(min=0)) / cells.counts).max(initial=0))
        side = 2.0 ** (self.cell_bits[cells.scale] + self.projection.dropped_bits)
        return max(widest, side * _FEW_AXES / self.projection.axes) if len(cells.counts) else 0.0

    def _radii(self, cells: CoverCells, seed: int, bits: tuple[int, ...]) -> Floats:
        """The lesser of two certain bounds on the distance of a cell's points from its centroid.

        It is -1 for a cell whose sums no points could have, since a delete was unmatched.
        """
        counts, centroids = cells.counts, cells.centroids
        low, high = np.zeros(len(bits)), 2.0 ** np.array(bits) - 1
        possible = (cells.spreads >= 0) & ((centroids >= low) & (centroids <= high)).all(axis=1)
        if not self.projection.reduces:
            side, shifts = 2 ** self.cell_bits[cells.scale], self._shifts(cells.scale, seed)
            corners = (cells.totals // counts[:, None] + shifts) // side * side - shifts
            low, high = np.maximum(corners, low), np.minimum(corners + side - 1, high)
        to_corner = np.linalg.norm(np.maximum(centroids - low, high - centroids), axis=1)
        by_variance = np.sqrt(np.abs(cells.spreads) * (counts - 1)) / counts
        return np.where(possible, np.minimum(to_corner, by_variance), -1.0)


@kernel
def _hash_cells(axes: Columns, shifts: Ints, multipliers: Ints, bits: int, keys: Columns) -> None:
    hashes = np.zeros(axes.shape[1], np.uint64)
    for a in range(len(axes)):
        shift, multiplier = shifts[a], np.uint64(multipliers[a])
        for i in range(len(hashes)):
            hashes[i] += multiplier * np.uint64((axes[a, i] + shift) >> (bits & 63))
    for i in range(len(hashes)):
        hashed = mix(hashes[i])
        keys[0, i], keys[1, i] = hashed, (hashed >> 32) & (2**22 - 1)


@kernel
def _fill_moments(columns: Columns, records: Ints) -> None:
    """After the key's words, write each point's squared norm in limbs, then its coordinates."""
    mask = 2**_LIMB_BITS - 1
    for i in range(len(records)):
        low, high = np.int64(0), np.int64(0)
        for j in range(len(columns)):
            records[i, _KEY_WORDS + _LIMBS + j] = columns[j, i]
            square = np.uint64(columns[j, i]) * np.uint64(columns[j, i])
            low += np.int64(square & np.uint64(2 ** (2 * _LIMB_BITS) - 1))
            high += np.int64(square >> np.uint64(2 * _LIMB_BITS))
        high += low >> 2 * _LIMB_BITS
        limbs = records[i, _KEY_WORDS:]
        limbs[0], limbs[1] = low & mask, low >> _LIMB_BITS & mask
        limbs[2], limbs[3] = high & mask, high >> _LIMB_BITS

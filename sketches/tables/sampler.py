"""The geometric sampler: points are hashed by their cells, so sparse regions are sampled densely.

The table is `[stratum][column]`, and each level of grid owns a range of columns. At each level a
point is added to one bucket. Its cell picks a group of `spread` neighbouring columns, a hash of the
point picks one of them, and its stratum is j with probability 2^-(j+1). A bucket with one distinct
point gives it up. A point in a sparse region has a column to itself at some level and is nearly
always found; a crowded cell gives up a few points from its deepest strata.

The strata stand in for the guesses of the optimum in Algorithm 6 of "Nearly Optimal Dynamic
k-Means Clustering for High-Dimensional Data", and the sums of a group's counts for the cell counts
of its Algorithm 4.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pointsketch.sketches.base.arrays import Bools, Columns, Floats, Ints, dot
from pointsketch.sketches.base.errors import InputError, NoAnswerError, refuse_many_unmatched
from pointsketch.sketches.base.jit import kernel
from pointsketch.sketches.base.limits import whole
from pointsketch.sketches.base.numba_internals import trailing_zeros
from pointsketch.sketches.tables import field, repeats
from pointsketch.sketches.tables.distinct import stratum_chances, uniform_addresses
from pointsketch.sketches.tables.hashing import below, mix, salts
from pointsketch.sketches.tables.projection import Projection
from pointsketch.sketches.tables.records import Block, Layout, Rows, scatter
from pointsketch.sketches.tables.sample import Z_95, Sample
from pointsketch.sketches.tables.store import Shapes, Tables

STRATA = 26

_SIZED_FOR = 1_000_000
"""A sampler keeps within its memory up to this many distinct points."""

_MOST_SPREAD = 256
_AXES = 8
_LEAST_GROUPS = 96
_CLOSE_LEVELS = 8
_REPEATS_SHARE = 1 / 16
_TILE = 512


def table_size(layout: Layout, memory: int, levels: int) -> tuple[float, int]:
    """The columns of all levels together, and the repeats' buckets, that fit in `memory` bytes."""
    repeat_pairs = int(memory * _REPEATS_SHARE) // (repeats.PARTS * repeats.saved_bytes(layout))
    buckets = memory * (1 - _REPEATS_SHARE) / (layout.saved_bytes + STRATA / 80)
    columns = buckets / 10
    for _ in range(4):  # a column of n points fills about log2(n) + 1 strata
        columns = buckets / (math.log2(1 + _SIZED_FOR * levels / columns) + 0.5)
    return columns, repeats.PARTS * min(max(repeat_pairs, 1), 256)


class SamplingTable(ABC):
    """What a table of strata and columns gives up, however points are given their groups."""

    groups: tuple[int, ...]
    spread: int
    strata: int
    repeat_buckets: int
    """0 if there is no table of repeats."""

    def __post_init__(self) -> None:
        whole("spread", self.spread, 1, _MOST_SPREAD)
        whole("strata", self.strata, 1, 32)
        for groups in self.groups:
            whole("groups", groups, 1, 2**28)

    def shapes(self, layout: Layout) -> Shapes:
        shapes: Shapes = {"sampler": (self.strata * self._columns, layout.width)}
        if not self.repeat_buckets:
            return shapes
        return {**shapes, "repeats": repeats.shape(layout, self.repeat_buckets)}

    def add(self, tables: Tables, layout: Layout, block: Block) -> None:
        scatter(tables["sampler"], self._addresses(layout, block), block.weighted)
        repeats.add(tables["repeats"], layout, block)

    def sample(self, tables: Tables, layout: Layout) -> Sample:
        """The points that the table gives up, each with its chance of having been given up.

        Raises `NoAnswerError` if there are none, or if many deletes matched no insert.
        """
        table = tables["sampler"]
        single, singles = layout.singletons(table)
        first = np.unique(layout.pack(singles).checksums, return_index=True)[1]
        sampled = layout.pack(singles[first])
        census = repeats.Census.none(sampled)
        if self.repeat_buckets:
            census = repeats.census(tables["repeats"], layout, sampled)
        heavy = census.heavy
        sure = np.append(census.sure & (np.abs(sampled.weights) > 1), np.ones(len(heavy), bool))
        joined = Rows.concatenate([sampled, heavy])
        order = np.argsort(layout.pack(joined).checksums)
        found = layout.pack(joined[order])
        addresses = self._addresses(layout, found)
        # A delete that matched nothing can cancel a bucket's count, but not its checksum.
        counts, empty = _heads(table)
        chances = self._chances(empty, single, addresses)
        chances[sure[order]] = 1

        live = found.weights > 0
        unmatched = self._unmatched(counts, empty, -found.weights[~live], chances[~live])
        if not live.any():
            raise NoAnswerError("no point could be recovered; allow more memory")
        for buckets in addresses[:, ~live]:
            np.subtract.at(counts, buckets, found.weights[~live])
        starts = np.cumsum((0, *self.groups[:-1]))
        groups = self._groups_of(addresses.compress(live, axis=1)) - starts[:, None]
        sizes = np.split(self._by_group(counts).clip(min=0), starts[1:])
        sample = Sample.calibrated(found[live], chances[live], groups, sizes)
        certain = np.append(sampled.weights, census.least)[order][live]
        expected = dot(np.square(found.weights, dtype=np.float64), 1 / chances - 1)
        return replace(
            sample,
            rows=Rows(sample.rows.columns, certain),
            unmatched=unmatched,
            blind_reach=self._blind_reach(empty),
            unexplained=max(census.unseen_squares - expected, 0.0),
        )

    @property
    def _columns(self) -> int:
        return self.spread * sum(self.groups)

    def _groups_of(self, addresses: Ints) -> Ints:
        """The group, among those of all levels, of each of these buckets."""
        return addresses // self.spread - addresses // self._columns * sum(self.groups)

    def _by_group(self, buckets: NDArray[Any]) -> NDArray[Any]:
        """The sum over each group of a value for each bucket."""
        return np.asarray(
            buckets.reshape(self.strata, -1).sum(axis=0).reshape(-1, self.spread).sum(axis=1)
        )

    def _unmatched(self, counts: Ints, empty: Bools, deleted: Ints, chances: Floats) -> int:
        """How many deletes certainly matched no insert, given those that were sampled.

        Raises `NoAnswerError` if they are many, even at the low end of their estimate's interval.
        """
        level_starts = np.cumsum((0, *self.groups[:-1]))
        deficits = self._by_group(np.maximum(-counts, (counts == 0) & ~empty))
        certain = max(int(np.add.reduceat(deficits, level_starts).max()), int(deleted.sum()))
        stand_for = deleted / chances
        least = stand_for.sum() - Z_95 * math.sqrt(np.square(stand_for) @ (1 - chances))
        count = int(self._by_group(counts)[: self.groups[0]].sum())
        refuse_many_unmatched(max(certain, least), count)
        return certain

    def _chances(self, empty: Bools, single: Ints, addresses: Ints) -> Floats:
        """π(x): the chance, given all other points, that x falls into an otherwise empty bucket."""
        per_bucket = stratum_chances(self.strata) / self.spread
        free = _free_chances(empty, per_bucket, self.spread)
        alone = np.zeros(len(empty), bool)
        alone[single] = True
        own = np.where(alone[addresses], per_bucket[addresses // self._columns], 0.0)
        at_level = free[self._groups_of(addresses)] + own
        return np.asarray(1 - np.prod(1 - np.minimum(at_level, 1), axis=0))

    def _blind_reach(self, empty: Bools) -> float:
        """`Sample.blind_reach`, where the groups follow a grid."""
        return 0.0

    @abstractmethod
    def _addresses(self, layout: Layout, block: Block) -> Ints:
        """Each row's bucket at each level."""


@dataclass(frozen=True)
class Sampler(SamplingTable):
    """The geometry of a sampler.

    Cells are taken on the axes of `projection`. Level i has cells of side 2^cell_bits[i], shifted
    at random, and `groups[i]` groups of columns.
    """

    projection: Projection
    cell_bits: tuple[int, ...]
    groups: tuple[int, ...]
    spread: int
    strata: int
    repeat_buckets: int

    def __post_init__(self) -> None:
        super().__post_init__()
        whole("levels", len(self.cell_bits), max(len(self.groups), 1), min(len(self.groups), 32))
        whole("repeat_buckets", self.repeat_buckets, repeats.PARTS, 2**20)
        for bits in self.cell_bits:
            whole("cell_bits", bits, 0, 31)

    @classmethod
    def sized(cls, layout: Layout, dimension: int, memory: int, spread: int) -> Self:
        """The sampler that takes at most `memory` bytes, saved, for a million distinct points.

        A wider `spread` takes more points from crowded cells, but leaves fewer groups in which
        sparse ones can be alone, so a small table gets less than is asked.
        """
        projection, cell_bits = _levels(layout.bits[:dimension])
        columns, repeat_buckets = table_size(layout, memory, len(cell_bits))
        spread = max(min(spread, int(columns / len(cell_bits)) // _LEAST_GROUPS), 1)
        groups = int(columns / len(cell_bits)) // spread
        if groups < 2:
            raise InputError(f"this memory is too little for {dimension} columns; allow more")
        return cls(
            projection=projection,
            cell_bits=cell_bits,
            groups=(groups,) * len(cell_bits),
            spread=spread,
            strata=STRATA,
            repeat_buckets=repeat_buckets,
        )

    @classmethod
    def of_columns(cls, bits: tuple[int, ...], columns: int, least_groups: int) -> Self:
        """The sampler with about this many columns, or more if each level is to have its groups."""
        projection, cell_bits = _levels(bits)
        each = -(-columns // len(cell_bits))
        spread = min(max(each // max(least_groups, _LEAST_GROUPS), 1), 8)
        groups = (max(each // spread, least_groups),) * len(cell_bits)
        repeat_buckets = repeats.PARTS * min(max(columns // 64, 4), 256)
        return cls(projection, cell_bits, groups, spread, STRATA, repeat_buckets)

    def shapes(self, layout: Layout) -> Shapes:
        whole("the sampler's dimension", self.projection.dimension, 1, len(layout.bits))
        return super().shapes(layout)

    def _blind_reach(self, empty: Bools) -> float:
        """The side of the finest cells at which a lone point is likelier found than not."""
        free = _free_chances(empty, stratum_chances(self.strata) / self.spread, self.spread)
        by_level = np.add.reduceat(free, np.cumsum((0, *self.groups[:-1]))) / self.groups
        missed = np.cumprod(1 - by_level[::-1])[::-1]
        seeing = np.array(self.cell_bits)[missed < 0.5]
        bits = seeing.min() if len(seeing) else max(self.cell_bits) + 1
        return float(2.0 ** (bits + self.projection.dropped_bits))

    def _addresses(self, layout: Layout, block: Block) -> Ints:
        levels, cell_hashes = _randomness(self, layout.seed)
        axes = self.projection.apply(block.columns, layout.seed, "sampler")
        return _addresses(axes, block.checksums, levels, cell_hashes, self.spread, self.strata)


@dataclass(frozen=True)
class UniformSampler(SamplingTable):
    """One level, in which a row's hash alone picks its bucket. Repeats are left to other tables."""

    groups: tuple[int, ...]
    spread: int
    strata: int = STRATA

    repeat_buckets = 0

    @classmethod
    def of_columns(cls, columns: int) -> Self:
        """The sampler with at most this many columns, and nearly as many."""
        groups = -(-columns // _MOST_SPREAD)
        return cls((groups,), columns // groups)

    def add(self, tables: Tables, layout: Layout, block: Block) -> None:
        scatter(tables["sampler"], self._addresses(layout, block), block.weighted)

    def _addresses(self, layout: Layout, block: Block) -> Ints:
        salt = salts(layout.seed, "uniform sampler", 1)[0]
        return uniform_addresses(block.checksums, salt, self._columns, self.strata)


def _levels(bits: tuple[int, ...]) -> tuple[Projection, tuple[int, ...]]:
    """The axes on which cells are taken, and their sides, for columns of these sizes."""
    diagonal_bits = round(math.log2(math.hypot(*(2**size for size in bits))))
    projection = Projection.onto(_AXES, bits)
    top = min(max(diagonal_bits - projection.dropped_bits - (4 if len(bits) < 3 else 2), 0), 31)
    close = range(top, max(top - _CLOSE_LEVELS, 0), -1)
    return projection, (*close, *range(top - _CLOSE_LEVELS - 1, 4, -2), 0)


@lru_cache(maxsize=64)
def _randomness(sampler: Sampler, seed: int) -> tuple[Ints, Columns]:
    """Each level's geometry and salt, and its shift and multiplier on each axis."""
    count = len(sampler.groups)
    levels = np.column_stack([sampler.cell_bits, sampler.groups, salts(seed, "levels", count)])
    words = salts(seed, "cells", count * sampler.projection.axes * 2).astype(np.uint32)
    cell_hashes = words.reshape(count, sampler.projection.axes, 2) | np.array([0, 1], np.uint32)
    return levels, cell_hashes


@kernel
def _heads(table: Ints) -> tuple[Ints, Bools]:
    """Each bucket's signed count, and whether both that and its checksum are zero."""
    counts, empty = np.empty(len(table), np.int64), np.empty(len(table), np.bool_)
    for i in range(len(table)):
        counts[i], empty[i] = field.to_signed(table[i, 0]), (table[i, 0] | table[i, 1]) == 0
    return counts, empty


@kernel
def _free_chances(empty: Bools, per_bucket: Floats, spread: int) -> Floats:
    """For each group, the chance that a point falls into one of its empty buckets."""
    columns = np.zeros(len(empty) // len(per_bucket))
    for stratum in range(len(per_bucket)):
        here, chance = empty[stratum * len(columns) :], per_bucket[stratum]
        for column in range(len(columns)):
            columns[column] += chance if here[column] else 0.0
    groups: Floats = columns.reshape(-1, spread).sum(axis=1)
    return groups


@kernel
def _addresses(
    axes: Columns, checksums: Ints, levels: Ints, cell_hashes: Columns, spread: int, strata: int
) -> Ints:
    addresses = np.empty((len(levels), len(checksums)), np.int64)
    cells = np.empty(_TILE, np.uint32)
    columns = 0
    for level in range(len(levels)):
        columns += spread * levels[level, 1]
    for start in range(0, len(checksums), _TILE):
        points = checksums[start : start + _TILE]
        first_column = 0
        for level in range(len(levels)):
            bits, groups, salt = levels[level, 0] & 31, levels[level, 1], levels[level, 2]
            for i in range(len(points)):
                cells[i] = 0
            for a in range(len(axes)):
                axis = axes[a, start:]
                shift, multiplier = cell_hashes[level, a, 0], cell_hashes[level, a, 1]
                for i in range(len(points)):
                    cells[i] += multiplier * np.uint32(np.uint32(axis[i] + shift) >> bits)
            out = addresses[level, start:]
            for i in range(len(points)):
                hashed = mix(points[i] ^ salt)
                stratum = trailing_zeros(hashed | 1 << (strata - 1))
                column = below(mix(np.int64(cells[i])), groups) * spread + below(hashed, spread)
                out[i] = stratum * columns + first_column + column
            first_column += spread * groups
    return addresses

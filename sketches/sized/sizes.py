"""How large each table is, for k centers and a relative error of ε.

Sketches of the same arguments must go on adding up, so no formula here may ever change.
"""

import math
from dataclasses import dataclass
from typing import Self

from pointsketch.sketches.base.errors import InputError
from pointsketch.sketches.base.limits import MAX_K, MAX_MEMORY, check_epsilon, whole
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.kcenter.cover import Cover
from pointsketch.sketches.tables import peeling, repeats
from pointsketch.sketches.tables.projection import Projection
from pointsketch.sketches.tables.records import Layout
from pointsketch.sketches.tables.sampler import STRATA, Sampler

_COVER_AXES = 8
_SIZED_FOR = 1_000_000
"""`saved_size` holds up to this many points. Each doubling beyond adds about 5%."""


def check_target(k: object, epsilon: object) -> tuple[int, float]:
    """The arguments from which a sketch is sized, if they are in range."""
    if k is None:
        raise InputError("epsilon needs k, the most centers that will be asked for")
    return whole("k", k, 1, MAX_K), check_epsilon(epsilon)


@dataclass(frozen=True)
class UnguidedSizes:
    """A geometric sampler carries the answer, and the sums of a cover's cells watch over it."""

    sampler: Sampler
    cover: Cover
    recovery_buckets: int

    @classmethod
    def of(cls, grid: Grid, k: int, epsilon: float) -> Self:
        """Fitted centers cost about k / (sample size) too much, and an interval needs 1/ε² points.

        As in the paper, each level also has room to tell the heavy cells of k clusters apart.
        With few columns, points are cheap to keep and their costs vary more, so more are kept.
        """
        narrow = min(max(16 / grid.dimension, 1), 4)
        columns = math.ceil(narrow * (k / epsilon + 3.5 / epsilon**2))
        buckets = peeling_buckets(narrow * (4 * k + 8 * narrow / epsilon))
        return cls(
            Sampler.of_columns(grid.bits, columns, least_groups=max(k, 16)),
            Cover.of_buckets(Projection.onto(_COVER_AXES, grid.bits), grid.bits, buckets),
            peeling_buckets(min(columns, 8192) + 2 * k + 32),
        )

    def saved_bytes(self, grid: Grid) -> int:
        layout, sampler = Layout.of(grid.bits, 0), self.sampler
        cover = len(self.cover.cell_bits) * self.cover.buckets * (cell_bytes(grid) + 16)
        others = self.recovery_buckets * layout.saved_bytes
        others += sampler.repeat_buckets * repeats.saved_bytes(layout) * 3 // 2
        sample = sampler_bytes(layout, sampler.spread * sum(sampler.groups), len(sampler.groups))
        return math.ceil(spec_bytes(grid) + cover + others + sample)


def refuse_too_large(size: int, k: int, epsilon: float) -> None:
    if size > MAX_MEMORY:
        raise InputError(
            f"k = {k:,} and epsilon = {epsilon:g} need {size / 1e6:,.0f} MB for these columns, "
            f"and the most is {MAX_MEMORY / 1e6:,.0f} MB; raise epsilon"
        )


def peeling_buckets(least: float) -> int:
    return math.ceil(least / peeling.PARTS) * peeling.PARTS


def cell_bytes(grid: Grid) -> int:
    """A count, four limbs and the sums of the coordinates, for `_SIZED_FOR` points."""
    return 3 + 4 * 6 + sum((bits + 28) // 8 for bits in grid.bits)


def sampler_bytes(layout: Layout, columns: int, levels: int) -> float:
    """A column of n points fills about log2(n) + 1 strata."""
    strata = math.log2(1 + _SIZED_FOR * levels / columns) + 0.5
    return columns * (strata * layout.saved_bytes + STRATA / 8)


def spec_bytes(grid: Grid) -> int:
    return 1500 + 60 * grid.dimension + sum(len(name) + 3 for name in grid.columns or ())

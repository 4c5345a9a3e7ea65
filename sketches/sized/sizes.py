"""How large each table is, for k centers and a relative error of ε.

Sketches of the same arguments must go on adding up, so no formula here may ever change.
"""

import math
from dataclasses import dataclass
from typing import Self

from pointsketch.sketches.base.errors import InputError
from pointsketch.sketches.base.limits import MAX_K, MAX_MEMORY, MOST_EPSILON, check_epsilon, whole
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.guided.guide import MAX_ANCHORS
from pointsketch.sketches.kcenter.cover import Cover
from pointsketch.sketches.sized import far
from pointsketch.sketches.sized.guide import heads_for, sample_rows
from pointsketch.sketches.tables import peeling, repeats
from pointsketch.sketches.tables.projection import Projection
from pointsketch.sketches.tables.records import Layout
from pointsketch.sketches.tables.sampler import STRATA, Sampler

_USUAL_STRAYS = 0.25
"""The share of the outer and far cells that rare clusters or moderately heavy tails fill."""

_COVER_AXES = 8
_SIZED_FOR = 1_000_000
"""`saved_size` holds up to this many points. Each doubling beyond adds about 5%."""


def check_target(k: object, epsilon: object) -> tuple[int, float]:
    """The arguments from which a sketch is sized, if they are in range."""
    if k is None:
        raise InputError("epsilon needs k, the most centers that will be asked for")
    return whole("k", k, 1, MAX_K), check_epsilon(epsilon)


@dataclass(frozen=True)
class GuidedSizes:
    """The sums of `anchors` cells carry the answer, and a sampler of `columns` prices it."""

    anchors: int
    probes: int
    columns: int
    far_buckets: int
    recovery_buckets: int

    @classmethod
    def of(cls, dimension: int, k: int, epsilon: float) -> Self:
        """The constants are fitted to mixtures, tables and text embeddings of 2 to 768 columns.

        With few columns, cells and sampled points are cheap, and a few wide cells decide much of
        the error, so there are more of both. With many, all of a cluster's points are about
        equally far from every center, so the cost depends less on where the borders lie. There
        the nearest head is also less often the nearest anchor's, so more groups are tried.
        """
        narrow = min(max(16 / dimension, 1), 2.5)
        wide = min(max(2 / math.sqrt(dimension) - 0.045, 0.04), 0.25)
        anchors = max(k * narrow * wide / epsilon, 2 * k, 4 / epsilon)
        anchors = min(math.ceil(anchors), MAX_ANCHORS)
        columns = math.ceil(narrow * max(2.4 / epsilon, 0.04 / epsilon**2) + k / 4)
        return cls(
            anchors=anchors,
            probes=1 if dimension < 24 else 2 if dimension < 96 else 3,
            columns=max(columns, 32),
            far_buckets=_buckets(max(2 * k, anchors / 16) + 24),
            recovery_buckets=_buckets(max(2 * columns, 2 * k) + 32),
        )

    def saved_bytes(self, grid: Grid, strays: float = 1.0) -> int:
        """With `strays` of the outer and far cells in use."""
        layout, cell = Layout.of(grid.bits, 0), _cell_bytes(grid)
        guide = (self.anchors + heads_for(self.anchors, self.probes)) * grid.dimension * 8 / 3
        cubes = len(far.ZONES) * len(far.WIDTHS) * self.far_buckets * (cell + 16)
        recovery = self.recovery_buckets * layout.saved_bytes
        tables = self.anchors * cell + strays * (self.anchors * cell + cubes)
        tables += _sampler_bytes(layout, self.columns, 1)
        return math.ceil(_spec_bytes(grid) + guide + recovery + tables)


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
        buckets = _buckets(narrow * (4 * k + 8 * narrow / epsilon))
        return cls(
            Sampler.of_columns(grid.bits, columns, least_groups=max(k, 16)),
            Cover.of_buckets(Projection.onto(_COVER_AXES, grid.bits), grid.bits, buckets),
            _buckets(min(columns, 8192) + 2 * k + 32),
        )

    def saved_bytes(self, grid: Grid) -> int:
        layout, sampler = Layout.of(grid.bits, 0), self.sampler
        cover = len(self.cover.cell_bits) * self.cover.buckets * (_cell_bytes(grid) + 16)
        others = self.recovery_buckets * layout.saved_bytes
        others += sampler.repeat_buckets * repeats.saved_bytes(layout) * 3 // 2
        sample = _sampler_bytes(layout, sampler.spread * sum(sampler.groups), len(sampler.groups))
        return math.ceil(_spec_bytes(grid) + cover + others + sample)


def saved_size(grid: Grid, *, k: int, epsilon: float, guided: bool = False) -> int:
    """The most bytes that a sketch for k-means or k-median takes when saved, its guide included.

    That is with a million points that fill every table, and each doubling of them adds about 5%.
    Most data leaves some tables empty, and takes a third to two thirds as much.

    Args:
        grid: The grid on which the points lie.
        k: As for `CoresetSketch`.
        epsilon: As for `CoresetSketch`.
        guided: Whether it is a `GuidedCoresetSketch`.

    Returns:
        A number of bytes.

    Raises:
        InputError: k or epsilon is out of range.

    Example:
        >>> grid = Grid([0] * 16, 100)
        >>> [saved_size(grid, k=20, epsilon=at, guided=True) // 1000 for at in (0.1, 0.02)]
        [140, 280]
    """
    k, epsilon = check_target(k, epsilon)
    if guided:
        return GuidedSizes.of(grid.dimension, k, epsilon).saved_bytes(grid)
    return UnguidedSizes.of(grid, k, epsilon).saved_bytes(grid)


def epsilon_within(grid: Grid, k: int, memory: int, *, guided: bool) -> float | None:
    """The least ε of two digits with which a sketch should fit in `memory` bytes, if there is any.

    A guided one can take more, if its points stray from the guide at many scales at once.
    """

    def size(epsilon: float) -> int:
        if guided:
            return GuidedSizes.of(grid.dimension, k, epsilon).saved_bytes(grid, _USUAL_STRAYS)
        return saved_size(grid, k=k, epsilon=epsilon)

    steps = (round(digits * 10.0**power, 4) for power in (-4, -3, -2) for digits in range(10, 100))
    return next((at for at in steps if at <= MOST_EPSILON and size(at) <= memory), None)


def sized_pilot_size(dimension: int, k: int, epsilon: float) -> int:
    """The most rows of a sample that the guide uses."""
    return sample_rows(GuidedSizes.of(dimension, k, epsilon).anchors)


def refuse_too_large(grid: Grid, k: int, epsilon: float, *, guided: bool) -> None:
    if (size := saved_size(grid, k=k, epsilon=epsilon, guided=guided)) > MAX_MEMORY:
        remedy = "raise epsilon" if guided else "raise epsilon, or use a guide"
        raise InputError(
            f"k = {k:,} and epsilon = {epsilon:g} need {size / 1e6:,.0f} MB for these columns, "
            f"and the most is {MAX_MEMORY / 1e6:,.0f} MB; {remedy}"
        )


def _buckets(least: float) -> int:
    return math.ceil(least / peeling.PARTS) * peeling.PARTS


def _cell_bytes(grid: Grid) -> int:
    """A count, four limbs and the sums of the coordinates, for `_SIZED_FOR` points."""
    return 3 + 4 * 6 + sum((bits + 28) // 8 for bits in grid.bits)


def _sampler_bytes(layout: Layout, columns: int, levels: int) -> float:
    """A column of n points fills about log2(n) + 1 strata."""
    strata = math.log2(1 + _SIZED_FOR * levels / columns) + 0.5
    return columns * (strata * layout.saved_bytes + STRATA / 8)


def _spec_bytes(grid: Grid) -> int:
    return 1500 + 60 * grid.dimension + sum(len(name) + 3 for name in grid.columns or ())

"""How large each table of a guided sketch is, for k centers and a relative error of ε.

Sketches of the same arguments must go on adding up, so no formula here may ever change.
"""

import math
from dataclasses import dataclass
from typing import Self

from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.guided.guide import MAX_ANCHORS
from pointsketch.sketches.released import far
from pointsketch.sketches.released.tree_guide import heads_for, sample_rows
from pointsketch.sketches.sized.sizes import (
    UnguidedSizes,
    cell_bytes,
    check_target,
    peeling_buckets,
    sampler_bytes,
    spec_bytes,
)
from pointsketch.sketches.tables.records import Layout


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
            far_buckets=peeling_buckets(max(2 * k, anchors / 16) + 24),
            recovery_buckets=peeling_buckets(max(2 * columns, 2 * k) + 32),
        )

    def saved_bytes(self, grid: Grid) -> int:
        """With all the outer and far cells in use."""
        layout, cell = Layout.of(grid.bits, 0), cell_bytes(grid)
        guide = (self.anchors + heads_for(self.anchors, self.probes)) * grid.dimension * 8 / 3
        cubes = len(far.ZONES) * len(far.WIDTHS) * self.far_buckets * (cell + 16)
        recovery = self.recovery_buckets * layout.saved_bytes
        tables: float = 2 * self.anchors * cell + cubes
        tables += sampler_bytes(layout, self.columns, 1)
        return math.ceil(spec_bytes(grid) + guide + recovery + tables)


def saved_size(grid: Grid, *, k: int, epsilon: float, guided: bool = False) -> int:
    """The most bytes that a `CoresetSketch` or `GuidedCoresetSketch` of this ε takes when saved.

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


def sized_pilot_size(dimension: int, k: int, epsilon: float) -> int:
    """The most rows of a sample that the guide uses."""
    return sample_rows(GuidedSizes.of(dimension, k, epsilon).anchors)

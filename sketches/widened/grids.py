"""A grid, and ever larger ones around it. A point belongs to the first whose bounds hold it.

The grids are tiers, which the stored format calls rings. A point's tier depends on it alone, so
a sketch for each grid makes a linear sketch of all the points.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from pointsketch.sketches.base.arrays import Floats, Ints, Reals
from pointsketch.sketches.core import checks
from pointsketch.sketches.core.grid import MAX_COORDINATE, Grid
from pointsketch.sketches.kcenter.summary import Balls
from pointsketch.sketches.tables.records import Rows
from pointsketch.sketches.tables.sample import Sample

TIERS = 10
_GROWTH = 32
"""Two tiers then reach 1,000 times the first range, at the resolution of a default grid. These
numbers are part of the format."""

_MOST_STEPS = 2**31.5


@lru_cache(maxsize=16)
def grids_around(grid: Grid) -> tuple[Grid, ...]:
    """The grid and its tiers. A tier is a cube, with the same resolution as long as that fits."""
    lower, upper, scale = map(np.array, (grid.lower, grid.upper, grid.scale))
    middle, width = (lower + upper) / 2, max(((upper - lower) * scale).max(), grid.resolution)
    grids = [grid]
    for _ in range(TIERS):
        width *= _GROWTH
        resolution = grids[-1].resolution
        # A resolution of 1 would be taken to say that the values are whole numbers.
        while width / resolution > _MOST_STEPS or (resolution == 1 and checks.rounding(grid)):
            resolution *= 2
        reach = width / 2 / scale
        low, high = np.clip([middle - reach, middle + reach], -MAX_COORDINATE, MAX_COORDINATE)
        grids.append(Grid(low, high, resolution, grid.scale, grid.columns))
    return tuple(grids)


def tiers_of(points: Reals, grids: tuple[Grid, ...]) -> Ints:
    """The number of each point's grid. The last must hold them all."""
    numbers = np.zeros(len(points), np.int64)
    beyond = np.arange(len(points))
    for grid in grids[:-1]:
        rest = points[beyond] if len(beyond) < len(points) else points
        beyond = beyond[((rest < np.array(grid.lower)) | (rest > np.array(grid.upper))).any(axis=1)]
        numbers[beyond] += 1
    return numbers


@dataclass(frozen=True)
class Move:
    """From the steps of one grid to those of a larger one."""

    source: Grid
    target: Grid

    @property
    def ratio(self) -> float:
        return self.source.resolution / self.target.resolution

    def points(self, steps: Floats) -> Floats:
        corners = self.source.corner / self.source.resolution * self.ratio
        return steps * self.ratio + (corners - self.target.corner / self.target.resolution)

    def balls(self, balls: Balls) -> Balls:
        """A point that is rounded anew may leave its ball by a little."""
        slack = 0.0 if self.ratio == 1 else self.target.rounding
        radii = np.where(balls.radii > 0, balls.radii * self.ratio + slack, 0.0)
        middles, centroids = self.points(balls.middles), self.points(balls.centroids)
        grain = balls.grain * self.ratio
        return replace(balls, middles=middles, radii=radii, centroids=centroids, grain=grain)

    def sample(self, sample: Sample, levels: int) -> Sample:
        """The sample on the target, as if its weights had been rescaled at so many levels."""
        dimension, columns = self.source.dimension, sample.rows.columns.copy()
        columns[:dimension] = np.rint(self.points(sample.points[:, :dimension])).clip(min=0).T
        classes = np.pad(sample.classes, ((0, levels - len(sample.classes)), (0, 0)))
        rows, blind_reach = Rows(columns, sample.rows.weights), sample.blind_reach * self.ratio
        return replace(sample, rows=rows, classes=classes, blind_reach=blind_reach)

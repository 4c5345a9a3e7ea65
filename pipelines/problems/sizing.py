"""How each problem's sketch is sized and guided, where the job leaves that to the command."""

import math
from dataclasses import dataclass

from pointsketch.sketches import Grid
from pointsketch.sketches.toolkit import (
    MAX_MEMORY,
    MOST_EPSILON,
    memory_for,
    memory_to_sample,
)

_POINTS_PER_WITNESS = 10
"""For each center and outlier. With a sample this large, a point that is alone is seldom missed."""

USUAL_ALPHA = 4.0

_LEAST_GUIDED_COLUMNS = 6
"""With fewer columns the cover needs no projection, and its `upper` is the tighter."""

_MOST_UNPROJECTED, _UNPROJECTED_CELLS = 16, 2200
"""With k / ε² cells, a sketch of up to 16 columns is about as large as the default one."""

_MOST_GUIDED_OUTLIERS = 100
"""A guided sampler gives up about this many points from each band of distance."""


@dataclass(frozen=True, kw_only=True)
class Sizing:
    """That of a sketch which keeps its default size, and takes no guide."""

    epsilon: float | None = None
    """The relative error that the job asks its sketch to be sized for."""

    @property
    def guided_centers(self) -> int | None:
        """The centers that a guide would have to serve, or None if its sketch takes no guide."""
        return None

    @property
    def most_strays(self) -> int | None:
        """How many rows may lie beyond a guide's reach, if each of them has to be recovered."""
        return None

    def memory(self, grid: Grid) -> int | None:
        """The memory that the problem calls for on this grid, if that is above the default."""
        return None

    def memory_among_many(self, grid: Grid) -> int | None:
        """The same for each of many keys."""
        return self.memory(grid)

    def may_gain_from_guide(self, columns: int) -> bool:
        """Whether a first pass should keep a pilot, from which a guide could be fitted."""
        return False

    def gains_on(self, grid: Grid) -> bool:
        """Whether it does gain, now that the grid is known."""
        return True

    def many_scales_epsilon(self, grid: Grid) -> float | None:
        """The ε to size an unguided one from, where the data has too many scales for a guide."""
        return None


@dataclass(frozen=True)
class ClusteringSizing(Sizing):
    """Such a problem gets its sketch from a `Design`."""

    k: int

    @property
    def guided_centers(self) -> int:
        return self.k


@dataclass(frozen=True)
class CoverSizing(Sizing):
    k: int
    witnesses: int
    """How many points decide the answer."""
    alpha: float
    outliers: int = 0
    needs_sample: bool = False
    """Whether it does better with no guide, as a rule's prices do, which are fitted to a sample."""

    @property
    def guided_centers(self) -> int:
        return self.k

    @property
    def most_strays(self) -> int:
        return 2 * _MOST_GUIDED_OUTLIERS

    def memory(self, grid: Grid) -> int | None:
        """The size goes as 1/α², as it does with a guide."""
        needed = memory_to_sample(grid, _POINTS_PER_WITNESS * self.witnesses, parts=2)
        if self.alpha == USUAL_ALPHA:
            return needed
        share = min(max((USUAL_ALPHA / self.alpha) ** 2, 1 / 16), 16)
        usual = needed or memory_for(grid.dimension, None, parts=2)
        return min(math.ceil(share * usual / 10**6) * 10**6, MAX_MEMORY)

    def may_gain_from_guide(self, columns: int) -> bool:
        few_outliers = self.outliers <= _MOST_GUIDED_OUTLIERS
        return columns >= _LEAST_GUIDED_COLUMNS and few_outliers and not self.needs_sample

    def many_scales_epsilon(self, grid: Grid) -> float | None:
        """Such a sketch takes its cells in all of a few columns, so that `upper` stays tight."""
        epsilon = round(math.sqrt(self.k / _UNPROJECTED_CELLS), 3)
        suits = grid.dimension <= _MOST_UNPROJECTED and self.alpha == USUAL_ALPHA
        return epsilon if suits and self.k > 1 and epsilon <= MOST_EPSILON else None

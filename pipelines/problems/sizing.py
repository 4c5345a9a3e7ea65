"""How each problem's sketch is sized and guided, where the job leaves that to the command."""

import math
from dataclasses import dataclass

from pointsketch.sketches import Grid
from pointsketch.sketches.toolkit import (
    MAX_MEMORY,
    MOST_EPSILON,
    least_memory,
    memory_for,
    memory_to_sample,
)

_POINTS_PER_CENTER = 50
"""The excess cost is about k / (sample size), so a sample of this many keeps it near 2%."""

_AMPLE_PER_CENTER = 300
"""More would save under 0.3% of the cost, and each key pays for its sample in time."""

_SOMETIMES_GUIDED, _ALWAYS_GUIDED = 32, 64
"""For a guided sketch that is not sized from ε. With fewer columns than the first, a larger sample
beats its cells at any k. From the second on, it is as accurate at any k, and far smaller."""

_USUAL_EPSILON, _LARGE_EPSILON, _LARGE_PROBLEM = 0.01, 0.015, 100_000
"""Where k times the columns is this large, fitting the guide takes much of a job's time."""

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
        """The same for each of many keys. It may be below the default, to save time."""
        return self.memory(grid)

    def may_gain_from_guide(self, columns: int) -> bool:
        """Whether a first pass should keep a pilot, from which a guide could be fitted."""
        return False

    def gains_on(self, grid: Grid) -> bool:
        """Whether it does gain, now that the grid is known."""
        return True

    def guided_epsilon(self, columns: int) -> float | None:
        """The ε to size a guided sketch from, if the problem has such a sketch."""
        return None

    def many_scales_epsilon(self, grid: Grid) -> float | None:
        """The ε to size an unguided one from, where the data has too many scales for a guide."""
        return None


@dataclass(frozen=True)
class ClusteringSizing(Sizing):
    k: int
    needs_sample: bool = False
    """Whether the sample itself is wanted, as for a coreset. It is larger with no guide."""
    takes_guide: bool = True

    @property
    def guided_centers(self) -> int | None:
        return self.k if self.takes_guide else None

    def memory(self, grid: Grid) -> int | None:
        return memory_to_sample(grid, _POINTS_PER_CENTER * self.k)

    def memory_among_many(self, grid: Grid) -> int | None:
        if self.needs_sample:
            return self.memory(grid)
        return self.memory(grid) or least_memory(grid, _AMPLE_PER_CENTER * self.k)

    def may_gain_from_guide(self, columns: int) -> bool:
        return self.takes_guide and columns >= _SOMETIMES_GUIDED and not self.needs_sample

    def gains_on(self, grid: Grid) -> bool:
        short_of_points = memory_to_sample(grid, 2 * _POINTS_PER_CENTER * self.k) is not None
        return short_of_points or grid.dimension >= _ALWAYS_GUIDED

    def guided_epsilon(self, columns: int) -> float | None:
        if self.epsilon is not None or self.needs_sample or not self.takes_guide:
            return self.epsilon
        return _USUAL_EPSILON if self.k * columns < _LARGE_PROBLEM else _LARGE_EPSILON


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

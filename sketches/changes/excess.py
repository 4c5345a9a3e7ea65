"""What the local tests find: points that one sketch has beyond its share, in one place."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pointsketch.sketches.base.arrays import Floats

ONE_SIDED = 0.1
"""A region is new, or gone, if the other sketch has under this share of what was to be expected.
It defines those words, and is not fitted."""

_DISTINCT = 0.05
"""An excess is a group of its own if the squared distance from its mean to that of the points
around it, less what noise gives, is this share of their variance. More of the same gives 0. At 0.1,
some new topics among related ones in the `watching` benchmark were said to have grown."""


@dataclass(frozen=True, eq=False)
class Excess:
    """Points that one sketch has beyond its share, in some neighbouring cells or neighbourhoods."""

    center: Floats
    size: float
    margin: float
    counts: tuple[float, float]
    """All the points there, in the sketch that has the excess and in the other."""

    radius: float
    distinct: bool
    """Whether they lie apart from the other points there, and are not just more of the same."""

    def touches(self, other: Self) -> bool:
        reach = touching(len(self.center)) * (self.radius**2 + other.radius**2) / 2
        return bool(np.square(self.center - other.center).sum() <= reach)

    def __add__(self, other: Self) -> Self:
        """Of two that have no point in common."""
        size, larger = self.size + other.size, max(self, other, key=lambda each: each.size)
        return type(self)(
            center=(self.size * self.center + other.size * other.center) / size,
            size=size,
            margin=float(np.hypot(self.margin, other.margin)),
            counts=(self.counts[0] + other.counts[0], self.counts[1] + other.counts[1]),
            radius=larger.radius,
            distinct=larger.distinct,
        )


def is_distinct(size: float, expected: float, apart: float, variance: float) -> bool:
    """`apart` is the squared distance between the excess and the rest, less what noise gives."""
    return bool(expected < ONE_SIDED * size or apart > _DISTINCT * variance)


def touching(dimension: int) -> float:
    """The squared distance, in variances, within which the means of two groups are neighbours.

    Cubes that meet at an edge have their middles 24/d variances apart. With many columns that is
    next to nothing, and it is enough that each mean is within the other group's radius.
    """
    return max(1.0, 24 / dimension)

"""Groups of points that are known by their exact sums alone, and the certain bounds that follow."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Floats, Ints
from pointsketch.sketches.core.distances import nearest
from pointsketch.sketches.core.grid import Grid

_FLOAT_SLACK = 1 + 1e-9
"""Far more than the error of the floating-point sums behind a bound."""


@dataclass(frozen=True, eq=False)
class Clouds:
    """Weighted means, each with the mean squared distance of its points from it, in steps."""

    means: Floats
    weights: Floats
    variances: Floats

    @classmethod
    def of_points(cls, points: Floats, weights: Floats | Ints) -> Self:
        return cls(points, weights.astype(np.float64), np.zeros(len(points)))

    @classmethod
    def joined(cls, *parts: Self) -> Self:
        return cls(
            np.vstack([part.means for part in parts]),
            np.concatenate([part.weights for part in parts]),
            np.concatenate([part.variances for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, chosen: Bools | Ints) -> Self:
        return type(self)(self.means[chosen], self.weights[chosen], self.variances[chosen])

    def costs(self, squares: Floats, power: int) -> Floats:
        """The most that each cloud costs with a center this squared distance from its mean.

        For k-means that is its cost. For k-median it is a bound, since the root is concave.
        """
        return np.asarray(self.weights * (squares + self.variances) ** (power / 2))

    def sizes(self, centers: Floats) -> Floats:
        """The weight that is nearest to each center."""
        owners = nearest(self.means, centers)[0]
        return np.bincount(owners, self.weights, len(centers)).astype(np.float64)

    def certain_upper(self, centers: Floats, power: int, grid: Grid) -> float | None:
        """A bound on the cost of `centers`, in the user's units, if the clouds hold every point.

        It is the cost of sending each cloud whole to its nearest center. A point that chooses for
        itself pays no more.
        """
        cost = float(self.costs(nearest(self.means, centers)[1] ** 2, power).sum())
        if grid.metric == "geo" and self.variances.any():
            return None  # an arc is no concave function of its chord's square
        if grid.metric == "geo":
            cost = float(self.weights @ grid.lengths(nearest(self.means, centers)[1]) ** power)
        return with_rounding(cost, float(self.weights.sum()), power, grid)

    def split(self, parts: Ints) -> Self:
        """The same clouds, each as this many equal ones."""
        copies = self[np.repeat(np.arange(len(self)), parts)]
        return replace(copies, weights=copies.weights / np.repeat(parts, parts))

    def as_points(self, grid: Grid) -> tuple[Floats, Floats]:
        """Weighted points with the same sums: a cloud is two, on either side of its mean."""
        wide = self.variances > 0
        directions = np.random.default_rng(0).normal(size=self.means[wide].shape)
        if grid.metric != "euclidean":  # the two then lie on the metric's sphere, as the rows did
            radial = self.means[wide] + grid.corner / grid.resolution
            along = np.einsum("cj,cj->c", directions, radial) / np.square(radial).sum(axis=1)
            directions -= np.nan_to_num(along)[:, None] * radial
        lengths = np.maximum(np.linalg.norm(directions, axis=1), 1e-300)
        offsets = directions * (np.sqrt(self.variances[wide]) / lengths)[:, None]
        points = [self.means[~wide], self.means[wide] + offsets, self.means[wide] - offsets]
        halves = self.weights[wide] / 2
        return np.vstack(points), np.concatenate([self.weights[~wide], halves, halves])


def with_rounding(cost: float, count: float, power: int, grid: Grid) -> float:
    """The most that `count` points cost, in the user's units, if their grid points cost `cost`.

    Rounding changes no distance by more than it moves a point, and so neither their power mean.
    """
    moved = grid.rounding * (math.pi / 2 if grid.metric == "geo" else 1)
    mean = (max(cost, 0.0) / count) ** (1 / power) + moved
    return float(count * (mean * grid.resolution) ** power * _FLOAT_SLACK)

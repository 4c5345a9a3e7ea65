"""Groups of points that are known by their exact sums alone, and the certain bounds that follow."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Floats, Ints
from pointsketch.sketches.core.coordinates import Coordinates
from pointsketch.sketches.core.distances import nearest

_FLOAT_SLACK = 1 + 1e-9
"""Far more than the error of the floating-point sums behind a bound."""

_SUBTRACTION_SLACK = 1e-13
"""Some hundreds of roundings of a double, so that a difference of sums never comes out too low."""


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

    def without(self, points: Floats, weights: Floats | Ints, homes: Ints) -> Self:
        """The clouds less these weighted points, of which point i is in cloud `homes[i]`.

        A variance errs upwards by what the subtraction may have lost, so that bounds still hold.
        """
        offsets, sums = points - self.means[homes], np.zeros_like(self.means)
        np.add.at(sums, homes, weights[:, None] * offsets)
        left = self.weights - np.bincount(homes, weights, len(self))
        divisors = np.where(left > 0, left, np.inf)
        moves = sums / divisors[:, None]
        taken = np.bincount(homes, weights * np.square(offsets).sum(axis=1), len(self))
        scatters = self.weights * self.variances - taken * (1 - _SUBTRACTION_SLACK)
        variances = scatters / divisors - np.square(moves).sum(axis=1)
        return type(self)(self.means - moves, left, variances.clip(min=0))

    def certain_upper(
        self, centers: Floats, power: int, grid: Coordinates, radii: Floats | float = np.inf
    ) -> float | None:
        """A bound on the cost of `centers`, in the user's units, if the clouds hold every point.

        It is the cost of sending each cloud whole to its nearest center. A point that chooses for
        itself pays no more. An arc is no concave function of its chord's square, so on the Earth
        this needs `radii`, within which each cloud's points lie from its mean.
        """
        spans = nearest(self.means, centers)[1]
        costs = self.costs(spans**2, power)
        if grid.metric == "geo":
            longest = np.maximum(spans + np.where(self.variances > 0, radii, 0), 1e-6)
            if np.isinf(longest).any():
                return None
            costs *= np.maximum(grid.lengths(longest) / longest, 1) ** power
        return with_rounding(float(costs.sum()), float(self.weights.sum()), power, grid)

    def split(self, parts: Ints) -> Self:
        """The same clouds, each as this many equal ones."""
        copies = self[np.repeat(np.arange(len(self)), parts)]
        return replace(copies, weights=copies.weights / np.repeat(parts, parts))

    def as_points(self, grid: Coordinates, ways: Floats | None = None) -> tuple[Floats, Floats]:
        """Weighted points with the same sums: a cloud is two, on either side of its mean.

        They lie along one of the `ways`, or else in a random direction.
        """
        wide = self.variances > 0
        random, shape = np.random.default_rng(0), self.means[wide].shape
        directions = random.normal(size=shape) if ways is None else random.choice(ways, shape[0])
        if grid.metric != "euclidean":  # the two then lie on the metric's sphere, as the rows did
            radial = self.means[wide] + grid.corner / grid.resolution
            along = np.einsum("cj,cj->c", directions, radial) / np.square(radial).sum(axis=1)
            directions -= np.nan_to_num(along)[:, None] * radial
        lengths = np.maximum(np.linalg.norm(directions, axis=1), 1e-300)
        offsets = directions * (np.sqrt(self.variances[wide]) / lengths)[:, None]
        points = [self.means[~wide], self.means[wide] + offsets, self.means[wide] - offsets]
        halves = self.weights[wide] / 2
        return np.vstack(points), np.concatenate([self.weights[~wide], halves, halves])


def with_rounding(cost: float, count: float, power: int, grid: Coordinates) -> float:
    """The most that `count` points cost, in the user's units, if their grid points cost `cost`.

    Rounding changes no distance by more than it moves a point, and so neither their power mean.
    """
    moved = grid.rounding * (math.pi / 2 if grid.metric == "geo" else 1)
    mean = (max(cost, 0.0) / count) ** (1 / power) + moved
    return float(count * (mean * grid.resolution) ** power * _FLOAT_SLACK)

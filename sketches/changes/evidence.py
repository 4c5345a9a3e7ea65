"""Tests of whether two samples differ within a region.

The hypothesis is that both sets of points were drawn from one distribution. So a count's variance
has two parts: that of the draw, and that of the sketch's sample of it.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy

from pointsketch.sketches.base.arrays import Bools, Floats
from pointsketch.sketches.tables.sample import Sample, thin


@dataclass(frozen=True, eq=False)
class Side:
    """Some weighted points of one sketch, and what each adds to the variance of a count."""

    points: Floats
    weights: Floats
    variances: Floats

    def __getitem__(self, chosen: Bools) -> "Side":
        return Side(self.points[chosen], self.weights[chosen], self.variances[chosen])

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def count(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def mean(self) -> Floats:
        return np.asarray(self.weights @ self.points / self.count)

    @cached_property
    def grain(self) -> float:
        """How many points one sampled point stands for."""
        return float(self.variances.sum()) / self.count if len(self) else 1.0

    @property
    def evidence(self) -> float:
        """How many independent points its sample is worth."""
        return self.count / self.grain

    def thinned(self, most: int) -> "Side":
        """At most so many points that stand for the same. The heavy ones stay."""
        if len(self) <= most:
            return self
        shuffled = np.random.default_rng(0).permutation(len(self))
        kept, chances = thin(self.weights, shuffled, most)
        weights = self.weights[kept] / chances
        variances = self.variances[kept] / chances + np.square(weights) * (1 - chances)
        return Side(self.points[kept], weights, variances)

    def deviation_along(self, line: Floats) -> float:
        along = (self.points - self.mean) @ line / (np.linalg.norm(line) or 1.0)
        return math.sqrt(np.average(np.square(along), weights=self.weights))

    def mean_noise(self) -> Floats:
        """Rows whose products add up to the covariance of `mean`."""
        return np.asarray(
            (self.points - self.mean) * (np.sqrt(self.variances) / self.count)[:, None]
        )


def side_of(sample: Sample, sketch: Any) -> Side:
    """The steps of a fractional weight came together, so they are one draw and not many."""
    drawn = sample.weights * sample.copies if sketch._weight_step else sample.weights
    points = sample.points[:, : sketch._coordinates.dimension]
    return Side(points, sample.weights, np.square(sample.noise) + drawn)


def count_chance(before: Side, after: Side, grains: tuple[float, float], ratio: float) -> float:
    """The chance of counts at least so uneven, if `ratio` after for each one before is expected.

    Each sampled point is then from either side by a biased coin. How closely a sketch samples a
    region depends on the region, so that is pooled from both sides, relative to their `grains`.
    """
    if not len(before) + len(after):
        return 1.0
    pooled = before.variances.sum() / grains[0] + after.variances.sum() / grains[1]
    local = pooled / (before.count + after.count)
    earlier, later = (max(local * grain, 1.0) for grain in grains)
    tails, heads = before.count / earlier, after.count / later
    bias = ratio * earlier / (ratio * earlier + later)
    as_many = scipy.special.betainc(heads, tails + 1, bias) if heads else 1.0
    as_few = scipy.special.betainc(tails, heads + 1, 1 - bias) if tails else 1.0
    return float(min(2 * as_many, 2 * as_few, 1.0))


@dataclass(frozen=True)
class Shift:
    """The distance between two means, a 95% margin, and the chance of one so large from noise."""

    distance: float
    margin: float
    chance: float

    @classmethod
    def between(cls, before: Side, after: Side) -> Self:
        """The squared distance is tested against a gamma law with the noise's first two moments."""
        line = after.mean - before.mean
        square = float(line @ line)
        noise = np.vstack([before.mean_noise(), after.mean_noise()])
        expected = float(np.square(noise).sum())
        if not expected:
            return cls(math.sqrt(square), 0.0, 0.0 if square else 1.0)
        gram = noise.T @ noise if noise.shape[1] <= len(noise) else noise @ noise.T
        freedom = expected**2 / float(np.square(gram).sum())
        evidence = max(min(before.evidence, after.evidence) - 1, 1.0)
        chance = scipy.special.fdtrc(freedom, freedom * evidence, square / expected)
        along = math.sqrt(np.square(noise @ line).sum() / (square or 1.0))
        return cls(math.sqrt(max(square - expected, 0.0)), 2 * along, float(chance))

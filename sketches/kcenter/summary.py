"""What the k-center queries know about the live points."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Floats, Ints
from pointsketch.sketches.core.distances import nearest
from pointsketch.sketches.kcenter.witnesses import widest_pair
from pointsketch.sketches.tables.records import Rows
from pointsketch.sketches.tables.sample import Sample


@dataclass(frozen=True, eq=False)
class Hull:
    """One ball around all the points that other balls hold. `middle` is a matrix of one row."""

    middle: Floats
    radius: float


@dataclass(frozen=True, eq=False)
class Balls:
    """Balls that certainly hold all the live points but some known ones."""

    middles: Floats
    radii: Floats
    counts: Ints
    groups: Ints
    centroids: Floats
    """The best guess at where a ball's points lie."""

    blurs: Floats | None
    """About how far the furthest of them is from the centroid, if that is known."""

    homes: Ints
    """For each known point, a ball whose shape it shows better than the centroid does, or -1."""

    unmatched: int
    """At least this many deletes matched no insert. The balls are then not certain."""

    hull: Hull | None = None
    grain: float = math.inf
    """A distance from its ball's centroid that a point is unlikely to exceed, if one is known."""


@dataclass(frozen=True, eq=False)
class Summary:
    """Balls that together hold every live point. One of radius 0 is a real point.

    The bounds rest on `middles`, `radii` and the exact `counts`. The solvers see `points` and
    `weights`, in which a ball's count has moved to its centroid, or to points sampled from it.
    """

    middles: Floats
    radii: Floats
    counts: Ints
    groups: Ints
    points: Floats
    weights: Floats
    blurs: Floats | None = None
    hull: Hull | None = None
    unmatched: int = 0
    grain: float = 0.0

    @classmethod
    def of(cls, sample: Sample, dimension: int, balls: Balls | None) -> Self:
        """Join a sample, which comes first, and the balls of all the rest."""
        points, counts = np.ascontiguousarray(sample.points[:, :dimension]), sample.rows.weights
        groups, zeros = groups_of(sample.rows, dimension), np.zeros(len(points))
        if balls is None:
            return cls(points, zeros, counts, groups, points, sample.weights)
        takes = np.append(balls.radii > 0, False)[balls.homes]
        homes, shares = balls.homes[takes], np.maximum(sample.weights - counts, 0)[takes] + 1e-9
        totals = np.bincount(homes, shares, len(balls.counts))
        weights = counts.astype(np.float64)
        weights[takes] += shares * balls.counts[homes] / totals[homes]
        return cls(
            middles=np.vstack([points, balls.middles]),
            radii=np.append(zeros, balls.radii),
            counts=np.append(counts, balls.counts),
            groups=np.append(groups, balls.groups),
            points=np.vstack([points, balls.centroids]),
            weights=np.append(weights, np.where(totals == 0, balls.counts, 0)),
            blurs=None if balls.blurs is None else np.append(zeros, balls.blurs),
            hull=balls.hull,
            unmatched=balls.unmatched,
            grain=balls.grain,
        )

    def reaches(self, centers: Floats) -> Floats:
        """For each ball, a distance within which all its points have one of the centers."""
        reaches = nearest(self.middles, centers)[1] + self.radii
        if self.hull is None:
            return reaches
        of_hull = nearest(self.hull.middle, centers)[1][0] + self.hull.radius
        return np.where(self.real, reaches, np.minimum(reaches, of_hull))

    def likely_reaches(self, centers: Floats) -> Floats | None:
        """As `reaches`, but a guess: in many dimensions, any two directions are at right angles."""
        if self.blurs is None or self.hull is None:
            return None
        spans = np.hypot(nearest(self.points, centers)[1], self.blurs)
        of_hull = np.hypot(nearest(self.hull.middle, centers)[1][0], self.hull.radius)
        return np.where(self.real, spans, np.minimum(spans, of_hull))

    def width(self) -> float:
        """A distance that no two live points exceed."""
        width = widest_pair(self.middles, self.radii)[2]
        if self.hull is None:
            return width
        return min(width, 2 * float(self.reaches(self.hull.middle).max()))

    @property
    def real(self) -> Bools:
        """Which balls are live points."""
        return np.asarray(self.radii == 0)

    @property
    def weighted(self) -> Bools:
        """Which balls the solvers see."""
        return self.weights > 0


def groups_of(rows: Rows, dimension: int) -> Ints:
    """The group that follows each row's point, or 0 if the rows have none."""
    return np.asarray(rows.columns[dimension:].sum(axis=0, dtype=np.int64))

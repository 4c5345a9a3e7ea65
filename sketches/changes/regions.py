"""Cutting the points of two samples into the clusters that are compared.

The cuts are fitted to both samples together, without regard to which a point is from. So if nothing
has changed, they favour neither.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Floats, Ints
from pointsketch.sketches.changes.evidence import Side, count_chance
from pointsketch.sketches.changes.excess import ONE_SIDED
from pointsketch.sketches.clustering.choosing import stand_apart, suggestion
from pointsketch.sketches.clustering.solver import LocalSearch, solve
from pointsketch.sketches.core.distances import nearest

_MOST_SUGGESTED = 24
_CELLS, _CELLS_PER_CLUSTER, _POINTS_PER_CELL = 64, 3, 20

_LOPSIDED = 1 / 3
"""Two regions may be the ends of one move if each has three times its share from one sketch. That
is what cutting a normal cluster halfway gives once it has moved by 1.35 deviations. One that has
moved by less than 2 still has a single peak, and is not cut, so this misses no move that is."""

_OUTSIDE = 4.0
"""A cell is no part of a cluster if it is so many of its deviations away, where a normal
cluster has 3 points in 100,000."""

_NEAR = 2.5
"""A cluster that is gone and one that is new are one that moved, within this many times the sum of
their deviations. Ids follow a cluster as far."""

_ROUGH = 1e-3

_FITTED_VALUES, _LEAST_FITTED = 1_000_000, 2000
"""Cuts are fitted to so many coordinates, or rows if that is more. It only bounds the time."""


@dataclass(frozen=True, eq=False)
class Pair:
    """Two samples. A region is a mask over the points of the first and then of the second."""

    before: Side
    after: Side

    @cached_property
    def points(self) -> Floats:
        return np.vstack([self.before.points, self.after.points])

    @cached_property
    def weights(self) -> Floats:
        """Each sample counts the same, however many points it stands for."""
        total = self.before.count + self.after.count
        return np.concatenate(
            [s.weights * total / (2 * s.count or 1) for s in (self.before, self.after)]
        )

    @property
    def ratio(self) -> float:
        return self.after.count / self.before.count if len(self.before) and len(self.after) else 1.0

    def sides(self, region: Bools) -> tuple[Side, Side]:
        return self.before[region[: len(self.before)]], self.after[region[len(self.before) :]]

    def count_chance(self, region: Bools, ratio: float) -> float:
        return count_chance(*self.sides(region), (self.before.grain, self.after.grain), ratio)

    def main_side(self, region: Bools, share: float) -> int | None:
        """0 or 1, if the other sample has under `share` of what that one leads us to expect."""
        before, after = self.sides(region)
        if after.count < share * self.ratio * before.count:
            return 0
        return 1 if self.ratio * before.count < share * after.count else None


def clusters(pair: Pair, k: int | None) -> Ints:
    """Each point's cluster. Without k, there are as many as stand apart."""
    chosen = _fitted(pair.points)
    points, weights = pair.points[chosen], pair.weights[chosen]
    if k is not None:
        return nearest(pair.points, solve(points, weights, k, 2))[0]
    search = LocalSearch(points, weights, 2)
    centers, tried, costs = points[:0], [], []
    for _ in range(min(_MOST_SUGGESTED, len(np.unique(points, axis=0)))):
        centers, cost = search.refine(search.grow(centers, 1), _ROUGH)
        tried.append(centers.copy())
        costs.append(cost)
    apart = [stand_apart(points, weights, centers) for centers in tried]
    best = suggestion(range(1, len(tried) + 1), np.array(costs), apart) or 0
    return nearest(pair.points, tried[best])[0]


def cells(pair: Pair, clusters: int) -> list[Bools]:
    """Small regions. They go by sampled points, not by weight, so that rare clusters get some."""
    distinct = np.unique(pair.points[_fitted(pair.points)], axis=0)
    count = min(max(_CELLS, _CELLS_PER_CLUSTER * clusters), len(distinct) // _POINTS_PER_CELL + 1)
    search = LocalSearch(distinct, np.ones(len(distinct)), 2)
    centers, _ = search.refine(search.grow(distinct[:0], count), _ROUGH)
    return regions_of(nearest(pair.points, centers)[0])


def regions_of(labels: Ints) -> list[Bools]:
    return [labels == label for label in np.unique(labels)]


def with_outlying_cells(pair: Pair, labels: Ints, changed_cells: list[Bools]) -> Ints:
    """Give a cluster of its own to each cell that is new or gone, and lies outside its cluster.

    The flank of a cluster that has moved is new too, but it is not outside.
    """
    one_sided = [cell for cell in changed_cells if pair.main_side(cell, ONE_SIDED) is not None]
    settled = ~np.any([np.zeros(len(labels), bool), *one_sided], axis=0)
    labels = labels.copy()
    first_new = int(labels.max()) + 1
    added: list[tuple[int, Side]] = []
    for cell in one_sided:
        side = pair.main_side(cell, ONE_SIDED) or 0
        own = pair.sides(cell)[side]
        home = pair.sides((labels == np.bincount(labels[cell]).argmax()) & settled)[side]
        if home.evidence < _POINTS_PER_CELL or _deviations_from(home, own) < _OUTSIDE:
            continue
        twins = (i for i, (its, other) in enumerate(added) if its == side and _adjoin(own, other))
        labels[cell] = first_new + next(twins, len(added))
        added.append((side, own))
    return labels


def with_moves_joined(pair: Pair, labels: Ints, changed: list[Bools]) -> Ints:
    """A cluster that has moved far was cut into where it was and where it is. Join those."""
    labels = labels.copy()
    gone, new = ([r for r in changed if pair.main_side(r, _LOPSIDED) == side] for side in (0, 1))
    joined: set[int] = set()
    for old, young in itertools.product(gone, new):
        names = int(labels[old][0]), int(labels[young][0])
        if joined.isdisjoint(names) and _are_near(pair.sides(old)[0], pair.sides(young)[1]):
            labels[young] = names[0]
            joined.update(names)
    return labels


def _fitted(points: Floats) -> Ints:
    most = max(_FITTED_VALUES // points.shape[1], _LEAST_FITTED)
    return np.sort(np.random.default_rng(0).permutation(len(points))[:most])


def _deviations_from(cluster: Side, cell: Side) -> float:
    line = cell.mean - cluster.mean
    return float(np.linalg.norm(line)) / max(cluster.deviation_along(line), 1e-9)


def _are_near(one: Side, other: Side) -> bool:
    line = other.mean - one.mean
    reach = _NEAR * (one.deviation_along(line) + other.deviation_along(line))
    return bool(np.linalg.norm(line) <= reach)


def _adjoin(one: Side, other: Side) -> bool:
    """Whether two cells are parts of one cluster: the gap between them is within their radii."""
    radii = [np.sqrt(np.square(s.points - s.mean).sum(axis=1).max()) for s in (one, other)]
    return bool(np.linalg.norm(one.mean - other.mean) <= _NEAR * sum(radii) / 2)

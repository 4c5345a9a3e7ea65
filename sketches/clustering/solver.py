"""Weighted k-means and k-median: the cost of a point is its distance to the power 2 or 1.

Centers are seeded by greedy k-means++ and refined by Lloyd's method, with Weiszfeld steps for
medians. The search then leaves local optima as in "Breathing K-Means": it adds a few centers,
refines, takes away the least useful, and refines again. One solver serves both objectives, and it
gives the same centers on every run.
"""

import math

import numpy as np

from pointsketch.sketches.core.arrays import Floats, Ints
from pointsketch.sketches.core.distances import by_column, squared, two_nearest
from pointsketch.sketches.core.jit import float_kernel

_ROUGH, _FINE = 1e-3, 2e-5
"""Lloyd's method stops when a step gains less than this share of the cost."""

_MOST_STEPS = 200
_MOST_BREATHS = 12
_MOST_STARTS, _START_WORK = 10, 1_000_000
"""A small problem is seeded several times, since that is cheap."""


def solve(points: Floats, weights: Floats, k: int, power: int) -> Floats:
    """Good centers for distinct weighted points: k of them, or the points if they are fewer."""
    if len(points) <= k:
        return points
    search = Search(points, weights, power)
    starts = range(min(1 + _START_WORK // (points.size * k), _MOST_STARTS))
    seeded = (search.refine(search.grow(points[:0], k), _ROUGH) for _ in starts)
    best, least = min(seeded, key=lambda found: found[1])
    depth = min(math.ceil(math.sqrt(k)) + 1, len(points) - k)
    for _ in range(_MOST_BREATHS):
        more, _ = search.refine(search.grow(best, depth), _ROUGH)
        centers, cost = search.refine(search.shrink(more, k), _ROUGH)
        if cost > least * (1 - _ROUGH):
            depth = depth * 2 // 3
        if cost < least:
            best, least = centers, cost
        if not depth:
            break
    return search.refine(best, _FINE)[0]


class Search:
    """The moves of the local search, on one weighted set of points."""

    def __init__(self, points: Floats, weights: Floats, power: int) -> None:
        self._points, self._columns = points, by_column(points)
        self._weights, self._power = weights, power
        self._random = np.random.default_rng(0)

    def grow(self, centers: Floats, count: int) -> Floats:
        """Add centers one by one, each the best of a few points drawn in proportion to cost."""
        if not len(centers):
            centers, count = self._points[self._draw(self._weights, 1)], count - 1
        costs = self._costs(two_nearest(self._columns, centers)[1])
        chosen = []
        for _ in range(count):
            candidates = self._draw(self._weights * costs, 2 + int(math.log(len(centers) + count)))
            after = np.minimum(self._costs(squared(self._columns, self._points[candidates])), costs)
            best = np.einsum("cp,p", after, self._weights).argmin()
            chosen.append(candidates[best])
            costs = after[best]
        return np.vstack([centers, self._points[chosen]])

    def shrink(self, centers: Floats, k: int) -> Floats:
        """Keep k centers. The least useful go, but never two that are nearest neighbours."""
        while len(centers) > k:
            owners, first, second = two_nearest(self._columns, centers)
            losses = self._weights * (self._costs(second) - self._costs(first))
            keep, spared = np.ones(len(centers), bool), set()
            for center in np.argsort(np.bincount(owners, losses, len(centers)), kind="stable"):
                if center not in spared and keep.sum() > k:
                    keep[center] = False
                    gaps = np.square(centers - centers[center]).sum(axis=1)
                    spared.add(np.where(keep, gaps, np.inf).argmin())
            centers = centers[keep]
        return centers

    def refine(self, centers: Floats, tolerance: float) -> tuple[Floats, float]:
        """Run Lloyd's method; return the centers and their cost before the last step."""
        cost = math.inf
        for _ in range(_MOST_STEPS):
            owners, squares, _ = two_nearest(self._columns, centers)
            before, cost = cost, float(np.einsum("p,p", self._weights, self._costs(squares)))
            centers = _recenter(self._points, self._weights, owners, squares, centers, self._power)
            if cost >= before * (1 - tolerance):
                break
        return centers, cost

    def _costs(self, squares: Floats) -> Floats:
        return squares if self._power == 2 else np.sqrt(squares)

    def _draw(self, odds: Floats, count: int) -> Ints:
        ends = np.cumsum(odds)
        return np.asarray(
            np.searchsorted(ends[:-1], ends[-1] * self._random.random(count), side="right")
        )


@float_kernel
def _recenter(
    points: Floats, weights: Floats, owners: Ints, squares: Floats, centers: Floats, power: int
) -> Floats:
    """Move each center to its cluster's mean, or one step towards its geometric median.

    The median step is that of "The multivariate L1-median and associated data depth", in which
    weight that sits on the center holds it back instead of dividing by zero.
    """
    k, dimension = centers.shape
    moved, pulls, anchors = np.zeros((k, dimension)), np.zeros(k), np.zeros(k)
    for i in range(len(points)):
        c = owners[i]
        if power == 1 and squares[i] < 1e-12:
            anchors[c] += weights[i]
            continue
        pull = weights[i] if power == 2 else weights[i] / np.sqrt(squares[i])
        pulls[c] += pull
        for j in range(dimension):
            moved[c, j] += pull * (points[i, j] - centers[c, j])
    for c in range(k):
        force = 0.0
        for j in range(dimension):
            force += moved[c, j] * moved[c, j]
        step = max(1 - anchors[c] / np.sqrt(force), 0.0) / pulls[c] if force else 0.0
        for j in range(dimension):
            moved[c, j] = centers[c, j] + step * moved[c, j]
    return moved

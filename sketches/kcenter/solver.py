"""k-center with outliers on weighted points.

Furthest-first traversal is only the start. Centers then move to the middle of their clusters'
smallest enclosing balls, and an iterated local search moves one center at a time to a far point.
"""

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Floats, Ints
from pointsketch.sketches.base.jit import float_kernel
from pointsketch.sketches.clustering.solver import Project
from pointsketch.sketches.core.distances import PointSet, by_column, measure

_WORK = 3e9
"""The search makes about this many arithmetic steps, within the limits on moves."""

_LEAST_MOVES, _MOST_MOVES = 6, 80
_ROUGH_STEPS, _FINE_STEPS = 16, 400
"""These bound the work: of comparing many moves, and of polishing the best one."""


def solve(
    points: Floats, weights: Floats, k: int, outliers: int, project: Project = np.asarray
) -> Floats:
    """At most k centers that leave all but `outliers` of the weight within a small radius."""
    if len(points) <= k:
        return project(points)
    search = _Search(points, weights, outliers, project)
    best, least = search.refine(search.complete(points[:0], k), _ROUGH_STEPS)
    moves = np.clip(_WORK / (5 * points.size * (k + _ROUGH_STEPS)), _LEAST_MOVES, _MOST_MOVES)
    for _ in range(int(moves) if k > 1 or outliers else 0):
        centers, radius = search.refine(search.complete(search.all_but_one(best), k), _ROUGH_STEPS)
        if radius <= least:
            best, least = centers, radius
    return np.unique(search.refine(best, _FINE_STEPS)[0], axis=0)


def trim(distances: Floats, weights: Floats | Ints, outliers: int) -> tuple[float, Bools]:
    """The radius once the furthest `outliers` of the weight is set aside, and what lies within."""
    far = np.argpartition(-distances, min(outliers, len(distances) - 1))[: outliers + 1]
    far = far[np.argsort(-distances[far])]
    first_kept = int(np.searchsorted(np.cumsum(weights[far]), outliers + 1e-6))
    radius = float(distances[far[first_kept]]) if first_kept < len(far) else 0.0
    return radius, distances <= radius


def enclose(points: Floats, owners: Ints, centers: Floats, steps: int) -> Floats:
    """Move each center towards the middle of the smallest ball around the points it owns."""
    moved, order = centers.copy(), np.argsort(owners, kind="stable")
    ends = np.cumsum(np.bincount(owners, minlength=len(centers)))
    for center, members in zip(moved, np.split(order, ends[:-1]), strict=True):
        if len(members):
            _enclose(by_column(points[members]), center, steps)
    return moved


class _Search:
    def __init__(self, points: Floats, weights: Floats, outliers: int, project: Project) -> None:
        self._points, self._set = points, PointSet(points)
        self._project = project
        self._weights, self._outliers = weights, outliers
        self._random = np.random.default_rng(0)

    def all_but_one(self, centers: Floats) -> Floats:
        return np.delete(centers, self._random.integers(len(centers)), axis=0)

    def complete(self, centers: Floats, k: int) -> Floats:
        """Add far points as centers until there are k."""
        if not len(centers):
            first = self._random.choice(len(self._points), p=self._weights / self._weights.sum())
            return self.complete(self._points[[first]], k) if k > 1 else self._points[[first]]
        squares, added = self._set.two_nearest(centers)[1], [centers]
        for _ in range(k - len(centers)):
            # A lone replacement may also be one of the outliers, which might be a small cluster.
            lone = len(centers) == k - 1 and self._random.random() < 0.3
            skipped = int(self._random.integers(self._outliers + 1)) if lone else self._outliers
            within = trim(squares, self._weights, skipped)[1]
            far = np.array([np.argmax(squares * within)])
            added.append(self._points[far])
            squares = np.minimum(squares, self._set.squares(far)[0])
        return np.vstack(added)

    def refine(self, centers: Floats, steps: int) -> tuple[Floats, float]:
        """Alternate assigning and enclosing, which never raises the radius, while it falls."""
        radius = np.inf
        for _ in range(30):
            owners, squares, _ = self._set.two_nearest(centers)
            before, (radius, within) = radius, trim(np.sqrt(squares), self._weights, self._outliers)
            if radius >= before * (1 - 0.05 / steps):
                break
            centers = self._project(enclose(self._points[within], owners[within], centers, steps))
        return centers, radius


@float_kernel
def _enclose(columns: Floats, best: Floats, steps: int) -> None:
    """Improve `best` by the first of "Two Algorithms for the Minimum Enclosing Ball Problem"."""
    center, squares = best.copy(), np.empty(columns.shape[1])
    least, dual = np.inf, 0.0
    for step in range(steps + 2):
        measure(columns, 0, center, squares)
        far = 0
        for i in range(len(squares)):
            if squares[i] > squares[far]:
                far = i
        if squares[far] < least:
            least = squares[far]
            for j in range(len(center)):
                best[j] = center[j]
        if squares[far] <= dual * (1 + 1e-9):
            break
        share = 1.0 if step == 0 else (1 - dual / squares[far]) / 2
        dual = (1 - share) * (dual + share * squares[far])
        for j in range(len(center)):
            center[j] += share * (columns[j, far] - center[j])

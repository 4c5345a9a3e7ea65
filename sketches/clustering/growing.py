"""Sketches for rows whose range is not known beforehand, as the estimator gets them.

A sketch's grid is fixed, and has fewer than 2^32 steps. So rows that one grid cannot hold go to a
further sketch. Each row belongs to the first sketch whose grid holds it, and is deleted from that.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Floats, Ints
from pointsketch.sketches.base.errors import BadRowsError
from pointsketch.sketches.clustering import solver
from pointsketch.sketches.clustering.queries import Clustering
from pointsketch.sketches.core.distances import nearest
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.updates import as_matrix

_ROOM = 100
"""A grid reaches this many times the rows' widest range beyond them."""

_LEAST_STEPS = 30
"""With fewer steps than this across most of the rows, rounding moves them by over 1%."""

_BULK_ROWS = 1000
_FAR = 1000


def grid_for(points: Any) -> Grid:
    """A grid that resolves most of the rows: with room to spare, or else without, or for those."""
    if resolves(roomy := _roomy(points), points):
        return roomy
    low, high = _ends(points)
    width = float((high - low).max())
    tight = Grid(low - width / 4, high + width / 4, roomy.resolution / 2**10)
    if resolves(tight, points):
        return tight
    middle, radius = _bulk(points)
    return _roomy(points[np.abs(_dense(points) - middle).max(axis=1) <= _FAR * radius])


def resolves(grid: Grid, points: Any) -> bool:
    """Whether the grid's step is small beside the spread of most of the rows."""
    radius = _bulk(points)[1]
    return not radius or grid.resolution * _LEAST_STEPS <= radius


def inside(grid: Grid, points: Any) -> Bools:
    low, high = _ends(points)
    if (low >= grid.lower).all() and (high <= grid.upper).all():
        return np.ones(points.shape[0], bool)
    dense = _dense(points)
    return np.asarray(((dense >= grid.lower) & (dense <= grid.upper)).all(axis=1))


def update(
    sketches: Sequence[Any], points: Any, weights: Ints, make: Callable[[Any], Any] | None
) -> list[Any]:
    """Add each row to its sketch, and return the sketches. A refused row changes none of them.

    `make` gives a further sketch for rows that none holds. Without it, these are refused.
    """
    sketches, rest = list(sketches), np.arange(points.shape[0])
    parts: list[Ints] = []
    while len(rest):
        rows = points if len(rest) == points.shape[0] else points[rest]
        if len(parts) == len(sketches):
            if make is None:
                raise BadRowsError(dict.fromkeys(rest.tolist(), "no such row has been added"))
            sketches.append(make(rows))
        held = inside(sketches[len(parts)].grid, rows)
        parts.append(rest[held])
        rest = rest[~held]
    for sketch, part in zip(sketches, parts, strict=False):
        if len(part):
            sketch.insert(points if len(part) == len(weights) else points[part], weights[part])
    return sketches


def kmeans(sketches: Sequence[Any], k: int) -> Clustering:
    """The centers for the rows of all the sketches."""
    filled = [sketch for sketch in sketches if sketch.count] or sketches[:1]
    if len(filled) == 1:
        alone: Clustering = filled[0].kmeans(k)
        return alone
    count, coresets = sum(s.count for s in filled), [sketch.coreset() for sketch in filled]
    if failed := [coreset.status for coreset in coresets if coreset.points is None]:
        return Clustering(count=count, status=failed[0])
    points = np.vstack([coreset.points for coreset in coresets])
    weights = np.concatenate([coreset.weights for coreset in coresets])
    origin = points[0]  # which keeps the digits of the first sketch's rows
    centers = solver.solve(points - origin, weights, k, 2)
    owners = nearest(points - origin, centers)[0]
    sizes = np.bincount(owners, weights, len(centers)).astype(float)
    cost = float(weights @ np.square(points - origin - centers[owners]).sum(axis=1))
    order = np.argsort(-sizes, kind="stable")
    return Clustering(
        count=count, estimate=cost, centers=centers[order] + origin, sizes=sizes[order]
    )


def _roomy(points: Any) -> Grid:
    low, high = _ends(points)
    width = float((high - low).max() or np.abs(high).max() or 1.0)
    return Grid(low - _ROOM * width, high + _ROOM * width, Grid(0, width).resolution)


def _bulk(points: Any) -> tuple[Floats, float]:
    """A middle, and how far from it three in four of some distinct rows lie in any column."""
    rows = _dense(points[:: points.shape[0] // _BULK_ROWS + 1])
    middle = np.quantile(rows, 0.5, axis=0, method="lower")
    reaches = np.unique(np.abs(rows - middle).max(axis=1))
    return middle, float(np.quantile(reaches, 0.75, method="lower"))


def _ends(points: Any) -> tuple[Floats, Floats]:
    return as_matrix(points.min(0), points.shape[1])[0], as_matrix(points.max(0), points.shape[1])[
        0
    ]


def _dense(points: Any) -> Floats:
    return as_matrix(points, points.shape[1])

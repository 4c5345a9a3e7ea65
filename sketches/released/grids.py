"""An estimator that was pickled with sketches on grids, which it chose from its first rows.

Each row belongs to the first sketch whose grid holds it, and is deleted from that. The rows that no
grid holds go to a `KMeansSketch`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pointsketch.sketches.base.arrays import Ints
from pointsketch.sketches.base.errors import BadRowsError, InputError
from pointsketch.sketches.clustering import solver
from pointsketch.sketches.clustering.queries import Clustering
from pointsketch.sketches.core.distances import nearest
from pointsketch.sketches.core.grid import unusable
from pointsketch.sketches.core.updates import as_matrix
from pointsketch.sketches.kmeans.sketch import KMeansSketch


def updated(
    first: Any, further: Sequence[Any], points: Any, weights: Ints, k: int
) -> tuple[Any, ...]:
    """Add each row to its sketch, and return those after the first. A bad row changes none."""
    rows = as_matrix(points, points.shape[1])
    if reasons := unusable(rows, None):
        raise BadRowsError(reasons)
    if not (further and isinstance(further[-1], KMeansSketch)):
        further = *further, KMeansSketch(k, columns=rows.shape[1])
    for sketch in first, *further[:-1]:
        held = ((rows >= sketch.grid.lower) & (rows <= sketch.grid.upper)).all(axis=1)
        sketch.insert(rows[held], weights[held])
        rows, weights = rows[~held], weights[~held]
    further[-1].insert(rows, weights)
    return tuple(further)


def kmeans(sketches: Sequence[Any], k: int, limits: Mapping[str, Any]) -> Clustering:
    """The centers for the rows of all the sketches. `limits` are arguments of `kmeans`."""
    filled = [sketch for sketch in sketches if sketch.count] or sketches[:1]
    if len(filled) == 1:
        alone: Clustering = filled[0].kmeans(k, **limits)
        return alone
    if any(limit is not None for limit in limits.values()):
        raise InputError("this estimator was fitted before centers could be limited; fit it anew")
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

"""k-center where some centers are fixed, or the others must be among candidates."""

import numpy as np

from pointsketch.sketches.base.arrays import Floats, Ints
from pointsketch.sketches.clustering.solver import Project
from pointsketch.sketches.constraints.sites import Sites, best_sites
from pointsketch.sketches.core.distances import by_column, distances, nearest
from pointsketch.sketches.kcenter import solver
from pointsketch.sketches.kcenter.solver import trim
from pointsketch.sketches.kcenter.witnesses import furthest_first

_BISECTIONS = 12

_DECIDING, _MOST_ROUNDS = 150, 12
"""A search among candidates begins with so many points, and gains as many in each round."""

_SWAP_WORK = 1e7
"""For each radius that it tries, of which there are dozens."""


def solve(
    points: Floats,
    weights: Floats,
    k: int,
    outliers: int,
    sites: Sites,
    project: Project = np.asarray,
) -> Floats:
    """As `solver.solve`, at these sites."""
    if len(sites.fixed):
        ideal = _beside(sites.fixed, points, weights, k, outliers, project)
    else:
        ideal = solver.solve(points, weights, k, outliers, project)
    if sites.candidates is None:
        return ideal
    return _among(sites, points, weights, np.resize(ideal, (k, points.shape[1])), outliers)


def _beside(
    fixed: Floats, points: Floats, weights: Floats, k: int, outliers: int, project: Project
) -> Floats:
    """Bisect the radius, and at each give the other centers the points that these leave beyond."""
    spans, best = nearest(points, fixed)[1], fixed
    low, high = 0.0, trim(spans, weights, outliers)[0]
    for _ in range(_BISECTIONS if k > len(fixed) else 0):
        if high <= low * (1 + 1e-3):
            break
        beyond = spans > (aim := (low + high) / 2)
        added = solver.solve(points[beyond], weights[beyond], k - len(fixed), outliers, project)
        needed = nearest(points, added)[1]
        if (radius := trim(np.minimum(spans, needed), weights, outliers)[0]) < high:
            best, high = np.vstack([fixed, added]), radius
        # A smaller radius would leave them these points and more.
        low = max(low, min(aim, trim(needed[beyond], weights[beyond], outliers)[0]))
    return best


def _among(sites: Sites, points: Floats, weights: Floats, ideal: Floats, outliers: int) -> Floats:
    """Few points decide a radius. So solve for some, and add those that this leaves furthest."""
    places, chosen = sites.shortlist(points, ideal)
    deciding = furthest_first(by_column(points), _DECIDING + len(ideal) + outliers)[0]
    best, least = chosen, np.inf
    for _ in range(_MOST_ROUNDS):
        spans = nearest(points, places[chosen])[1]
        if (radius := trim(spans, weights, outliers)[0]) < least:
            best, least = chosen, radius
        furthest = np.argsort(-spans)[: _DECIDING + outliers]
        deciding = np.union1d(deciding, furthest)
        some = distances(points[deciding], places)
        chosen, reached = _covering(some, weights[deciding], best, len(sites.fixed), outliers)
        if reached >= least * (1 - 1e-3):
            break
    is_better = trim(nearest(points, places[chosen])[1], weights, outliers)[0] < least
    return places[chosen if is_better else best]


def _covering(
    spans: Floats, weights: Floats, best: Ints, fixed: int, outliers: int
) -> tuple[Ints, float]:
    """Bisect the radius, and at each look for sites that leave the least weight beyond it."""
    counted = weights if outliers else np.ones(len(weights))

    def radius_of(chosen: Ints) -> float:
        return trim(spans[chosen].min(axis=0), weights, outliers)[0]

    low, high = radius_of(np.arange(len(spans))), radius_of(best)
    for _ in range(_BISECTIONS):
        if high <= low * (1 + 1e-3):
            break
        aim = (low + high) / 2
        # A little for the distance too, which leads on where no one swap covers more.
        beyond = (spans > aim) * (1 + 1e-3 * spans / spans.max())
        chosen = best_sites(beyond, counted, best, fixed, _SWAP_WORK)[0]
        if (radius := radius_of(chosen)) < high:
            best, high = chosen, radius
        low = low if radius <= aim else aim
    return best, high

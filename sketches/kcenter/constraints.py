"""k-center under a constraint on how many points of each group each center may take."""

from typing import Any

import numpy as np
import scipy

from pointsketch.sketches.base.arrays import Bools, Floats, Ints
from pointsketch.sketches.clustering.solver import solve as solve_kmeans
from pointsketch.sketches.constraints.quotas import Constraint
from pointsketch.sketches.constraints.sites import Sites
from pointsketch.sketches.core.distances import by_column, distances, nearest
from pointsketch.sketches.kcenter import siting, solver
from pointsketch.sketches.kcenter.witnesses import furthest_first
from pointsketch.sketches.tables.sample import thin

_COARSE_POINTS = 300
_ROUNDS = 8
_PRECISION = 2e-3


def legal_flows(
    constraint: Constraint, reach: Bools, shares: Floats, groups: Ints, costs: Floats | None
) -> Any:
    """The cheapest legal (centers, points) split of `shares` within `reach`, if any."""
    centers, points = np.nonzero(reach)
    ones, edges = np.ones(len(points)), np.arange(len(points))
    shape = constraint.matrix.shape[1], len(edges)
    loads = scipy.sparse.csr_array(
        (ones, (centers * constraint.groups + groups[points], edges)), shape
    )
    size = 1 / np.median(shares)  # the solver's tolerances are absolute
    found = scipy.optimize.linprog(
        np.zeros(len(edges)) if costs is None else costs[reach],
        A_ub=constraint.matrix @ loads,
        b_ub=constraint.limits * size,
        A_eq=scipy.sparse.csr_array((ones, (points, edges)), (len(shares), len(edges))),
        b_eq=shares * size,
    )
    if not found.success:
        return None
    flows = np.zeros(reach.shape)
    flows[reach] = found.x / size
    return flows


def least_radius(constraint: Constraint, spans: Floats, shares: Floats, groups: Ints) -> float:
    """A radius, within 0.2% of the least, at which the points can be split legally."""

    def feasible(radius: float) -> bool:
        reach = spans <= radius
        first, kinds = kinds_of(reach, groups)
        merged = np.bincount(kinds, shares).astype(float)
        return legal_flows(constraint, reach[:, first], merged, groups[first], None) is not None

    radii = np.unique(spans[spans >= spans.min(axis=0).max()])
    if feasible(radii[0]):
        return float(radii[0])
    low, high = 0, len(radii) - 1
    while high - low > 1 and radii[high] > radii[low + 1] * (1 + _PRECISION):
        middle = (low + high) // 2
        low, high = (low, middle) if feasible(radii[middle]) else (middle, high)
    return float(radii[high])


def kinds_of(reach: Bools, labels: Ints) -> tuple[Ints, Ints]:
    """Points with one label and the same centers in reach: the first of each kind, and each's."""
    label_bytes = np.ascontiguousarray(labels, ">u4").view(np.uint8).reshape(-1, 4)
    keys = np.ascontiguousarray(np.hstack([np.packbits(reach, axis=0).T, label_bytes]))
    _, first, kinds = np.unique(
        keys.view(f"V{keys.shape[1]}")[:, 0], return_index=True, return_inverse=True
    )
    return first, kinds


def solve(
    points: Floats, shares: Floats, groups: Ints, k: int, constraint: Constraint, sites: Sites
) -> Floats:
    """Exactly k centers, some perhaps at one place, with a small radius under the constraint."""
    by_mass = points[thin(shares, np.lexsort(points.T), k)[0]]
    starts = (
        siting.solve(points, shares, k, 0, sites),
        solve_kmeans(points, shares, k, 2),
        by_mass,
    )
    coarse = _coarsen(points, shares, groups, constraint.groups)
    filled = (sites.with_fixed_first(np.resize(start, (k, len(start[0])))) for start in starts)
    improved = [_improve(*coarse, sites.nearest_to(start), constraint, sites) for start in filled]
    return min(improved, key=lambda found: found[1])[0]


def _coarsen(
    points: Floats, shares: Floats, groups: Ints, count: int
) -> tuple[Floats, Floats, Ints]:
    """Move the points onto a few hundred well-spread ones, so that the programs are small."""
    net = points[furthest_first(by_column(points), _COARSE_POINTS)[0]]
    kinds, owners = np.unique(nearest(points, net)[0] * count + groups, return_inverse=True)
    return net[kinds // count], np.bincount(owners, shares).astype(float), kinds % count


def _improve(
    points: Floats,
    shares: Floats,
    groups: Ints,
    centers: Floats,
    constraint: Constraint,
    sites: Sites,
) -> tuple[Floats, float]:
    """Alternate assigning at the least radius and enclosing what each center got."""
    best = centers, np.inf
    for _ in range(_ROUNDS):
        spans = distances(points, centers)
        radius = least_radius(constraint, spans, shares, groups)
        if radius >= best[1] * (1 - 5 * _PRECISION) or not radius:
            return min(best, (centers, radius), key=lambda found: found[1])
        best = centers, radius
        flows = legal_flows(constraint, spans <= radius, shares, groups, (spans / radius) ** 4)
        if flows is None:
            break
        owners, members = np.nonzero(flows > 1e-6 * shares)
        centers = sites.nearest_to(solver.enclose(points[members], owners, centers, 100))
    return best

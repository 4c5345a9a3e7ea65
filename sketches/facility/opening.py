"""The result of a facility location query, and the facilities themselves when they are few."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pointsketch.sketches.clustering.solver import Search
from pointsketch.sketches.core.arrays import Floats
from pointsketch.sketches.core.distances import nearest
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.results import Result
from pointsketch.sketches.tables.sample import Sample

_MOST_FACILITIES = 1000
_POINTS_PER_FACILITY = 10


@dataclass(frozen=True, kw_only=True, eq=False)
class Facilities(Result):
    """`estimate` is Σ r_p, the sum of the Mettu-Plaxton radii: the optimum up to a small factor.

    When the facilities are few enough for the sample to place them, `centers` are the ones to
    open, and `cost` is their estimated opening and connection cost.
    """

    centers: Floats | None = None
    sizes: Floats | None = None
    cost: float | None = None


def open_facilities(
    sample: Sample, grid: Grid, opening_cost: float, total: float
) -> dict[str, Any]:
    """The fields `centers`, `sizes` and `cost`, or none. `opening_cost` and Σ r_p are in steps."""
    most = total / opening_cost  # every facility worth opening accounts for about f of Σ r_p
    if most > min(
        _MOST_FACILITIES, math.inf if sample.exact else len(sample) / _POINTS_PER_FACILITY
    ):
        return {}
    search = Search(sample.points, sample.weights, power=1)
    centers, best, least = sample.points[:0], sample.points[:0], math.inf
    while len(centers) < len(sample):
        step = min(math.ceil(most / 10), len(sample) - len(centers))
        centers, connection = search.refine(search.grow(centers, step), 3e-3)
        cost = connection + opening_cost * len(centers)
        if cost >= least:
            break
        best, least = centers, cost
    best = search.refine(best, 1e-4)[0]
    owners, spans = nearest(sample.points, best)
    sizes = np.bincount(owners, sample.weights, len(best))
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    cost = (sample.total(spans) + opening_cost * len(order)) * grid.resolution
    return {"centers": grid.restore(best[order]), "sizes": sizes[order], "cost": cost}

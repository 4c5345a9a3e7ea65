"""Mettu-Plaxton radii: r_p solves Σ max(r_p − dist(p, x), 0) = f over all points x."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pointsketch.sketches.core.arrays import Floats, Ints
from pointsketch.sketches.core.distances import by_column, measure
from pointsketch.sketches.core.jit import float_kernel
from pointsketch.sketches.tables.sample import Sample
from pointsketch.sketches.tables.thinning import thin

_PROBES = 3000


@dataclass(frozen=True, eq=False)
class Probes:
    """Some of a sample's points, with weights that stand for all points, and their radii.

    A sampled point's weight stands for neighbours that were not sampled. `low` puts them on the
    point itself, which understates its radius; `high` leaves them out, which overstates it. The
    two agree when balls hold many sampled points.
    """

    indices: Ints
    weights: Floats
    chances: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, sample: Sample, opening_cost: float) -> Self:
        size = len(sample) if sample.exact else _PROBES
        odds = 1 + sample.rows.weights / sample.rows.weights.mean()
        indices, chances = thin(odds, np.argsort(sample.chances, kind="stable"), size)
        weights, certain = sample.weights, sample.rows.weights.astype(np.float64)
        own = np.column_stack([certain[indices], np.maximum(weights, certain)[indices]])
        high, low = radii(by_column(sample.points), weights, indices, own, opening_cost)
        stand_for = weights[indices] / chances
        stand_for *= weights.sum() / stand_for.sum()
        return cls(indices, stand_for, sample.chances[indices] * chances, low, high)

    def total(self, values: Floats) -> float:
        return float(self.weights @ values)

    def deviation(self, values: Floats) -> float:
        """The standard deviation of `total(values)`."""
        residuals = values - self.total(values) / self.weights.sum()
        return float(np.sqrt((1 - self.chances) @ (self.weights * residuals) ** 2))


@float_kernel
def radii(
    columns: Floats, weights: Floats, probes: Ints, own: Floats, opening_cost: float
) -> Floats:
    """The radius of each probe, once for each of the rising weights `own[probe]` given to itself.

    Newton's method on the convex sum comes down to the root from above, so neighbours that fall
    outside can be forgotten.
    """
    dimension, count = columns.shape
    out, center = np.empty((own.shape[1], len(probes))), np.empty(dimension)
    spans, masses = np.empty(count), np.empty(count)
    for p in range(len(probes)):
        for j in range(dimension):
            center[j] = columns[j, probes[p]]
        measure(columns, 0, center, spans)
        spans[probes[p]] = np.inf
        radius, near = opening_cost / own[p, 0], 0
        for i in range(count):
            square = spans[i]
            spans[near], masses[near] = square, weights[i]
            near += square < radius * radius
        for i in range(near):
            spans[i] = np.sqrt(spans[i])
        for case in range(own.shape[1]):
            before = -1
            while near != before:
                mass, moment = own[p, case], opening_cost
                for i in range(near):
                    mass += masses[i]
                    moment += masses[i] * spans[i]
                radius, before, near = moment / mass, near, 0
                for i in range(before):
                    span = spans[i]
                    spans[near], masses[near] = span, masses[i]
                    near += span < radius
            out[case, p] = radius
    return out

"""Mettu-Plaxton radii: r_p solves Σ max(r_p − dist(p, x), 0) = f over all points x."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Floats, Ints
from pointsketch.sketches.base.jit import float_kernel
from pointsketch.sketches.core.distances import by_column, measure
from pointsketch.sketches.tables.sample import Sample, margin_of, thin

PROBES = 3000
"""Enough to give Σ r_p to about 2%."""

SHORTFALL = 0.25
"""The high reading overstates as a rule, but falls short where clusters lie just beyond a radius:
by up to this share of the gap between the readings, on clusters of ten."""

_SHARED_NOISE = 1.4
"""The points of one cell share the luck of its buckets. Unless weights are rescaled, that makes a
sum about this many times noisier than independent draws would, as measured on small sketches."""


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
    alike: Bools
    """The probes whose weights add up to a known count: only their differences are noise."""

    @classmethod
    def of(cls, sample: Sample, opening_cost: float, size: int = PROBES) -> Self:
        """All of an exact sample, or at most `size` points of any other."""
        weights, copies, alike = masses(sample), sample.copies, _alike(sample)
        # However heavy a point is, its copies add at most f to Σ r_p. So weight counts for little.
        odds = 1 + copies / copies.mean()
        order = np.argsort(sample.chances, kind="stable")
        indices, chances = thin(odds, order, len(sample) if sample.exact else size)
        own = np.column_stack([copies[indices], np.maximum(weights, copies)[indices]])
        high, low = radii(by_column(sample.points), weights, indices, own, opening_cost)
        stand_for, mine = weights[indices] / chances, alike[indices]
        if mine.any():
            stand_for[mine] *= weights[alike].sum() / stand_for[mine].sum()
        return cls(indices, stand_for, sample.chances[indices] * chances, low, high, mine)

    def total(self, values: Floats) -> float:
        """The estimated sum over all live points of a quantity known at the probes."""
        return float(self.weights @ values)

    def margin(self, values: Floats) -> float:
        """Half the width of a 95% interval around `total(values)`."""
        if not self.alike.any():
            return _SHARED_NOISE * margin_of(self.weights * values, self.chances)
        mean = np.average(values[self.alike], weights=self.weights[self.alike])
        return margin_of(self.weights * (values - mean), self.chances)


def masses(sample: Sample) -> Floats:
    """How many live points each sampled point stands for, in a sum of radii.

    The sample's own weights are rescaled to the exact count, and so spread the mass of any heavy
    point that was missed over the others. That mass has almost no radius and theirs has, so unless
    the uncertain points are all alike, each keeps its own multiplicity / chance.
    """
    return sample.weights if _alike(sample).any() else sample.copies / sample.chances


def _alike(sample: Sample) -> Bools:
    """The points of the one multiplicity that all uncertain points have, seen or not, if any."""
    uncertain = np.unique(sample.copies[sample.chances < 1])
    count_variance = np.square(sample.copies / sample.chances) @ (1 - sample.chances)
    if len(uncertain) != 1 or sample.unexplained > count_variance:
        return np.zeros(len(sample), bool)
    return np.asarray(sample.copies == uncertain[0])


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

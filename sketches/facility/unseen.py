"""Radii when a ball holds few sampled points: infer the neighbours that the sample did not see.

A point's radius exceeds t if its ball of radius t does not pay for a facility, and Σ r_p is the
integral over t of the number of such points. One probe's few sampled neighbours say little about
how many it has, but all the probes together tell how that number is distributed. So for each t we
fit that distribution by maximum likelihood, as in "Consistency of the Maximum Likelihood Estimator
in the Presence of Infinitely Many Incidental Parameters" (Kiefer and Wolfowitz, 1956), and give
each probe its posterior chance that the ball does not pay.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from pointsketch.sketches.base.arrays import Floats, Ints
from pointsketch.sketches.base.jit import float_kernel
from pointsketch.sketches.core.distances import by_column, measure
from pointsketch.sketches.facility.radii import Probes
from pointsketch.sketches.tables.sample import Sample

_NEIGHBOURS = 24
"""A ball with this many sampled points is read off the sample, with a bias of about 1%."""

_SIZES: Floats = np.append(np.arange(32.0), np.geomspace(32, 10**6, 36).round())
"""The numbers of neighbours that a ball may be thought to hold."""

_FIRST_PRIOR = np.gradient(np.log(_SIZES + 1))

_STEP = 2 ** (1 / 6)
"""The ratio of one t to the next."""

_NEGLIGIBLE = 1e-3
"""Radii that together make this share of the total are far inside any interval."""

_ROUNDS = 400
"""Of expectation-maximization. Stopping here also smooths what few pairs leave undecided."""


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Each probe's own copies and chance, and its nearest sampled points' distances and copies."""

    own: Floats
    chances: Floats
    spans: Floats
    copies: Floats

    @classmethod
    def of(cls, sample: Sample, probes: Ints, opening_cost: float) -> Self:
        own = sample.copies[probes]
        spans, others = _nearest(by_column(sample.points), probes, opening_cost / own)
        return cls(own, sample.chances[probes], spans, sample.copies[others])


def inferred_radii(sample: Sample, probes: Probes, opening_cost: float) -> Floats:
    """Each probe's expected radius, given what all the probes saw."""
    near = Neighbours.of(sample, probes.indices, opening_cost)
    expected = np.zeros(len(probes.indices))
    ceilings = opening_cost / near.own
    top, floor = float(ceilings.max()), _NEGLIGIBLE * probes.total(probes.low)
    while top * probes.weights.sum() > floor and top > probes.low.min() / _STEP:
        bottom = top / _STEP
        ends = np.minimum(ceilings, top)
        widths = np.maximum(ends - bottom, 0)
        middles = np.where(widths > 0, ends - widths / 2, (top + bottom) / 2)
        crowded = near.spans[:, -1] < middles
        expected += crowded * np.clip(probes.high - bottom, 0, widths)
        if (widths[~crowded] > 0).any():
            unpaid = _unpaid(near, 1 / probes.chances, middles, opening_cost)
            expected += ~crowded * widths * unpaid
        top = bottom
    return expected + np.minimum(probes.high, top)


def _unpaid(near: Neighbours, stand_for: Floats, radii: Floats, opening_cost: float) -> Floats:
    """The chance that each probe's ball, of about one radius for all, pays for no facility."""
    # A payment beyond the whole cost buys nothing, and would distort the typical one.
    payments = (near.copies * (radii[:, None] - near.spans)).clip(0, opening_cost)
    seen = np.count_nonzero(payments, axis=1)
    owed = opening_cost - near.own * radii - payments.sum(axis=1)
    open_ = (owed > 0) & (seen < _NEIGHBOURS)
    if not seen.any() or not open_.any():
        return np.asarray(open_, np.float64)
    # The balls that matter are those near the point of paying, and not the crowded ones.
    typical = payments[seen <= max(np.quantile(seen[open_], 0.95), seen[seen > 0].min())]
    typical = typical[typical > 0]
    levels = np.round(np.log(near.chances / (1.001 - near.chances)) * 3)
    _, first, kind_of = np.unique(levels * 64 + seen, return_index=True, return_inverse=True)
    chances = np.bincount(kind_of, near.chances) / np.bincount(kind_of)
    likelihoods = _likelihoods(seen[first], chances)
    prior = _fitted_prior(
        likelihoods, np.bincount(kind_of, stand_for).astype(np.float64), _FIRST_PRIOR
    )
    posteriors = likelihoods * prior / (likelihoods @ prior)[:, None]
    spread = float(typical.var() / typical.mean() ** 2)
    needed = np.where(open_, owed / typical.mean(), 0.0)
    return _falls_short(posteriors, kind_of, seen, needed, spread, _SIZES)


def _likelihoods(seen: Ints, chances: Floats) -> Floats:
    """The binomial chance of each count of sampled neighbours, for each of `_SIZES`."""
    counts, hits = seen[:, None], np.minimum(chances, 1 - 1e-6)[:, None]
    sizes = np.maximum(_SIZES, counts)
    log_gamma = scipy.special.gammaln
    ways = log_gamma(sizes + 1) - log_gamma(sizes - counts + 1) - log_gamma(counts + 1)
    exactly = np.exp(ways + counts * np.log(hits) + (sizes - counts) * np.log1p(-hits))
    full = seen == _NEIGHBOURS
    exactly[full] = scipy.special.bdtrc(_NEIGHBOURS - 1, sizes[full].astype(np.int64), hits[full])
    return np.where(counts <= _SIZES, np.maximum(exactly, 1e-100), 0.0)


@float_kernel
def _nearest(columns: Floats, probes: Ints, reaches: Floats) -> tuple[Floats, Ints]:
    """The distances and indices of each probe's nearest other points in reach, padded far off."""
    dimension, count = columns.shape
    spans = np.full((len(probes), _NEIGHBOURS), 1e300)
    others = np.zeros((len(probes), _NEIGHBOURS), np.int64)
    squares, center = np.empty(count), np.empty(dimension)
    for p in range(len(probes)):
        for j in range(dimension):
            center[j] = columns[j, probes[p]]
        measure(columns, 0, center, squares)
        limit, best, indices = reaches[p] ** 2, spans[p], others[p]
        for i in range(count):
            if squares[i] < limit and i != probes[p]:
                at = _NEIGHBOURS - 1
                while at and best[at - 1] > squares[i]:
                    best[at], indices[at] = best[at - 1], indices[at - 1]
                    at -= 1
                best[at], indices[at] = squares[i], i
                limit = min(limit, best[-1])
    return np.sqrt(spans), others


@float_kernel
def _fitted_prior(likelihoods: Floats, weights: Floats, start: Floats) -> Floats:
    """The distribution of the number of neighbours that best explains the weighted rows."""
    rows, sizes = likelihoods.shape
    prior, support = start.copy(), np.empty(sizes)
    for _ in range(_ROUNDS):
        for at in range(sizes):
            support[at] = 0
        for row in range(rows):
            evidence = 0.0
            for at in range(sizes):
                evidence += prior[at] * likelihoods[row, at]
            share = weights[row] / evidence
            for at in range(sizes):
                support[at] += share * likelihoods[row, at]
        for at in range(sizes):
            prior[at] = max(prior[at] * support[at], 1e-50)
    return prior


@float_kernel
def _falls_short(
    posteriors: Floats, kinds: Ints, seen: Ints, needed: Floats, spread: float, sizes: Floats
) -> Floats:
    """The chance that a probe's unseen neighbours pay less than `needed` typical payments.

    Their sum is taken as log-normal, given one payment's relative variance `spread`.
    """
    chances = np.zeros(len(kinds))
    for p in range(len(kinds)):
        for at in range(len(sizes) if needed[p] > 0 else 0):
            posterior, unseen = posteriors[kinds[p], at], sizes[at] - seen[p]
            if unseen == 0:
                chances[p] += posterior
            elif unseen > 0 and posterior > 1e-4:
                variance = math.log(1 + spread / unseen) + 1e-4
                score = (math.log(needed[p] / unseen) + variance / 2) / math.sqrt(variance)
                chances[p] += posterior * math.erfc(-score / math.sqrt(2)) / 2
    return chances

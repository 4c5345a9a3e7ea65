"""Changes that the exact sums of a guide's cells show, and that a sample is too thin to.

If nothing has changed, a cell's points are shared between the two sketches as all points are. The
cells in which one sketch has far more, or more on one side, hold a new group, and the excess of
their sums is its mean.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import betainc

from pointsketch.sketches.base.arrays import Bools, Floats
from pointsketch.sketches.core.distances import distances
from pointsketch.sketches.guided.cells import Cells
from pointsketch.sketches.tables.sample import Z_95

_FALSE_ALARMS = 0.01

_OWN_ROWS, _SLACK = 6, 1.25
"""The rows that a guide was fitted to draw their anchors towards them. So a sketch that holds them
has a few more in every cell, and the other has a larger share in the cells that fit well."""

_DISTINCT = 0.1
"""An excess is a group of its own if its mean is this share of the cells' variance from theirs."""

_LEAST_TESTED, _LEAST_CELLS, _DEVIATIONS, _LEAST_SCORE = 10, 30, 5.0, 0.5
"""Means are compared in cells with this many points, if there are enough such cells to show what is
usual. A gap stands out at so many robust deviations of its logarithm, and at least the last."""

_MOST_CELLS = 2000


@dataclass(frozen=True, eq=False)
class Excess:
    """Points that one sketch has beyond its share, in some neighbouring cells."""

    center: Floats
    size: float
    margin: float
    counts: tuple[float, float]
    """All the points of those cells, in the sketch that has the excess and in the other."""

    radius: float
    distinct: bool
    """Whether they lie apart from the cells' other points, and are not just more of the same."""


def excesses(own: Cells, other: Cells, grain: float) -> Iterator[Excess]:
    """Where `own` has more than its share. Points come about `grain` copies at a time."""
    places = other.find(own.indices)
    counts, theirs = own.counts.astype(np.float64), np.append(other.counts, 0.0)[places]
    their_means = np.where((places < 0)[:, None], own.means, other.means[places])
    # When one cluster grows, the others' shares fall, and yet the other sketch has no excess.
    ratios = own.counts.sum() / other.counts.sum(), np.median(counts / np.maximum(theirs, 1))
    ratio = float(max(ratios))
    chances = _chances(counts / grain, theirs / grain, ratio)
    shifted = _shifted(own, their_means, theirs) & (counts > _SLACK * ratio * theirs)
    found = np.flatnonzero((chances < _FALSE_ALARMS / (2 * len(own))) | shifted)
    found = found[np.argsort(-counts[found], kind="stable")[:_MOST_CELLS]]
    if not len(found):
        return
    counts, theirs, their_means = counts[found], theirs[found], their_means[found]
    sizes, variances = counts - ratio * theirs, own.variances[found]
    sums = counts[:, None] * own.means[found] - ratio * theirs[:, None] * their_means
    noises = variances * grain * (counts + ratio**2 * theirs)
    for group in _neighbours(sums / sizes[:, None], variances + noises / sizes**2):
        size, there = float(sizes[group].sum()), float(theirs[group].sum())
        if size < _LEAST_TESTED * grain:
            continue
        center = sums[group].sum(axis=0) / size
        variance = float(np.average(variances[group], weights=counts[group]))
        apart = np.square(center - theirs[group] @ their_means[group] / max(there, 1)).sum()
        yield Excess(
            center=center,
            size=size,
            margin=Z_95 * float(np.sqrt(grain * ratio * (1 + ratio) * there)),
            counts=(float(counts[group].sum()), there),
            radius=variance**0.5,
            distinct=bool(
                ratio * there < 0.1 * size
                or apart - 2 * noises[group].sum() / size**2 > _DISTINCT * variance
            ),
        )


def _chances(counts: Floats, theirs: Floats, ratio: float) -> Floats:
    """A one-sided binomial test in each cell."""
    share = _SLACK * ratio / (1 + _SLACK * ratio)
    return np.asarray(betainc(np.maximum(counts - _OWN_ROWS, 1e-9), theirs + 1, share))


def _shifted(own: Cells, their_means: Floats, theirs: Floats) -> Bools:
    """The cells whose two means are far further apart than the other cells' are.

    A loose group adds only a few points to each of many cells, but all on one side of it.
    """
    tested = (own.counts >= _LEAST_TESTED) & (theirs >= _LEAST_TESTED) & (own.variances > 0)
    if np.count_nonzero(tested) < _LEAST_CELLS:
        return np.zeros(len(own), bool)
    by_chance = own.variances[tested] * (1 / own.counts[tested] + 1 / theirs[tested])
    gaps = np.square(own.means[tested] - their_means[tested]).sum(axis=1)
    scores = np.log(np.maximum(gaps / by_chance, 1e-9))
    usual = np.median(scores)
    deviation = 1.48 * np.median(np.abs(scores - usual))
    tested[tested] = scores > usual + max(_DEVIATIONS * deviation, _LEAST_SCORE)
    return tested


def _neighbours(means: Floats, variances: Floats) -> list[Bools]:
    """Groups of cells that touch. With few columns, their means are several radii apart."""
    reach = max(0.8, 20 / means.shape[1]) * (variances[:, None] + variances) / 2
    count, labels = connected_components(distances(means, means) ** 2 <= reach, directed=False)
    return [labels == label for label in range(count)]

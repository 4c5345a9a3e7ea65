"""Changes that the exact sums of a guide's cells show, and that a sample is too thin to.

If nothing has changed, a cell's points are shared between the two sketches as all points are. The
cells in which one sketch has far more, or whose means all lean one way, hold a new group, and the
excess of their sums is its mean.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import betainc

from pointsketch.sketches.base.arrays import Bools, Floats, Ints
from pointsketch.sketches.changes.excess import Excess, is_distinct, touching
from pointsketch.sketches.core.distances import distances
from pointsketch.sketches.guided.cells import Cells
from pointsketch.sketches.tables.sample import Z_95

_FALSE_ALARMS = 0.01

_OWN_ROWS, _SLACK = 6, 1.25
"""The rows that a guide was fitted to draw their anchors towards them. So a sketch that holds them
has a few more in every cell, and the other has a larger share in the cells that fit well."""

_LEAST_TESTED, _LEAST_CELLS, _DEVIATIONS, _LEAST_SCORE = 10, 30, 5.0, 0.5
"""Means are compared in cells with this many points, if there are enough such cells to show what is
usual. A gap stands out at so many robust deviations of its logarithm, and at least the last."""

_LINKED, _JOINED = 5.5, 3.5
"""Two cells lean the same way if the cosine of their gaps is so many robust deviations, which
chance gives to one pair in 50 million. Others join them at the second figure, or one in 4,000."""

_LEAST_DIMENSION = 16
"""Cells on a thin sheet share a few directions, so their gaps often line up by chance. They show in
the gaps' lengths, whose logarithms have a variance of about 2/d if a cell fills d dimensions."""

_MOST_CELLS = 2000


def excesses(own: Cells, other: Cells, grain: float) -> Iterator[Excess]:
    """Where `own` has more than its share. Points come about `grain` copies at a time."""
    pair = _Paired.of(own, other, grain)
    leaning = list(_leaning(pair))
    groups = [group for group in leaning if pair.chance_of(group) < _FALSE_ALARMS / len(leaning)]
    found = np.flatnonzero(_crowded(pair) | _shifted(pair))
    found = found[np.argsort(-pair.counts[found], kind="stable")[:_MOST_CELLS]]
    for group in _joined([*groups, *_neighbours(pair, found)]):
        if pair.sizes[group].sum() >= _LEAST_TESTED * grain:
            yield pair.excess_in(group)


@dataclass(frozen=True, eq=False)
class _Paired:
    """One sketch's cells, beside what the other has in them."""

    counts: Floats
    means: Floats
    variances: Floats
    theirs: Floats
    their_means: Floats
    ratio: float
    """Of `counts` to `theirs`, where nothing has changed."""

    grain: float

    @classmethod
    def of(cls, own: Cells, other: Cells, grain: float) -> Self:
        places = other.find(own.indices)
        counts, theirs = own.counts.astype(np.float64), np.append(other.counts, 0.0)[places]
        their_means = np.where((places < 0)[:, None], own.means, other.means[places])
        # When one cluster grows, the others' shares fall, and yet the other sketch has no excess.
        ratios = own.counts.sum() / other.counts.sum(), np.median(counts / np.maximum(theirs, 1))
        return cls(counts, own.means, own.variances, theirs, their_means, float(max(ratios)), grain)

    @cached_property
    def sizes(self) -> Floats:
        """Each cell's points beyond its share."""
        return self.counts - self.ratio * self.theirs

    @cached_property
    def sums(self) -> Floats:
        """The sum of those points."""
        return (
            self.counts[:, None] * self.means - self.ratio * self.theirs[:, None] * self.their_means
        )

    @cached_property
    def noises(self) -> Floats:
        """The squared error of that sum."""
        return self.variances * self.grain * (self.counts + self.ratio**2 * self.theirs)

    @cached_property
    def tested(self) -> Ints:
        """The cells whose means are compared; none if they are too few to show what is usual."""
        draws = np.minimum(self.counts, self.theirs) / self.grain
        full = (draws >= _LEAST_TESTED) & (self.variances > 0)
        return np.flatnonzero(full & (np.count_nonzero(full) >= _LEAST_CELLS))

    def gaps(self, cells: Ints) -> Floats:
        """From their mean to this one's, in units of the length that chance gives it."""
        by_chance = self.variances[cells] * (1 / self.counts[cells] + 1 / self.theirs[cells])
        return np.asarray(
            (self.means[cells] - self.their_means[cells]) / np.sqrt(by_chance)[:, None]
        )

    def chance_of(self, group: Ints) -> float:
        """A one-sided binomial test of some cells together."""
        count, theirs = (each[group].sum() / self.grain for each in (self.counts, self.theirs))
        return float(betainc(count, theirs + 1, self.ratio / (1 + self.ratio)))

    def excess_in(self, group: Ints) -> Excess:
        counts, theirs, ratio = self.counts[group], self.theirs[group], self.ratio
        size, there = float(self.sizes[group].sum()), float(theirs.sum())
        center = self.sums[group].sum(axis=0) / size
        variance = float(np.average(self.variances[group], weights=counts))
        apart = np.square(center - theirs @ self.their_means[group] / max(there, 1)).sum()
        apart -= 2 * self.noises[group].sum() / size**2
        return Excess(
            center=center,
            size=size,
            margin=Z_95 * float(np.sqrt(self.grain * ratio * (1 + ratio) * there)),
            counts=(float(counts.sum()), there),
            radius=variance**0.5,
            distinct=is_distinct(size, ratio * there, apart, variance),
        )


def _crowded(pair: _Paired) -> Bools:
    """A one-sided binomial test in each cell."""
    share = _SLACK * pair.ratio / (1 + _SLACK * pair.ratio)
    counts = np.maximum(pair.counts / pair.grain - _OWN_ROWS, 1e-9)
    chances = betainc(counts, pair.theirs / pair.grain + 1, share)
    return np.asarray(chances < _FALSE_ALARMS / (2 * len(counts)))


def _shifted(pair: _Paired) -> Bools:
    """The full cells whose two means are far further apart than the other cells' are."""
    shifted = np.zeros(len(pair.counts), bool)
    if len(pair.tested):
        scores = _scores(pair.gaps(pair.tested))
        shifted[pair.tested] = scores > max(_DEVIATIONS * _deviation(scores), _LEAST_SCORE)
    return shifted & (pair.counts > _SLACK * pair.ratio * pair.theirs)


def _leaning(pair: _Paired) -> Iterator[Ints]:
    """Groups of cells whose means have all moved the same way.

    A loose topic adds only a few points to each of many cells, but draws them all towards it. With
    many columns, gaps that are due to chance are at right angles to each other. The groups are
    chosen by means alone, so their counts can then be tested as if they had been named beforehand.
    """
    cells = pair.tested[np.argsort(-pair.counts[pair.tested], kind="stable")[:_MOST_CELLS]]
    gaps = pair.gaps(cells)
    if not len(cells) or _deviation(_scores(gaps)) ** 2 > 2 / _LEAST_DIMENSION:
        return
    directions = _unit(gaps)
    cosines = directions @ directions.T
    np.fill_diagonal(cosines, 0)
    deviation = _deviation(cosines)
    count, labels = connected_components(cosines > _LINKED * deviation, directed=False)
    for label in np.flatnonzero(np.bincount(labels, minlength=count) > 1):
        linked = labels == label
        toward = _unit(gaps[linked].sum(axis=0))
        yield cells[linked | (directions @ toward > _JOINED * deviation)]


def _neighbours(pair: _Paired, cells: Ints) -> list[Ints]:
    """Groups whose excesses touch."""
    if not len(cells):
        return []
    sizes = pair.sizes[cells]
    means = pair.sums[cells] / sizes[:, None]
    variances = pair.variances[cells] + pair.noises[cells] / sizes**2
    reach = touching(means.shape[1]) * (variances[:, None] + variances) / 2
    count, labels = connected_components(distances(means, means) ** 2 <= reach, directed=False)
    return [cells[labels == label] for label in range(count)]


def _joined(groups: list[Ints]) -> list[Ints]:
    """With those that share a cell made one."""
    joined: list[Ints] = []
    for group in groups:
        touching = [each for each in joined if np.isin(each, group).any()]
        joined = [each for each in joined if not np.isin(each, group).any()]
        joined.append(np.unique(np.concatenate([group, *touching])))
    return joined


def _scores(gaps: Floats) -> Floats:
    """The logarithms of their squared lengths, less the median one."""
    scores = np.log(np.maximum(np.square(gaps).sum(axis=1), 1e-9))
    return np.asarray(scores - np.median(scores))


def _deviation(values: Floats) -> float:
    """About 0, as the standard deviation of a normal distribution, but unmoved by outliers."""
    return 1.48 * float(np.median(np.abs(values)))


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(min=1e-300))

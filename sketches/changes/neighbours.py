"""Changes that show in whose a row's nearest neighbours are.

If nothing has changed, each of a row's neighbours in the two samples is from either by a biased
coin. Where far too many are from the row's own sample, there is a group that the other lacks. No
cut has to fall in the right place for this, so it finds groups of a dozen rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betainc

from pointsketch.sketches.base.arrays import Bools, Floats, Ints
from pointsketch.sketches.changes.evidence import Side
from pointsketch.sketches.changes.excess import Excess, is_distinct
from pointsketch.sketches.tables.sample import Z_95

_LEVEL = 0.005
"""Shared out evenly among the probes. A probe's neighbourhoods are nested and their counts whole,
so together they err little more often than one would. The `watching` benchmark counts them."""

_SIZES = np.r_[7:32, np.geomspace(34, 250, 12).astype(np.int64)]
"""The rows of a neighbourhood, with its probe. In a small group, every row counts."""

_MOST_PROBES, _MOST_ROWS, _BLOCK = 2000, 20_000, 256
"""These bound the time and the memory. A group of a thousandth still has two probes."""

_TIE = 1e-3
"""One point may be rounded differently in the two sketches, and a neighbourhood must not take one
copy without the other. So the other side's rows count up to this share beyond its edge."""


def excesses(own: Side, other: Side, ratio: float, is_alike: bool) -> Iterator[Excess]:
    """Where `own` has more than `ratio` points for each of the other's.

    `is_alike` says that a place which one side samples closely, the other does too. Otherwise
    the other is taken to sample no place more closely than it does the whole.
    """
    other = other.thinned(_MOST_ROWS)
    pool = _Pool(own.thinned(_MOST_ROWS), other, ratio, 1.0 if is_alike else other.grain)
    if not len(own) or len(pool.points) <= _SIZES[0]:
        return
    probes = np.unique(np.linspace(0, len(pool.own) - 1, _MOST_PROBES).astype(np.int64))
    level = _LEVEL / len(probes)
    blocks = np.array_split(probes, -(-len(probes) // _BLOCK))
    found = [each for block in blocks for each in pool.uneven_around(block, level)]
    free = np.ones(len(pool.points), bool)
    for core, group in _groups(pool, found, level):
        shapes = core & free, pool.ball_like(group, free)
        chances = [pool.chance_of(np.flatnonzero(rows)) for rows in shapes]
        if min(chances) < level:
            free &= ~(rows := shapes[int(np.argmin(chances))])
            yield pool.excess_in(rows)


@dataclass(frozen=True, eq=False)
class _Pool:
    """The rows of both samples, with those of `own` first."""

    own: Side
    other: Side
    ratio: float
    finest: float
    """The fewest points for which one of the other's rows may stand."""

    @cached_property
    def points(self) -> Floats:
        """About their middle. Single precision can only blur who is nearest, for both alike."""
        points = np.vstack([self.own.points, self.other.points])
        points -= np.median(points[:: len(points) // 100 + 1], axis=0)
        points /= np.abs(points).max() or 1.0
        return points.astype(np.float32) if points.shape[1] > 32 else points

    @cached_property
    def sizes(self) -> Ints:
        return np.asarray(_SIZES[len(self.points) > _SIZES])

    @cached_property
    def _halved_squares(self) -> Floats:
        return np.asarray(np.square(self.points).sum(axis=1) / 2)

    @cached_property
    def _terms(self) -> Floats:
        """What each row adds to its own side's count, to the other's, and to the pooled grain."""
        terms, split = np.zeros((3, len(self.own) + len(self.other))), len(self.own)
        terms[0, :split], terms[1, split:] = self.own.weights, self.other.weights
        terms[2] = np.concatenate([s.variances / s.grain for s in (self.own, self.other)])
        return terms

    def chance_of(self, rows: Ints) -> float:
        return float(self._chances(self._terms[:, rows].sum(axis=1))) if len(rows) else 1.0

    def uneven_around(self, probes: Ints, level: float) -> Iterator[tuple[float, int, Ints]]:
        """The chance, probe and rows of each one's most uneven neighbourhood, if that is so low."""
        rows, spans = self._nearest(self.points[probes], 2 * int(self.sizes[-1]))
        edges = spans[:, self.sizes - 1, None] * (1 + _TIE)
        ends = np.count_nonzero(spans[:, None] <= edges, axis=2)
        terms = self._terms[:, rows] * (rows != probes[:, None])  # whose side was no toss
        sums = terms.cumsum(axis=2)
        totals = np.take_along_axis(sums, ends[None] - 1, axis=2)
        totals[0] = sums[0][:, self.sizes - 1]
        is_cut = (ends == rows.shape[1]) & (rows.shape[1] < len(self.points))
        chances = np.where(is_cut, 1.0, self._chances(totals))
        for at in np.flatnonzero(chances.min(axis=1) < level):
            best = chances[at].argmin()
            yield float(chances[at, best]), int(probes[at]), rows[at, : ends[at, best]]

    def ball_like(self, group: Bools, among: Bools) -> Bools:
        """The ball around its own rows that holds as many. Unlike a group, it favours no side."""
        is_own = np.arange(len(group)) < len(self.own)
        spans = np.square(self.points - self.points[group & is_own].mean(axis=0)).sum(axis=1)
        held = np.sort(spans[among & is_own])[: np.count_nonzero(group & is_own)]
        return np.asarray(among & (spans <= held.max(initial=0) * (1 + _TIE)))

    def excess_in(self, group: Bools) -> Excess:
        own, other = self.own[group[: len(self.own)]], self.other[group[len(self.own) :]]
        expected = self.ratio * other.count
        size, center, apart = own.count - expected, own.mean, 0.0
        variance = float(np.average(np.square(own.points - center).sum(axis=1), 0, own.weights))
        if len(other):
            line, stretch = own.mean - other.mean, own.count / size
            center = other.mean + stretch * line
            noise = variance * (1 / own.evidence + 1 / other.evidence)
            # Less the mean of what chance gives, and two of its deviations.
            apart = stretch**2 * (line @ line - noise * (1 + 2 * (2 / len(line)) ** 0.5))
        unseen = (own.variances - own.weights).sum()
        by_chance = self.ratio * (self.ratio * self.other.grain + 1) * (other.count + 1)
        return Excess(
            center=center,
            size=size,
            margin=Z_95 * float(np.sqrt(unseen + by_chance)),
            counts=(own.count, other.count),
            radius=variance**0.5,
            distinct=is_distinct(size, expected, apart, variance),
        )

    def _nearest(self, places: Floats, count: int) -> tuple[Ints, Floats]:
        """Each place's nearest rows in order, and half their squared distances."""
        spans = places @ self.points.T
        np.subtract(self._halved_squares, spans, out=spans)
        count = min(count, len(self.points))
        rows = np.argpartition(spans, count - 1, axis=1)[:, :count]
        spans = np.take_along_axis(spans, rows, axis=1)
        order = np.argsort(spans, axis=1)
        spans = np.take_along_axis(spans, order, axis=1) + np.square(places).sum(1)[:, None] / 2
        return np.take_along_axis(rows, order, axis=1), spans.clip(min=0)

    def _chances(self, totals: Floats) -> Floats:
        """As in `count_chance`, but one-sided, from sums of `_terms`."""
        ours, theirs, pooled = totals
        local = pooled / np.maximum(ours + theirs, 1e-9)
        own = np.maximum(local * self.own.grain, 1.0)
        other = np.maximum(local * self.other.grain, self.finest)
        bias = self.ratio * other / (self.ratio * other + own)
        return np.asarray(betainc(np.maximum(ours / own, 1e-9), theirs / other + 1, bias))


def _groups(
    pool: _Pool, uneven: list[tuple[float, int, Ints]], level: float
) -> list[tuple[Bools, Bools]]:
    """Each group's core, and that with its rim.

    From the most uneven on, a neighbourhood's rows that are left are a core if they are still
    uneven. Otherwise its probe is on the rim of the group that has most of its neighbours.
    """
    labels, cores = np.zeros(len(pool.points), np.int64), list[Bools]()
    for _, probe, rows in sorted(uneven, key=lambda each: each[:2]):
        if pool.chance_of(rest := rows[labels[rows] == 0]) < level:
            labels[rest] = len(cores) + 1
            cores.append(labels == len(cores) + 1)
        elif not labels[probe] and 2 * len(rest) < len(rows):
            labels[probe] = np.bincount(labels[rows])[1:].argmax() + 1
    return [(core, labels == label) for label, core in enumerate(cores, 1)]

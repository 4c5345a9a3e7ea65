"""Choosing k: the cost for a range of k, and the k at which the clusters stand apart."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from pointsketch.sketches.base.arrays import Floats, Ints
from pointsketch.sketches.base.notices import (
    Notice,
    Setting,
)
from pointsketch.sketches.clustering.queries import Clustering
from pointsketch.sketches.core import checks
from pointsketch.sketches.core.distances import nearest

_APART = 1.9
"""Two clusters stand apart if the distance between their centers is this many times the sum of
their deviations along it. Halves of one normal cluster give 1.3, and of a uniform one 1.73."""

_SHARP_BEND = 2.5
"""Where clusters overlap: one more center must gain this many times less than the last one did."""

_LEAST_POINTS = 5
"""With fewer points for each center, single points stand apart and mean nothing."""

_DEVIATIONS = 3
"""A cluster of a few points may be the furthest of another, so noise is taken this far above its
mean. Parts of one normal cluster then give at most 1.4 for `_APART`, in 2 to 1,024 columns."""

_MOST_TRIED = 30

NO_CLEAR_K = Notice(
    "no-clear-k",
    "no k makes clusters that stand apart or a clear bend in the cost",
    "choose by the costs",
)
AT_THE_LIMIT = Notice(
    "k-at-limit", "the suggestion is the largest k that was tried", "raise ", Setting("max_k")
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Choice(Clustering):
    """The clustering for a suggested k, and the cost for each k that was tried.

    Attributes:
        k: The suggestion.
        ks: The numbers of centers that were tried, in order.
        costs: For each, the estimated cost, and the ends of its 95% interval, in three columns.

    Example:
        >>> from pointsketch.sketches import CoresetSketch, Grid
        >>> sketch = CoresetSketch(Grid(0, 100))
        >>> sketch.insert(np.random.default_rng(0).normal([20, 50, 80], 1, (100, 3)).ravel())
        >>> choice = sketch.choose_k(max_k=5)
        >>> choice.k, choice.ks.tolist(), choice.costs.shape
        (3, [1, 2, 3, 4, 5], (5, 3))
    """

    k: int | None = None
    ks: Ints | None = None
    costs: Floats | None = None

    def _weighed(self) -> dict[str, int]:
        return super()._weighed() | {"costs": 1}


def ks_between(least: int, most: int) -> list[int]:
    """Every k or, if they are many, some at equal ratios."""
    if most - least < _MOST_TRIED:
        return list(range(least, most + 1))
    return sorted(set(np.rint(np.geomspace(least, most, _MOST_TRIED)).astype(int).tolist()))


def choice_among(ks: Sequence[int], results: Sequence[Clustering], apart: Sequence[bool]) -> Choice:
    costs = np.array([[result.estimate, result.lower, result.upper] for result in results], float)
    index = suggestion(ks, costs[:, 0], apart)
    chosen = results[index or 0]
    inherited = {field.name: getattr(chosen, field.name) for field in fields(chosen)}
    k = len(np.asarray(chosen.centers))
    choice = Choice(**inherited, k=k, ks=np.array(ks), costs=costs)
    if index is None:
        return checks.warned(choice, [NO_CLEAR_K])
    return checks.warned(choice, [AT_THE_LIMIT] if k == ks[-1] > ks[0] else [])


def suggestion(ks: Sequence[int], costs: Floats, apart: Sequence[bool]) -> int | None:
    """The place of the largest k whose clusters stand apart; failing that, of the sharpest bend.

    A bend is judged on the logarithm of the cost, which falls evenly where there is no structure.
    """
    if any(apart):
        return int(np.flatnonzero(apart)[-1])
    if len(ks) < 3 or not costs.all():
        return None
    slopes = np.maximum(-np.diff(np.log(costs)) / np.diff(np.log(ks)), 1e-9)
    bends = slopes[:-1] / np.maximum.accumulate(slopes[::-1])[::-1][1:]
    return int(bends.argmax()) + 1 if bends.max() >= _SHARP_BEND else None


def stand_apart(points: Floats, weights: Floats, centers: Floats) -> bool:
    """Whether there are several clusters, with a gap between every two."""
    if not 1 < len(centers) <= weights.sum() / _LEAST_POINTS:
        return False
    owners, spans = nearest(points, centers)
    # deviations[a, b] is cluster a's along the line to center b, times that line's length.
    deviations = np.zeros((len(centers), len(centers)))
    squares = np.empty_like(deviations)
    for a, center in enumerate(centers):
        own, lines = owners == a, centers - center
        squares[a] = np.square(lines).sum(axis=1)
        if own.any():
            along = (points[own] - center) @ lines.T
            deviations[a] = np.sqrt(np.average(np.square(along), axis=0, weights=weights[own]))
    gaps = squares - _by_chance(owners, spans, weights, len(centers))
    np.fill_diagonal(gaps, 0)
    return bool((gaps >= _APART * (deviations + deviations.T)).all())


def _by_chance(owners: Ints, spans: Floats, weights: Floats, k: int) -> Floats:
    """For each two clusters, how much of their centers' squared distance may be noise.

    The mean of n points is off by a point's squared distance over n. In hundreds of columns that
    sets any two halves of one cluster apart, along a line on which their own points agree.
    """
    mass, square_mass, second, fourth = (
        np.bincount(owners, values, k)
        for values in (weights, weights**2, weights * spans**2, weights * spans**4)
    )
    mass = mass.clip(min=1e-100)
    mean, mean_square = (np.add.outer(s, s) / np.add.outer(mass, mass) for s in (second, fourth))
    far = mean + _DEVIATIONS * np.sqrt((mean_square - mean**2).clip(min=0))
    return np.asarray(far * np.add.outer(square_mass / mass**2, square_mass / mass**2))

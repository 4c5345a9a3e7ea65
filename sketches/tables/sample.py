"""A weighted sample of the live points, and estimates of sums over all of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pointsketch.sketches.base.arrays import Bools, Floats, Ints, dot
from pointsketch.sketches.tables.records import Rows

Z_95 = 2.1
"""Standard deviations in half a 95% interval. A normal error needs 1.96, but these errors are only
nearly normal and their variances are estimates. This keeps the calibration benchmark within 95%."""

# A group is rescaled by itself if it has this many uncertain samples, and this many times the
# median group's points. The others are mixtures of light cells, and are rescaled together.
_LEAST_SAMPLES = 24
_STANDS_OUT = 3

_SMALL_SAMPLE = 3
"""Chances are read off the same few buckets for all of a cell's points, which adds to the noise of
a small sample. This makes up for it: by 15% at 400 points, and by 2% at 20,000."""

_MOST_RESCALING = 3
"""Sampling noise alone rescales a weight by less than 2, even in a group of 24 sampled points."""


@dataclass(frozen=True, eq=False)
class Sample:
    """Live points with exact coordinates, and weights that make them stand for all live points.

    `rows.weights` are the copies of each point that are certainly there. `weights` start as
    multiplicity / chance, under which every sum is unbiased, and are then rescaled to agree with
    the exact counts of the heavy cells: this trades a bias well below the noise for less noise.
    """

    rows: Rows
    chances: Floats
    weights: Floats
    classes: Ints
    """For each level and point, the class within which its weight was rescaled."""

    copies: Floats
    """Each point's multiplicity: `rows.weights`, or for a heavy point a close estimate."""

    unmatched: int = 0
    """At least this many deletes matched no insert. The sample stands for the other points."""

    unexplained: float = 0.0
    """By how much the unseen points' squared multiplicities add up to more than the sample
    suggests. It is large when heavily repeated points were missed, and others bear their mass."""

    blind_reach: float = 0.0
    """A lone point within this many steps of the others is no likelier to be sampled than they."""

    parts: int = 1
    """How many samples were joined. Each was rescaled alone, so their biases do not average out."""

    @classmethod
    def whole(cls, rows: Rows) -> Self:
        """The sample that holds every live point, from all the net rows."""
        live = rows[rows.weights > 0]
        copies, no_levels = live.weights.astype(np.float64), np.empty((0, len(live)), np.int64)
        return cls(live, np.ones(len(live)), copies, no_levels, copies, rows.unmatched)

    @classmethod
    def calibrated(cls, rows: Rows, chances: Floats, groups: Ints, sizes: list[Ints]) -> Self:
        """Rake the weights, level by level, to the exact `sizes` of the points' `groups`.

        A point's own multiplicity is certain; only the part of its weight that stands for unseen
        points is rescaled. Weights therefore stay positive.
        """
        seen = rows.weights.astype(np.float64)
        unseen = seen * (1 / chances - 1)
        total = float(sizes[0].sum())
        classes = np.empty_like(groups)
        for level in reversed(range(len(groups))):
            counts = sizes[level]
            heavy = np.bincount(groups[level], 1 - chances, len(counts)) >= _LEAST_SAMPLES
            heavy &= counts > _STANDS_OUT * np.median(counts)
            own = classes[level] = (np.cumsum(heavy) * heavy)[groups[level]]
            targets = np.append(total - counts[heavy].sum(), counts[heavy])
            missing = np.maximum(targets - np.bincount(own, seen, len(targets)), 0)
            unseen *= _ratio(missing, np.bincount(own, unseen, len(targets)))[own]
        weights = seen + unseen
        return cls(rows, chances, weights * total / weights.sum(), classes, seen)

    @classmethod
    def union(cls, parts: Sequence[Self]) -> Self:
        """One sample from the samples of disjoint parts of the points."""
        counts = [part.classes.max(axis=1, keepdims=True) + 1 for part in parts]
        starts = np.cumsum(counts, axis=0) - counts
        return cls(
            Rows.concatenate([part.rows for part in parts]),
            np.concatenate([part.chances for part in parts]),
            np.concatenate([part.weights for part in parts]),
            np.hstack([part.classes + start for part, start in zip(parts, starts, strict=True)]),
            np.concatenate([part.copies for part in parts]),
            sum(part.unmatched for part in parts),
            sum(part.unexplained for part in parts),
            max(part.blind_reach for part in parts),
            len(parts),
        )

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: Bools) -> Self:
        """Some of its points, with their weights and chances as they are."""
        arrays = {
            name: getattr(self, name)[chosen] for name in ("rows", "chances", "weights", "copies")
        }
        return replace(self, classes=self.classes[:, chosen], **arrays)

    @property
    def exact(self) -> bool:
        """Whether this is known to be all the live points."""
        return not len(self.classes)

    @cached_property
    def points(self) -> Floats:
        """The rows as a (points, columns) array, in steps of the grid."""
        return np.ascontiguousarray(self.rows.columns.T, np.float64)

    @cached_property
    def noise(self) -> Floats:
        """The standard deviation that each point's weight adds to an estimated count."""
        return self.weights * np.sqrt(1 - self.chances)

    def total(self, values: Floats) -> float:
        """The estimated sum over all live points of a quantity known on the sample."""
        return dot(self.weights, values)

    def margin(self, values: Floats) -> float:
        """Half the width of a 95% interval around `total(values)`.

        Rescaling removed the noise that the classes' means explain, so only the rest counts.
        """
        residuals = values.astype(np.float64)
        unseen = self.weights * (1 - self.chances)
        for own in self.classes:
            residuals -= _ratio(np.bincount(own, unseen * residuals), np.bincount(own, unseen))[own]
        fitted = float(self.classes.max(axis=1, initial=0).sum())
        inflation = len(self) / max(len(self) - fitted, len(self) / 2)
        sampling = margin_of(self.weights * residuals, self.chances) * math.sqrt(inflation)
        sampling *= 1 + _SMALL_SAMPLE / math.sqrt(len(self) / self.parts)
        return math.hypot(sampling, self.blind_margin(values))

    def blind_margin(self, values: Floats) -> float:
        """The part of `margin` that is due to heavy points which the sample missed.

        Their values are unknown, and may well be 0, so the values' mean is not taken out. Their
        mass also shows in weights that rescaling has blown up, and all of that is in doubt.
        """
        unseen = self.weights * (1 - self.chances)
        if not unseen.any():
            return 0.0
        lumps = math.sqrt(self.unexplained * np.average(np.square(values), weights=unseen))
        borrowed = np.maximum(self.weights - _MOST_RESCALING * self.copies / self.chances, 0)
        return max(Z_95 * lumps, dot(borrowed, np.abs(values)))


def margin_of(terms: Floats, chances: Floats) -> float:
    """Half the width of a 95% interval around a sum of weighted terms, drawn with these chances.

    Where a few terms dominate, a sample that lacks one understates the sum and its variance alike.
    So the interval grows with the skewness, as Wilson's does for a rare event.
    """
    deviation = math.sqrt(dot(1 - chances, np.square(terms)))
    if not deviation:
        return 0.0
    skewness = abs(dot(1 - chances, np.square(terms / deviation) * (terms / deviation)))
    return deviation * (Z_95 + Z_95**2 / 2 * min(skewness, 1.0))


def _ratio(top: NDArray[Any], bottom: NDArray[Any]) -> Floats:
    return np.asarray(top / np.where(bottom > 0, bottom, np.inf))


def thin(odds: Floats, order: Ints, size: int) -> tuple[Ints, Floats]:
    """The indices of at most `size` items, drawn in proportion to positive `odds`, and the chances.

    Dividing the kept items' weights by their chances keeps every sum unbiased. The draw is one
    evenly spaced sweep along `order`, so it is steadier when neighbours in that order are alike.
    """
    if len(odds) <= size:
        return np.arange(len(odds)), np.ones(len(odds))
    descending = np.sort(odds)[::-1]
    factors = (size - np.arange(size)) / np.cumsum(descending[::-1])[::-1][:size]
    with np.errstate(over="ignore"):  # a product that overflows is above 1 all the same
        chances = np.minimum(odds * factors[np.argmax(factors * descending[:size] <= 1)], 1.0)
    marks = np.arange(size) + np.random.default_rng(len(odds)).random()
    kept = np.unique(order[np.searchsorted(np.cumsum(chances[order])[:-1], marks)])
    return kept, chances[kept]

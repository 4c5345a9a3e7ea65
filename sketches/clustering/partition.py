"""Cells with exact sums that hold every live point once, and a sample of their points."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Floats, Ints
from pointsketch.sketches.base.errors import MORE_DELETES, NoAnswerError, refuse_many_unmatched
from pointsketch.sketches.base.notices import (
    Setting,
    Words,
)
from pointsketch.sketches.clustering.clouds import Clouds
from pointsketch.sketches.core.coordinates import Coordinates
from pointsketch.sketches.tables.sample import Sample

SMALLER_EPSILON = "ask for a smaller ", Setting("epsilon")

UNSEEN = 3
"""By the rule of three, a sample may have missed whatever is worth this many of its points."""

_LIKELY = 0.5
"""A point that is sampled more often than not mostly stands for itself."""


@dataclass(frozen=True, eq=False)
class Partition:
    """Point i of the sample is in cell `homes[i]`. One whose chance is 1 is a cell by itself."""

    cells: Clouds
    sample: Sample
    homes: Ints
    grid: Coordinates
    radii: Floats
    """How far each cell's points can lie from its mean, which may be without limit."""

    sure: "Partition | None" = None
    """If its cells rest on a guess, the partition that does not."""

    epsilon: float = 0.0
    """The relative error that the sketch was sized for, if any."""

    remedy: Words = SMALLER_EPSILON
    """What to do if the cells prove too coarse."""

    drift: float = 0.0
    """The share of a point's squared distance from its anchor that its cell has in common."""

    sources: Ints | None = None
    """Which of the cells that it was made of come first in `cells`. Single points follow them."""

    @classmethod
    def of(
        cls,
        cells: Clouds,
        sample: Sample,
        homes: Ints,
        grid: Coordinates,
        unmatched: int = 0,
        radii: Floats | float = np.inf,
    ) -> Self:
        """The partition in which the points that stand only for themselves have left their cells.

        Those are the ones that the sampler was likely to find, and the ones that are too heavy for
        their cell to hold many like them. A home of −1 is a cell that unmatched deletes emptied.
        Raises `NoAnswerError`.
        """
        lost = (homes < 0) & (sample.chances < 1)
        unmatched = max(sample.unmatched, unmatched, int(lost.any()))
        refuse_many_unmatched(unmatched, round(float(sample.weights.sum())))
        if not len(cells):
            raise NoAnswerError(MORE_DELETES)
        stand_for, copies = sample.copies / sample.chances, sample.rows.weights
        unlikely = sample.chances < _LIKELY
        usual = np.median(stand_for[unlikely]) if unlikely.any() else 0.0
        alone = ~unlikely | (stand_for > np.maximum(cells.weights[homes], 2 * UNSEEN * usual))
        inside = alone & (homes >= 0)
        rest = cells.without(sample.points[inside], copies[inside], homes[inside])
        live = rest.weights > 0
        alone |= (homes < 0) | ~live[homes]
        homes = np.where(alone, live.sum() + np.cumsum(alone), np.cumsum(live)[homes]) - 1
        points = Clouds.of_points(sample.points[alone], copies[alone])
        sample = replace(sample, chances=np.where(alone, 1.0, sample.chances), unmatched=unmatched)
        radii = np.append(np.broadcast_to(radii, len(live))[live], np.zeros(len(points)))
        joined = Clouds.joined(rest[live], points)
        return cls(joined, sample, homes, grid, radii, sources=np.flatnonzero(live))

    def totals(self, of_cells: Floats, of_points: Floats, homes: Ints) -> Floats:
        """Quantities' totals over its cells, with a column for each.

        They come from those over the cells that it was made of, the sampled points' own values,
        and the `homes` that it was given.
        """
        alone = ~self.drawn
        singles, inside = of_points[:, alone] * self.sample.rows.weights[alone], homes[alone] >= 0
        rest = of_cells.T.copy()
        np.subtract.at(rest, homes[alone][inside], singles.T[inside])
        return np.hstack([rest[self.sources].T, singles])

    def half(self, parity: int) -> Self:
        """The same cells, with every other one of the drawn points. They are in order of hash."""
        chosen = ~self.drawn | (np.cumsum(self.drawn) % 2 == parity)
        chances = np.where(self.drawn, self.sample.chances / 2, 1.0)
        sample = replace(self.sample, chances=chances)[chosen]
        return replace(self, sample=sample, homes=self.homes[chosen])

    @cached_property
    def drawn(self) -> Bools:
        """The sampled points that stand for others."""
        return self.sample.chances < 1

    @cached_property
    def stand_for(self) -> Floats:
        """The sample's unbiased weights, which are not rescaled to any count."""
        sample = self.sample
        return np.where(self.drawn, sample.copies / sample.chances, sample.rows.weights)

    @cached_property
    def usual_weight(self) -> float:
        """How many points a drawn one stands for."""
        return float(np.median(self.stand_for[self.drawn])) if self.drawn.any() else 1.0

    @cached_property
    def usual_variance(self) -> float:
        """That of the cell of the median point, among the cells that hold several."""
        wide = self.cells[self.cells.variances > 0]
        if not len(wide):
            return 0.0
        return float(np.quantile(wide.variances, 0.5, weights=wide.weights, method="inverted_cdf"))

    @cached_property
    def members(self) -> Ints:
        """The number of sampled points in each cell."""
        return np.bincount(self.homes, minlength=len(self.cells))

    @cached_property
    def unshown_variances(self) -> Floats:
        """What each cell's variance has beyond a usual cell's, and beyond its sampled points'.

        Their median is taken, since one point that did stray says little about how many do.
        """
        squares = np.square(self.sample.points - self.cells.means[self.homes]).sum(axis=1)
        middles = np.cumsum(self.members) - self.members // 2 - 1
        shown = np.append(squares[np.lexsort((squares, self.homes))], 0)[middles]
        shown = np.maximum(shown * (self.members >= UNSEEN), self.usual_variance)
        return np.asarray((self.cells.variances - shown * ~self.unexplained).clip(min=0))

    @cached_property
    def unexplained(self) -> Bools:
        """The cells with far more points than the sample suggests: a few, heavily repeated."""
        shown = np.bincount(self.homes, self.stand_for, len(self.cells))
        return np.asarray(self.cells.weights > 2 * shown + 2 * UNSEEN * self.usual_weight)

"""The cost of given centers, from exact sums over cells and a sample of the cells' points.

Sending each cell whole to its nearest center has a cost that the sums give exactly. The sample
corrects it for what points save by choosing for themselves. That is a regression estimator, with
the whole cells' cost as its control. Where cells are small the slope is 1 and the sums carry the
answer. Where they span clusters it falls towards 0, and the sample does.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Floats, Ints, dot
from pointsketch.sketches.clustering.partition import UNSEEN, Partition
from pointsketch.sketches.core.distances import PointSet, nearest
from pointsketch.sketches.tables.sample import Z_95, margin_of

_SETTLED = 3.0
"""A cell is settled if its center's border is this many times its own radius from its mean."""

_LEAST_FITTED = 40
"""With fewer sampled points a fitted slope adds more noise than it removes, so it stays 1."""

_WIDE = 1.5
"""A cell with this many times the usual variance may be two clusters, and not one round cloud."""

_FEW_COLUMNS, _GENEROUS = 6, 1.5
"""On the flights, in 4 columns, points saved 0.9 to 1.4 times what round cells would."""

_UNSEEN_SHARE = 0.35
"""A point that the sample missed is taken to save this share of what it costs within its cell.
This and `_WIDE` keep the intervals of the calibration benchmark at 95%."""

_erfc = np.vectorize(math.erfc, otypes=[float])


@dataclass(frozen=True, eq=False)
class Price:
    """A cost in the partition's coordinates, and how far below and above it the true one may be."""

    cost: float
    below: float
    above: float
    sizes: Floats
    hidden: float
    """By how much the sums show more cost than the sample can account for."""


@dataclass(frozen=True, eq=False)
class Pricing:
    """What the cells and the sample of a partition say about these centers."""

    partition: Partition
    centers: Floats
    power: int

    @cached_property
    def price(self) -> Price:
        """The estimate, held within what the sums allow."""
        partition, weights, slope = self.partition, self._weights, self._slope
        cells, fitted, chances = partition.cells, self._fitted, partition.sample.chances
        among = fitted[partition.homes]
        errors = self._costs - np.where(among, slope, 1) * self._tangents
        trust = np.where(fitted, slope, 1)
        cost = dot(trust, self._totals) + dot(weights, errors)
        terms = weights * self._centered(errors)
        # A sample errs towards the short tail, so only the long one needs its skewness allowed for.
        noises = margin_of(terms, chances), Z_95 * math.sqrt(dot(1 - chances, np.square(terms)))
        low_noise, high_noise = (
            noises if dot(np.square(terms), np.sign(terms)) < 0 else noises[::-1]
        )
        # The sample can price whole cells too, and the sums know that answer.
        shortfall = self._totals[fitted].sum() - dot(weights[among], self._tangents[among])
        by_chance = margin_of(among * weights * self._centered(self._tangents), chances)
        hidden = (1 - slope) * float(shortfall) * (shortfall > 2 * by_chance)
        if_round, lumps = self._unseen_savings(trust)
        # Unbounded cells may hold strays that the sample lacks, and that save much.
        unbounded = among * np.isinf(partition.radii)[partition.homes]
        alone = margin_of(unbounded * weights * self._centered(self._costs), chances)
        below, above = max(low_noise, if_round, alone) + lumps, high_noise + hidden
        if partition.grid.metric != "geo":  # for which `_totals` are no bound
            most = float(self._totals.sum())
            least = most - float(self._most_saved.sum())
            if cost > (plausible := most - _GENEROUS * (self._saved_if_round() + lumps)):
                least = max(least, plausible)
            low, high = np.clip([cost - below, cost + above], least, most)
            cost = min(max(cost, least), most)
            below, above = cost - float(low), float(high) - cost
        whole = np.bincount(self._nearest[0], trust * cells.weights, len(self.centers))
        sampled = np.bincount(self.sampled[0], among * (1 - slope) * weights, len(self.centers))
        return Price(
            cost, float(below), float(above), np.asarray(whole + sampled, np.float64), hidden
        )

    @cached_property
    def settled(self) -> Bools:
        """The cells of which all but a few points have the same nearest center."""
        return np.asarray(self._border >= _SETTLED * np.sqrt(self.partition.cells.variances))

    @cached_property
    def sampled(self) -> tuple[Ints, Floats]:
        """Each sampled point's nearest center, and its distance to it."""
        return nearest(self.partition.sample.points, self.centers)

    @cached_property
    def _fitted(self) -> Bools:
        """The cells that the regression is over. The slope of the others is 1.

        Those are settled, or lie far from every center, or have a mass that the sample lacks.
        """
        partition = self.partition
        far = self._nearest[1] >= 4 * partition.cells.variances
        doubtful = ~(self.settled | far | partition.unexplained)
        return np.asarray(doubtful & (partition.members[doubtful].sum() >= _LEAST_FITTED))

    @cached_property
    def _weights(self) -> Floats:
        """The sample's weights. Within the regression they add up to the exact count."""
        partition = self.partition
        weights, among = partition.stand_for.copy(), self._fitted[partition.homes]
        if among.any():
            weights[among] *= partition.cells.weights[self._fitted].sum() / weights[among].sum()
        return weights

    @cached_property
    def _slope(self) -> float:
        among = self._fitted[self.partition.homes]
        tangents = self._centered(self._tangents)
        leverages = among * np.square(self._weights) * tangents
        if (spread := dot(leverages, tangents)) <= 0:
            return 1.0
        return min(max(dot(leverages, self._centered(self._costs)) / spread, 0.0), 1.0)

    def _centered(self, values: Floats) -> Floats:
        """Within the regression, less their mean."""
        among = self._fitted[self.partition.homes]
        if not among.any():
            return values
        return np.asarray(values - among * np.average(values[among], weights=self._weights[among]))

    def _saved_if_round(self) -> float:
        """What round cells would save. One sampled point can suggest far more than is plausible.

        With few columns a cell has few borders, so a round one tells its saving within a factor.
        One that is unbounded need not be round.
        """
        dimension = self.partition.grid.dimension
        if self.power == 1 or dimension > _FEW_COLUMNS:
            return math.inf
        if_round = self.partition.cells.weights * self._normal_savings(dimension)[0]
        has_strays = self._fitted & np.isinf(self.partition.radii)
        return float(np.where(has_strays, self._most_saved, if_round).sum())

    def _unseen_savings(self, trust: Floats) -> tuple[float, float]:
        """What the points may save without the sample showing it, as two 95% margins.

        A thin sample can miss the few points that cross a border, and so understate its own noise.
        So the first is the noise that round cells would give. The second is for possible lumps.
        """
        partition, cells = self.partition, self.partition.cells
        within = self._totals * cells.variances / self._squares
        if_round = self._normal_savings(partition.grid.dimension)[1] * cells.weights
        if_round = np.minimum(if_round * partition.usual_weight, self._most_saved**2)
        missed = UNSEEN * _UNSEEN_SHARE * dot(trust, within) / max(partition.drawn.sum(), UNSEEN)
        # A lump has all its variance across its border, or in a few points of another cluster.
        heavy, wide = partition.unexplained, cells.variances > _WIDE * partition.usual_variance
        lumps = cells.weights * self._normal_savings(1)[0]
        if self.power == 1:  # the root of a mean square is above the mean
            lumps += within * np.where(heavy, 1, 0.5)
        lumps /= np.where(heavy, 1, np.sqrt(1 + partition.members))
        unshown = partition.unshown_variances
        has_room = (cells.weights * unshown > self._border**2) & (np.isinf(partition.radii) | heavy)
        strays = has_room * self._totals * unshown / np.maximum(cells.variances, 1e-300)
        lumps = np.minimum(np.maximum(lumps, strays * self.power / 2), self._most_saved)
        lumps *= trust * (wide | heavy)
        by_chance = math.hypot(Z_95 * math.sqrt(dot(trust**2, if_round)), missed)
        return by_chance, math.sqrt(dot(lumps, lumps))

    @cached_property
    def _nearest(self) -> tuple[Ints, Floats, Floats]:
        """Each cell's center, and the squared distances from its mean to the nearest two."""
        owners, first, second = PointSet(self.partition.cells.means).two_nearest(self.centers)
        return owners, first, np.maximum(second, first)

    @cached_property
    def _border(self) -> Floats:
        """The least distance from each cell's mean to its center's border."""
        _, first, second = self._nearest
        return np.asarray((np.sqrt(second) - np.sqrt(first)) / 2)

    @cached_property
    def _squares(self) -> Floats:
        """The mean squared distance of each cell's points from its center."""
        return np.maximum(self._nearest[1] + self.partition.cells.variances, 1e-300)

    @cached_property
    def _guesses(self) -> Floats:
        squares = self._nearest[1] + self.partition.cells.variances
        return np.asarray(self.partition.grid.lengths(np.sqrt(squares)) ** self.power)

    @cached_property
    def _totals(self) -> Floats:
        return self.partition.cells.weights * self._guesses

    @cached_property
    def _costs(self) -> Floats:
        return np.asarray(self.partition.grid.lengths(self.sampled[1]) ** self.power)

    @cached_property
    def _tangents(self) -> Floats:
        """Each sampled point's share of its cell's total, which is linear in its squared distance.

        For k-means it is the cost of going to the cell's center, and for k-median a little more.
        """
        homes, points = self.partition.homes, self.partition.sample.points
        offsets = points - self.centers[self._nearest[0][homes]]
        relative = np.square(offsets).sum(axis=1) / self._squares[homes]
        return np.asarray(self._guesses[homes] * (1 + self.power / 2 * (relative - 1)))

    @cached_property
    def _most_saved(self) -> Floats:
        """A certain bound for each cell: no point is nearer to a center than it is to the mean."""
        cells = self.partition.cells
        least = np.maximum(np.sqrt(self._nearest[1]) - np.sqrt(cells.variances), 0) ** self.power
        saved = np.maximum(self._totals - cells.weights * least, 0)
        return np.asarray(saved * (cells.variances > 0))

    def _normal_savings(self, axes: int) -> tuple[Floats, Floats]:
        """The mean and mean square of what a point of each cell saves at its nearest border.

        The cell is taken to be normal, with its variance shared among so many axes.
        """
        _, first, second = self._nearest
        deviations = 2 * self._apart * np.sqrt(self.partition.cells.variances / axes)
        z = np.minimum(second - first, 40 * deviations) / np.maximum(deviations, 1e-300)
        density, tail = np.exp(-z * z / 2) / math.sqrt(2 * math.pi), _erfc(z / math.sqrt(2)) / 2
        scales = deviations / self._squares * self.power / 2 * self._guesses
        mean, square = density - z * tail, (1 + z * z) * tail - z * density
        return scales * mean.clip(min=0), scales**2 * square.clip(min=0)

    @cached_property
    def _apart(self) -> Floats:
        """The distance between each cell's nearest two centers, or 0 if there is only one."""
        owners = self._nearest[0]
        rivals = runners_up(self.partition.cells.means, self.centers, owners)
        return np.asarray(np.linalg.norm(self.centers[rivals] - self.centers[owners], axis=1))


def runners_up(points: Floats, centers: Floats, owners: Ints) -> Ints:
    """Each point's nearest center but its owner."""
    middle, found = centers.mean(axis=0), []
    centers = centers - middle
    for start in range(0, len(points), 1024):
        scores = (
            np.square(centers).sum(axis=1) - 2 * (points[start : start + 1024] - middle) @ centers.T
        )
        scores[np.arange(len(scores)), owners[start : start + 1024]] = np.inf
        found.append(scores.argmin(axis=1))
    return np.concatenate(found)

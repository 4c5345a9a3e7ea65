"""The cost of given centers, from exact sums over cells and a sample of the cells' points.

Sending each cell whole to its nearest center has a cost that the sums give exactly. The sample
only has to estimate what points save by choosing for themselves, which is little where cells are
small. Where they are large, the sample is the better witness alone, and the sums watch over it.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Floats, Ints
from pointsketch.sketches.clustering.clouds import Clouds
from pointsketch.sketches.core.distances import PointSet, nearest
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.tables.sample import Z_95, Sample, margin_of

_SETTLED = 3.0
"""A cell is settled if its center's border is this many times its own radius from its mean."""

_LEAST_ALONE = 100
"""With fewer points than this in the unsettled cells, the sample never prices those alone."""

_GENEROUS = 1.5
"""The factor by which a cell's points may save more than normal ones would."""

_erfc = np.vectorize(math.erfc, otypes=[float])

_SKEWED = 1.4
"""For k-median a point's saving goes as the square of its error, and so has a longer tail."""

_FEW_COLUMNS = 6

_UNSEEN, _UNSEEN_SHARE = 3, 0.35
"""By the rule of three, a sample may have missed whatever is worth this many of its points. Such a
point is taken to save this share of what it costs within its cell."""


@dataclass(frozen=True, eq=False)
class Partition:
    """Cells that hold every live point once, and a sample whose point i is in cell `homes[i]`."""

    cells: Clouds
    sample: Sample
    homes: Ints
    guided: bool
    """Whether the cells follow the points' distances from anchors, and are not a cover's cubes."""

    unforeseen: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """The cells for points that lie beyond what the guide saw."""

    @cached_property
    def stand_for(self) -> Floats:
        """The sample's unbiased weights, which are not rescaled to any count."""
        return self.sample.copies / self.sample.chances

    @cached_property
    def members(self) -> Ints:
        """The number of sampled points in each cell."""
        return np.bincount(self.homes, minlength=len(self.cells))

    @cached_property
    def scatters(self) -> Floats:
        """The sum of the squared distances of each cell's points from its mean."""
        return self.cells.weights * self.cells.variances

    @cached_property
    def unexplained(self) -> Bools:
        """The cells with far more points than the sample suggests: a few, heavily repeated."""
        usual = float(np.median(self.stand_for))
        shown = np.bincount(self.homes, np.minimum(self.stand_for, usual), len(self.cells))
        return np.asarray(self.cells.weights > 2 * shown + 2 * _UNSEEN * usual)


@dataclass(frozen=True, eq=False)
class Price:
    """A cost in steps of the grid, and how far below and above it the true one may be."""

    cost: float
    below: float
    above: float
    sizes: Floats
    hidden: float = 0.0
    """By how much the sums show more cost than the sample can account for."""


@dataclass(frozen=True, eq=False)
class Pricing:
    """What the cells and the sample of a partition say about these centers."""

    partition: Partition
    grid: Grid
    centers: Floats
    power: int

    def price(self) -> Price:
        """The better of the two estimates, held within what the sums allow."""
        by_sums = self._by_sums()
        # Stray points mislead the sample's mean too, so they have no say in which is the better.
        price = replace(by_sums, below=math.hypot(by_sums.below, self._lopsided()))
        if self.partition.members[~self._known].sum() >= _LEAST_ALONE:
            alone = self._by_sample()
            price = alone if alone.below + alone.above < by_sums.below + by_sums.above else price
        most = float(self._totals.sum())
        least = most - float(self._most_saved.sum())
        if self.grid.metric == "geo":  # for which `_totals` are no bound
            return price
        cost = min(max(price.cost, least), most)
        below, above = min(price.below, cost - least), min(price.above, most - cost)
        return replace(price, cost=cost, below=below, above=above)

    @cached_property
    def settled(self) -> Bools:
        """The cells of which all but a few points have the same nearest center."""
        _, first, second = self._nearest
        border = (np.sqrt(second) - np.sqrt(first)) / 2
        return np.asarray(border >= _SETTLED * np.sqrt(self.partition.cells.variances))

    @cached_property
    def sampled(self) -> tuple[Ints, Floats]:
        """Each sampled point's nearest center, and its distance to it."""
        return nearest(self.partition.sample.points, self.centers)

    def _by_sums(self) -> Price:
        """The exact cost of whole cells, less what the sample's points save."""
        partition, plausible = self.partition, self._plausibly_saved
        terms = partition.stand_for * self._savings
        saved, margin = float(terms.sum()), margin_of(terms, partition.sample.chances)
        margin *= _SKEWED if self.power == 1 else 1
        most = saved + max(margin, self._expected_margin())
        if saved - margin < (ceiling := self._ceiling()) < most:
            most = ceiling
            saved = min(saved, most / 2)
        heavy = plausible[partition.unexplained].sum()
        return Price(
            cost=float(self._totals.sum()) - saved,
            below=float(most - saved + heavy + self._stray_scatter(np.ones(len(plausible), bool))),
            above=margin if self.power == 1 else Z_95 * float(np.linalg.norm(terms)),
            sizes=partition.cells.sizes(self.centers),
        )

    def _ceiling(self) -> float:
        """The most that all cells plausibly save. One sampled point can suggest far more.

        With few columns a cell has few borders, so round cells tell the total within a small
        factor, but for a few cells that do lie across their border.
        """
        plausible, dimension = self._plausibly_saved, self.grid.dimension
        if self.power == 1 or dimension > _FEW_COLUMNS:
            return float(plausible.sum())
        if_round = self.partition.cells.weights @ self._normal_savings(dimension)[0]
        return float(min(plausible.sum(), _GENEROUS * if_round + np.linalg.norm(plausible)))

    def _expected_margin(self) -> float:
        """The margin that round cells would give, with room for what the sample lacks.

        A thin sample can miss the few cells in which most is saved, and so understate its noise.
        """
        partition, dimension = self.partition, self.grid.dimension
        weights = np.where(partition.unexplained, 0, partition.cells.weights)
        stand_for = weights.sum() / len(partition.sample)
        noise = Z_95 * math.sqrt(stand_for * weights @ self._normal_savings(dimension)[1])
        # A wide cell may be two clusters, with all its variance on the line between them.
        variances = partition.cells.variances
        wide = variances > _GENEROUS * np.average(variances, weights=partition.cells.weights)
        lumps = np.linalg.norm(
            self._plausibly_saved[wide | ((partition.members == 0) & (self.power == 1))]
        )
        spread = self._totals @ (variances / np.maximum(self._squares, 1e-300))
        unseen = _UNSEEN * _UNSEEN_SHARE * spread / len(partition.sample)
        return math.hypot(noise, lumps, unseen)

    def _lopsided(self) -> float:
        """What may be saved in the unforeseen cells, if their scatter has room for a stray point.

        Such a cell is often one cluster and a few points of another, which the sample lacks. Those
        make up its extra scatter, and save about all of it at their own center.
        """
        cells, (_, first, second) = self.partition.cells, self._nearest
        extra = cells.variances - np.average(cells.variances, weights=cells.weights)
        border = (np.sqrt(second) - np.sqrt(first)) / 2
        has_room = cells.weights * extra > border**2
        shares = np.where(has_room, extra, 0) / np.maximum(self._squares, 1e-300)
        saved = np.minimum(self._totals * shares * self.power / 2, self._most_saved)
        return float(saved[self.partition.unforeseen].sum())

    def _by_sample(self) -> Price:
        """The sums for the cells that they price well, and the sample's mean for the others."""
        partition, known, sample = self.partition, self._known, self.partition.sample
        loose = ~known[partition.homes]
        count = float(partition.cells.weights[~known].sum())
        weights = sample.weights[loose] * count / sample.weights[loose].sum()

        def margin(values: Floats, others: Floats | float) -> float:
            return sample.margin(np.where(loose, values - weights @ values[loose] / count, others))

        corrections = -float(partition.stand_for[~loose] @ self._savings[~loose])
        cost = float(self._totals[known].sum() + weights @ self._costs[loose]) + corrections
        noise = margin(self._costs, -self._savings)
        # The sample can price whole cells too, and the sums know that answer.
        shortfall = self._totals[~known].sum() - weights @ self._tangents[loose]
        hidden = float(shortfall) if shortfall > 2 * margin(self._tangents, 0.0) else 0.0
        sizes = partition.cells[known].sizes(self.centers)
        sizes += np.bincount(self.sampled[0][loose], weights, len(self.centers))
        unchecked = self._plausibly_saved[known & (partition.members == 0)].sum()
        return Price(
            cost,
            noise + float(unchecked) + self._stray_scatter(known),
            noise + hidden,
            sizes,
            hidden,
        )

    @cached_property
    def _nearest(self) -> tuple[Ints, Floats, Floats]:
        """Each cell's center, and the squared distances from its mean to the nearest two."""
        owners, first, second = PointSet(self.partition.cells.means).two_nearest(self.centers)
        return owners, first, np.maximum(second, first)

    @cached_property
    def _known(self) -> Bools:
        """The cells whose cost the sums give closely: the settled ones, and those far from all."""
        return self.settled | (self._nearest[1] >= 4 * self.partition.cells.variances)

    @cached_property
    def _squares(self) -> Floats:
        """The mean squared distance of each cell's points from its center."""
        return self._nearest[1] + self.partition.cells.variances

    @cached_property
    def _guesses(self) -> Floats:
        return np.asarray(self.grid.lengths(np.sqrt(self._squares)) ** self.power)

    @cached_property
    def _totals(self) -> Floats:
        return self.partition.cells.weights * self._guesses

    @cached_property
    def _costs(self) -> Floats:
        return np.asarray(self.grid.lengths(self.sampled[1]) ** self.power)

    @cached_property
    def _tangents(self) -> Floats:
        """Each sampled point's share of its cell's total, which is linear in its squared distance.

        For k-means it is the cost of going to the cell's center, and for k-median a little more.
        """
        homes, points = self.partition.homes, self.partition.sample.points
        offsets = points - self.centers[self._nearest[0][homes]]
        relative = np.square(offsets).sum(axis=1) / np.maximum(self._squares[homes], 1e-300)
        return np.asarray(self._guesses[homes] * (1 + self.power / 2 * (relative - 1)))

    @cached_property
    def _savings(self) -> Floats:
        return self._tangents - self._costs

    @cached_property
    def _most_saved(self) -> Floats:
        """A certain bound for each cell: no point is nearer to a center than it is to the mean."""
        cells = self.partition.cells
        least = np.maximum(np.sqrt(self._nearest[1]) - np.sqrt(cells.variances), 0) ** self.power
        return np.asarray(np.maximum(self._totals - cells.weights * least, 0))

    @cached_property
    def _plausibly_saved(self) -> Floats:
        """A generous guess for each cell: all its variance lies across its nearest border.

        With several centers nearby it could save at each border, but not with all its variance.
        """
        cells = self.partition.cells
        saved = _GENEROUS * cells.weights * self._normal_savings(1)[0]
        # Beside a heavily repeated point, all the variance may be in a few that lie far out.
        lumpy = self.partition.unexplained & ~self.settled
        spread = cells.variances / np.maximum(self._squares, 1e-300)
        saved[lumpy] = np.maximum(saved, self._totals * spread / 2)[lumpy]
        if self.power == 1:  # the root of a mean square is above the mean, by up to this
            saved += self._totals * spread / 2
        return np.minimum(saved, self._most_saved)

    def _normal_savings(self, axes: int) -> tuple[Floats, Floats]:
        """The mean and mean square of what a point of each cell saves at its nearest border.

        The cell is taken to be normal, with its variance shared among so many axes.
        """
        _, first, second = self._nearest
        deviations = 2 * self._apart * np.sqrt(self.partition.cells.variances / axes)
        z = np.minimum(second - first, 40 * deviations) / np.maximum(deviations, 1e-100)
        density, tail = np.exp(-z * z / 2) / math.sqrt(2 * math.pi), _erfc(z / math.sqrt(2)) / 2
        scales = deviations * self.power / 2 * self._guesses / np.maximum(self._squares, 1e-100)
        mean, square = density - z * tail, (1 + z * z) * tail - z * density
        return scales * mean.clip(min=0), scales**2 * square.clip(min=0)

    @cached_property
    def _apart(self) -> Floats:
        """The distance between each cell's nearest two centers, or 0 if there is only one."""
        owners = self._nearest[0]
        rivals = _runners_up(self.partition.cells.means, self.centers, owners)
        return np.asarray(np.linalg.norm(self.centers[rivals] - self.centers[owners], axis=1))

    def _stray_scatter(self, among: Bools) -> float:
        """How much of these cells' scatter may be from a few points that belong to other centers.

        The sums hold it, and the sample lacks it. A guide's cell has no such points unless that
        shortfall is clear. A cover's may hold as many as the sample could have missed.
        """
        partition, cells = self.partition, self.partition.cells
        if self.power == 1 or len(self.centers) == 1 or not among.any():
            return 0.0
        squares = np.square(partition.sample.points - cells.means[partition.homes]).sum(axis=1)
        terms = partition.stand_for * (squares - cells.variances[partition.homes])
        terms *= among[partition.homes]
        shortfall, margin = -float(terms.sum()), margin_of(terms, partition.sample.chances)
        if shortfall > 2 * margin or partition.guided:
            return shortfall if shortfall > 2 * margin else 0.0
        apart = np.average(self._apart[among] ** 2, weights=cells.weights[among])
        missed = _UNSEEN * float(np.median(partition.stand_for) * apart)
        return min(max(shortfall + margin, 0.0), missed)


def _runners_up(points: Floats, centers: Floats, owners: Ints) -> Ints:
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

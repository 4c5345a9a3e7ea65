"""The clustering questions, answered from a partition into cells with exact sums, and a sample.

The solver sees a picture of the points, in which a cell is either a cloud at its mean or the
points that were sampled from it. A guide's cells are small enough to be clouds, unless the data has
left the guide. A cover's cells may hold several clusters, and then their points show those.
"""

from dataclasses import dataclass, replace

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Floats
from pointsketch.sketches.clustering.clouds import Clouds
from pointsketch.sketches.clustering.queries import Clustering, optimism_of, rounding_margin
from pointsketch.sketches.clustering.solver import Search, solve
from pointsketch.sketches.core import checks
from pointsketch.sketches.core.distances import PointSet, nearest
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.guided.clustering import REFIT, misfit
from pointsketch.sketches.sized.pricing import Partition, Pricing

SMALLER_EPSILON = "ask for a smaller epsilon (--epsilon)"

_LEAST_TOLERANCE = 0.03
"""A doubt is worth a warning when it concerns more than ε of the cost, and more than this share."""

_CROWDED = 2.0
"""A cell that costs as much as this many clusters should have been split."""

_MIXED = 1.5
"""A cell is taken to mix clusters if its variance is this many times what is usual."""

_SMALL = 1 / 8
"""A cell with less than this share of a cluster's cost barely decides where a border lies."""

_SOFT_POINTS, _SOFT_SHARE, _SOFT_COLUMNS, _SOFT_WORK = 300, 0.75, 48, 500_000_000
"""Cells are blurred into this many points for each center, with this share of their variance. That
took the excess cost of 100 centers on ten blobs of 16 columns from 2.4% to 0.8%. With many more
columns or centers it gains less than its time is worth."""

_SOFT_SEARCH = 0.01
"""A search among the blurred cells gains about 0.2%, which only a smaller ε than this is after."""

_LEAST_SHOWN = 20
"""With fewer sampled points for each center, even crowded cells are the better picture."""


@dataclass(frozen=True, eq=False)
class Queries:
    partition: Partition
    grid: Grid
    count: int
    epsilon: float
    reach: float | None
    """With a guide, the squared distance within which the points that it foresaw have an anchor."""

    drift: float = 0.0
    """With a guide, how far the cells have left their anchors, as `Cells.drift` has it."""

    def cluster(self, k: int, power: int, start: Floats | None = None) -> Clustering:
        """At most k centers, largest cluster first."""
        if self.reach is None:
            return self._cluster_by_sample(k, power, start)
        centers = self._solve(self.partition.cells, k, power, start)
        doubts = self._coarse_cells(centers, k, power)
        if doubts and len(self.partition.sample) >= _LEAST_SHOWN * k:
            return self._cluster_by_sample(k, power, start)
        centers, sample = self._softened(centers, power, start is None), self.partition.sample
        doubts = doubts or misfit(
            self._points, sample.weights, centers, power, self.grid, self.drift
        )
        return checks.warned(_by_size(self.evaluate(centers, power)), doubts)

    def evaluate(self, centers: Floats, power: int, optimism: float = 0.0) -> Clustering:
        """The cost of `centers`, given in steps. `optimism` is as for the plain sample's."""
        partition, grid = self.partition, self.grid
        pricing = Pricing(partition, grid, centers, power)
        price, unit = pricing.price(), grid.resolution**power
        rounding = rounding_margin(partition.sample, grid, pricing.sampled[1], power)
        # All the copies of a heavy point were rounded alike, and the sample may lack it.
        heavy = partition.cells[partition.unexplained]
        slopes = (2 * nearest(heavy.means, centers)[1]) ** (power - 1)
        rounding += checks.rounding(grid) * float(np.linalg.norm(heavy.weights * slopes))
        certain = None
        if not partition.sample.unmatched:
            certain = partition.cells.certain_upper(centers, power, grid)
        most = np.inf if certain is None else certain
        result = Clustering(
            count=self.count,
            estimate=min((price.cost + optimism) * unit, most),
            lower=max(price.cost - price.below - rounding, 0.0) * unit,
            upper=min((price.cost + 2 * optimism + price.above + rounding) * unit, most),
            certain_upper=certain,
            centers=grid.restore(centers),
            sizes=price.sizes.astype(np.float64),
        )
        warnings = checks.coarse_grid(grid, (price.cost / self.count) ** (1 / power))
        if price.hidden > self._tolerance * price.cost:
            warnings.append(checks.sums_disagree(SMALLER_EPSILON))
        return checks.qualified(result, partition.sample, warnings)

    def coreset(self, k: int, power: int) -> tuple[Clouds, list[str]]:
        """A picture on which any k centers cost about what they should, and the doubts about it."""
        result = self.cluster(k, power)
        centers = self.grid.locate(result.centers)
        if self.reach is not None and not self._coarse_cells(centers, k, power):
            return self.partition.cells, result.warnings
        return self._picture(self._sharp(centers, power)), result.warnings

    @property
    def _tolerance(self) -> float:
        return max(self.epsilon, _LEAST_TOLERANCE)

    @property
    def _points(self) -> Floats:
        return self.partition.sample.points

    def _solve(self, picture: Clouds, k: int, power: int, start: Floats | None) -> Floats:
        project = self.grid.project
        return solve(picture.means, picture.weights, k, power, project, picture.variances, start)

    def _softened(self, centers: Floats, power: int, free: bool) -> Floats:
        """Refine with each cell as a ball of points, so that a border can pass through a cell.

        If the centers are `free` and ε is small, they may also move from one cluster to another.
        """
        cells, grid, k = self.partition.cells, self.grid, len(centers)
        assert self.reach is not None
        size = min(_SOFT_POINTS * k, _SOFT_WORK // (k * grid.dimension))
        if grid.dimension > _SOFT_COLUMNS or size < _SOFT_POINTS * k / 4 or len(cells) <= k:
            return centers
        round_ = cells.variances <= self.reach
        pairs = np.maximum(np.rint(cells.weights * size / (2 * self.count)), 1).astype(np.int64)
        balls = replace(cells, variances=cells.variances * _SOFT_SHARE)[round_].split(pairs[round_])
        picture = Clouds.joined(cells[~round_], Clouds.of_points(*balls.as_points(grid)))
        search = Search(picture.means, picture.weights, power, grid.project, picture.variances)
        centers, cost = search.refine(centers, 5e-5)
        searches = free and self.epsilon < _SOFT_SEARCH
        return search.breathe(centers, cost, 5e-5) if searches else centers

    def _rough(self, k: int, power: int) -> Floats:
        """Centers that tell the scale of the cost."""
        points = self._points
        search = Search(points, self.partition.sample.weights, power, self.grid.project)
        return search.refine(search.grow(points[:0], min(k, len(points))), 0.03)[0]

    def _cluster_by_sample(self, k: int, power: int, start: Floats | None) -> Clustering:
        """Solve with large cells shown as points; then let the sums place the settled clusters."""
        partition, whole = self.partition, self._sharp(self._rough(k, power), power)
        centers = self._solve(self._picture(whole), k, power, start)
        if power == 2:
            whole = whole | Pricing(partition, self.grid, centers, power).settled
            picture = self._picture(whole)
            search = Search(picture.means, picture.weights, 2, self.grid.project, picture.variances)
            centers = search.refine(centers, 1e-4)[0]
        costs = partition.sample.weights * nearest(self._points, centers)[1] ** power
        shown = float(costs[~whole[partition.homes]].sum() / (costs.sum() or 1.0))
        optimism = shown * optimism_of(partition.sample, centers, power) if shown > 0.01 else 0.0
        result = _by_size(self.evaluate(centers, power, optimism))
        few = shown > 0.5 and len(partition.sample) < k / (2 * self._tolerance)
        remedy = SMALLER_EPSILON if self.reach is None else REFIT
        return checks.warned(result, [checks.too_few(partition.sample, k, remedy)] if few else [])

    def _sharp(self, centers: Floats, power: int) -> Bools:
        """The cells that a cloud shows well: small ones, and far ones that the sample lacks."""
        partition, cells = self.partition, self.partition.cells
        spans = nearest(self._points, centers)[1]
        usual = np.average(spans**power, weights=partition.sample.weights) ** (2 / power)
        small = partition.scatters <= _SMALL * usual * self.count / len(centers)
        far = nearest(cells.means, centers)[1] ** 2 >= 4 * cells.variances
        unseen = partition.members == 0
        return np.asarray((small & (cells.variances <= _MIXED * usual)) | (far & unseen))

    def _picture(self, whole: Bools) -> Clouds:
        """These cells as clouds, and the others as their sampled points, which take their count."""
        partition = self.partition
        shown = ~whole[partition.homes]
        if not shown.any():
            return partition.cells
        weights = partition.sample.weights[shown]
        weights = weights * partition.cells.weights[~whole].sum() / weights.sum()
        return Clouds.joined(partition.cells[whole], Clouds.of_points(self._points[shown], weights))

    def _coarse_cells(self, centers: Floats, k: int, power: int) -> list[str]:
        """Warn if splitting cells of a guide might save more than the tolerance.

        That is so for a cell that costs as much as several clusters, and for one that is wider than
        the guide foresaw, as far as that is worth more than the least useful center.
        """
        assert self.reach is not None
        cells = self.partition.cells
        owners, first, second = PointSet(cells.means).two_nearest(centers)
        costs, own = cells.costs(first, power), cells.costs(np.zeros(len(cells)), power)
        spare = 0.0
        if len(centers) == k > 1:
            losses = cells.costs(np.maximum(second, first), power) - costs
            spare = float(np.bincount(owners, losses, k).min())
        crowded = own - _CROWDED * costs.sum() / k
        wide = own - cells.weights * self.reach ** (power / 2) - spare
        gains = np.sort(np.maximum(crowded, wide if k > 1 else 0).clip(min=0))[-k:]
        if gains.sum() <= 2 * self._tolerance * costs.sum():
            return []
        return [
            "many of the points fall in a few cells of the guide, so better centers may well "
            f"exist; {REFIT}"
        ]


def _by_size(result: Clustering) -> Clustering:
    assert result.centers is not None
    assert result.sizes is not None
    order = np.argsort(-result.sizes, kind="stable")
    return replace(result, centers=result.centers[order], sizes=result.sizes[order])

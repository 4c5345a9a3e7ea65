"""The clustering questions, answered from a partition.

The solver is shown two pictures of the points. In one, each cell is a cloud at its mean: that has
no noise, but hides whatever lies within a cell. In the other, the large cells are their sampled
points. The second solution wins if it is the cheaper even with half of the sample kept back to
price it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Floats, Ints
from pointsketch.sketches.clustering import doubts
from pointsketch.sketches.clustering.clouds import Clouds
from pointsketch.sketches.clustering.partition import Partition
from pointsketch.sketches.clustering.pricing import Pricing
from pointsketch.sketches.clustering.queries import Clustering, rounding_margin
from pointsketch.sketches.clustering.solver import LocalSearch, solve
from pointsketch.sketches.core import checks
from pointsketch.sketches.core.distances import nearest

_MIXED = 1.5
"""A cell is taken to mix clusters if its variance is this many times the cost of a usual point."""

_SMALL = 1 / 8
"""A cell with less than this share of a cluster's cost barely decides where a border lies."""

_SOFT_POINTS, _SOFT_SHARE, _SOFT_COLUMNS, _SOFT_WORK = 300, 0.75, 48, 500_000_000
"""Cells are blurred into this many points for each center, with this share of their variance. That
took the excess cost of 100 centers on ten blobs of 16 columns from 2.4% to 0.8%. With many more
columns or centers it gains less than its time is worth."""

_SOFT_SEARCH = 0.01
"""A search among the blurred cells gains about 0.2%, which only a smaller ε than this is after."""

_PROBES, _STARTS = 3, 16
"""On one-hot rows, most probes show the fault, and one search in six finds a best clustering."""

_COARSE = 1 / 3
"""Cells that hold less of the cost than this are too small to hide a clustering."""

_VAGUE = 5
"""An answer whose cost may be this many tolerances above its estimate is not worth the name."""

_ROUND = 3
"""A cell with more than this times the usual variance may be several clusters, and is no ball."""

_BLUNT = 1.15
"""Cells that cost this many times what their points do, if each goes whole to a center, cannot show
where a border lies. Those of a guide that suits its rows gave 1.00 to 1.07."""

_MOST_DETAIL = 30_000
"""The most points times groups into which cells are blurred for a search under quotas."""

_LEAST_SHOWN, _AMPLE = 3, 20
"""With fewer sampled points for each center than the first, the sample is not worth solving on.
With the second, centers that are fitted to it alone cost about 5% too much."""


def cluster(
    partition: Partition, count: int, k: int, power: int, start: Floats | None = None
) -> Clustering:
    """At most k centers, largest cluster first."""
    centers = _solved(partition, partition.cells, k, power, start)
    best = Pricing(partition, _softened(partition, centers, power, start), power)
    rival = _from_sample(partition, k, power, start)
    wins = rival and rival.cost < best.price.cost and rival.held_out_cost < best.price.cost
    best, optimism = (rival.pricing, rival.optimism) if rival and wins else (best, 0.0)
    if rival and (wins or partition.drawn.sum() >= _AMPLE * k):
        # The sample has shown what lies within the cells, and so what the best centers cost.
        picture, warnings, cost = rival.picture, [], best.price.cost + optimism
        if rival.cost < cost > (1 + doubts.tolerance_of(partition)) * rival.best_cost:
            warnings = [checks.too_few(partition.sample, k, partition.remedy)]
    else:
        picture = partition.cells, partition.unexplained
        warnings = doubts.misfit(partition, best.centers, power)
    warnings = doubts.coarse_cells(partition, *picture, best.centers, k, power) or warnings
    result = checks.warned(_result(best, count, optimism), warnings)
    order = np.argsort(-best.price.sizes, kind="stable")
    return replace(result, centers=np.asarray(result.centers)[order], sizes=best.price.sizes[order])


def evaluate(partition: Partition, count: int, centers: Floats, power: int) -> Clustering:
    """The cost of `centers`, given in the partition's coordinates."""
    return _result(Pricing(partition, centers, power), count, 0.0)


def coreset(partition: Partition, centers: Floats, power: int) -> Clouds:
    """A picture on which any centers as many as these good ones cost about what they should.

    A cloud is biased for centers whose border cuts it. So a small cell near a border stays a cloud
    only where the sample is too noisy for ε by itself, and shows no such bias.
    """
    whole = _sharp(partition, centers, power)
    is_enough = partition.drawn.sum() * partition.epsilon**2 >= 1
    if is_enough or _lie_across(partition, whole, len(centers), power):
        settled = Pricing(partition, centers, power).settled
        whole = _sharp(partition, centers, power, small=0.0) | (whole & settled)
    return _picture(partition, whole)[0]


def detailed(partition: Partition, centers: Floats, power: int, groups: int) -> tuple[Clouds, Ints]:
    """A picture through which a border can pass anywhere, and the cell of each of its clouds.

    `centers` are good ones, as many as will be sought.
    """
    cells, pricing = partition.cells, Pricing(partition, centers, power)
    as_wholes = cells.costs(nearest(cells.means, centers)[1] ** 2, power).sum()
    if as_wholes > _BLUNT * pricing.price.cost:
        picture, _, homes = _shown(partition, _sharp(partition, centers, power))
        return picture[picture.weights > 0], homes[picture.weights > 0]
    is_small = groups * _SOFT_POINTS * len(centers) <= _MOST_DETAIL
    blurred = _blurred(partition, centers) if is_small else None
    return blurred[:2] if blurred else (cells, np.arange(len(cells)))


def _result(pricing: Pricing, count: int, optimism: float) -> Clustering:
    """`optimism` is as for the plain sample's."""
    partition, centers, power, price = (
        pricing.partition,
        pricing.centers,
        pricing.power,
        pricing.price,
    )
    grid, unit = partition.grid, partition.grid.resolution**power
    rounding = rounding_margin(partition.sample, grid, pricing.sampled[1], power)
    # All the copies of a heavy point were rounded alike, and the sample may lack it.
    heavy = partition.cells[partition.unexplained]
    slopes = (2 * nearest(heavy.means, centers)[1]) ** (power - 1)
    rounding += checks.rounding(grid) * float(np.linalg.norm(heavy.weights * slopes))
    certain = None
    if not partition.sample.unmatched:
        sure = partition.sure or partition
        certain = sure.cells.certain_upper(centers, power, grid, sure.radii)
    most = np.inf if certain is None else certain
    result = Clustering(
        count=count,
        estimate=min((price.cost + optimism) * unit, most),
        lower=max(price.cost - price.below - rounding, 0.0) * unit,
        upper=min((price.cost + 2 * optimism + price.above + rounding) * unit, most),
        certain_upper=certain,
        centers=grid.restore(centers),
        sizes=price.sizes,
    )
    warnings = checks.coarse_grid(grid, (max(price.cost, 0.0) / count) ** (1 / power))
    if price.hidden > doubts.tolerance_of(partition) * price.cost:
        warnings.append(checks.sums_disagree(partition.remedy))
    elif price.above + optimism > _VAGUE * doubts.tolerance_of(partition) * price.cost:
        warnings.append(checks.too_few(partition.sample, len(centers), partition.remedy))
    return checks.qualified(result, partition.sample, warnings)


def _solved(
    partition: Partition, picture: Clouds, k: int, power: int, start: Floats | None
) -> Floats:
    project = partition.grid.project
    return solve(picture.means, picture.weights, k, power, project, picture.variances, start)


def _search(partition: Partition, picture: Clouds, power: int) -> LocalSearch:
    return LocalSearch(
        picture.means, picture.weights, power, partition.grid.project, picture.variances
    )


def _softened(partition: Partition, centers: Floats, power: int, start: Floats | None) -> Floats:
    """Refine with each round cell as a ball of points, so that a border can pass through it.

    If the sample shows that the cells are all long in one way, so are the balls. Then, or if ε is
    small, centers that had no `start` may also move from one cluster to another.
    """
    if (blurred := _blurred(partition, centers)) is None:
        return centers
    picture, _, are_long = blurred
    search = _search(partition, picture, power)
    centers, cost = search.refine(centers, 5e-5)
    searches = start is None and (are_long or 0 < partition.epsilon < _SOFT_SEARCH)
    has_room = len(partition.cells) > len(centers)
    return search.breathe(centers, cost, 5e-5) if searches and has_room else centers


def _blurred(partition: Partition, centers: Floats) -> tuple[Clouds, Ints, bool] | None:
    """The picture with such balls, the cell of each of its clouds, and whether they are long."""
    cells, grid, k = partition.cells, partition.grid, len(centers)
    size = min(_SOFT_POINTS * k, _SOFT_WORK // (k * grid.dimension))
    round_ = (cells.variances > 0) & (cells.variances <= _ROUND * partition.usual_variance)
    round_ &= ~partition.unexplained
    if grid.dimension > _SOFT_COLUMNS or size < _SOFT_POINTS * k / 4 or not round_.any():
        return None
    cost = cells.costs(nearest(cells.means, centers)[1] ** 2, 2).sum()
    within = cells.costs(np.zeros(len(cells)), 2)[round_].sum()
    directions, lengthwise = _directions(partition, round_)
    are_long = within * lengthwise > doubts.tolerance_of(partition) * cost
    pairs = np.rint(cells.weights * size / (2 * cells.weights.sum())).clip(min=1).astype(np.int64)
    balls = replace(cells, variances=cells.variances * _SOFT_SHARE)[round_].split(pairs[round_])
    soft = Clouds.of_points(*balls.as_points(grid, directions if are_long else None))
    of_balls = np.repeat(np.flatnonzero(round_), pairs[round_])
    homes = np.concatenate([np.flatnonzero(~round_), of_balls, of_balls])
    return Clouds.joined(cells[~round_], soft), homes, bool(are_long)


def _directions(partition: Partition, among: Bools) -> tuple[Floats, float]:
    """Unit vectors from these cells' means to their sampled points, and the share of their
    variance that lies along one axis, beyond what chance gives (the Marchenko-Pastur edge)."""
    own = among[partition.homes]
    offsets = partition.sample.points[own] - partition.cells.means[partition.homes[own]]
    lengths = np.linalg.norm(offsets, axis=1)
    units = offsets[lengths > 0] / lengths[lengths > 0, None]
    if not len(units):
        return units, 0.0
    count, dimension = units.shape
    by_chance = (1 + (dimension / count) ** 0.5) ** 2 / dimension
    return units, float(np.linalg.eigvalsh(units.T @ units)[-1]) / count - by_chance


def _from_sample(
    partition: Partition, k: int, power: int, start: Floats | None
) -> "_SampleSolution | None":
    """None if the sample is too small, or would show nothing that the cells do not."""
    if partition.drawn.sum() < _LEAST_SHOWN * k:
        return None
    everything = _picture(partition, partition.members == 0)[0]
    search = _search(partition, everything, power)
    rough = search.refine(search.grow(everything.means[:0], k), 0.03)[0]
    whole = _sharp(partition, rough, power)
    if not whole[partition.homes].all():
        return _SampleSolution(partition, whole, k, power, start)
    if _lie_across(partition, whole, k, power):
        return _SearchedSolution(partition, _sharp(partition, rough, power, 0.0), k, power, start)
    return None


def _lie_across(partition: Partition, whole: Bools, k: int, power: int) -> bool:
    """Whether these cells, which suit one good clustering, lie across another.

    A few sets of centers from half of the sample alone are tried on them, and priced by the other.
    """
    if partition.drawn.sum() < _AMPLE * k:
        return False
    one, other, clouds = partition.half(0), partition.half(1), _picture(partition, whole)[0]
    search = _search(one, Clouds.of_points(one.sample.points, one.stand_for), power)
    within = clouds.costs(np.zeros(len(clouds)), power).sum()
    for _ in range(_PROBES):
        probe = search.refine(search.grow(clouds.means[:0], k), 1e-3)[0]
        shown = clouds.costs(nearest(clouds.means, probe)[1] ** 2, power).sum()
        if within < _COARSE * shown:
            return False
        price = Pricing(other, probe, power).price
        if shown > (1 + doubts.tolerance_of(partition)) * (price.cost + price.above):
            return True
    return False


@dataclass(frozen=True, eq=False)
class _SampleSolution:
    """The centers for a picture in which only the `whole` cells are clouds."""

    partition: Partition
    whole: Bools
    k: int
    power: int
    start: Floats | None

    @cached_property
    def pricing(self) -> Pricing:
        return Pricing(self.partition, self._centers(self.partition), self.power)

    @property
    def cost(self) -> float:
        """By the sample that the centers were fitted to, which flatters them."""
        return self.pricing.price.cost

    @cached_property
    def held_out_cost(self) -> float:
        """The cost of centers from half of the sample, by the other half, which slights them."""
        halves = self.partition.half(0), self.partition.half(1)
        turns = zip(halves, reversed(halves), strict=True)
        prices = [Pricing(other, self._centers(own), self.power).price for own, other in turns]
        return (prices[0].cost + prices[1].cost) / 2

    @property
    def optimism(self) -> float:
        """If the centers cost e too much, `cost` is 2e too low, and `held_out_cost` e too high."""
        return max(self.held_out_cost - self.cost, 0.0) * 2 / 3

    @property
    def best_cost(self) -> float:
        """That of the best centers, which is e more than `cost`."""
        return self.cost + self.optimism / 2

    @property
    def picture(self) -> tuple[Clouds, Bools]:
        return _picture(self.partition, self.whole | self.pricing.settled)

    def _centers(self, partition: Partition) -> Floats:
        """The sums then place the clusters whose cells are settled."""
        picture = _picture(partition, self.whole)[0]
        centers = _solved(partition, picture, self.k, self.power, self.start)
        if self.power == 1:
            return centers
        picture = _picture(partition, self.whole | Pricing(partition, centers, 2).settled)[0]
        return _search(partition, picture, 2).refine(centers, 1e-4)[0]


class _SearchedSolution(_SampleSolution):
    """For small cells that lie across good clusterings, as on one-hot rows.

    The cells hide such a clustering and the sample invents others, so each gets half of the weight.
    There are then many local optima, and the search starts anew several times.
    """

    def _centers(self, partition: Partition) -> Floats:
        alone = _picture(partition, self.whole)[0]
        if self.start is not None:
            return _solved(partition, alone, self.k, self.power, self.start)
        both = _search(partition, Clouds.joined(partition.cells, alone), self.power)
        searches = [both] * _STARTS
        if partition is self.partition:  # whose centers are the answer, and worth a wider search
            searches += [_search(partition, alone, self.power)] * _STARTS
        seeded = ((s, s.refine(s.grow(alone.means[:0], self.k), 1e-4)) for s in searches)
        found = [both.refine(search.breathe(*first), 1e-4)[0] for search, first in seeded]
        return min(found, key=lambda centers: Pricing(partition, centers, self.power).price.cost)


def _sharp(partition: Partition, centers: Floats, power: int, small: float = _SMALL) -> Bools:
    """The cells that a cloud shows well: small ones, and far ones that the sample lacks."""
    cells, spans = partition.cells, nearest(partition.sample.points, centers)[1]
    usual = np.average(spans**power, weights=partition.stand_for) ** (2 / power)
    cheap = cells.weights * cells.variances <= small * usual * cells.weights.sum() / len(centers)
    far = nearest(cells.means, centers)[1] ** 2 >= 4 * cells.variances
    unseen = partition.members == 0
    return np.asarray((cheap & (cells.variances <= _MIXED * usual)) | (far & unseen))


def _picture(partition: Partition, whole: Bools) -> tuple[Clouds, Bools]:
    return _shown(partition, whole)[:2]


def _shown(partition: Partition, whole: Bools) -> tuple[Clouds, Bools, Ints]:
    """These cells as clouds, and the others as their sampled points, which take their count.

    Mass that the sample does not explain stays a cloud. The mask tells which clouds those are, and
    the indices tell each cloud's cell.
    """
    cells, points, homes = partition.cells, partition.sample.points, partition.homes
    heavy, shown = partition.unexplained, ~whole[homes]
    pooled = shown & ~heavy[homes]
    if not pooled.any():
        whole = whole | ~heavy
    weights = partition.stand_for.copy()
    weights[pooled] *= cells.weights[~whole & ~heavy].sum() / (weights[pooled].sum() or 1.0)
    beside = shown & heavy[homes]
    rest = cells.without(points[beside], weights[beside], homes[beside])[whole | heavy]
    picture = Clouds.joined(rest, Clouds.of_points(points[shown], weights[shown]))
    are_heavy = np.append(heavy[whole | heavy], np.zeros(shown.sum(), bool))
    return picture, are_heavy, np.append(np.flatnonzero(whole | heavy), homes[shown])

"""k-means and k-median with fixed centers, candidate sites or quotas.

The search runs on a picture of the points. Under quotas it is Lloyd's method with the cheapest
legal split as its assignment step. The centers are then priced as any others are, and what the
quotas add to that cost is estimated from the split's prices.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pointsketch.sketches.base.arrays import Floats, Ints, dot
from pointsketch.sketches.clustering import solving
from pointsketch.sketches.clustering.clouds import Clouds
from pointsketch.sketches.clustering.partition import Partition
from pointsketch.sketches.clustering.queries import Clustering
from pointsketch.sketches.clustering.solver import LocalSearch, recenter, solve_beside
from pointsketch.sketches.constraints.quotas import Constraint, Quotas
from pointsketch.sketches.constraints.rule import PriceRule
from pointsketch.sketches.constraints.sites import Sites, best_sites
from pointsketch.sketches.constraints.transport import Flows, cheapest_split
from pointsketch.sketches.core.coordinates import Coordinates
from pointsketch.sketches.core.distances import distances, nearest
from pointsketch.sketches.tables.sample import Sample, margin_of, thin

_ROUGH, _FINE = 1.5e-3, 2e-4
"""Lloyd's method stops when a step gains less than this share of the cost."""

_SEARCHED_PER_CENTER = 20
"""A good local optimum is sought among so many clouds for each center, and only refined on all."""

_MOST_STEPS, _MEDIAN_STEPS = 60, 8
_FAILED_MOVES, _MOST_MOVES = 4, 30
"""A center is moved elsewhere until that has failed so often in a row."""


@dataclass(frozen=True, eq=False)
class GroupCounts:
    """The group of each point of a sample, and how many of each a partition's cells hold."""

    labels: Sequence[str]
    sample: Sample
    codes: Ints
    counts: Floats | None
    """As a (groups, cells) array, unless the sample has every row."""


@dataclass(frozen=True, eq=False)
class Picture:
    """Clouds of one group each, which stand for the live points, and the sample behind them."""

    clouds: Clouds
    groups: Ints
    grid: Coordinates
    power: int
    sample: Sample
    sampled_groups: Ints
    partition: Partition | None = None
    homes: Ints | None = None
    """The partition's cell that each cloud is a part of."""

    @classmethod
    def of_sample(
        cls, sample: Sample, grid: Coordinates, power: int, groups: GroupCounts | None
    ) -> Self:
        sample = groups.sample if groups else sample
        codes = groups.codes if groups else np.zeros(len(sample), np.int64)
        clouds = Clouds.of_points(sample.points, sample.weights)
        return cls(clouds, codes, grid, power, sample, codes)

    @classmethod
    def of_cells(
        cls, partition: Partition, centers: Floats, power: int, groups: GroupCounts | None
    ) -> Self:
        """`centers` are good ones with no limits, which tell how finely it must show the cells."""
        counts = partition.cells.weights[None]
        codes = np.zeros(len(partition.sample), np.int64)
        if groups and groups.counts is not None:
            counts, codes = groups.counts.clip(min=0), groups.codes
        clouds, homes = solving.detailed(partition, centers, power, len(counts))
        own, at = np.nonzero(counts[:, homes])
        weights = clouds.weights[at] * counts[own, homes[at]] / counts.sum(axis=0)[homes[at]]
        weights *= counts.sum(axis=1)[own] / np.bincount(own, weights)[own]
        parts, sample = replace(clouds[at], weights=weights), partition.sample
        return cls(parts, own, partition.grid, power, sample, codes, partition, homes[at])

    def merged(self, size: int) -> Self:
        """A rougher picture, in which the clouds of a group around each of so many are one."""
        clouds, count = self.clouds, len(self.counts)
        if len(clouds) <= 2 * size * count:
            return self
        seeds = LocalSearch(clouds.means, clouds.weights, 1).grow(clouds.means[:0], size)
        keys = nearest(clouds.means, seeds)[0] * count + self.groups
        kinds, owners = np.unique(keys, return_inverse=True)
        return replace(self, clouds=_pooled(clouds, owners), groups=kinds % count, homes=None)

    @cached_property
    def counts(self) -> Floats:
        """Of each group, up to the last that has any."""
        return np.bincount(self.groups, self.clouds.weights).astype(float)

    def costs(self, centers: Floats) -> Floats:
        """The (centers, clouds) matrix of what one point of a cloud costs."""
        spans = distances(self.clouds.means, centers)
        if self.clouds.variances.any():
            spans = np.sqrt(np.square(spans) + self.clouds.variances)
        return np.asarray(self.grid.lengths(spans) ** self.power)


def _pooled(clouds: Clouds, owners: Ints) -> Clouds:
    weights = np.bincount(owners, clouds.weights).astype(np.float64)
    means = np.zeros((len(weights), clouds.means.shape[1]))
    np.add.at(means, owners, clouds.means * (clouds.weights / weights[owners])[:, None])
    squares = clouds.variances + np.square(clouds.means - means[owners]).sum(axis=1)
    return Clouds(means, weights, np.bincount(owners, clouds.weights * squares) / weights)


def at_sites(picture: Picture, ideal: Floats, k: int, sites: Sites) -> Floats:
    """Centers for the nearest points, the fixed ones first. `ideal` are those with no limits."""
    clouds, ideal = picture.clouds, np.resize(ideal, (k, ideal.shape[1]))
    if not sites:
        return ideal
    if sites.candidates is None:
        search = LocalSearch(
            clouds.means,
            clouds.weights,
            picture.power,
            picture.grid.project,
            clouds.variances,
            len(sites.fixed),
        )
        return solve_beside(search, sites.nearest_to(sites.with_fixed_first(ideal)))
    places, start = sites.shortlist(clouds.means, ideal)
    return places[best_sites(picture.costs(places), clouds.weights, start, len(sites.fixed))[0]]


@dataclass(frozen=True, eq=False)
class Placed:
    """Centers, their cheapest legal split of a picture, and its cost."""

    centers: Floats
    split: Flows
    cost: float

    @property
    def sizes(self) -> Floats:
        return np.bincount(self.split.centers, self.split.amounts, len(self.centers)).astype(float)


class QuotaSearch:
    """Local search for centers whose cheapest legal split is cheap."""

    def __init__(self, picture: Picture, constraint: Constraint, sites: Sites) -> None:
        self._picture, self._constraint, self._sites = picture, constraint, sites
        self._random = np.random.default_rng(0)

    def best(self, centers: Floats) -> Placed:
        """From the best centers with no quotas, and from others that follow the mass."""
        best, clouds = self.refine(centers, _ROUGH), self._picture.clouds
        if not best.split.prices.any() or len(centers) == len(self._sites.fixed):
            return best
        order = np.argsort(self._picture.costs(centers).argmin(axis=0), kind="stable")
        by_mass = clouds.means[thin(clouds.weights, order, len(centers))[0]]
        by_mass = self._sites.with_fixed_first(np.resize(by_mass, centers.shape))
        best = min(best, self.refine(self._allowed(by_mass), _ROUGH), key=lambda each: each.cost)
        failures = 0
        for _ in range(_MOST_MOVES):
            moved = self.refine(self._with_one_moved(best, failures), _ROUGH)
            failures = 0 if moved.cost < best.cost * (1 - _ROUGH) else failures + 1
            best = min(best, moved, key=lambda each: each.cost)
            if failures == _FAILED_MOVES:
                break
        return best

    def refine(self, centers: Floats, tolerance: float, start: Flows | None = None) -> Placed:
        """Lloyd's method."""
        best = self._placed(centers, start)
        for _ in range(_MOST_STEPS):
            placed = self._placed(self._recentered(best), best.split)
            if placed.cost >= best.cost * (1 - tolerance):
                return placed if placed.cost < best.cost else best
            best = placed
        return best

    def _placed(self, centers: Floats, start: Flows | None) -> Placed:
        picture = self._picture
        costs, weights = picture.costs(centers), picture.clouds.weights
        split = cheapest_split(costs, weights, picture.groups, self._constraint, start)
        return Placed(centers, split, split.cost(costs))

    def _recentered(self, placed: Placed) -> Floats:
        split, centers, power = placed.split, placed.centers, self._picture.power
        parts = self._picture.clouds[split.points]
        for _ in range(1 if power == 2 else _MEDIAN_STEPS):
            squares = np.square(parts.means - centers[split.centers]).sum(axis=1) + parts.variances
            centers = recenter(parts.means, split.amounts, split.centers, squares, centers, power)
        return self._allowed(centers)

    def _allowed(self, centers: Floats) -> Floats:
        return self._sites.nearest_to(self._picture.grid.project(centers))

    def _with_one_moved(self, placed: Placed, failures: int) -> Floats:
        """A center that is in little demand goes to a point of one that is in much."""
        split, fixed = placed.split, len(self._sites.fixed)
        prices = split.prices @ self._picture.counts
        cheapest, dearest = fixed + np.argsort(prices[fixed:]), np.argsort(-prices)
        leaving, joined = cheapest[failures % len(cheapest)], dearest[failures // 2 % len(dearest)]
        odds = split.amounts * ((split.centers == joined) + 1e-9)
        centers = placed.centers.copy()
        point = self._random.choice(split.points, p=odds / odds.sum())
        centers[leaving] = self._picture.clouds.means[point]
        return self._allowed(centers)


def placed_under(
    quotas: Quotas,
    labels: Sequence[str] | None,
    picture: Picture,
    centers: Floats,
    sites: Sites,
    may_leave: bool,
) -> Placed:
    """From these centers, and near them unless it `may_leave`. Raises `NoAnswerError`."""
    quotas.check(len(centers), picture.counts, labels)
    constraint, start = quotas.constraint(len(centers), picture.counts), None
    if may_leave:
        rough = picture.merged(_SEARCHED_PER_CENTER * len(centers))
        found = QuotaSearch(rough, constraint, sites).best(centers)
        centers, start = found.centers, found.split
    return QuotaSearch(picture, constraint, sites).refine(centers, _FINE, start)


def rule_of(
    quotas: Quotas, labels: Sequence[str] | None, picture: Picture, placed: Placed
) -> PriceRule:
    grid, found = picture.grid, placed.split.prices
    prices = np.pad(found, [(0, 0), (0, len(labels or " ") - found.shape[1])])
    prices = (prices - prices.min(axis=0)) * grid.resolution**picture.power
    centers = grid.restore(placed.centers)
    return PriceRule(
        centers, prices, picture.power, grid.scale, labels, grid.metric, **quotas.as_arguments()
    )


def without_repeats(centers: Floats) -> Floats:
    return centers[np.sort(np.unique(centers, axis=0, return_index=True)[1])]


def largest_first(result: Clustering) -> Clustering:
    sizes = np.asarray(result.sizes)
    order, rule = np.argsort(-sizes.round(3), kind="stable"), result.rule
    rule = rule and replace(rule, centers=rule.centers[order], prices=rule.prices[order])
    return replace(result, centers=np.asarray(result.centers)[order], sizes=sizes[order], rule=rule)


def as_flattered_as(fitted: Clustering, priced: Clustering, result: Clustering) -> Clustering:
    """Centers look better on the sample that they were fitted to. Allow for that in `result` as
    much as `fitted` does, which is `priced` but for this."""
    assert result.estimate is not None
    assert result.upper is not None
    more = [
        max((own or 0.0) - (plain or 0.0), 0.0)
        for own, plain in ((fitted.estimate, priced.estimate), (fitted.upper, priced.upper))
    ]
    most = np.inf if result.certain_upper is None else result.certain_upper
    estimate, upper = min(result.estimate + more[0], most), min(result.upper + max(more), most)
    return result if result.exact else replace(result, estimate=estimate, upper=upper)


def with_quotas(free: Clustering, picture: Picture, placed: Placed) -> Clustering:
    """The result for these centers, given the one in which each point goes to its nearest.

    By duality the quotas add what points lose by following the prices, less what the centers earn.
    The picture gives that for its clouds, and the sample corrects it for the points themselves.
    """
    assert free.estimate is not None
    assert free.lower is not None
    assert free.upper is not None
    prices, sample, weights = placed.split.prices, picture.sample, picture.clouds.weights
    if not prices.any():
        return replace(free, certain_upper=None, sizes=placed.sizes)

    def surcharges(costs: Floats, groups: Ints) -> Floats:
        own = prices[:, groups.clip(max=prices.shape[1] - 1)]
        return np.asarray((costs + own).min(axis=0) - costs.min(axis=0))

    costs = picture.costs(placed.centers)
    shown = placed.cost - dot(weights, costs.min(axis=0))
    spans = picture.grid.lengths(distances(sample.points, placed.centers))
    sampled = surcharges(spans**picture.power, picture.sampled_groups)
    if (partition := picture.partition) is None or picture.homes is None:
        correction, margin = 0.0, 0.0 if sample.exact else sample.margin(sampled)
    else:
        size, groups = len(partition.cells) * prices.shape[1], prices.shape[1]
        places = picture.homes * groups + picture.groups
        masses = np.bincount(places, weights, size)
        totals = np.bincount(places, weights * surcharges(costs, picture.groups), size)
        at = partition.homes * groups + picture.sampled_groups.clip(max=groups - 1)
        expected = np.where(masses[at] > 0, totals[at] / masses[at].clip(min=1e-300), sampled)
        terms = partition.stand_for * (sampled - expected)
        correction, margin = float(terms.sum()), margin_of(terms, sample.chances)
    unit, added = picture.grid.resolution**picture.power, max(shown + correction, 0.0)
    return replace(
        free,
        estimate=free.estimate + added * unit,
        lower=free.lower + max(added - margin, 0.0) * unit,
        upper=free.upper + (max(added, shown) + margin) * unit,
        certain_upper=None,
        sizes=placed.sizes,
    )

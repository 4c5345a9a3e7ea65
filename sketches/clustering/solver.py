"""Weighted k-means and k-median: the cost of a point is its distance to the power 2 or 1.

Centers are seeded by greedy k-means++ and refined by Lloyd's method, with Weiszfeld steps for
medians. The search then leaves local optima as in "Breathing K-Means": it adds a few centers,
refines, takes away the least useful, and refines again. One solver serves both objectives, and it
gives the same centers on every run.
"""

import math
from collections.abc import Callable

import numpy as np

from pointsketch.sketches.base.arrays import Floats, Ints, dot
from pointsketch.sketches.base.jit import float_kernel
from pointsketch.sketches.clustering.assignment import Assignment
from pointsketch.sketches.core.distances import PointSet, distances, nearest
from pointsketch.sketches.tables.sample import thin

_ROUGH, _FINE = 1e-3, 2e-5
"""Lloyd's method stops when a step gains less than this share of the cost."""

_GRAIN = 2.0**-46
"""A distance below this share of a coordinate is within some dozens of roundings of a double."""

_MOST_STEPS = 200
_MOST_BREATHS = 12
"""These bound the work. Each loop stops sooner, once it gains less than its tolerance."""

_MOST_STARTS, _START_WORK = 10, 300_000
"""A small problem is seeded several times, since that is cheap."""

_STARTS_BESIDE = 6
"""Beside fixed centers, so many seedings compete with the centers that would be best without."""

_FEW_PER_CENTER, _MOST_MERGED = 4, 400
"""With so few points for each center, seeds that are drawn often pair the wrong ones. On weighted
Gaussian points, merging saved up to 29% at 1.2 points for each center, and up to 3% at 4. Its time
is cubic."""

_CENTERS_PER_PICK, _MOST_PICKS = 32, 8
"""Once there are many centers, one more barely changes the odds. The candidates for several are
then drawn and measured together, since a matrix product with few rows is bound by memory."""

_AMPLE = 300
"""The search for a good local optimum needs no more points for each center than this."""

_SWAP_TRIES, _CLEAR_GAIN = 3, 0.06
"""From a warm start, a swap must save this share of one cluster's cost. On text embeddings with
nothing changing, swaps saved less, and those that gave a new topic a center saved more."""

_NEWCOMERS, _LEANING = 64, 0.5
"""A point leans towards another if their offsets from their centers have about half this cosine."""

Project = Callable[[Floats], Floats]
"""Moves centers to the nearest places where they are allowed, as `Grid.project` does."""


def solve(
    points: Floats,
    weights: Floats,
    k: int,
    power: int,
    project: Project = np.asarray,
    variances: Floats | None = None,
    start: Floats | None = None,
) -> Floats:
    """Good centers for distinct weighted points: k of them, or the points if they are fewer.

    They stay near those of `start`, if any, unless a change clearly gains. The other arguments are
    those of `LocalSearch`.
    """
    if len(points) <= k:
        return points if variances is None else project(points)
    search = LocalSearch(points, weights, power, project, variances)
    if start is not None:
        return _from_start(search, start, k)
    if variances is None and len(points) > 2 * _AMPLE * k:
        chosen, shares = by_sensitivity(points, weights, _AMPLE * k, k, power)
        few = points[chosen]
        return search.refine(solve(few, shares, k, power, project), _FINE)[0]
    starts = range(min(1 + _START_WORK // (points.size * k), _MOST_STARTS))
    seeded = (search.refine(search.grow(points[:0], k), _ROUGH) for _ in starts)
    best = search.breathe(*min(seeded, key=lambda found: found[1]))
    if len(points) <= min(_FEW_PER_CENTER * k, _MOST_MERGED):
        merged, cost = search.refine(_merged(points, weights, k), _FINE)
        if cost < (1 - _ROUGH) * search.refine(best, _FINE)[1]:
            return search.breathe(merged, cost)
    return best


def solve_beside(search: "LocalSearch", start: Floats) -> Floats:
    """As many centers as `start` has, which begins with the search's fixed ones."""
    fixed, count = start[: search.fixed], len(start) - search.fixed
    if not count:
        return fixed
    seeds = [start, *(search.grow(fixed, count) for _ in range(_STARTS_BESIDE))]
    best = search.breathe(*min((search.refine(s, _ROUGH) for s in seeds), key=lambda f: f[1]))
    return np.vstack([fixed, best[len(fixed) :]])


def by_sensitivity(
    points: Floats, weights: Floats, size: int, k: int, power: int
) -> tuple[Ints, Floats]:
    """The indices of at most `size` points, drawn by sensitivity, and their new weights.

    Against a rough solution, a point's sensitivity is bounded by its share of the cost plus its
    share of its cluster (Theorem 6 of the k-means paper says why that suffices).
    """
    if len(points) <= size:
        return np.arange(len(points)), weights
    owners, distances = nearest(
        points, LocalSearch(points, weights, power).grow(points[:0], min(k, size))
    )
    costs, sizes = weights * distances**power, np.bincount(owners, weights)
    odds = costs / (costs.sum() or 1.0) + weights / sizes[owners] / len(sizes)
    kept, chances = thin(odds, np.lexsort((distances, owners)), size)
    thinned = weights[kept] / chances
    thinned *= sizes[owners[kept]] / np.bincount(owners[kept], thinned)[owners[kept]]
    return np.arange(len(points))[kept], thinned * weights.sum() / thinned.sum()


def _merged(points: Floats, weights: Floats, k: int) -> Floats:
    """Ward's method: the means that are left after joining the cheapest pair, again and again."""
    means, masses = points.astype(np.float64), np.maximum(weights, 1e-150)
    left = np.ones(len(points), bool)

    def losses_with(one: int) -> Floats:
        shares = masses / (masses + masses[one]) * masses[one]
        losses = np.where(left, shares * np.square(means - means[one]).sum(axis=1), np.inf)
        losses[one] = np.inf
        return losses

    losses = np.array([losses_with(one) for one in range(len(points))])
    for _ in range(len(points) - k):
        one, other = divmod(int(losses.argmin()), len(points))
        masses[one] += masses[other]
        means[one] += (means[other] - means[one]) * (masses[other] / masses[one])
        left[other], losses[other], losses[:, other] = False, np.inf, np.inf
        losses[one] = losses[:, one] = losses_with(one)
    return means[left]


def _from_start(search: "LocalSearch", start: Floats, k: int) -> Floats:
    """Lloyd's method from these centers, and then swaps of one center at a time that gain much."""
    fitted = search.grow(start, k - len(start)) if len(start) < k else search.shrink(start, k)
    best, least = search.refine(fitted, _FINE)
    failures = 0
    while failures < _SWAP_TRIES:
        more, _ = search.refine(np.vstack([best, search.best_newcomer(best)]), _ROUGH)
        centers, cost = search.refine(search.shrink(more, k), _ROUGH)
        if least - cost > _CLEAR_GAIN * (least + search.fixed_cost) / k:
            best, least = search.refine(centers, _FINE)
        else:
            failures += 1
    return best


class LocalSearch:
    """The moves of the local search, on one weighted set of points.

    With `variances`, each point is the mean of a cloud, whose members are taken to lie at the
    root of their mean squared distance from a center. That is all but true in high dimension.
    The first `fixed` centers neither move nor go.
    """

    def __init__(
        self,
        points: Floats,
        weights: Floats,
        power: int,
        project: Project = np.asarray,
        variances: Floats | None = None,
        fixed: int = 0,
    ) -> None:
        self.fixed = fixed
        self._points = points
        self._weights = weights
        self._power = power
        self._project = project
        self._variances = np.zeros(len(points)) if variances is None else variances
        self._least_costs = np.sqrt(self._variances)
        self._set = PointSet(points)
        self._assignment = Assignment(self._set)
        self._random = np.random.default_rng(0)

    def breathe(self, best: Floats, least: float, tolerance: float = _ROUGH) -> Floats:
        """Improve centers that cost `least` by adding a few and taking as many away, in turn."""
        k = len(best)
        depth = min(math.ceil(math.sqrt(k)) + 1, max(len(self._points) - k + self.fixed, 0))
        for _ in range(_MOST_BREATHS):
            more, _ = self.refine(self.grow(best, depth), tolerance)
            centers, cost = self.refine(self.shrink(more, k), tolerance)
            if cost > least * (1 - _ROUGH):
                depth = depth * 2 // 3
            if cost < least:
                best, least = centers, cost
            if not depth:
                break
        return self.refine(best, _FINE)[0]

    def grow(self, centers: Floats, count: int) -> Floats:
        """Add centers one by one, each the best of a few points drawn in proportion to cost."""
        if not len(centers):
            centers, count = self._points[self._draw(self._weights, 1)], count - 1
        costs = self._costs(self._assignment.to(centers)[1])
        trials = 2 + int(math.log(len(centers) + count))
        chosen: list[int] = []
        while len(chosen) < count:
            have = len(centers) + len(chosen)
            picks = min(1 + have // _CENTERS_PER_PICK, _MOST_PICKS, count - len(chosen))
            candidates = self._draw(self._weights * costs, picks * trials)
            offers = self._costs(self._set.squares(candidates))
            for start in range(0, len(candidates), trials):
                best, costs = _best_offer(offers[start : start + trials], costs, self._weights)
                chosen.append(candidates[start + best])
        return np.vstack([centers, self._points[chosen]])

    def best_newcomer(self, centers: Floats) -> Floats:
        """A further center, as a matrix of one row: the best of many that are drawn by cost.

        Each is first moved to the mean of the points that lean towards it. In high dimension a
        single point is far from all others, and only such a mean shows that it has a cluster.
        """
        squares = self._assignment.to(centers)[1]
        drawn = self._draw(self._weights * self._costs(squares), _NEWCOMERS)
        leans = self._set.squares(drawn) - squares[drawn, None] - squares
        shares = self._weights * (leans < -_LEANING * np.sqrt(squares[drawn, None] * squares))
        totals = np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
        offered = self._project(np.vstack([self._points[drawn], shares @ self._points / totals]))
        offers = self._costs(np.square(distances(self._points, offered)))
        return offered[[_best_offer(offers, self._costs(squares), self._weights)[0]]]

    @property
    def fixed_cost(self) -> float:
        """The cost within the clouds, which no centers change and `refine` leaves out."""
        return dot(self._weights, self._least_costs**self._power)

    def shrink(self, centers: Floats, k: int) -> Floats:
        """Keep k centers. The least useful go, but never two that are nearest neighbours."""
        while len(centers) > k:
            owners, first, second = self._assignment.anew(centers)
            losses = self._weights * (self._costs(second) - self._costs(first))
            keep, spared = np.ones(len(centers), bool), set(range(self.fixed))
            for center in np.argsort(np.bincount(owners, losses, len(centers)), kind="stable"):
                if center not in spared:
                    keep[center] = False
                    if keep.sum() == k:
                        break
                    gaps = np.square(centers - centers[center]).sum(axis=1)
                    spared.add(int(np.where(keep, gaps, np.inf).argmin()))
            centers = centers[keep]
        return centers

    def refine(self, centers: Floats, tolerance: float) -> tuple[Floats, float]:
        """Run Lloyd's method; return the centers and their cost before the last step."""
        cost = math.inf
        for _ in range(_MOST_STEPS):
            owners, squares = self._assignment.to(centers)
            before, cost = cost, float(np.einsum("p,p", self._weights, self._costs(squares)))
            centers = self._step(centers, owners, squares, tolerance)
            if cost >= before * (1 - tolerance):
                break
        return self._project(centers), cost

    def _step(self, centers: Floats, owners: Ints, squares: Floats, tolerance: float) -> Floats:
        """Recenter. A center that would barely move stays, and need not be measured again."""
        blurred = squares + self._variances
        moved = recenter(self._points, self._weights, owners, blurred, centers, self._power)
        moved = self._project(moved)
        moved[: self.fixed] = centers[: self.fixed]
        _undo_small_moves(moved, centers, self._weights, owners, squares, tolerance)
        return moved

    def _costs(self, squares: Floats) -> Floats:
        """The part of each point's cost that depends on the centers."""
        if self._power == 2:
            return squares
        return np.asarray(np.sqrt(squares + self._variances) - self._least_costs)

    def _draw(self, odds: Floats, count: int) -> Ints:
        ends = np.cumsum(odds)
        return np.asarray(
            np.searchsorted(ends[:-1], ends[-1] * self._random.random(count), side="right")
        )


@float_kernel
def _best_offer(offers: Floats, costs: Floats, weights: Floats) -> tuple[int, Floats]:
    """Which row of `offers` lowers the points' costs the most, and their costs with it."""
    best, least = 0, np.inf
    for row in range(len(offers)):
        total = 0.0
        for i in range(len(costs)):
            total += weights[i] * min(offers[row, i], costs[i])
        if total < least:
            best, least = row, total
    after = np.empty(len(costs))
    for i in range(len(costs)):
        after[i] = min(offers[best, i], costs[i])
    return best, after


@float_kernel
def _undo_small_moves(
    moved: Floats, centers: Floats, weights: Floats, owners: Ints, squares: Floats, tolerance: float
) -> None:
    """Put back each center that moved by at most `tolerance` times its cluster's spread."""
    sizes, scatters = np.zeros(len(centers)), np.zeros(len(centers))
    for i in range(len(owners)):
        owner = np.uint64(owners[i])
        sizes[owner] += weights[i]
        scatters[owner] += weights[i] * squares[i]
    for c in range(len(centers)):
        shift = 0.0
        for j in range(centers.shape[1]):
            shift += (moved[c, j] - centers[c, j]) ** 2
        if sizes[c] * shift <= tolerance**2 * scatters[c]:
            for j in range(centers.shape[1]):
                moved[c, j] = centers[c, j]


@float_kernel
def recenter(
    points: Floats, weights: Floats, owners: Ints, squares: Floats, centers: Floats, power: int
) -> Floats:
    """Move each center to its cluster's mean, or one step towards its geometric median.

    The median step is that of "The multivariate L1-median and associated data depth", in which
    weight that sits on the center holds it back instead of dividing by zero.
    """
    k, dimension = centers.shape
    moved, pulls, anchors = np.zeros((k, dimension)), np.zeros(k), np.zeros(k)
    grains = np.zeros(k)  # within which floats cannot tell a point from its center
    for c in range(k):
        for j in range(dimension):
            grains[c] += (_GRAIN * centers[c, j]) ** 2
    for i in range(len(points)):
        c = owners[i]
        if power == 1 and squares[i] <= grains[c] + 1e-280:
            anchors[c] += weights[i]
            continue
        pull = weights[i] if power == 2 else weights[i] / np.sqrt(squares[i])
        pulls[c] += pull
        for j in range(dimension):
            moved[c, j] += pull * (points[i, j] - centers[c, j])
    for c in range(k):
        force = 0.0
        for j in range(dimension):
            force += moved[c, j] * moved[c, j]
        step = max(1 - anchors[c] / np.sqrt(force), 0.0) / pulls[c] if force else 0.0
        for j in range(dimension):
            moved[c, j] = centers[c, j] + step * moved[c, j]
    return moved

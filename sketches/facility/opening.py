"""The result of a facility location query, and the facilities themselves."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pointsketch.sketches.base.arrays import Floats, Ints
from pointsketch.sketches.base.errors import InputError
from pointsketch.sketches.base.notices import (
    Notice,
)
from pointsketch.sketches.clustering.solver import LocalSearch, solve
from pointsketch.sketches.core import checks
from pointsketch.sketches.core.centered import Centered
from pointsketch.sketches.core.distances import nearest
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.facility.crowd import nearest_two, place_many
from pointsketch.sketches.facility.radii import masses
from pointsketch.sketches.tables.sample import Sample

OWN_FACILITY = -1

_FEW_FACILITIES = 1000
"""Up to this many are opened one after another, which is slower and about 3% cheaper."""

_POINTS_PER_FACILITY = 10
"""With this many sampled points for each facility, the sample has seen every one worth opening."""

_SMALL_PROBLEM, _PATIENCE = 50_000, 3
"""With so few coordinates times facilities, one facility matters, and a search is quick."""

_WORST_COST = 3
"""The Mettu-Plaxton algorithm is within this factor of the optimum, so a dearer plan is poor."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Facilities(Centered):
    """`estimate` is Σ r_p, the sum of the Mettu-Plaxton radii: the optimum up to a small factor.

    Attributes:
        centers: The facilities to open, the busiest first.
        sizes: The estimated number of points that each serves.
        reach: A point that is further than this from all `centers` opens a facility of its own.
            It is None if every point was recovered.
        cost: The estimated opening and connection cost of that plan.

    Example:
        >>> from pointsketch.sketches import FacilitySketch
        >>> sketch = FacilitySketch(Grid([0], [1000], resolution=1), opening_cost=10)
        >>> sketch.insert([0, 500, 501])
        >>> plan = sketch.facility()
        >>> plan.cost, plan.assign([0, 500, 501], sketch.grid).tolist()
        (21.0, [1, 0, 0])
    """

    cost: float | None = None
    reach: float | None = None

    def assign(self, points: Any, grid: Grid) -> Ints:
        """The facility that serves each point.

        Args:
            points: An array, frame or table with a point in each row.
            grid: The sketch's grid, which says how distances are measured.

        Returns:
            Each point's index into `centers`, or -1 if it is out of `reach` and opens its own.

        Raises:
            InputError: This result has no facilities, or a point is no number.

        Example:
            >>> plan = Facilities(count=2, centers=np.array([[0.0]]), reach=5)
            >>> plan.assign([[3], [50]], Grid(0, 99)).tolist()
            [0, -1]
        """
        if self.centers is None:
            raise InputError(f"this result has no facilities; its status is {self.status!r}")
        owners, spans = nearest(grid.locate(points), grid.locate(self.centers))
        if self.reach is None:
            return owners
        return np.where(grid.lengths(spans) * grid.resolution <= self.reach, owners, OWN_FACILITY)

    def _placed(self, points: Any, groups: Any) -> tuple[Ints, Floats]:
        owners, spans = super()._placed(points, groups)
        is_served = spans <= (np.inf if self.reach is None else self.reach)
        return np.where(is_served, owners, OWN_FACILITY), np.where(is_served, spans, np.nan)

    def _weighed(self) -> dict[str, int]:
        return dict.fromkeys(["estimate", "lower", "upper", "cost", "sizes"], 1)


@dataclass(frozen=True, eq=False)
class SitePlan:
    """A plan, in the user's units, with the fields that `Facilities` gives it."""

    centers: Floats
    sizes: Floats
    cost: float
    reach: float | None


def open_facilities(sample: Sample, grid: Grid, opening_cost: float, total: float) -> SitePlan:
    """A plan for the sample's points. `opening_cost` and `total`, which is Σ r_p, are in steps."""
    weights = masses(sample)
    expected = total / opening_cost  # every facility worth opening accounts for about f of Σ r_p
    complete = sample.exact or expected * _POINTS_PER_FACILITY <= len(sample)
    if complete and expected <= _FEW_FACILITIES:
        centers = _place_few(sample.points, weights, opening_cost, expected)
    else:
        centers = place_many(sample.points, weights, opening_cost)
    centers = grid.project(centers)
    owners, spans = nearest_two(sample.points, centers)
    spans, unseen = grid.lengths(spans), np.maximum(weights - sample.copies, 0)
    homes, paid = _as_if_unseen(sample, weights, owners, spans)
    # Any sample can miss a lone point, which should never pay more than a facility of its own.
    reach = max(opening_cost, float(spans[:, 0].max())) + 1
    if not complete:
        reach = _best_reach(paid, unseen, unseen / sample.copies, spans[:, 0], opening_cost)
    beyond = paid > reach
    sizes = np.bincount(owners[:, 0], weights - unseen, len(centers))
    sizes += np.bincount(homes, unseen * ~beyond, len(centers))
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    cost = opening_cost * len(order) + (weights - unseen) @ spans[:, 0]
    cost += unseen @ np.where(beyond, opening_cost / sample.copies, paid)
    return SitePlan(
        centers=grid.restore(centers[order]),
        sizes=sizes[order].astype(np.float64),
        cost=float(cost) * grid.resolution,
        reach=None if sample.exact else reach * grid.resolution,
    )


def cost_in_steps(opening_cost: float, grid: Grid) -> float:
    """In steps of the grid, for a point of one step of weight."""
    return opening_cost / grid.resolution / (grid.weight_step or 1)


def with_rounding(result: Facilities, grid: Grid) -> Facilities:
    """The result with its interval widened for the grid, and the warnings that all methods share.

    Moving every point changes the cost of any plan by at most the sum of the moves.
    """
    assert result.estimate is not None
    assert result.lower is not None
    assert result.upper is not None
    warnings = checks.coarse_grid(grid, result.estimate / result.count / grid.resolution)
    if result.cost is not None and result.cost > _WORST_COST * result.upper:
        text = (
            "more facilities are needed than the sample can place, so those given cost "
            f"{result.cost / result.estimate:.1f} times the estimate"
        )
        warnings.append(Notice("too-many-facilities", text, *checks.MORE_MEMORY))
    moved = result.count * checks.rounding(grid) * grid.resolution
    widened = replace(result, lower=max(result.lower - moved, 0.0), upper=result.upper + moved)
    return checks.warned(widened, warnings)


def _place_few(points: Floats, weights: Floats, opening_cost: float, expected: float) -> Floats:
    """Add facilities, a tenth of the `expected` number at a time, while that lowers the cost."""
    search = LocalSearch(points, weights, power=1)
    centers, best, least = points[:0], points[:0], math.inf
    while len(centers) < len(points):
        step = min(math.ceil(expected / 10), len(points) - len(centers))
        centers, connection = search.refine(search.grow(centers, step), 3e-3)
        cost = connection + opening_cost * len(centers)
        if cost >= least:
            break
        best, least = centers, cost
    best = search.refine(best, 1e-4)[0]
    small = points.size * len(best) <= _SMALL_PROBLEM
    return _best_number(points, weights, opening_cost, best) if small else best


def _best_number(points: Floats, weights: Floats, opening_cost: float, start: Floats) -> Floats:
    """Solve k-median afresh for fewer and for more facilities, until that keeps failing."""

    def cost_of(centers: Floats) -> float:
        return opening_cost * len(centers) + float(weights @ nearest(points, centers)[1])

    best = start
    for numbers in range(len(start), 0, -1), range(len(start) + 1, len(points) + 1):
        failures = 0
        for number in numbers:
            found = solve(points, weights, number, power=1)
            best, failures = (found, 0) if cost_of(found) < cost_of(best) else (best, failures + 1)
            if failures == _PATIENCE:
                break
    return best


def _as_if_unseen(
    sample: Sample, weights: Floats, owners: Ints, spans: Floats
) -> tuple[Ints, Floats]:
    """Where the unseen points that each sampled one stands for go, and how far that is.

    A facility was placed to suit its sampled clients. Without one of its s clients it would lie
    about s / (s − 1) times as far from it. Without its only one, or a repeated one that outweighs
    the others, it would not be there.
    """
    clients = np.bincount(owners[:, 0])[owners[:, 0]]
    pulls = np.bincount(owners[:, 0], weights**2)[owners[:, 0]]
    holds_it = (clients == 1) | ((sample.copies > 1) & (2 * weights**2 > pulls))
    left_out = np.where(holds_it, np.inf, spans[:, 0] * clients / np.maximum(clients - 1, 1))
    moves = spans[:, 1] < left_out
    paid = np.minimum(left_out, spans[:, 1])
    return np.where(moves, owners[:, 1], owners[:, 0]), np.where(np.isfinite(paid), paid, 0.0)


def _best_reach(
    paid: Floats, unseen: Floats, distinct: Floats, spans: Floats, opening_cost: float
) -> float:
    """The distance beyond which unseen points had better open their own facilities.

    It is never less than a sampled point's own distance, `spans`, to its facility.
    """
    order = np.argsort(paid, kind="stable")
    savings = np.cumsum((distinct * opening_cost - unseen * paid)[order])
    best = paid[order[savings.argmax()]] if savings.max() > 0 else 0.0
    return float(max(best, spans.max())) + 1  # the step allows for rounding

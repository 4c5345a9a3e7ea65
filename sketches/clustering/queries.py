"""The clustering questions, answered from a weighted sample."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from pointsketch.sketches.base.arrays import Floats, dot
from pointsketch.sketches.base.errors import InputError
from pointsketch.sketches.base.notices import (
    Notice,
    Setting,
)
from pointsketch.sketches.clustering.clouds import with_rounding
from pointsketch.sketches.clustering.solver import LocalSearch, solve
from pointsketch.sketches.constraints.rule import PriceRule
from pointsketch.sketches.core import checks
from pointsketch.sketches.core.centered import Centered
from pointsketch.sketches.core.coordinates import Coordinates
from pointsketch.sketches.core.distances import PointSet, nearest
from pointsketch.sketches.core.frames import by_column
from pointsketch.sketches.core.results import Result
from pointsketch.sketches.tables.sample import Z_95, Sample

Objective = Literal["kmeans", "kmedian"]

RARE_CLUSTERS = Notice(
    "rare-clusters",
    "some small clusters were found only by luck, so others have probably been missed and the "
    "cost may be far higher",
    *checks.MORE_MEMORY,
)

CROWDED_LEVELS = Notice(
    "crowded-levels",
    "the points fill too many cells for this sketch to notice a small, far cluster, so the cost "
    "may be far higher",
    "size the sketch for the number of clusters with ",
    Setting("epsilon"),
    ", or ",
    *checks.MORE_MEMORY,
)

_HIDDEN_SHARE = 0.5
"""The share of the cost that one unnoticed cluster could add without a warning. That is 0.001 to
0.1 on real data and on mixtures of ten clusters, and over 5 among hundreds that lie far apart."""

_REPLICATES, _AMPLE = 3, 1000
"""With so many points for each center, optimism is about 0.1% of the cost, so one will do."""

_MISSED_SHARE = 0.02
"""The share of the cost that missed clusters may be expected to add without a warning. They come
whole or not at all, so an interval cannot allow for more."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Clustering(Centered):
    """Centers, with their cost as `estimate`.

    Attributes:
        centers: One center in each row; fitted ones have the largest cluster first.
        sizes: The estimated number of points that are nearest to each.
        categories: For each column of text and each center, its commonest values and their shares.
        certain_upper: A cost that the centers' true one never exceeds, whatever was sampled and
            rounded. There is none if the sketch keeps no sums, or if a delete matched no insert.
        examples: If the sketch keeps columns, for each center up to three of its live rows, the
            nearest first, each a dict of those columns.
        means: If it keeps measures, each one's mean for each center, or None where none is known.
        mean_intervals: Likewise, the two ends of a 95% interval around each of `means`.
        rule: Under a least size, a capacity or a slack, the `PriceRule` that keeps them. The cost,
            sizes and means are then those of the points where it sends them.

    Example:
        >>> from pointsketch.sketches import CoresetSketch, Grid
        >>> sketch = CoresetSketch(Grid([0], [100], resolution=1))
        >>> sketch.insert([0, 2, 90])
        >>> result = sketch.kmeans(k=2)
        >>> result.estimate, result.sizes.tolist()
        (2.0, [2.0, 1.0])
    """

    certain_upper: float | None = None
    examples: list[list[dict[str, str | None]]] | None = None
    means: dict[str, list[float | None]] | None = None
    mean_intervals: dict[str, list[list[float] | None]] | None = None
    categories: dict[str, list[dict[str, float]]] | None = None
    rule: PriceRule | None = None

    def _described(self) -> dict[str, Any]:
        about: dict[str, Any] = {f"mean_{name}": own for name, own in (self.means or {}).items()}
        about |= self.categories or {}
        return about if self.examples is None else about | {"examples": self.examples}

    def _weighed(self) -> dict[str, int]:
        return dict.fromkeys(["estimate", "lower", "upper", "certain_upper", "sizes"], 1)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Coreset(Result):
    """Weighted points that stand for all the live ones. It has no `estimate`.

    Attributes:
        points: One in each row. They are live points, or pairs that have the exact mean and
            variance of a cell's points, where the sketch keeps those.
        weights: Positive numbers that add up to `count`, plus any unmatched deletes.
        kept: If the sketch keeps columns or measures, each one's value for each point. All the
            points are then live rows.

    Example:
        >>> from pointsketch.sketches import CoresetSketch, Grid
        >>> sketch = CoresetSketch(Grid([0], [100], resolution=1))
        >>> sketch.insert([0, 2, 90])
        >>> sketch.coreset().weights.tolist()
        [1.0, 1.0, 1.0]
    """

    points: Floats | None = None
    weights: Floats | None = None
    kept: dict[str, list[str | float | None]] | None = None

    def _table(self) -> dict[str, Any]:
        if self.points is None:
            return {"weight": []}
        point = by_column(self.points, self._origin.columns if self._origin else None)
        rows = (self.kept or {}) | point
        return {"coreset_weight" if "weight" in rows else "weight": self.weights} | rows

    def _weighed(self) -> dict[str, int]:
        return {"weights": 1}


def power_of(objective: Objective) -> int:
    """The power of the distance that is a point's cost."""
    if objective not in ("kmeans", "kmedian"):
        raise InputError(f"the objective must be 'kmeans' or 'kmedian', not {objective!r}")
    return 2 if objective == "kmeans" else 1


def evaluate(
    sample: Sample,
    grid: Coordinates,
    count: int,
    centers: Floats,
    power: int,
    optimism: float = 0.0,
) -> Clustering:
    """The cost of `centers`, given in steps of the grid.

    Centers fitted to the sample look better on it than they are, by about `optimism`. That is
    itself a rough figure, so the interval reaches from none of it to twice as much.
    """
    owners, distances = nearest(sample.points, centers)
    costs = grid.lengths(distances) ** power
    cost = sample.total(costs)
    margin = sample.margin(costs) + rounding_margin(sample, grid, distances, power)
    unit, whole = grid.resolution**power, sample.exact and not sample.unmatched
    result = Clustering(
        count=count,
        estimate=(cost + optimism) * unit,
        lower=max(cost - margin, 0.0) * unit,
        upper=(cost + 2 * optimism + margin) * unit,
        certain_upper=with_rounding(cost, count, power, grid) if whole else None,
        exact=sample.exact,
        centers=grid.restore(centers),
        sizes=np.bincount(owners, sample.weights, len(centers)).astype(np.float64),
    )
    warnings = checks.unexplained_mass(sample, costs) + _blind(sample, cost, power)
    # Where no two points were merged and each has a center, no finer grid would find better ones.
    if not (sample.exact and len(sample) == count <= len(centers)):
        warnings += checks.coarse_grid(grid, (cost / sample.weights.sum()) ** (1 / power))
    return checks.qualified(result, sample, warnings)


def cluster(
    sample: Sample, grid: Coordinates, count: int, k: int, power: int, start: Floats | None = None
) -> Clustering:
    """At most k centers, largest cluster first."""
    centers = solve(sample.points, sample.weights, k, power, grid.project, start=start)
    result = evaluate(sample, grid, count, centers, power, optimism_of(sample, centers, power))
    assert result.centers is not None
    assert result.sizes is not None
    assert result.upper is not None
    missed = _missed_clusters(sample, centers, power) * grid.resolution**power
    warnings = checks.small_sample(sample, k)
    if not warnings and missed > _MISSED_SHARE * result.upper:
        warnings = [RARE_CLUSTERS]
    order = np.argsort(-result.sizes, kind="stable")
    result = replace(
        result,
        upper=result.upper + missed,
        centers=result.centers[order],
        sizes=result.sizes[order],
    )
    return checks.warned(result, warnings)


def rounding_margin(sample: Sample, grid: Coordinates, distances: Floats, power: int) -> float:
    """How far rounding to the grid may have moved the cost.

    A move of δ changes a squared distance r² by 2rδ·cos θ + δ². The last term is taken at its
    worst. The angles are taken as random, but as the same for all the copies of a grid point.
    """
    most = checks.rounding(grid)
    if not most:
        return 0.0
    if power == 2:
        slopes, drifts = 2 * distances, np.full(len(sample), most**2)
    else:
        slopes, drifts = np.ones(len(sample)), most**2 / np.maximum(2 * distances, most)
    half_step = most / math.sqrt(grid.dimension)
    noise = half_step * math.sqrt(sample.total(sample.copies * slopes**2))
    return sample.total(drifts) + Z_95 * noise


def _blind(sample: Sample, cost: float, power: int) -> list[Notice]:
    """Warn if a cluster that is too small to be sampled by chance could be far enough to matter."""
    hidden = sample.weights.sum() / len(sample) * sample.blind_reach**power
    return [CROWDED_LEVELS] if hidden > _HIDDEN_SHARE * cost > 0 else []


def _missed_clusters(sample: Sample, centers: Floats, power: int) -> float:
    """The expected cost of clusters from which no point was sampled, in the manner of Good-Turing.

    A cluster that could easily have been missed stands for others that were, and each of those
    costs about what this one would without its center.
    """
    if sample.exact or len(centers) < 2:
        return 0.0
    owners, first, second = PointSet(sample.points).two_nearest(centers)
    losses = np.bincount(owners, sample.weights * (second ** (power / 2) - first ** (power / 2)))
    # A sampled point stands for 1/chance distinct ones, and all of those would have to be missed.
    escapes = np.log(np.maximum(1 - sample.chances, 1e-300)) / sample.chances
    return float(np.exp(np.bincount(owners, escapes)) @ losses)


def optimism_of(sample: Sample, centers: Floats, power: int) -> float:
    """The bootstrap's estimate of how much the centers' cost on the sample flatters them.

    Disturb the weights as much as sampling did, and fit anew. The new centers exploit the
    disturbance as the old ones exploited the sampling noise: to the same extent if the optimum is
    sharp, and √2 times less if it is flat.
    """
    if sample.exact:
        return 0.0
    costs = nearest(sample.points, centers)[1] ** power
    random, gains = np.random.default_rng(0), []
    for _ in range(1 if len(sample) >= _AMPLE * len(centers) else _REPLICATES):
        change = sample.noise * random.choice([-1.0, 1.0], len(sample))
        search = LocalSearch(sample.points, sample.weights + change, power)
        refitted, _ = search.refine(search.grow(centers[:0], len(centers)), 3e-4)
        gains.append(dot(change, costs - nearest(sample.points, refitted)[1] ** power))
    return max(float(np.mean(gains)) * (1 + math.sqrt(2)) / 2, 0.0)

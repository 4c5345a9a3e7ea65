"""The value of a good cut, and an oracle for it, from a weighted sample."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pointsketch.sketches.base.arrays import Floats, Ints
from pointsketch.sketches.base.errors import InputError
from pointsketch.sketches.core.centered import origin_of, rows_for
from pointsketch.sketches.core.grid import scaled
from pointsketch.sketches.core.metrics import EUCLIDEAN
from pointsketch.sketches.core.results import Plain, Result
from pointsketch.sketches.maxcut.solver import Lengths, best_threshold, distance_sums, gaps, solve
from pointsketch.sketches.tables.sample import Sample, thin

_PILOT, _SEARCH, _ORACLE, _EVALUATION = 128, 2048, 512, 2048
"""How many points estimate q(x), are searched over, make the oracle, and evaluate its cut."""

_TIE_WEIGHT = 0.1
"""Of the lightest landmark's: enough to outweigh rounding, too little to move a clear decision."""

_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class CutOracle(Plain):
    """Gives any point its side of a cut, without the data.

    A point goes to side 1 if its weighted sum of distances to the landmarks is above a threshold.
    `CutOracle(**oracle.as_dict())` rebuilds an oracle.

    Attributes:
        landmarks: Points in scaled units, after `projection` if there is one.
        weights: Positive for the landmarks on side 0, and negative for those on side 1.
        norm: The p of the ℓp distance.
        scale: The factor by which each column is multiplied.
        projection: The matrix that reduces the dimension, or None.
        threshold: The sum that divides the sides.
        metric: The grid's metric. The landmarks of a cosine or geo one lie on its sphere.

    Example:
        >>> CutOracle([[0], [10]], [1, -1], norm=2, scale=[1]).assign([2, 9]).tolist()
        [0, 1]
    """

    landmarks: Any
    weights: Any
    norm: float
    scale: Any
    projection: Any = None
    threshold: float = 0.0
    metric: str = EUCLIDEAN

    def assign(self, points: Any) -> Ints:
        """Each point's side of the cut.

        Args:
            points: An array, frame or table with a point in each row.

        Returns:
            0 or 1 for each point.

        Raises:
            InputError: A point has the wrong number of columns, or is no number.

        Example:
            >>> CutOracle([[0], [10]], [1, -1], norm=2, scale=[1]).assign([[9]]).tolist()
            [1]
        """
        located = scaled(points, self.scale, self.metric)
        if self.projection is not None:
            located = located @ np.asarray(self.projection).T
        landmarks, weights = np.asarray(self.landmarks, float), np.asarray(self.weights, float)
        leans = distance_sums(located, landmarks, weights[None], float(self.norm))[0]
        return np.asarray(leans > self.threshold, np.int64)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Cut(Result):
    """`estimate` is the sum of the distances across the cut that `oracle` makes.

    Attributes:
        sizes: The estimated number of points on each side.
        oracle: Gives any point its side.

    Example:
        >>> from pointsketch.sketches import Grid, MaxCutSketch
        >>> sketch = MaxCutSketch(Grid([0], [9], resolution=1))
        >>> sketch.insert([0, 9], weights=[1, 3])
        >>> sketch.maxcut().sizes.tolist()
        [1.0, 3.0]
    """

    sizes: Floats | None = None
    oracle: CutOracle | None = None

    def predict(self, points: Any) -> Ints:
        """Each point's side of the cut. Points are read as the sketch read them.

        Args:
            points: An array, frame or table with a point in each row.

        Returns:
            0 or 1 for each point.

        Raises:
            InputError: The result has no cut, a column is missing, or a point is no number.

        Example:
            >>> from pointsketch.sketches import Grid, MaxCutSketch
            >>> sketch = MaxCutSketch(Grid([0], [9], resolution=1))
            >>> sketch.insert([0, 9], weights=[1, 3])
            >>> sketch.maxcut().predict([1, 8]).tolist()
            [0, 1]
        """
        if self.oracle is None:
            raise InputError(f"this result has no cut; its status is {self.status!r}")
        return self.oracle.assign(rows_for(origin_of(self), points))

    def _table(self) -> dict[str, Any]:
        return {"size": [] if self.sizes is None else self.sizes}

    def _weighed(self) -> dict[str, int]:
        return {"estimate": 2, "lower": 2, "upper": 2, "sizes": 1}


@dataclass(frozen=True, eq=False)
class SampleCut:
    """A cut in the sample's own units. `across` is each sampled point's sum of cut distances."""

    value: float
    margin: float
    sizes: Floats
    across: Floats
    landmarks: Floats
    weights: Floats
    threshold: float


def cut(sample: Sample, norm: float, lengths: Lengths = np.asarray) -> SampleCut:
    """Search on points drawn in proportion to q(x) (Theorem 3.1), and evaluate on them all.

    The search is by straight lines, and the value by the metric's `lengths`.
    """
    totals = _total_distances(sample, norm)
    chosen, signed = _search(sample, totals, norm)
    landmarks, pulls = sample.points[chosen], signed
    if not sample.exact or len(chosen) < len(sample):
        landmarks, pulls = _with_tie_breaker(sample.points, landmarks, signed)
    leans = distance_sums(sample.points, landmarks, pulls[None], norm)[0]

    # A landmark leans to its own side by being at distance 0 from itself. The unseen points that
    # it stands for do not, so they are followed apart from its own copies.
    own = np.minimum(sample.copies, sample.weights)[chosen]
    weights = np.append(sample.weights, own)
    weights[chosen] -= own
    leans = np.append(leans, leans[chosen])
    leans[chosen] += signed * gaps(sample.points[chosen], sample.points, norm)
    members = np.append(np.arange(len(sample)), chosen)
    points, odds = sample.points[members], weights * totals[members] + _TINY

    some, chances = thin(odds, np.argsort(leans, kind="stable"), _EVALUATION)
    threshold = best_threshold(points[some], weights[some] / chances, leans[some], norm)
    sides = np.asarray(leans > threshold, np.int64)
    split = weights * (sides == np.arange(2)[:, None])
    size = len(points) if sample.exact else _EVALUATION
    some, chances = thin(odds, np.lexsort((totals[members], sides)), size)
    sums = distance_sums(points, points[some], split[:, some] / chances, norm, lengths)
    across = sums[1 - sides, np.arange(len(sides))]
    # The value is bilinear in the two sides, so this cancels the thinning's error to first order.
    value = float(weights @ across - (weights[some] / chances) @ across[some] / 2)
    across = across[: len(sample)]
    margin = sample.margin(across) + _second_order_error(sample) * value
    return SampleCut(value, margin, split.sum(axis=1), across, landmarks, pulls, threshold)


def _total_distances(sample: Sample, norm: float) -> Floats:
    """An estimate of q(x), the sum of the distances from x to all points. It is never 0."""
    points, weights = sample.points, sample.weights
    pilot, chances = thin(weights, np.lexsort(points.T), _PILOT)
    totals = distance_sums(points, points[pilot], (weights[pilot] / chances)[None], norm)[0]
    return np.asarray(totals + totals.mean() * 1e-9 + _TINY)


def _search(sample: Sample, totals: Floats, norm: float) -> tuple[Ints, Floats]:
    """The sampled points that serve as landmarks, and their weights, signed by their sides."""
    odds = sample.weights * totals
    chosen, chances = thin(odds, np.argsort(totals), _SEARCH)
    points, weights = sample.points[chosen], sample.weights[chosen] / chances
    signed = solve(points, weights, norm) * weights
    leans = distance_sums(points, points, signed[None], norm)[0]
    kept, chances = thin(odds[chosen] / chances, np.argsort(leans), _ORACLE)
    return chosen[kept], signed[kept] / chances


def _with_tie_breaker(points: Floats, landmarks: Floats, signed: Floats) -> tuple[Floats, Floats]:
    """Add a light landmark in general position, for points that are equally far from all others."""
    # Unseen points may vary in columns in which the sampled ones do not.
    offsets = np.random.default_rng(0).random(points.shape[1]) * np.ptp(points, axis=0).max()
    anywhere = points.min(axis=0) + offsets
    return np.vstack([landmarks, anywhere]), np.append(signed, _TIE_WEIGHT * np.abs(signed).min())


def _second_order_error(sample: Sample) -> float:
    """The relative error that remains when every point has about the same sum of cut distances.

    A side's share that is off by e costs 4e² of the value, and at 95% e² is about 1/(sample size).
    """
    if sample.exact:
        return 0.0
    return 4 * float(np.sum((sample.noise / sample.weights.sum()) ** 2)) + 1 / _EVALUATION

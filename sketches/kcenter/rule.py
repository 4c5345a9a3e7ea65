"""The rule that assigns any point to a center so that a constraint holds on the whole data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from pointsketch.sketches.base.arrays import Floats, Ints
from pointsketch.sketches.base.jit import kernel
from pointsketch.sketches.constraints.quotas import Constraint
from pointsketch.sketches.constraints.rule import codes_of, spans_of
from pointsketch.sketches.core.metrics import EUCLIDEAN
from pointsketch.sketches.core.results import Plain
from pointsketch.sketches.core.updates import as_weights

SHARPNESS = 8.0
"""A center at the full radius is e^8 times less likely than one nearby at the same price."""


@dataclass(frozen=True, eq=False)
class AssignmentRule(Plain):
    """Shares each point among the centers within `radius`, by nearness and each center's price.

    A point with no center within the radius goes to its nearest one.
    `AssignmentRule(**rule.as_dict())` rebuilds a rule.

    Attributes:
        centers: One in each row.
        radius: How far a point may be sent.
        prices: `prices[c][g]` is center c's price for group g.
        scale: The factor by which each column is multiplied.
        groups: The labels, if the rule is for fairness.
        metric: The grid's metric.

    Example:
        >>> rule = AssignmentRule([[0], [10]], radius=3, prices=[[0], [0]], scale=[1])
        >>> AssignmentRule(**rule.as_dict()) == rule
        True
    """

    centers: Any
    radius: float
    prices: Any
    scale: Any
    groups: Sequence[str] | None = None
    metric: str = EUCLIDEAN

    def assign(self, points: Any, weights: Any = 1, groups: Any = None) -> Ints:
        """Each point's center. Shares are rounded together, so pass large blocks.

        Args:
            points: An array, frame or table with a point in each row.
            weights: A whole multiplicity for all points, or one for each.
            groups: Each point's label, if the rule has `groups`.

        Returns:
            Each point's index into `centers`.

        Raises:
            InputError: A point is no number, or its label is unknown.

        Example:
            >>> rule = AssignmentRule([[0], [10]], radius=3, prices=[[0], [0]], scale=[1])
            >>> rule.assign([[1], [9]]).tolist()
            [0, 1]
        """
        spans = spans_of(self, points)
        count = spans.shape[1]
        codes = codes_of(self, groups, count)
        chances = shares_at(spans, self.radius, np.asarray(self.prices, float), codes)
        return rounded(np.ascontiguousarray(chances.T), as_weights(weights, count), codes)


def shares_at(spans: Floats, radius: float, prices: Floats, groups: Ints) -> Floats:
    """The (centers, points) matrix of the share of each point that each center takes."""
    return np.asarray(scipy.special.softmax(_affinity(spans, radius) - prices[:, groups], axis=0))


def fit_prices(
    spans: Floats, radius: float, shares: Floats, groups: Ints, constraint: Constraint
) -> Floats:
    """Prices at which the rule meets the constraint on weighted points.

    They are the multipliers of the constraint in the dual of an entropy-regularized assignment.
    """
    affinity, members = (
        _affinity(spans, radius),
        np.eye(constraint.groups)[groups] * shares[:, None],
    )

    def prices(multipliers: Floats) -> Floats:
        return np.asarray(constraint.matrix.T @ multipliers).reshape(len(spans), -1)

    def dual(multipliers: Floats) -> tuple[float, Floats]:
        scores = affinity - prices(multipliers)[:, groups]
        top = scores.max(axis=0)
        odds = np.exp(scores - top)
        total = odds.sum(axis=0)
        value = shares @ (top + np.log(total)) + constraint.limits @ multipliers
        return value, constraint.limits - constraint.matrix @ (odds / total @ members).ravel()

    start = np.zeros(len(constraint.limits))
    options = {"ftol": 1e-14, "gtol": 1e-7, "maxiter": 300}
    bounds = scipy.optimize.Bounds(0, 1e3)
    return prices(scipy.optimize.minimize(dual, start, jac=True, bounds=bounds, options=options).x)


def _affinity(spans: Floats, radius: float) -> Floats:
    reach = np.maximum(radius, spans.min(axis=0)) * (1 + 1e-9) + 1e-300
    return np.where(spans <= reach, -SHARPNESS * np.minimum(spans / reach, 1) ** 2, -np.inf)


@kernel
def rounded(chances: Floats, weights: Ints, groups: Ints) -> Ints:
    """Give each point to the center, among those with a share in it, that is owed the most."""
    count, k = chances.shape
    owed, owners = np.zeros((64, k)), np.zeros(count, np.int64)
    for i in range(count):
        debts, most = owed[groups[i]], -np.inf
        for c in range(k):
            debts[c] += weights[i] * chances[i, c]
            if chances[i, c] > 1e-6 and debts[c] * weights[i] > most:
                owners[i], most = c, debts[c] * weights[i]
        debts[owners[i]] -= weights[i]
    return owners

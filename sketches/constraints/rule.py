"""The rule that keeps the quotas of k-means and k-median."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pointsketch.sketches.base.arrays import Floats, Ints
from pointsketch.sketches.base.errors import InputError, NoAnswerError
from pointsketch.sketches.constraints.quotas import Quotas, group_codes
from pointsketch.sketches.constraints.whole_rows import TOLERANCE, WholeRows, cheapest_owners
from pointsketch.sketches.core.distances import distances
from pointsketch.sketches.core.grid import scaled
from pointsketch.sketches.core.metrics import EUCLIDEAN, metric_named
from pointsketch.sketches.core.results import Plain
from pointsketch.sketches.core.updates import as_weights


@dataclass(frozen=True, eq=False)
class PriceRule(Plain):
    """Sends a point to the center where its cost and that center's price add up to the least.

    `PriceRule(**rule.as_dict())` rebuilds a rule.

    Attributes:
        centers: One in each row.
        prices: `prices[c][g]` is center c's price for group g.
        power: A point's cost is its distance to this power.
        scale: The factor by which each column is multiplied.
        groups: The labels, if the rule is for fairness.
        metric: The sketch's metric.
        min_size: With `capacity` and `slack`, the quotas that the prices were found for.
        capacity: Likewise.
        slack: Likewise.

    Example:
        >>> rule = PriceRule([[0], [10]], prices=[[40], [0]], power=2, scale=[1])
        >>> PriceRule(**rule.as_dict()) == rule
        True
    """

    centers: Any
    prices: Any
    power: int
    scale: Any
    groups: Sequence[str] | None = None
    metric: str = EUCLIDEAN
    min_size: int | None = None
    capacity: int | None = None
    slack: float | None = None

    def assign(self, points: Any, groups: Any = None) -> Ints:
        """Each point's center, whatever the other points are. That keeps the quotas roughly.

        Args:
            points: An array, frame or table with a point in each row.
            groups: Each point's label, if the rule has `groups`.

        Returns:
            Each point's index into `centers`.

        Raises:
            InputError: A point is no number, or its label is unknown.

        Example:
            >>> PriceRule([[0], [10]], [[40], [0]], 2, [1]).assign([[1], [4]]).tolist()
            [0, 1]
        """
        spans = spans_of(self, points)
        prices = np.asarray(self.prices, float)[:, codes_of(self, groups, spans.shape[1])]
        return np.asarray((spans**self.power + prices).argmin(axis=0))

    def assign_all(self, points: Any, weights: Any = 1, groups: Any = None) -> Ints:
        """A center for each of all the live rows, at a low cost and with the quotas kept exactly.

        Args:
            points: An array, frame or table with a point in each row.
            weights: A whole multiplicity for all rows, or one for each. A row is never cut.
            groups: Each point's label, if the rule has `groups`.

        Returns:
            Each point's index into `centers`.

        Raises:
            InputError: A row is bad or is a delete, or these rows cannot keep the quotas.

        Example:
            >>> rule = PriceRule([[0], [10]], [[0], [0]], 2, [1], capacity=2)
            >>> rule.assign_all([[1], [2], [3], [9]]).tolist()
            [0, 0, 1, 1]
        """
        spans = spans_of(self, points)
        counts, codes = as_weights(weights, spans.shape[1]), codes_of(self, groups, spans.shape[1])
        if (counts < 0).any():
            raise InputError("assign_all takes the live rows, and no deletes")
        owners, live = self.assign(points, groups), counts > 0
        quotas = Quotas.of(self.min_size, self.capacity, self.slack)
        if not (quotas and live.any()):
            return owners
        rows = WholeRows(spans[:, live], counts[live], codes[live])
        totals = np.bincount(rows.groups, rows.weights)
        constraint = quotas.constraint(len(spans), totals)
        try:
            quotas.check(len(spans), totals, self.groups)
            owners[live] = cheapest_owners(rows, constraint, self.power)
        except NoAnswerError as reason:
            raise InputError(str(reason)) from None
        if (excess := rows.excess(constraint, owners[live])) > TOLERANCE:
            raise InputError(
                f"no way was found to keep the quotas with whole rows, which miss one by a weight "
                f"of {excess:.3g}; split the heavy rows, or loosen the quotas"
            )
        return owners


def spans_of(rule: Any, points: Any) -> Floats:
    """The (centers, points) matrix of distances, in the metric of this or a k-center rule."""
    located, centers = (scaled(rows, rule.scale, rule.metric) for rows in (points, rule.centers))
    return np.asarray(metric_named(rule.metric).lengths(distances(located, centers)))


def codes_of(rule: Any, labels: Any, rows: int) -> Ints:
    """Each row's index among the rule's groups, or 0 if it has none."""
    if rule.groups is None:
        return np.zeros(rows, np.int64)
    return group_codes(labels, rule.groups, rows)

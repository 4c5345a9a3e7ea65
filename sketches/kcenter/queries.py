"""The k-center questions, answered from a summary. Solvers work in steps of the grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pointsketch.sketches.core.arrays import Floats
from pointsketch.sketches.core.distances import distances, nearest
from pointsketch.sketches.core.errors import NoAnswerError
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.results import Result
from pointsketch.sketches.kcenter import constraints, solver, witnesses
from pointsketch.sketches.kcenter.constraints import Constraint
from pointsketch.sketches.kcenter.rule import AssignmentRule, fit_prices, shares_at
from pointsketch.sketches.kcenter.summary import Summary


@dataclass(frozen=True, kw_only=True, eq=False)
class Covering(Result):
    """Centers, with the radius that they achieve as `estimate`.

    The bounds are certain: `lower` is at most the optimal radius, and `upper` at least the radius
    of `centers`. `outliers` are the live points set aside. `rule` comes with a constraint.
    """

    centers: Floats | None = None
    sizes: Floats | None = None
    outliers: Floats | None = None
    rule: AssignmentRule | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Extreme(Result):
    """Live `points` that attain the distance `estimate`, and certain bounds on the greatest."""

    points: Floats | None = None


@dataclass(frozen=True, eq=False)
class Queries:
    summary: Summary
    grid: Grid
    count: int
    exact: bool

    def kcenter(self, k: int, outliers: int) -> Covering:
        summary, seen = self.summary, self.summary.weighted
        centers = solver.solve(summary.points[seen], summary.weights[seen], k, outliers)
        owners, spans = nearest(summary.points, centers)
        radius, _ = solver.trim(spans[seen], summary.weights[seen], outliers)
        upper, _ = solver.trim(spans + summary.radii, summary.counts, outliers)
        within = spans <= radius
        sizes = np.bincount(owners, summary.weights * within, len(centers)).astype(float)
        order = np.argsort(-sizes, kind="stable")
        return Covering(
            **self._figures(self._least_radius(k, outliers), radius, upper),
            centers=self.grid.restore(centers[order]),
            sizes=sizes[order],
            outliers=self.grid.restore(summary.points[summary.real & ~within])
            if outliers
            else None,
        )

    def capacitated(self, k: int, capacity: int) -> Covering:
        if k * capacity < self.count:
            raise NoAnswerError(
                f"infeasible: {k} centers of capacity {capacity:,} cannot take {self.count:,} "
                f"points; raise the capacity to {-(-self.count // k):,}, or raise k"
            )
        constraint = Constraint.capacity(k, capacity / self.count * (1 + 1e-9))
        return self._constrained(k, constraint, None)

    def fair(self, k: int, slack: float, labels: Sequence[str]) -> Covering:
        shares = np.bincount(self.summary.groups, self.summary.counts, len(labels)) / self.count
        return self._constrained(k, Constraint.fairness(k, shares, slack + 1e-9), labels)

    def diameter(self) -> Extreme:
        real = self.summary.points[self.summary.real]
        first, second, span = witnesses.widest_pair(real, np.zeros(len(real)))
        upper = witnesses.widest_pair(self.summary.points, self.summary.radii)[2]
        ends = self.grid.restore(real[[first, second]])
        return Extreme(**self._figures(span, span, upper, rounded_points=2), points=ends)

    def furthest(self, others: Floats) -> Extreme:
        summary = self.summary
        spans = nearest(summary.points, others)[1]
        far = int(np.where(summary.real, spans, -1).argmax())
        figures = self._figures(spans[far], spans[far], (spans + summary.radii).max())
        return Extreme(**figures, points=self.grid.restore(summary.points[[far]]))

    def _constrained(
        self, k: int, constraint: Constraint, labels: Sequence[str] | None
    ) -> Covering:
        summary, seen = self.summary, self.summary.weighted
        groups = summary.groups if labels else np.zeros_like(summary.groups)
        shares = summary.weights[seen] / self.count
        centers = constraints.solve(summary.points[seen], shares, groups[seen], k, constraint)
        spans = distances(summary.points, centers)
        radius = constraint.least_radius(spans[:, seen], shares, groups[seen])
        upper = constraint.least_radius(spans + summary.radii, summary.counts / self.count, groups)
        prices = fit_prices(spans[:, seen], radius, shares, groups[seen], constraint)
        located = self.grid.restore(centers)
        return Covering(
            **self._figures(self._least_radius(k, 0), radius, upper),
            centers=located,
            sizes=shares_at(spans[:, seen], radius, prices, groups[seen]) @ shares * self.count,
            rule=AssignmentRule(
                located, radius * self.grid.resolution, prices, self.grid.scale, labels
            ),
        )

    def _least_radius(self, k: int, outliers: int) -> float:
        real = self.summary.real
        return witnesses.least_radius(
            self.summary.points[real], self.summary.counts[real], k, outliers
        )

    def _figures(
        self, lower: float, estimate: float, upper: float, rounded_points: int = 1
    ) -> dict[str, Any]:
        """The common fields, in the user's units, with bounds widened by the grid's rounding."""
        slack, unit = rounded_points * self.grid.rounding, self.grid.resolution
        return {
            "count": self.count,
            "exact": self.exact,
            "estimate": float(estimate) * unit,
            "lower": max(float(min(lower, estimate)) - slack, 0.0) * unit,
            "upper": (float(max(upper, estimate)) + slack) * unit,
        }

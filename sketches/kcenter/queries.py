"""The k-center questions, answered from a summary. Solvers work in steps of the grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pointsketch.sketches.base.arrays import Floats, Ints
from pointsketch.sketches.base.notices import (
    Notice,
    Setting,
)
from pointsketch.sketches.constraints.quotas import Quotas
from pointsketch.sketches.constraints.sites import Sites
from pointsketch.sketches.core import checks
from pointsketch.sketches.core.centered import Centered
from pointsketch.sketches.core.distances import PointSet, distances
from pointsketch.sketches.core.frames import by_column
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.results import Result
from pointsketch.sketches.kcenter import constraints, siting, solver, witnesses
from pointsketch.sketches.kcenter.rule import AssignmentRule, fit_prices, shares_at
from pointsketch.sketches.kcenter.summary import Summary
from pointsketch.sketches.tables.sample import Sample

R = TypeVar("R", bound=Result)

_GUIDE = (
    "give a sample of the current data as ",
    Setting("guide", in_python="a `GuidedKCenterSketch`'s guide"),
)

_FAR_BEYOND = 1.5
"""A radius is in doubt if unseen points are likely to lie this many times as far out."""

_LOOSE = 3.0
"""Bounds are far apart if `upper` is this many times the estimate."""

_GRAINS = 8
"""On curves and sheets, the radius was above the solver's on all points by an eighth of the cover's
grain or less."""

_LONE_EXTREME = 1.2
"""A diameter is in doubt if it would be this many times less without a point found by luck."""

_UNSEEN = 0.5
"""The expected number of unseen points from which "likely" is meant."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Covering(Centered):
    """Centers, with the radius that they achieve as `estimate`.

    The bounds are certain: `lower` is at most the optimal radius, and `upper` at least the radius
    of `centers`.

    Attributes:
        centers: One in each row, the largest cluster first.
        sizes: The estimated number of points of each.
        categories: For each column of text and each center, its commonest values and their shares.
        outliers: The live points that were set aside.
        rule: Under a least size, a capacity or a slack, the `AssignmentRule` that keeps them.

    Example:
        >>> from pointsketch.sketches import Grid, KCenterSketch
        >>> sketch = KCenterSketch(Grid(0, 99, resolution=1))
        >>> sketch.insert([1, 1, 9])
        >>> sketch.kcenter(k=2).centers.tolist()
        [[1.0], [9.0]]
    """

    outliers: Floats | None = None
    rule: AssignmentRule | None = None
    categories: dict[str, list[dict[str, float]]] | None = None

    def _weighed(self) -> dict[str, int]:
        return {"sizes": 1}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Extreme(Result):
    """The greatest distance that was found, as `estimate`, and certain bounds on the true one.

    Attributes:
        points: The live points that attain it.

    Example:
        >>> from pointsketch.sketches import Grid, KCenterSketch
        >>> sketch = KCenterSketch(Grid(0, 99, resolution=1))
        >>> sketch.insert([1, 1, 9])
        >>> sketch.diameter().estimate
        8.0
    """

    points: Floats | None = None

    def _table(self) -> dict[str, Any]:
        if self.points is None:
            return {}
        return by_column(self.points, self._origin.columns if self._origin else None)


@dataclass(frozen=True, eq=False)
class Queries:
    summary: Summary
    sample: Sample
    """The real points with which the summary begins."""

    grid: Grid
    count: int
    epsilon: float | None = None
    """The relative error that the sketch was sized for, if any."""

    def kcenter(self, k: int, outliers: int, sites: Sites) -> Covering:
        summary, seen = self.summary, self.summary.weighted
        points, weights = summary.points[seen], summary.weights[seen]
        centers = siting.solve(points, weights, k, outliers, sites, self.grid.project)
        owners, first, second = PointSet(summary.points).two_nearest(centers)
        spans, reaches = np.sqrt(first), summary.reaches(centers)
        radius, _ = solver.trim(spans[seen], weights, outliers)
        upper, _ = solver.trim(reaches, summary.counts, outliers)
        if (likely := summary.likely_reaches(centers)) is None:
            estimate, in_doubt = radius, self._misses_clusters(owners, np.sqrt(second), radius)
        else:
            likely = np.minimum(likely, reaches)
            estimate = max(radius, solver.trim(likely, summary.counts, outliers)[0])
            in_doubt = estimate > _FAR_BEYOND * radius
        within = spans <= estimate
        sizes = np.bincount(owners, summary.weights * within, len(centers)).astype(float)
        order = np.argsort(-sizes, kind="stable")
        left_out = self.grid.restore(summary.points[summary.real & ~within])
        result = Covering(
            **self._figures(self._least_radius(k, outliers), estimate, upper),
            centers=self.grid.restore(centers[order]),
            sizes=sizes[order],
            outliers=left_out if outliers else None,
        )
        in_doubt = in_doubt and upper > _FAR_BEYOND * radius
        return self._qualified(result, k + outliers, "radius" if in_doubt else None)

    def diameter(self) -> Extreme:
        summary, real = self.summary, np.flatnonzero(self.summary.real)
        first, second, span = _widest(summary.points[real])
        upper = summary.width()
        ends = real[[first, second]]
        in_doubt = upper > _LONE_EXTREME * span and any(
            span > _LONE_EXTREME * _widest(summary.points[real[real != end]])[2]
            for end in ends
            if self._stand_ins[end] >= _UNSEEN and len(real) > 1
        )
        figures = self._figures(span, span, upper, rounded_points=2)
        result = Extreme(**figures, points=self.grid.restore(summary.points[ends]))
        return self._qualified(result, 1, "diameter" if in_doubt else None)

    def furthest(self, others: Floats) -> Extreme:
        summary = self.summary
        spans = summary.reaches(others)
        upper, real_spans = spans.max(), np.where(summary.real, spans, -1.0)
        far = int(real_spans.argmax())
        runner_up = np.delete(real_spans, far).max(initial=0)
        lone = min(spans[far] / _LONE_EXTREME, upper / _LONE_EXTREME**2) > runner_up
        in_doubt = lone and self._stand_ins[far] >= _UNSEEN
        figures = self._figures(spans[far], spans[far], upper)
        result = Extreme(**figures, points=self.grid.restore(summary.points[[far]]))
        return self._qualified(result, len(others), "distance" if in_doubt else None)

    def constrained(
        self, k: int, quotas: Quotas, labels: Sequence[str] | None, sites: Sites
    ) -> Covering:
        """`labels` are the groups, if there is a slack."""
        summary, seen = self.summary, self.summary.weighted
        groups = summary.groups if labels else np.zeros_like(summary.groups)
        counts = np.bincount(groups, summary.counts, len(labels or " "))
        quotas.check(k, counts, labels)
        exact = quotas.constraint(k, counts)
        constraint = replace(exact, limits=exact.limits + 1e-9 / k)  # for the shares' rounding
        shares = summary.weights[seen] / summary.weights.sum()
        found = constraints.solve(summary.points[seen], shares, groups[seen], k, constraint, sites)
        centers = self.grid.project(found)
        chords = distances(summary.points[seen], centers)
        radius = constraints.least_radius(constraint, chords, shares, groups[seen])
        reaches = distances(summary.middles, centers) + summary.radii
        upper = constraints.least_radius(
            constraint, reaches, summary.counts / summary.counts.sum(), groups
        )
        # Many points of a lattice may lie at just the radius, and rounding must shut none out.
        reach = float(self.grid.lengths(radius + 2 * checks.rounding(self.grid)))
        spans = self.grid.lengths(chords)
        prices = fit_prices(spans, reach, shares, groups[seen], constraint)
        grid, located = self.grid, self.grid.restore(centers)
        result = Covering(
            **self._figures(self._least_radius(k, 0), radius, upper),
            centers=located,
            sizes=shares_at(spans, reach, prices, groups[seen]) @ shares * self.count,
            rule=AssignmentRule(
                located, reach * grid.resolution, prices, grid.scale, labels, grid.metric
            ),
        )
        return self._qualified(result, k, None)

    @cached_property
    def _stand_ins(self) -> Floats:
        """For each point of the summary, how many distinct unseen ones it stands for."""
        unseen = 1 / self.sample.chances - 1
        return np.pad(unseen, (0, len(self.summary.points) - len(unseen)))

    def _misses_clusters(self, owners: Ints, next_spans: Floats, radius: float) -> bool:
        """Whether there are likely clusters with no sampled point, in the manner of Good-Turing.

        A point that has a center to itself, far from the others, stands for unseen ones like it.
        """
        alone = np.bincount(owners, self.summary.weighted)[owners] == 1
        return bool(self._stand_ins[alone & (next_spans > _FAR_BEYOND * radius)].sum() >= _UNSEEN)

    def _qualified(self, result: R, free_points: int, doubted: str | None) -> R:
        """Add the warnings. So many distinct points as `free_points` would be at distance 0."""
        assert result.estimate is not None
        warnings = []
        assert result.upper is not None
        grain = float(self.grid.lengths(self.summary.grain)) * self.grid.resolution
        if doubted:
            text = (
                f"points that the sketch did not recover may well make the {doubted} far greater, "
                f"up to {result.upper:.4g}"
            )
            warnings.append(Notice("unseen-points", text, *_GUIDE, ", or ", *checks.MORE_MEMORY))
        elif (
            not self.epsilon
            and result.upper > _LOOSE * result.estimate
            and grain > result.estimate * (_FAR_BEYOND - 1)
        ):
            text = (
                "the bounds are far apart: the estimate is for the points that were recovered, "
                f"and a lone point could lie unseen as far out as {result.upper:.4g}"
            )
            warnings.append(Notice("loose-bounds", text, *_GUIDE))
        elif (
            self.epsilon
            and min(grain / _GRAINS, result.upper - result.estimate)
            > self.epsilon * result.estimate
        ):
            text = (
                f"the points fill too many cells for epsilon = {self.epsilon:g}, so the radius may "
                "be further from the best"
            )
            warnings.append(Notice("wide-cover", text, "raise ", Setting("doubling_dimension")))
        if not (self.sample.exact and len(self.sample) == self.count <= free_points):
            warnings += checks.coarse_grid(self.grid, result.estimate / self.grid.resolution)
        unmatched = max(self.sample.unmatched, self.summary.unmatched)
        return checks.qualified(result, replace(self.sample, unmatched=unmatched), warnings)

    def _least_radius(self, k: int, outliers: int) -> float:
        real = self.summary.real
        return witnesses.least_radius(
            self.summary.points[real], self.summary.counts[real], k, outliers
        )

    def _figures(
        self, lower: float, estimate: float, upper: float, rounded_points: int = 1
    ) -> dict[str, Any]:
        """The common fields, in the user's units, with bounds widened by the grid's rounding."""
        grid, slack = self.grid, rounded_points * self.grid.rounding
        chords = np.array(
            [max(min(lower, estimate) - slack, 0), estimate, max(upper, estimate) + slack]
        )
        figures = (grid.lengths(chords) * grid.resolution).tolist()
        return {
            "count": self.count,
            "exact": self.sample.exact,
            **dict(zip(("lower", "estimate", "upper"), figures, strict=True)),
        }


def _widest(points: Floats) -> tuple[int, int, float]:
    return witnesses.widest_pair(points, np.zeros(len(points)))

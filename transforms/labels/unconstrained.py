"""For each problem without constraints, what its result says of a row."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pointsketch.sketches import CutOracle
from pointsketch.sketches.toolkit import Floats, distance_sums, row_hashes, trim
from pointsketch.transforms.labels.base import (
    Distances,
    Labeller,
    Labels,
    LabelTotals,
    NearestCenter,
    label_sizes,
)
from pointsketch.transforms.rows import FRACTION, POINTS, Batch


@dataclass(frozen=True, eq=False)
class Covers(Labeller):
    """Each row goes to its nearest center. The evidence is its distance from that center."""

    centers: Floats
    space: Distances
    outliers: int = 0
    radius: float | None = None
    """If there are outliers: a row that is further than this from every center is one."""

    @property
    def surveys(self) -> bool:
        return bool(self.outliers)

    def survey(self, batch: Batch) -> LabelTotals:
        return self.label(batch).evidence

    def settled(self, surveys: Sequence[LabelTotals]) -> Self:
        return replace(self, radius=radius_of(LabelTotals.net(surveys), self.outliers))

    def label(self, batch: Batch) -> Labels:
        owners = self.space.nearest(batch, self.centers)
        distances = self.space.distances(batch, self.centers, owners)
        aside = None if self.radius is None else distances > self.radius
        counted = batch.weights if aside is None else np.where(aside, 0, batch.weights)
        sizes = label_sizes(owners, counted, len(self.centers))
        return Labels(
            owners, distances, LabelTotals(sizes, distances[:, None], batch.weights), aside
        )

    def audit(self, evidence: LabelTotals) -> dict[str, Any]:
        aside = evidence.values[:, 0] > (np.inf if self.radius is None else self.radius)
        count = int(evidence.sizes.sum() + evidence.weights[aside].sum())
        return {"estimate": radius_of(evidence, self.outliers), "count": count}


def radius_of(evidence: LabelTotals, outliers: int) -> float:
    """The greatest of the rows' distances, once the furthest `outliers` are set aside."""
    if not len(evidence.values):
        return 0.0
    return trim(evidence.values[:, 0], evidence.weights, outliers)[0]


@dataclass(frozen=True, eq=False)
class NearestFacility(NearestCenter):
    """A row that is out of reach opens its own facility, which its copies share.

    The evidence is a batch's connection cost beside 0, and each such row's fingerprint beside 1.
    """

    opening_cost: float
    reach: float

    def label(self, batch: Batch) -> Labels:
        nearest = super().label(batch)
        assert nearest.labels is not None
        assert nearest.distances is not None
        served = nearest.distances <= self.reach
        distances = np.where(served, nearest.distances, 0.0)
        alone = row_hashes(np.ascontiguousarray(batch.arrays[POINTS][~served])) >> 10
        connection = np.array([0.0, batch.weights @ distances])
        evidence = LabelTotals(
            sizes=label_sizes(nearest.labels[served], batch.weights[served], len(self.centers)),
            values=np.vstack([connection, np.column_stack([np.ones(len(alone)), alone])]),
            weights=np.append(1, batch.weights[~served]),
        )
        return Labels(np.where(served, nearest.labels, -1), distances, evidence)

    def audit(self, evidence: LabelTotals) -> dict[str, Any]:
        alone = evidence.values[:, 0] == 1
        cost = float(evidence.weights[~alone] @ evidence.values[~alone, 1])
        cost += self.opening_cost * (len(self.centers) + int(alone.sum()))
        count = int(evidence.sizes.sum() + evidence.weights[alone].sum())
        return {"estimate": cost, "cost": cost, "count": count}


MOST_CUT_POINTS = 100_000
"""A cut's exact value takes quadratic time, so it is given for up to this many distinct points."""


@dataclass(frozen=True, eq=False)
class Sides(Labeller):
    """The evidence is each row's side, and then its point."""

    oracle: CutOracle
    space: Distances

    def label(self, batch: Batch) -> Labels:
        points = batch.arrays[POINTS]
        sides = self.oracle.assign(points)
        values = np.column_stack([sides, self.space.coordinates(points)])
        sizes = label_sizes(sides, batch.weights, 2)
        return Labels(sides, None, LabelTotals(sizes, values, batch.weights))

    def audit(self, evidence: LabelTotals) -> dict[str, Any]:
        if len(evidence.values) > MOST_CUT_POINTS:
            limit = f"a cut's exact value needs at most {MOST_CUT_POINTS:,} distinct points"
            return {"estimate": None, "status": f"labelled; {limit}"}
        left = evidence.values[:, 0] == 0
        points, weights = evidence.values[:, 1:], evidence.weights.astype(float)
        norm = float(self.oracle.norm)
        across = distance_sums(
            points[left], points[~left], weights[None, ~left], norm, self.space.lengths
        )[0]
        return {"estimate": float(across @ weights[left])}


@dataclass(frozen=True, eq=False)
class Predictions(Labeller):
    """The evidence is each row's squared residual. Rows without the target give none."""

    coefficients: Floats
    target: str | None

    def label(self, batch: Batch) -> Labels:
        terms = np.ascontiguousarray(batch.arrays[POINTS] * self.coefficients[1:])
        fitted = self.coefficients[0] + terms.sum(axis=1)  # the same bits in any batch
        count, weights = np.array([batch.real_weights.sum()]), batch.weights
        if (targets := batch.arrays.get(("number", self.target))) is None:
            evidence = LabelTotals(count, np.zeros((0, 1)), weights[:0])
        else:
            squares = np.square(targets - fitted) * batch.arrays.get(FRACTION, 1.0)
            evidence = LabelTotals(count, squares[:, None], weights)
        return Labels(None, None, evidence, predictions=fitted)

    def audit(self, evidence: LabelTotals) -> dict[str, Any]:
        count = math.ceil(round(float(evidence.sizes[0]), 6))
        if not len(evidence.values):
            status = "predicted; the residuals need the target column"
            return {"estimate": None, "count": count, "status": status}
        return {"estimate": math.sqrt(evidence.weights @ evidence.values[:, 0]), "count": count}

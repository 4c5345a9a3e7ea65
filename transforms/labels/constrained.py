"""Each row's center in a covering with a capacity or a slack."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pointsketch.sketches import AssignmentRule, Notice
from pointsketch.sketches.toolkit import (
    Constraint,
    Floats,
    Ints,
    Setting,
    WholeRows,
    balanced,
    group_codes,
    row_hashes,
    spans_of,
)
from pointsketch.transforms.labels.base import Distances, Labeller, Labels, LabelTotals, label_sizes
from pointsketch.transforms.labels.unconstrained import radius_of
from pointsketch.transforms.rows import POINTS, Batch

_FAIR_STRETCH = 1.3
"""One cluster of all the rows is always fair, so fairness may cost only this much more radius."""

_NOTABLE_STRETCH = 1.25


@dataclass(frozen=True, eq=False)
class Survey:
    """For some rows: a hash that names each, a hash of its point and group, and the rest."""

    names: Ints
    points: Ints
    rows: WholeRows


@dataclass(frozen=True, eq=False)
class Constrained(Labeller):
    """Rows go where a survey of them all has placed them, or without one where the rule says.

    The evidence is each row's distance, its center and its group.
    """

    rule: AssignmentRule
    space: Distances
    group: str | None
    capacity: int | None = None
    slack: float | None = None
    names: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    """The surveyed rows, in order."""
    owners: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    @property
    def surveys(self) -> bool:
        return self.capacity is not None or self.slack is not None

    def survey(self, batch: Batch) -> Survey:
        spans = spans_of(self.rule, batch.arrays[POINTS])
        rows = WholeRows(spans, batch.weights, self._groups(batch))
        return Survey(self._names(batch), self._points(batch), rows)

    def settled(self, surveys: Sequence[Survey]) -> Self:
        names = np.concatenate([survey.names for survey in surveys])
        order = np.argsort(names)  # so that the order of the surveys decides nothing
        points = np.concatenate([survey.points for survey in surveys])[order]
        spans = np.hstack([survey.rows.spans for survey in surveys])[:, order]
        weights = np.concatenate([survey.rows.weights for survey in surveys])[order]
        groups = np.concatenate([survey.rows.groups for survey in surveys])[order]
        _, first, units = np.unique(_units(points, weights), return_index=True, return_inverse=True)
        net = label_sizes(units, weights, len(first))
        owners, live = spans[:, first].argmin(axis=0), first[net > 0]
        if len(live):
            rows = WholeRows(spans[:, live], net[net > 0], groups[live])
            stretch = np.inf if self.slack is None else _FAIR_STRETCH
            prices = np.asarray(self.rule.prices, float)
            owners[net > 0] = balanced(rows, self._constraint(rows), prices, stretch)
        return replace(self, names=names[order], owners=owners[units])

    def label(self, batch: Batch) -> Labels:
        labels = batch.arrays["label", self.group] if self.group else None
        owners = self.rule.assign(batch.arrays[POINTS], batch.weights, labels)
        if len(self.names):
            names = self._names(batch)
            places = np.searchsorted(self.names, names).clip(max=len(self.names) - 1)
            owners = np.where(self.names[places] == names, self.owners[places], owners)
        distances = self.space.distances(batch, self._centers, owners)
        sizes = label_sizes(owners, batch.weights, len(self._centers))
        values = np.column_stack([distances, owners, self._groups(batch)])
        return Labels(owners, distances, LabelTotals(sizes, values, batch.weights))

    def audit(self, evidence: LabelTotals) -> dict[str, Any]:
        radius = radius_of(evidence, 0)
        warnings = [*self._over_capacity(evidence.sizes), *self._beyond_slack(evidence)]
        if radius > _NOTABLE_STRETCH * self.rule.radius:
            limit = "capacity" if self.slack is None else "slack"
            text = (
                f"to keep the {limit} with whole rows takes a radius of {radius:.4g}, where the "
                f"job found {self.rule.radius:.4g}"
            )
            warnings.append(Notice("stretched-radius", text, "raise ", Setting(limit)))
        return {"estimate": radius, "warnings": warnings}

    @property
    def _centers(self) -> Floats:
        return np.asarray(self.rule.centers, np.float64)

    def _groups(self, batch: Batch) -> Ints:
        if not (self.group and self.rule.groups):
            return np.zeros(len(batch), np.int64)
        return group_codes(batch.arrays["label", self.group], self.rule.groups, len(batch))

    def _points(self, batch: Batch) -> Ints:
        return row_hashes(np.column_stack([batch.arrays[POINTS] + 0.0, self._groups(batch)]))

    def _names(self, batch: Batch) -> Ints:
        source = np.full(len(batch), zlib.crc32(batch.source.encode()))
        parts = source, batch.rows, batch.weights, self._points(batch) >> 10
        return row_hashes(np.column_stack(parts).astype(np.float64))

    def _constraint(self, rows: WholeRows) -> Constraint:
        k, total = len(rows.spans), rows.weights.sum()
        if self.slack is None:
            return Constraint.capacity(k, max((self.capacity or 0), -(-total // k)) / total)
        shares = np.bincount(rows.groups, rows.weights, len(self.rule.groups or ())) / total
        return Constraint.fairness(k, shares, self.slack)

    def _over_capacity(self, sizes: Ints) -> Iterator[Notice]:
        if self.capacity is not None and sizes.max() > self.capacity:
            yield Notice(
                "over-capacity",
                f"no way was found to fit whole rows within the capacity of {self.capacity:,}: "
                f"center {sizes.argmax()} takes {sizes.max():,}",
                "split the heavy rows, or raise ",
                Setting("capacity"),
            )

    def _beyond_slack(self, evidence: LabelTotals) -> Iterator[Notice]:
        if self.slack is None or not self.rule.groups or not len(evidence.values):
            return
        counts = np.zeros((len(self._centers), len(self.rule.groups)))
        np.add.at(counts, tuple(evidence.values[:, 1:].astype(int).T), evidence.weights)
        due = np.outer(counts.sum(axis=1), counts.sum(axis=0) / counts.sum())
        excess = np.abs(counts - due) - self.slack * due
        center, group = np.unravel_index(excess.argmax(), excess.shape)
        if excess[center, group] > 1e-6:
            yield Notice(
                "beyond-slack",
                f"whole rows miss the slack of {self.slack:g} by up to {excess.max():.2g} points: "
                f"center {center} has {counts[center, group]:,.0f} of group "
                f"{self.rule.groups[group]!r}, whose share would be {due[center, group]:,.1f}",
                "raise ",
                Setting("slack"),
                ", or lower ",
                Setting("k"),
            )


def _units(points: Ints, weights: Ints) -> Ints:
    """A number for each row, which rows that must have one center share.

    A delete goes with an insert of the same point and weight. If a point has a delete that finds
    none, all its rows go together. Other copies of a point are free to part.
    """
    order = np.lexsort((weights, np.abs(weights), points))
    points, weights, places = points[order], weights[order], np.arange(len(order))
    starts_point = np.append(True, points[1:] != points[:-1])
    starts_run = starts_point | np.append(True, np.abs(weights[1:]) != np.abs(weights[:-1]))
    runs, of_point = np.cumsum(starts_run) - 1, np.cumsum(starts_point) - 1
    deletes, inserts = np.bincount(runs, weights < 0), np.bincount(runs, weights > 0)
    # In a run the deletes come first, so as many places on is the insert of each.
    is_paired = (weights > 0) & (places - places[starts_run][runs] < 2 * deletes[runs])
    units = np.where(is_paired, places - deletes[runs].astype(np.int64), places)
    is_tangled = np.bincount(of_point, (deletes > inserts)[runs]) > 0
    units = np.where(is_tangled[of_point], places[starts_point][of_point], units)
    return np.asarray(units[np.argsort(order)])

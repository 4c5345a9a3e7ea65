"""Each row's center in a result with a least size, a capacity or a slack."""

import zlib
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pointsketch.sketches import AssignmentRule, Notice, PriceRule
from pointsketch.sketches.toolkit import (
    Constraint,
    Floats,
    Ints,
    Quotas,
    Setting,
    WholeRows,
    balanced,
    cheapest_owners,
    codes_of,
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
class RowCensus:
    """For some rows: a hash that names each, a hash of its point and group, and the rest."""

    names: Ints
    points: Ints
    rows: WholeRows


@dataclass(frozen=True, eq=False)
class Constrained(Labeller):
    """Rows go where a survey of them all has placed them, or without one where the rule says."""

    rule: Any
    space: Distances
    group: str | None
    quotas: Quotas
    names: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    """The surveyed rows, in order."""
    owners: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    @property
    def surveys(self) -> bool:
        return bool(self.quotas)

    def survey(self, batch: Batch) -> RowCensus:
        spans = spans_of(self.rule, batch.arrays[POINTS])
        rows = WholeRows(spans, batch.weights, self._groups(batch))
        return RowCensus(self._names(batch), self._points(batch), rows)

    def settled(self, surveys: Sequence[RowCensus]) -> Self:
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
            counts = np.bincount(rows.groups, rows.weights, len(self.rule.groups or ()))
            owners[net > 0] = self._placed(rows, self.quotas.constraint(len(spans), counts))
        return replace(self, names=names[order], owners=owners[units])

    def label(self, batch: Batch) -> Labels:
        owners = self._by_rule(batch)
        if len(self.names):
            names = self._names(batch)
            places = np.searchsorted(self.names, names).clip(max=len(self.names) - 1)
            owners = np.where(self.names[places] == names, self.owners[places], owners)
        distances = self.space.distances(batch, self._centers, owners)
        sizes = label_sizes(owners, batch.weights, len(self._centers))
        return Labels(
            owners, distances, LabelTotals(sizes, *self._evidence(batch, owners, distances))
        )

    @abstractmethod
    def _placed(self, rows: WholeRows, constraint: Constraint) -> Ints:
        """The center of each of all the live rows."""

    @abstractmethod
    def _by_rule(self, batch: Batch) -> Ints: ...

    @abstractmethod
    def _evidence(self, batch: Batch, owners: Ints, distances: Floats) -> tuple[Floats, Ints]:
        """The values and weights of the batch's `LabelTotals`."""

    def _labels(self, batch: Batch) -> Any:
        return batch.arrays["label", self.group] if self.group else None

    @property
    def _centers(self) -> Floats:
        return np.asarray(self.rule.centers, np.float64)

    def _groups(self, batch: Batch) -> Ints:
        return codes_of(self.rule, self._labels(batch), len(batch))

    def _points(self, batch: Batch) -> Ints:
        return row_hashes(np.column_stack([batch.arrays[POINTS] + 0.0, self._groups(batch)]))

    def _names(self, batch: Batch) -> Ints:
        source = np.full(len(batch), zlib.crc32(batch.source.encode()))
        parts = source, batch.rows, batch.weights, self._points(batch) >> 10
        return row_hashes(np.column_stack(parts).astype(np.float64))

    def _counts(self, owners: Ints, groups: Ints, weights: Ints) -> Floats:
        """The weight of each group at each center."""
        counts = np.zeros((len(self._centers), len(self.rule.groups or " ")))
        np.add.at(counts, (owners, groups), weights)
        return counts

    def _misses(self, counts: Floats) -> Iterator[Notice]:
        """A warning for each quota that these counts do not keep."""
        sizes, quotas = counts.sum(axis=1), self.quotas
        if quotas.capacity and sizes.max() > quotas.capacity:
            yield Notice(
                "over-capacity",
                f"no way was found to fit whole rows within the capacity of "
                f"{quotas.spelt(quotas.capacity)}: center {sizes.argmax()} takes "
                f"{quotas.spelt(sizes.max())}",
                "split the heavy rows, or raise ",
                Setting("capacity"),
            )
        if quotas.min_size and sizes.min() < quotas.min_size:
            yield Notice(
                "under-min-size",
                f"no way was found to give every center whole rows of "
                f"{quotas.spelt(quotas.min_size)} points: center {sizes.argmin()} takes "
                f"{quotas.spelt(sizes.min())}",
                "split the heavy rows, or lower ",
                Setting("min_size"),
            )
        if quotas.slack is None or not self.rule.groups or sizes.sum() <= 0:
            return
        due = np.outer(counts.sum(axis=1), counts.sum(axis=0) / counts.sum())
        excess = np.abs(counts - due) - quotas.slack * due
        center, group = np.unravel_index(excess.argmax(), excess.shape)
        if excess[center, group] > 1e-6:
            yield Notice(
                "beyond-slack",
                f"whole rows miss the slack of {quotas.slack:g} by up to {excess.max():.2g} "
                f"points: center {center} has {counts[center, group]:,.0f} of group "
                f"{self.rule.groups[group]!r}, whose share would be {due[center, group]:,.1f}",
                "raise ",
                Setting("slack"),
                ", or lower ",
                Setting("k"),
            )


class ConstrainedCover(Constrained):
    """For k-center. The evidence is each row's distance, its center and its group."""

    rule: AssignmentRule

    def audit(self, evidence: LabelTotals) -> dict[str, Any]:
        radius, places = radius_of(evidence, 0), evidence.values[:, 1:].astype(np.int64)
        warnings = list(self._misses(self._counts(places[:, 0], places[:, 1], evidence.weights)))
        if self.quotas and radius > _NOTABLE_STRETCH * self.rule.radius:
            names = [
                name for name, value in self.quotas.as_arguments().items() if value is not None
            ]
            text = (
                f"to keep the {' and the '.join(names).replace('min_', 'least ')} with whole rows "
                f"takes a radius of {radius:.4g}, where the job found {self.rule.radius:.4g}"
            )
            verb = "lower " if names[-1] == "min_size" else "raise "
            warnings.append(Notice("stretched-radius", text, verb, Setting(names[-1])))
        return {"estimate": radius, "warnings": warnings}

    def _placed(self, rows: WholeRows, constraint: Constraint) -> Ints:
        stretch = np.inf if self.quotas.min_size or self.quotas.capacity else _FAIR_STRETCH
        return balanced(rows, constraint, np.asarray(self.rule.prices, float), stretch)

    def _by_rule(self, batch: Batch) -> Ints:
        return self.rule.assign(batch.arrays[POINTS], batch.weights, self._labels(batch))

    def _evidence(self, batch: Batch, owners: Ints, distances: Floats) -> tuple[Floats, Ints]:
        return np.column_stack([distances, owners, self._groups(batch)]), batch.weights


class ConstrainedSum(Constrained):
    """For k-means and k-median. The evidence is a batch's cost, and its counts by group."""

    rule: PriceRule

    def audit(self, evidence: LabelTotals) -> dict[str, Any]:
        totals = evidence.weights @ evidence.values
        warnings = list(self._misses(totals[1:].reshape(len(self._centers), -1)))
        return {"estimate": float(totals[0]), "warnings": warnings}

    def _placed(self, rows: WholeRows, constraint: Constraint) -> Ints:
        return cheapest_owners(rows, constraint, self.rule.power)

    def _by_rule(self, batch: Batch) -> Ints:
        return self.rule.assign(batch.arrays[POINTS], self._labels(batch))

    def _evidence(self, batch: Batch, owners: Ints, distances: Floats) -> tuple[Floats, Ints]:
        counts = self._counts(owners, self._groups(batch), batch.weights)
        cost = batch.weights @ distances**self.rule.power
        return np.append(cost, counts)[None], np.ones(1, np.int64)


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

"""What a sketch's kept values say about its clusters: examples, and the means of measures."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Floats, Ints
from pointsketch.sketches.base.notices import (
    PRIMARY_KEY,
    Notice,
)
from pointsketch.sketches.clustering.means import Borders, Mean, sampled_mean
from pointsketch.sketches.clustering.partition import Partition
from pointsketch.sketches.clustering.queries import Clustering, Coreset
from pointsketch.sketches.clustering.solver import by_sensitivity
from pointsketch.sketches.core import checks
from pointsketch.sketches.core.coordinates import Coordinates
from pointsketch.sketches.core.distances import distances, nearest
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.kept import Kept
from pointsketch.sketches.tables.records import Rows
from pointsketch.sketches.tables.sample import Sample

EXAMPLES = 3

KEPT_VALUES_DIFFER = Notice(
    "kept-values-differ",
    "some deletes matched no insert, perhaps only in their kept values, so examples and means may "
    "be of deleted rows",
    "make each delete repeat its insert's kept values, or use ",
    PRIMARY_KEY,
)


@dataclass(frozen=True, eq=False)
class KeptRows:
    """A sample whose rows end in the `kept` values."""

    sample: Sample
    points: Floats
    kept: Kept
    grid: Coordinates
    deleted: Floats
    """The points of the rows that are known to have been deleted without having been inserted."""

    partition: Partition | None = None
    moments: Floats | None = None
    """For each measure and each of its cells: the count, the sum and the sum of squares. They are
    NaN where they are not known."""

    groups: Ints | None = None
    """Each row's, if the sketch has groups."""

    @classmethod
    def on_grid(cls, sample: Sample, kept: Kept, grid: Grid, deleted: Rows) -> tuple[Self, Sample]:
        """For rows that begin with a grid point. With it comes the sample of the points alone.

        If that is all of them, a delete needs to match no more than its point.
        """
        live, dead = (Rows(r.columns[: grid.dimension], r.weights) for r in (sample.rows, deleted))
        points, gone = (np.ascontiguousarray(r.columns.T, np.float64) for r in (live, dead))
        found = cls(sample, points, kept, grid, gone)
        if sample.exact:
            return found, Sample.whole(Rows.concatenate([live, dead]).net())
        return found, replace(sample, rows=live)

    def describe(self, result: Clustering) -> Clustering:
        """The result with its clusters' examples and means."""
        if result.centers is None:
            return result
        centers = self.grid.locate(result.centers)
        owners, spans = self._owners(result, self.points, self.groups)
        order = np.lexsort((spans, owners))
        order = order[self._surely_live[order]]
        members = np.split(order, np.searchsorted(owners[order], np.arange(1, len(result.centers))))
        if self.kept.columns:
            result = replace(result, examples=[self.texts(own[:EXAMPLES]) for own in members])
        if self.kept.measures:
            numbers = self.kept.numbers(self.sample.rows.columns)
            borders = None
            if self.partition is not None:
                of_cells = self._owners(result, self.partition.cells.means, None)[0]
                borders = Borders(self.partition, centers, of_cells, owners, result.rule is None)
            found = {
                name: self._means(number, numbers[number], members, borders)
                for number, name in enumerate(self.kept.measures)
            }
            means = {name: [mean for mean, _ in each] for name, each in found.items()}
            intervals = {name: [ends for _, ends in each] for name, each in found.items()}
            result = replace(result, means=means, mean_intervals=intervals)
        return checks.warned(result, [KEPT_VALUES_DIFFER] if self.sample.unmatched else [])

    def nearest_to(self, place: Floats) -> list[dict[str, str | None]] | None:
        """The text of the few live rows that are nearest to a place, given in steps."""
        order = np.argsort(np.square(self.points - place).sum(axis=1), kind="stable")
        return self.texts(order[self._surely_live[order]][:EXAMPLES]) if self.kept.columns else None

    def coreset(self, count: int, size: int, k: int, power: int) -> Coreset:
        """Of real rows alone, since the points that stand in for a cell have no values."""
        chosen, weights = by_sensitivity(self.points, self.sample.weights, size, k, power)
        result = Coreset(
            count=count,
            exact=self.sample.exact and len(chosen) == len(self.points),
            points=self.grid.restore(self.points[chosen]),
            weights=weights,
            kept=self._values(chosen),
        )
        return checks.warned(result, [KEPT_VALUES_DIFFER] if self.sample.unmatched else [])

    def _values(self, chosen: Ints) -> dict[str, list[str | float | None]]:
        """Each kept column and measure of these rows."""
        texts, numbers = self.texts(chosen), self.kept.numbers(self.sample.rows.columns[:, chosen])
        found: dict[str, list[str | float | None]] = {
            name: [row[name] for row in texts] for name in self.kept.columns
        }
        for name, own in zip(self.kept.measures, numbers.tolist(), strict=True):
            found[name] = [None if math.isnan(value) else value for value in own]
        return found

    def texts(self, chosen: Ints) -> list[dict[str, str | None]]:
        return self.kept.texts(self.sample.rows.columns[:, chosen])

    @cached_property
    def _surely_live(self) -> Bools:
        """A row may be the one that was meant by a delete of its point with other values."""
        if not len(self.deleted):
            return np.ones(len(self.sample), bool)
        return np.asarray(nearest(self.points, self.deleted)[1] > 0)

    def _owners(
        self, result: Clustering, points: Floats, groups: Ints | None
    ) -> tuple[Ints, Floats]:
        """Each point's center, and the distance to it."""
        centers, rule = self.grid.locate(result.centers), result.rule
        if rule is None:
            return nearest(points, centers)
        spans = distances(points, centers)
        prices = (
            rule.prices[:, groups] if rule.groups and groups is not None else rule.prices[:, :1]
        )
        costs = (self.grid.lengths(spans) * self.grid.resolution) ** rule.power
        owners = (costs + prices).argmin(axis=0)
        return owners, spans[owners, np.arange(len(points))]

    def _means(
        self, measure: int, values: Floats, members: list[Ints], borders: Borders | None
    ) -> list[Mean]:
        if borders is None or self.moments is None or np.isnan(self.moments[measure]).any():
            return [sampled_mean(self.sample, values, own) for own in members]
        return borders.means(self.moments[measure], values)

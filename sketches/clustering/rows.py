"""What a sketch's kept values say about its clusters: examples, and the means of measures."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Floats, Ints
from pointsketch.sketches.base.notices import (
    PRIMARY_KEY,
    Notice,
)
from pointsketch.sketches.clustering.queries import Clustering
from pointsketch.sketches.core import checks
from pointsketch.sketches.core.coordinates import Coordinates
from pointsketch.sketches.core.distances import nearest
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.kept import Kept
from pointsketch.sketches.tables.records import Rows
from pointsketch.sketches.tables.sample import Sample, margin_of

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
        owners, spans = nearest(self.points, self.grid.locate(result.centers))
        order = np.lexsort((spans, owners))
        order = order[self._surely_live[order]]
        members = np.split(order, np.searchsorted(owners[order], np.arange(1, len(result.centers))))
        if self.kept.columns:
            result = replace(result, examples=[self.texts(own[:EXAMPLES]) for own in members])
        if self.kept.measures:
            numbers = self.kept.numbers(self.sample.rows.columns)
            found = {
                name: [self._mean(values, own) for own in members]
                for name, values in zip(self.kept.measures, numbers, strict=True)
            }
            means = {name: [mean for mean, _ in each] for name, each in found.items()}
            intervals = {name: [ends for _, ends in each] for name, each in found.items()}
            result = replace(result, means=means, mean_intervals=intervals)
        return checks.warned(result, [KEPT_VALUES_DIFFER] if self.sample.unmatched else [])

    def nearest_to(self, place: Floats) -> list[dict[str, str | None]] | None:
        """The text of the few live rows that are nearest to a place, given in steps."""
        order = np.argsort(np.square(self.points - place).sum(axis=1), kind="stable")
        return self.texts(order[self._surely_live[order]][:EXAMPLES]) if self.kept.columns else None

    def texts(self, chosen: Ints) -> list[dict[str, str | None]]:
        return self.kept.texts(self.sample.rows.columns[:, chosen])

    @cached_property
    def _surely_live(self) -> Bools:
        """A row may be the one that was meant by a delete of its point with other values."""
        if not len(self.deleted):
            return np.ones(len(self.sample), bool)
        return np.asarray(nearest(self.points, self.deleted)[1] > 0)

    def _mean(self, values: Floats, members: Ints) -> tuple[float | None, list[float] | None]:
        """The members' weighted mean, and a 95% interval, which takes at least two of a sample."""
        members = members[np.isfinite(values[members])]
        if not len(members):
            return None, None
        shares = self.sample.weights[members] / self.sample.weights[members].sum()
        mean = float(shares @ values[members])
        if self.sample.exact:
            return mean, [mean, mean]
        if len(members) < 2:
            return mean, None
        margin = margin_of(shares * (values[members] - mean), self.sample.chances[members])
        margin *= 1 + 3 / (len(members) - 1) ** 1.5 + 1 / len(members)  # about as Student's t
        return mean, [mean - margin, mean + margin]

"""What a query sees of a sketch's rows: the loose ones, a sample of the others, and the cells."""

import math
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Floats, Ints, dot
from pointsketch.sketches.base.errors import MORE_DELETES, NoAnswerError, refuse_many_unmatched
from pointsketch.sketches.clustering.limited import GroupCounts
from pointsketch.sketches.clustering.partition import SMALLER_EPSILON, Partition
from pointsketch.sketches.clustering.rows import KeptRows
from pointsketch.sketches.core.results import EMPTY
from pointsketch.sketches.kmeans.holding import Holding
from pointsketch.sketches.kmeans.loose import LooseRows
from pointsketch.sketches.kmeans.space import RoundedSpace, Space
from pointsketch.sketches.kmeans.spec import KMeansSpec
from pointsketch.sketches.kmeans.tallies import LEAST_SUMMED
from pointsketch.sketches.tables.records import Rows
from pointsketch.sketches.tables.sample import Sample

_REMEDY = *SMALLER_EPSILON, ", or sketch the live rows anew"


@dataclass(frozen=True, eq=False)
class PointSample(Sample):
    """A sample whose points are floats. Its rows hold only their kept values."""

    places: Floats | None = None

    @property
    def points(self) -> Floats:
        assert self.places is not None
        return self.places

    def __getitem__(self, chosen: Bools) -> Self:
        return replace(super().__getitem__(chosen), places=self.points[chosen])

    @classmethod
    def of(cls, rows: LooseRows) -> Self:
        """Every live row, from all the net ones. They are in order of their first columns."""
        rows = rows[np.lexsort(rows.points.T[3::-1])]
        whole = Sample.whole(Rows(np.ascontiguousarray(rows.kept.T), rows.weights))
        return cls.at(whole, rows.points[rows.weights > 0].astype(np.float64))

    @classmethod
    def at(cls, sample: Sample, places: Floats) -> Self:
        return cls(**{f.name: getattr(sample, f.name) for f in fields(Sample)}, places=places)


@dataclass(frozen=True, eq=False)
class Evidence:
    """There is no partition if the sample holds every row."""

    space: Space
    sample: Sample
    partition: Partition | None
    kept_rows: KeptRows | None
    groups: GroupCounts | None

    @classmethod
    def of(cls, holding: Holding, spec: KMeansSpec, count: int) -> Self:
        """Raises `NoAnswerError`."""
        loose, few = holding.loose(), holding.placed.few_rows()
        if count <= 0:
            is_empty = few is not None and not count and not len(few) + len(loose)
            raise NoAnswerError(EMPTY if is_empty else MORE_DELETES)
        if few is None:
            return cls._sampled(holding, spec, loose, count)
        located = holding.placed.located(few, holding.stages)
        words = few.columns[len(few.columns) - spec.placed.kept_words :].T
        rows = LooseRows.joined([loose, LooseRows(located.points, words, few.weights)])
        space = _rounded(spec.space, np.abs(few.weights), located.roundings, count)
        sample = carrying = PointSample.of(rows)
        if spec.placed.kept_words:  # a delete needs to match no more than its point
            sample = PointSample.of(replace(rows, kept=rows.kept[:, :0]).net())
        refuse_many_unmatched(max(sample.unmatched, carrying.unmatched), count)
        return cls(space, sample, None, *_carried(spec, space, carrying, rows))

    @classmethod
    def _sampled(cls, holding: Holding, spec: KMeansSpec, loose: LooseRows, count: int) -> Self:
        drawn, whole = holding.placed.sample(), PointSample.of(loose)
        found, located = (
            holding.placed.cells(holding.stages),
            holding.placed.located(drawn.rows, holding.stages),
        )
        words = drawn.rows.columns[len(drawn.rows.columns) - spec.placed.kept_words :]
        no_classes = np.zeros((len(drawn.classes), len(whole)), np.int64)
        parts = (
            replace(drawn, rows=Rows(words, drawn.rows.weights)),
            replace(whole, classes=no_classes),
        )
        joined = replace(Sample.union([part for part in parts if len(part)]), parts=1)
        joined = replace(joined, unmatched=max(drawn.unmatched, found.unmatched) + whole.unmatched)
        sample = PointSample.at(joined, np.vstack([located.points, whole.points]))
        cells, space = found.cells, _rounded(spec.space, found.cells.counts, found.roundings, count)
        homes = np.append(cells.find(located.cells), np.full(len(whole), -1))
        partition = Partition.of(cells.clouds, sample, homes, space, radii=2 * found.reaches)
        partition = replace(partition, epsilon=spec.known_epsilon, remedy=_REMEDY)
        tallies = None
        if spec.placed.tallies.width:
            of_rows = spec.placed.tallies.of_rows(sample.rows.columns)
            tallies = partition.totals(found.tallies, of_rows, homes)
        carried = _carried(spec, space, sample, loose, partition, tallies)
        return cls(space, sample, partition, *carried)


def _carried(
    spec: KMeansSpec,
    space: Space,
    sample: Sample,
    whole: LooseRows,
    partition: Partition | None = None,
    tallies: Floats | None = None,
) -> tuple[KeptRows | None, GroupCounts | None]:
    """What the sample's rows carry beside their points. `whole` are the net rows that are known."""
    groups, codes, moments, count = None, None, None, len(spec.groups or ())
    if spec.groups:
        codes = sample.rows.columns[0].astype(np.int64).clip(max=count - 1)
        groups = GroupCounts(
            spec.groups, sample, codes, None if tallies is None else tallies[:count]
        )
    if not spec.kept:
        return None, groups
    if tallies is not None and spec.kept.measures:
        moments = tallies[count:].reshape(len(spec.kept.measures), 3, -1)
        largest = np.nan_to_num(np.abs(spec.kept.numbers(sample.rows.columns))).max(axis=1)
        moments[(largest > 0) & (largest < LEAST_SUMMED)] = np.nan
    deleted = whole.points[whole.weights < 0].astype(np.float64)
    kept = KeptRows(sample, sample.points, spec.kept, space, deleted, partition, moments, codes)
    return kept, groups


def _rounded(space: Space, weights: Ints, roundings: Floats, count: int) -> RoundedSpace:
    blur = math.sqrt(dot(weights.astype(np.float64), np.square(roundings)) / count)
    return RoundedSpace(**{f.name: getattr(space, f.name) for f in fields(Space)}, blur=blur)

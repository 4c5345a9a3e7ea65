"""The two sketches that `epsilon` asks for. Each keeps sums over cells that hold every point."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pointsketch.sketches.base.arrays import Floats, Ints
from pointsketch.sketches.base.errors import (
    MORE_DELETES,
    ONE_SIZE,
    InputError,
    NoAnswerError,
    refuse_many_unmatched,
)
from pointsketch.sketches.base.limits import MAX_SEED, whole
from pointsketch.sketches.clustering.clouds import Clouds
from pointsketch.sketches.clustering.queries import Clustering
from pointsketch.sketches.clustering.sketch import ClusteringSketch, CoresetSketch
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.kept import Kept
from pointsketch.sketches.core.sampled import SampledSpec
from pointsketch.sketches.guided import cells as cell_sums
from pointsketch.sketches.guided.cells import Cells
from pointsketch.sketches.guided.coreset import GuidedCoresetSketch
from pointsketch.sketches.guided.guide import Places
from pointsketch.sketches.guided.sketch import GuidedSpec
from pointsketch.sketches.kcenter.cover import Cover
from pointsketch.sketches.sized import far
from pointsketch.sketches.sized.far import FarCells
from pointsketch.sketches.sized.guide import TreeGuide
from pointsketch.sketches.sized.pricing import Partition
from pointsketch.sketches.sized.queries import Queries
from pointsketch.sketches.sized.sampler import ThinSampler
from pointsketch.sketches.sized.sizes import (
    GuidedSizes,
    UnguidedSizes,
    check_target,
    refuse_too_large,
)
from pointsketch.sketches.tables import field
from pointsketch.sketches.tables.projection import Projection
from pointsketch.sketches.tables.records import Block, Rows
from pointsketch.sketches.tables.sample import Sample
from pointsketch.sketches.tables.store import Shapes

_PER_EXAMPLE, _PER_MEAN, _MOST_FOR_KEPT = 30, 150, 8000
"""The sampler's columns for each center, if rows carry text alone or measures too. A column gives
about one row, so a mean is within about 6% of its measure's deviation in half of the clusters."""


@dataclass(frozen=True, kw_only=True)
class SizedSpec(SampledSpec):
    k: int
    epsilon: float
    cover: Cover

    def __post_init__(self) -> None:
        super().__post_init__()
        check_target(self.k, self.epsilon)
        self.cover.projection.check(self.grid.bits)

    def shapes(self) -> Shapes:
        return {**super().shapes(), **self.cover.shapes()}


@dataclass(frozen=True, kw_only=True)
class SizedGuidedSpec(GuidedSpec):
    sampler: ThinSampler  # type: ignore[assignment]
    k: int
    epsilon: float
    far: FarCells

    def __post_init__(self) -> None:
        super().__post_init__()
        check_target(self.k, self.epsilon)
        self.far.projection.check(self.grid.bits)

    def shapes(self) -> Shapes:
        return {**super().shapes(), **self.far.shapes()}

    def keeping(self, kept: Kept) -> Self:
        """The sums say nothing of kept values, so the sample grows to show each cluster's."""
        wanted = min(self.k * (_PER_MEAN if kept.measures else _PER_EXAMPLE), _MOST_FOR_KEPT)
        columns = max(wanted, self.sampler.spread * self.sampler.groups[0])
        return replace(self, kept=kept, sampler=ThinSampler.sized(self.sampler.guide, columns))

    @cached_property
    def block_rows(self) -> int:
        """Few enough to stay in the cache, and enough to fill the lanes for each group."""
        return min(max(600_000 // len(self.bits), 1500), 11_000) // 32 * 32 + 16


class _PartitionedSketch(ClusteringSketch[Any]):
    """Answers from a partition, unless every point was recovered."""

    @abstractmethod
    def _partitioned(self, sample: Sample) -> Queries:
        """The queries on its cells and this sample. Raises `NoAnswerError`."""

    def _solve(self, sample: Sample, k: int, power: int, start: Floats | None = None) -> Clustering:
        if sample.exact:
            return super()._solve(sample, k, power, start)
        return self._partitioned(sample).cluster(k, power, start)

    def _evaluate(self, sample: Sample, centers: Floats, power: int) -> Clustering:
        if sample.exact:
            return super()._evaluate(sample, centers, power)
        return self._partitioned(sample).evaluate(centers, power)

    def _picture(self, sample: Sample, k: int, power: int) -> tuple[Clouds, list[str]]:
        if sample.exact:
            return super()._picture(sample, k, power)
        return self._partitioned(sample).coreset(k, power)

    def _partition(self, cells: Clouds, sample: Sample, homes: Ints, unmatched: int) -> Partition:
        """A sampled point lacks a cell only if unmatched deletes emptied that. It then gets one."""
        unmatched = max(sample.unmatched, unmatched, int((homes < 0).any()))
        refuse_many_unmatched(unmatched, self.count)
        if not len(cells):
            raise NoAnswerError(MORE_DELETES)
        guided = isinstance(self, GuidedCoresetSketch)
        lost = np.flatnonzero(homes < 0)
        homes[lost] = len(cells) + np.arange(len(lost))
        cells = Clouds.joined(cells, Clouds.of_points(sample.points[lost], sample.copies[lost]))
        return Partition(cells, replace(sample, unmatched=unmatched), homes, guided)


class SizedCoresetSketch(_PartitionedSketch, CoresetSketch, kind="coreset-sized", spec=SizedSpec):
    """What `CoresetSketch` makes when it is given `epsilon`."""

    _spec: SizedSpec

    def __init__(
        self,
        grid: Grid,
        *,
        k: int | None = None,
        epsilon: float,
        memory: None = None,
        seed: int = 0,
    ) -> None:
        k, epsilon = _checked(grid, k, epsilon, memory, guided=False)
        sizes = UnguidedSizes.of(grid, k, epsilon)
        self._start(SizedSpec(grid=grid, seed=seed, k=k, epsilon=epsilon, **vars(sizes)))

    def _absorb(self, block: Block) -> None:
        super()._absorb(block)
        points = Rows(block.columns[: self.grid.dimension], block.weights)
        self._spec.cover.add(self._tables, self._spec.seed, points)

    def _partitioned(self, sample: Sample) -> Queries:
        spec, sampled = self._spec, Rows(sample.rows.columns, np.zeros(len(sample), np.int64))
        found = spec.cover.decode(self._tables, spec.seed, sampled, self.grid.bits)
        counts = found.counts.astype(np.float64)
        cells = Clouds(found.centroids, counts, found.spreads.clip(min=0) / counts**2)
        unmatched = found.unmatched + int(np.count_nonzero(found.spreads < 0))
        partition = self._partition(cells, sample, found.homes, unmatched)
        return Queries(partition, self.grid, self.count, spec.epsilon, reach=None)


class SizedGuidedSketch(
    _PartitionedSketch, GuidedCoresetSketch, kind="coreset-guided-sized", spec=SizedGuidedSpec
):
    """What `GuidedCoresetSketch` makes when it is given `epsilon`."""

    _spec: SizedGuidedSpec

    def __init__(
        self,
        grid: Grid,
        guide: Any,
        *,
        k: int = 100,
        epsilon: float,
        memory: None = None,
        seed: int = 0,
    ) -> None:
        k, epsilon = _checked(grid, k, epsilon, memory, guided=True)
        sizes, seed = GuidedSizes.of(grid.dimension, k, epsilon), whole("seed", seed, 0, MAX_SEED)
        fitted = TreeGuide.fitted(grid, guide, sizes.anchors, sizes.probes, seed)
        spec = SizedGuidedSpec(
            grid=grid,
            seed=seed,
            k=k,
            epsilon=epsilon,
            recovery_buckets=sizes.recovery_buckets,
            sampler=ThinSampler.sized(fitted, sizes.columns),
            far=FarCells(Projection.onto(far.AXES, grid.bits), sizes.far_buckets),
        )
        self._start(spec)

    def _absorb_placed(self, block: Block, places: Places) -> None:
        super()._absorb_placed(block, places)
        spec = self._spec
        spec.far.add(self._tables, spec.seed, spec.guide, places, block.weights)

    def _partitioned(self, sample: Sample) -> Queries:
        spec, guide = self._spec, self._spec.guide
        places = guide.place(sample.rows.columns)
        anchors, cubes, homes = spec.far.decode(self._tables, spec.seed, guide, places)
        table = np.vstack([self._tables["cells"], cubes])
        for anchor, cube in zip(anchors, cubes, strict=True):
            field.accumulate(table[len(guide) + anchor], cube, -1)
        owners = np.append(np.tile(np.arange(len(guide)), 2), anchors)
        cells = Cells.read(table, guide, owners, max(self.grid.bits))
        rows = np.where(homes < 0, cell_sums.indices(guide, places), 2 * len(guide) + homes)
        unmatched = -int(field.signed(table[:, 0]).clip(max=0).sum())
        partition = self._partition(cells.clouds, sample, cells.find(rows), unmatched)
        partition = replace(partition, unforeseen=np.flatnonzero(cells.outer))
        return Queries(partition, self.grid, self.count, spec.epsilon, guide.outer, cells.drift)


def _checked(
    grid: Grid, k: int | None, epsilon: float, memory: int | None, *, guided: bool
) -> tuple[int, float]:
    if memory is not None:
        raise InputError(ONE_SIZE)
    k, epsilon = check_target(k, epsilon)
    refuse_too_large(grid, k, epsilon, guided=guided)
    return k, epsilon

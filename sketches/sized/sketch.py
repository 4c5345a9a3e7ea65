"""The paper's sketch as `epsilon` sizes it, with sums over cells that hold every point."""

from dataclasses import dataclass, replace

import numpy as np

from pointsketch.sketches.base.errors import (
    ONE_SIZE,
    InputError,
)
from pointsketch.sketches.clustering.clouds import Clouds
from pointsketch.sketches.clustering.partition import Partition
from pointsketch.sketches.clustering.sketch import CoresetSketch
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.sampled import SampledSpec
from pointsketch.sketches.kcenter.cover import Cover
from pointsketch.sketches.sized.sizes import (
    UnguidedSizes,
    check_target,
    refuse_too_large,
)
from pointsketch.sketches.tables.records import Block, Rows
from pointsketch.sketches.tables.sample import Sample
from pointsketch.sketches.tables.store import Shapes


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


class SizedCoresetSketch(CoresetSketch, kind="coreset-sized", spec=SizedSpec):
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
        k, epsilon = checked(k, epsilon, memory)
        sizes = UnguidedSizes.of(grid, k, epsilon)
        refuse_too_large(sizes.saved_bytes(grid), k, epsilon)
        self._start(SizedSpec(grid=grid, seed=seed, k=k, epsilon=epsilon, **vars(sizes)))

    def _absorb(self, block: Block) -> None:
        super()._absorb(block)
        points = Rows(block.columns[: self.grid.dimension], block.weights)
        self._spec.cover.add(self._tables, self._spec.seed, points)

    def _partition(self, sample: Sample) -> Partition:
        spec, sampled = self._spec, Rows(sample.rows.columns, np.zeros(len(sample), np.int64))
        found = spec.cover.decode(self._tables, spec.seed, sampled, self.grid.bits)
        counts = found.counts.astype(np.float64)
        cells = Clouds(found.centroids, counts, found.spreads.clip(min=0) / counts**2)
        unmatched = found.unmatched + int(np.count_nonzero(found.spreads < 0))
        partition = Partition.of(cells, sample, found.homes, self._coordinates, unmatched)
        return replace(partition, epsilon=spec.epsilon)


def checked(k: int | None, epsilon: float, memory: int | None) -> tuple[int, float]:
    if memory is not None:
        raise InputError(ONE_SIZE)
    return check_target(k, epsilon)

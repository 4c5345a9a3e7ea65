"""The guided sketch that `epsilon` asks for."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pointsketch.sketches.base.limits import MAX_SEED, whole
from pointsketch.sketches.clustering.partition import Partition
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.kept import Kept
from pointsketch.sketches.guided import cells as cell_sums
from pointsketch.sketches.guided.cells import Cells
from pointsketch.sketches.guided.guide import Places
from pointsketch.sketches.guided.sketch import GuidedSpec
from pointsketch.sketches.released import far
from pointsketch.sketches.released.far import FarCells
from pointsketch.sketches.released.guided import REFIT, GuidedCoresetSketch
from pointsketch.sketches.released.sampler import ThinSampler
from pointsketch.sketches.released.sizes import GuidedSizes
from pointsketch.sketches.released.tree_guide import TreeGuide
from pointsketch.sketches.sized.sizes import (
    check_target,
    refuse_too_large,
)
from pointsketch.sketches.sized.sketch import checked
from pointsketch.sketches.tables import field
from pointsketch.sketches.tables.projection import Projection
from pointsketch.sketches.tables.records import Block
from pointsketch.sketches.tables.sample import Sample
from pointsketch.sketches.tables.store import Shapes

_PER_EXAMPLE, _PER_MEAN, _MOST_FOR_KEPT = 30, 150, 8000
"""The sampler's columns for each center, if rows carry text alone or measures too. A column gives
about one row, so a mean is within about 6% of its measure's deviation in half of the clusters."""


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


class SizedGuidedSketch(GuidedCoresetSketch, kind="coreset-guided-sized", spec=SizedGuidedSpec):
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
        k, epsilon = checked(k, epsilon, memory)
        sizes, seed = GuidedSizes.of(grid.dimension, k, epsilon), whole("seed", seed, 0, MAX_SEED)
        refuse_too_large(sizes.saved_bytes(grid), k, epsilon)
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

    def _partition(self, sample: Sample) -> Partition:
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
        partition = Partition.of(
            cells.clouds,
            sample,
            cells.find(rows),
            self._coordinates,
            unmatched,
            cell_sums.radii(guide, cells),
        )
        return replace(partition, epsilon=spec.epsilon, remedy=REFIT, drift=cells.drift)

"""k-means and k-median with an error that vanishes as a stream of inserts grows."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pointsketch.sketches.base.arrays import Columns
from pointsketch.sketches.base.errors import InputError
from pointsketch.sketches.base.limits import MAX_MEMORY, MAX_TABLE_BYTES, memory_for, whole
from pointsketch.sketches.clustering.queries import Clustering, Objective
from pointsketch.sketches.clustering.sketch import ClusteringSketch
from pointsketch.sketches.core import blocks
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.sampled import SampledSpec
from pointsketch.sketches.core.updates import Updates
from pointsketch.sketches.tables.records import Block, Layout, Rows
from pointsketch.sketches.tables.sample import Sample
from pointsketch.sketches.tables.sampler import Sampler
from pointsketch.sketches.tables.store import Shapes

_FIRST_BLOCK = 16_384
_BLOCKS = 26


@dataclass(frozen=True, kw_only=True)
class ImprovingSpec(SampledSpec):
    """`sampler` serves the first block of `first_block` positions, and `later` the others."""

    first_block: int
    later: tuple[Sampler, ...]

    def __post_init__(self) -> None:
        super().__post_init__()
        whole("first_block", self.first_block, 1, 2**40)
        whole("blocks", len(self.samplers), 1, 2**blocks.BLOCK_BITS)
        if len({len(sampler.groups) for sampler in self.samplers}) > 1:
            raise InputError("the blocks' samplers must have the same levels")

    @property
    def samplers(self) -> tuple[Sampler, ...]:
        return self.sampler, *self.later

    @property
    def bits(self) -> tuple[int, ...]:
        return (*self.grid.bits, blocks.BLOCK_BITS)

    def shapes(self) -> Shapes:
        return {"recovery": super().shapes()["recovery"]} | {
            f"block {i} {name}": shape
            for i, sampler in enumerate(self.samplers)
            for name, shape in sampler.shapes(self.layout).items()
        }


def _sampler(layout: Layout, dimension: int, size: int) -> Sampler:
    """One of that saved size, or less if rows are so short that its tables could not be loaded."""
    sampler = Sampler.sized(layout, dimension, size, 8)
    fits = 8 * max(map(math.prod, sampler.shapes(layout).values())) <= MAX_TABLE_BYTES
    return sampler if fits else _sampler(layout, dimension, size // 2)


class ImprovingCoresetSketch(
    ClusteringSketch[ImprovingSpec], kind="coreset-improving", spec=ImprovingSpec
):
    """k-means and k-median of inserts, from a union of ever finer coresets.

    This is Algorithm 2 of "Asymptotically exact streaming algorithms" (Heinrich, Munteanu and
    Sohler, 2014). Each update carries its position in the stream. A result's `error_bound` is the
    relative width of its interval, and says nothing of the distance to the optimum.

    Args:
        grid: The bounds and the resolution of the points.
        memory: The size of the first block's coreset. Block i gets (1 + i/2)² times as much, so
            that its error falls like 1/i.
        seed: Its randomness. Only sketches of one seed add up.

    Raises:
        InputError: The memory is too little for the columns.

    Example:
        >>> sketch = ImprovingCoresetSketch(Grid([0], [100], resolution=1))
        >>> sketch.insert([0, 2, 90], positions=[0, 1, 2])
        >>> sketch.kmeans(k=2).centers.tolist()
        [[1.0], [90.0]]
    """

    def __init__(self, grid: Grid, *, memory: int | None = None, seed: int = 0) -> None:
        default = memory_for(grid.dimension, None)
        first = default // 16 if memory is None else memory_for(grid.dimension, memory)
        fields = SampledSpec.sized(grid, default, seed, label_bits=(blocks.BLOCK_BITS,))
        layout = ImprovingSpec(**fields, first_block=_FIRST_BLOCK, later=()).layout
        sizes = (min(int(first * (1 + i / 2) ** 2), MAX_MEMORY // 2) for i in range(_BLOCKS))
        fields["sampler"], *later = (_sampler(layout, grid.dimension, size) for size in sizes)
        super().__init__(ImprovingSpec(**fields, first_block=_FIRST_BLOCK, later=tuple(later)))

    def screen(self, updates: Updates) -> Mapping[int, str]:
        return {**super().screen(updates), **blocks.deletes_in(updates, np.size(updates.positions))}

    @property
    def extras(self) -> tuple[str, ...]:
        return ("positions",)

    def _encode(self, updates: Updates) -> Columns:
        columns, spec = super()._encode(updates), self._spec
        positions = blocks.positions_of(updates, columns.shape[1])
        places = blocks.block_of(positions, spec.first_block, len(spec.samplers))
        return np.vstack([columns, places.astype(np.uint32)])

    def _merge(self, other: Self, sign: int) -> None:
        if sign < 0:
            raise InputError(blocks.NO_DELETES)
        super()._merge(other, sign)

    def _absorb(self, block: Block) -> None:
        layout, samplers = self._spec.layout, self._spec.samplers
        places = np.minimum(block.columns[-1], len(samplers) - 1)
        present = np.flatnonzero(np.bincount(places))
        for i in present:
            part = layout.pack(block[places == i]) if len(present) > 1 else block
            samplers[i].add(self._tables.within(f"block {i} "), layout, part)

    def _draw(self) -> Sample:
        if (rows := self._live_rows()) is not None:
            return Sample.whole(Rows(rows.columns[:-1], rows.weights).net())
        parts = [
            sampler.sample(tables, self._spec.layout)
            for i, sampler in enumerate(self._spec.samplers)
            if (tables := self._tables.within(f"block {i} ")) and tables["sampler"][:, 0].any()
        ]
        union = Sample.union(parts)
        return replace(union, rows=Rows(union.rows.columns[:-1], union.rows.weights))

    def _cluster(self, k: int, objective: Objective, start: Any) -> Clustering:
        result = super()._cluster(k, objective, start)
        if result.estimate is None or result.lower is None or result.upper is None:
            return result
        widest = max(result.upper - result.estimate, result.estimate - result.lower)
        return replace(result, error_bound=widest / (result.estimate or 1.0))

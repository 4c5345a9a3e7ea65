"""What the guided sketches share: their spec, their sizing, and their sums."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pointsketch.sketches.base.limits import MAX_MEMORY, MAX_SEED, memory_for, whole
from pointsketch.sketches.core.buffered import recovery_size
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.sampled import SampledSketch, SampledSpec
from pointsketch.sketches.guided import cells, fitting
from pointsketch.sketches.guided.cells import Cells
from pointsketch.sketches.guided.guide import MAX_ANCHORS, FixedGuide, Places
from pointsketch.sketches.guided.sampler import GuidedSampler
from pointsketch.sketches.tables.records import Block, Layout, Rows
from pointsketch.sketches.tables.store import Shapes

_LEAST_ANCHORS, _ANCHORS_PER_CENTER = 1024, 4
"""On text embeddings at k = 500, three for each center did as well as four while the guide fitted.
With a guide from the first quarter of a sorted file, they cost 0.019 more, and four cost 0.012."""

_GUIDE_SHARE = 0.4
"""The most of a sketch's memory that goes to the anchors and their cells."""


def anchors_for(k: int) -> int:
    """The anchors that a guide for k centers should have."""
    return min(max(_ANCHORS_PER_CENTER * k, _LEAST_ANCHORS), MAX_ANCHORS)


def pilot_size(k: int) -> int:
    """The most rows of a sample that a guide for k centers uses."""
    return anchors_for(k) * fitting.ROWS_PER_ANCHOR


@dataclass(frozen=True, kw_only=True)
class GuidedSpec(SampledSpec):
    """A grid, and a sampler that holds the guide."""

    sampler: GuidedSampler  # type: ignore[assignment]

    def __post_init__(self) -> None:
        super().__post_init__()
        self.guide.check(self.grid.bits)

    @staticmethod
    def fitted(
        grid: Grid,
        sample: Any,
        anchors: int,
        memory: int | None,
        seed: int,
        *,
        usual_memory: float,
        band_levels: int,
        label_bits: tuple[int, ...] = (),
    ) -> dict[str, Any]:
        """This class's fields. With no `memory`, the usual one grows to hold the `anchors`."""
        # Three bytes of text for each coordinate, five in each of two cells, and the rings.
        anchor_bytes = 13 * grid.dimension + 200
        if memory is None:
            memory = min(int(max(usual_memory, anchors * anchor_bytes / _GUIDE_SHARE)), MAX_MEMORY)
        memory, seed = memory_for(grid.dimension, memory), whole("seed", seed, 0, MAX_SEED)
        affordable = max(round(memory * _GUIDE_SHARE / anchor_bytes), 1)
        guide = fitting.fit(grid, sample, min(anchors, affordable), seed)
        layout = Layout.of(grid.bits + label_bits, seed)
        recovery_buckets, rest = recovery_size(layout, memory)
        return {
            "grid": grid,
            "seed": seed,
            "recovery_buckets": recovery_buckets,
            "sampler": GuidedSampler.sized(
                guide, layout, rest - len(guide) * anchor_bytes, band_levels
            ),
        }

    @property
    def guide(self) -> FixedGuide:
        return self.sampler.guide

    def shapes(self) -> Shapes:
        return {**super().shapes(), "cells": cells.shape(self.guide)}


U = TypeVar("U", bound=GuidedSpec, covariant=True)


class GuidedSketch(SampledSketch[U]):
    """The base of the sketches that keep exact sums over the cells of a guide."""

    def _absorb(self, block: Block) -> None:
        self._absorb_placed(block, self._spec.guide.place(block.columns))

    def _absorb_placed(self, block: Block, places: Places) -> None:
        spec = self._spec
        spec.sampler.add_placed(self._tables, spec.layout, block, places)
        cells.add(self._tables["cells"], spec.guide, places, block.weights)

    def _all_cells(self) -> Cells:
        self._flush()
        return self._cells_without(
            Rows(np.empty((self.grid.dimension, 0), np.uint32), np.empty(0, np.int64))
        )

    def _cells_without(self, known: Rows) -> Cells:
        return Cells.without(self._tables["cells"], self._spec.guide, known, max(self.grid.bits))

"""The paper's sketch for k-means and k-median, which depends on no data."""

from dataclasses import astuple, replace
from typing import Any, Self

import numpy as np

from pointsketch.sketches.base.arrays import Columns
from pointsketch.sketches.base.errors import InputError
from pointsketch.sketches.base.limits import memory_for
from pointsketch.sketches.clustering.clusterer import Clusterer
from pointsketch.sketches.clustering.rows import KeptRows
from pointsketch.sketches.core import checks
from pointsketch.sketches.core.coordinates import Coordinates
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.kept import UNEQUAL
from pointsketch.sketches.core.sampled import G, SampledSketch, SampledSpec
from pointsketch.sketches.core.updates import Updates, as_reals, as_weights, total
from pointsketch.sketches.tables.sample import Sample


class _WholeGrid(Grid):
    """A grid on which every live point lay already."""

    @property
    def rounding(self) -> float:
        return 0.0


class ClusteringSketch(SampledSketch[G], Clusterer[G]):
    """The clustering queries, for any sketch on a grid that can give a sample."""

    def _start(self, spec: Any) -> None:
        super()._start(spec)
        self._fractions = 0
        """On a grid that is meant for whole numbers, the net count of the rows that were not."""

    @property
    def _counts_fractions(self) -> bool:
        return not checks.rounding(self._spec.grid)

    @property
    def _coordinates(self) -> Coordinates:
        is_whole = self._counts_fractions and not self._fractions
        return _WholeGrid(*astuple(self.grid)) if is_whole else self.grid

    def _update(self, updates: Updates) -> None:
        if self._spec.kept:
            words = self._spec.kept.encode(updates.kept)
            shape: tuple[int, ...] = getattr(updates.points, "shape", ())
            if len(shape) == 2 and shape[0] != words.shape[1]:
                raise InputError(UNEQUAL)
            updates = replace(updates, kept=words)
        super()._update(updates)
        if self._counts_fractions:
            rows = as_reals(updates.points, len(self.grid.lower), self.columns)
            rounded = (rows != np.rint(rows)).any(axis=1)
            self._fractions += total(as_weights(updates.weights, len(rows))[rounded])

    def _merge(self, other: Self, sign: int) -> None:
        super()._merge(other, sign)
        self._fractions += sign * other._fractions

    def _sections(self, canonical: bool) -> dict[str, bytes]:
        count = self._fractions.to_bytes(16, "little", signed=True) if self._fractions else b""
        return super()._sections(canonical) | {"fractions": count}

    def _restore(self, sections: dict[str, memoryview]) -> None:
        self._fractions = int.from_bytes(sections.pop("fractions", b"")[:16], "little", signed=True)
        super()._restore(sections)

    def _encode(self, updates: Updates) -> Columns:
        columns = super()._encode(updates)
        if updates.kept is None:
            return columns
        if updates.kept.shape[1] != columns.shape[1]:
            raise InputError(UNEQUAL)
        return np.vstack([columns, updates.kept])

    def _draw(self) -> Sample:
        if not (kept := self._spec.kept):
            return super()._draw()
        if (rows := self._live_rows()) is None:
            sample = self._spec.sampler.sample(self._tables, self._spec.layout)
            deleted = sample.rows[:0]
        else:
            sample, deleted = Sample.whole(rows), rows[rows.weights < 0]
        self._kept_rows, sample = KeptRows.on_grid(sample, kept, self.grid, deleted)
        return sample


class CoresetSketch(ClusteringSketch[SampledSpec], kind="coreset", spec=SampledSpec):
    """The paper's sketch for k-means and k-median, which depends on no data.

    Any two with the same arguments add, wherever they were made. `KMeansSketch` is smaller and
    more accurate, and needs no grid.

    It follows "Nearly Optimal Dynamic k-Means Clustering for High-Dimensional Data" (Hu, Song, Yang
    and Zhong, 2018). Given `k` and `epsilon`, its size follows from them, as `saved_size` tells,
    and it keeps exact sums that give each answer a `certain_upper`. Otherwise it has a budget
    of `memory`, and suits up to about 100 clusters.

    Args:
        grid: The bounds and the resolution of the points.
        k: With `epsilon`, the most centers that will be asked for.
        epsilon: The relative error in the cost to size the sketch for, from 0.001 to 0.5.
        memory: In place of those, the sketch's size in bytes. The default depends on the dimension.
        seed: The sketch's randomness. Only sketches with one seed can be added.

    Raises:
        InputError: An argument is out of range, or both `epsilon` and `memory` are given.

    Example:
        >>> sketch = CoresetSketch(Grid([0, 0], [100, 100], resolution=1))
        >>> sketch.insert([[0, 0], [0, 2], [50, 50], [90, 90]])
        >>> sketch.delete([50, 50])
        >>> sketch.kmeans(k=2).centers.tolist()
        [[0.0, 1.0], [90.0, 90.0]]
    """

    _can_keep = True

    def __init__(
        self,
        grid: Grid,
        *,
        k: int | None = None,
        epsilon: float | None = None,
        memory: int | None = None,
        seed: int = 0,
    ) -> None:
        if epsilon is not None:
            self._start_as("coreset-sized", grid, k=k, epsilon=epsilon, memory=memory, seed=seed)
            return
        if k is not None:
            raise InputError("k sizes a sketch only together with epsilon; give both, or neither")
        fields = SampledSpec.sized(grid, memory_for(grid.dimension, memory), seed)
        super().__init__(SampledSpec(**fields))

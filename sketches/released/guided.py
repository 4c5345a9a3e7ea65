"""The guided sketch for k-means and k-median."""

from dataclasses import replace
from typing import Any

import numpy as np

from pointsketch.sketches.base.limits import MAX_K, whole
from pointsketch.sketches.base.notices import (
    Setting,
)
from pointsketch.sketches.clustering.partition import Partition
from pointsketch.sketches.clustering.sketch import ClusteringSketch
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.guided import cells as cell_sums
from pointsketch.sketches.guided.sketch import GuidedSketch, GuidedSpec, anchors_for
from pointsketch.sketches.released.strays import with_certain, with_strays
from pointsketch.sketches.tables.sample import Sample

REFIT = "give as ", Setting("guide"), " a larger sample of the current data, for this k"


class GuidedCoresetSketch(
    GuidedSketch[GuidedSpec], ClusteringSketch[GuidedSpec], kind="coreset-guided", spec=GuidedSpec
):
    """A sketch for k-means and k-median whose guide is fixed. Prefer `KMeansSketch`.

    It fits anchors to a sample of the data, and keeps exact sums of the points nearest to each,
    beside a small sampler for whatever the sample lacked. It is as linear as any other sketch. If
    the data drifts far from the sample, answers get worse and say so in their `warnings`.

    Args:
        grid: The grid on which the points lie.
        guide: The sample: an array, frame or table of rows like those to come, best some tens of
            thousands. They are not inserted. Their order does not matter, nor do rows off the grid.
        k: The most centers that will be asked for.
        epsilon: The relative error in the cost to size the sketch for, from 0.001 to 0.5. This
            gives the smallest and fastest sketch, and `saved_size` tells its size.
        memory: In place of `epsilon`, the most bytes that the sketch takes when saved. By default
            1/16 MB for each column, from 8 to 48 MB, and more if 4k anchors need it.
        seed: Sketches can be added only if their seeds, and all other arguments, are the same.

    Raises:
        InputError: No row of the sample is on the grid, `memory` is too little, or both it and
            `epsilon` are given.

    Example:
        >>> import numpy as np
        >>> points = np.random.default_rng(0).normal(size=(20_000, 32))
        >>> sketch = GuidedCoresetSketch(Grid.covering(points), points[:5000], k=10, epsilon=0.05)
        >>> sketch.insert(points)
        >>> sketch.kmeans(k=10).centers.shape
        (10, 32)
    """

    _can_keep = True

    def __init__(
        self,
        grid: Grid,
        guide: Any,
        *,
        k: int = 100,
        epsilon: float | None = None,
        memory: int | None = None,
        seed: int = 0,
    ) -> None:
        if epsilon is not None:
            sizes = {"k": k, "epsilon": epsilon, "memory": memory, "seed": seed}
            self._start_as("coreset-guided-sized", grid, guide, **sizes)
            return
        anchors = anchors_for(whole("k", k, 1, MAX_K))
        usual = min(max(grid.dimension * 1_000_000 // 16, 8_000_000), 48_000_000)
        fields = GuidedSpec.fitted(
            grid, guide, anchors, memory, seed, usual_memory=usual, band_levels=1
        )
        super().__init__(GuidedSpec(**fields))

    def _partition(self, sample: Sample) -> Partition:
        if self._spec.kept:  # which the sums know nothing of, so they give up no whole rows
            return self._partition_by(sample)
        sample, twins = with_strays(sample, self._spec, self._tables)
        partition = self._partition_by(sample)
        if not len(twins):
            return partition
        guessed = self._partition_by(with_certain(sample, np.zeros(len(sample), bool), twins))
        return replace(guessed, sure=partition)

    def _partition_by(self, sample: Sample) -> Partition:
        guide, cells = self._spec.guide, self._all_cells()
        homes = cells.find(cell_sums.indices(guide, guide.place(sample.rows.columns)))
        partition = Partition.of(
            cells.clouds, sample, homes, self._coordinates, radii=cell_sums.radii(guide, cells)
        )
        return replace(partition, remedy=REFIT, drift=cells.drift)

"""The guided sketch for k-means and k-median."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from pointsketch.sketches.base.arrays import Floats
from pointsketch.sketches.base.limits import MAX_K, whole
from pointsketch.sketches.clustering.clouds import Clouds
from pointsketch.sketches.clustering.queries import Clustering
from pointsketch.sketches.clustering.sketch import ClusteringSketch
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.sketch import class_of
from pointsketch.sketches.guided.clustering import Queries
from pointsketch.sketches.guided.sketch import GuidedSketch, GuidedSpec, anchors_for
from pointsketch.sketches.guided.strays import with_certain, with_strays
from pointsketch.sketches.tables.sample import Sample


class GuidedCoresetSketch(
    GuidedSketch[GuidedSpec], ClusteringSketch[GuidedSpec], kind="coreset-guided", spec=GuidedSpec
):
    """A sketch for k-means and k-median in high dimension or at large k.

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
        anchors = anchors_for(whole("k", k, 1, MAX_K))
        usual = min(max(grid.dimension * 1_000_000 // 16, 8_000_000), 48_000_000)
        fields = GuidedSpec.fitted(
            grid, guide, anchors, memory, seed, usual_memory=usual, band_levels=1
        )
        super().__init__(GuidedSpec(**fields))

    def __new__(cls, *_: Any, epsilon: float | None = None, **__: Any) -> Self:
        """With `epsilon`, the sketch is of a subclass, which is saved as a kind of its own."""
        return super().__new__(cls if epsilon is None else class_of("coreset-guided-sized"))

    __new__.__wrapped__ = __init__  # type: ignore[attr-defined]  # for help() to show arguments

    def _solve(self, sample: Sample, k: int, power: int, start: Floats | None = None) -> Clustering:
        if sample.exact:
            return super()._solve(sample, k, power, start)
        return self._queries(sample).cluster(k, power, start)

    def _evaluate(self, sample: Sample, centers: Floats, power: int) -> Clustering:
        if sample.exact:
            return super()._evaluate(sample, centers, power)
        return self._queries(sample).evaluate(centers, power)

    def _picture(self, sample: Sample, k: int, power: int) -> tuple[Clouds, list[str]]:
        if sample.exact:
            return super()._picture(sample, k, power)
        queries = self._queries(sample)
        return queries.picture(k), queries.cluster(k, power).warnings

    def _queries(self, sample: Sample) -> Queries:
        def of(sample: Sample) -> Queries:
            return Queries.of(self.grid, self._spec.guide, self.count, sample, self._cells_without)

        if self._spec.kept:  # which the sums know nothing of, so they give up no whole rows
            return of(sample)
        sample, twins = with_strays(sample, self._spec, self._tables)
        if not len(twins):
            return of(sample)
        guessed = of(with_certain(sample, np.zeros(len(sample), bool), twins))
        return replace(guessed, everything=of(sample).everything)

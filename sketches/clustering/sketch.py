"""The sketch for k-means and k-median."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from pointsketch.sketches.base.arrays import Columns, Floats
from pointsketch.sketches.base.errors import InputError
from pointsketch.sketches.base.limits import MAX_K, memory_for, whole
from pointsketch.sketches.clustering import choosing, queries
from pointsketch.sketches.clustering.choosing import Choice
from pointsketch.sketches.clustering.clouds import Clouds
from pointsketch.sketches.clustering.queries import Clustering, Coreset, Objective, power_of
from pointsketch.sketches.clustering.rows import KeptRows
from pointsketch.sketches.clustering.solver import by_sensitivity
from pointsketch.sketches.core import checks
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.kept import Kept
from pointsketch.sketches.core.sampled import G, SampledSketch, SampledSpec
from pointsketch.sketches.core.sketch import class_of
from pointsketch.sketches.core.updates import Updates
from pointsketch.sketches.tables.sample import Sample

_UNEQUAL = "expected the kept values of each point, and of no others"


class ClusteringSketch(SampledSketch[G]):
    """The clustering queries, for any sketch that can give a sample."""

    @property
    def kept_columns(self) -> tuple[str, ...]:
        return self._spec.kept.columns if self._spec.kept else ()

    @property
    def measure_columns(self) -> tuple[str, ...]:
        return self._spec.kept.measures if self._spec.kept else ()

    @property
    def extras(self) -> tuple[str, ...]:
        return ("kept",) if self._spec.kept else ()

    def keeping(self, columns: Sequence[str] = (), measures: Sequence[str] = ()) -> Self:
        """An empty sketch like this one, whose rows also carry these values.

        They play no part in distances, and a delete must repeat them. One that does not is always
        reported while the sketch holds every row, and after that only if the sample shows it.

        Args:
            columns: Text for each center's `examples`. A value is cut to its first 64 bytes.
            measures: Numbers for each center's `means`. NaN or None is left out of a mean.

        Returns:
            The new sketch, which adds only to others that keep the same values.

        Raises:
            InputError: There are no names or over 16, or this kind of sketch cannot keep any.

        Example:
            >>> sketch = CoresetSketch(Grid(0, 99)).keeping(["city"], measures=["price"])
            >>> sketch.insert([1, 90], kept={"city": ["Oslo", "Rome"], "price": [5, 7]})
            >>> result = sketch.kmeans(k=2)
            >>> result.examples, result.means
            ([[{'city': 'Oslo'}], [{'city': 'Rome'}]], {'price': [5.0, 7.0]})
        """
        return self._of(self._spec.keeping(Kept.named(columns, measures)))

    def kmeans(self, k: int, start: Any = None) -> Clustering:
        """At most k centers with a low sum of squared distances from the live points.

        Args:
            k: The most centers.
            start: Centers to begin from, such as yesterday's. They follow their clusters, and one
                is given to another cluster only if that clearly lowers the cost.

        Returns:
            A `Clustering`.

        Raises:
            InputError: k is not a whole number from 1 to 10,000, or `start` holds no points.

        Example:
            >>> sketch = CoresetSketch(Grid(0, 99, resolution=1))
            >>> sketch.insert([0, 2, 2, 90])
            >>> sketch.kmeans(k=2).sizes.tolist()
            [3.0, 1.0]
        """
        return self._cluster(k, "kmeans", start)

    def kmedian(self, k: int, start: Any = None) -> Clustering:
        """At most k centers with a low sum of distances from the live points.

        Args:
            k: The most centers.
            start: Centers to begin from, such as yesterday's. They follow their clusters, and one
                is given to another cluster only if that clearly lowers the cost.

        Returns:
            A `Clustering`.

        Raises:
            InputError: k is not a whole number from 1 to 10,000, or `start` holds no points.

        Example:
            >>> sketch = CoresetSketch(Grid(0, 99, resolution=1))
            >>> sketch.insert([0, 2, 2, 90])
            >>> round(sketch.kmedian(k=2).estimate, 1)
            2.0
        """
        return self._cluster(k, "kmedian", start)

    def choose_k(self, max_k: int = 20, min_k: int = 1, objective: Objective = "kmeans") -> Choice:
        """The cost for a range of k, and a suggestion: the largest whose clusters stand apart.

        If clusters overlap at every k, it is where the cost bends most. If it does not bend
        either, it is `min_k`, with a warning. This is a rule of thumb, so look at the costs too.

        Args:
            max_k: The largest k to try. Of over 30 values, 30 at equal ratios are tried.
            min_k: The least.
            objective: "kmeans" or "kmedian".

        Returns:
            A `Choice`.

        Raises:
            InputError: The range is empty, or the objective is unknown.

        Example:
            >>> sketch = CoresetSketch(Grid(0, 100))
            >>> sketch.insert([middle + step / 10 for middle in (10, 70) for step in range(50)])
            >>> sketch.choose_k(max_k=4).k
            2
        """
        least = whole("min_k", min_k, 1, MAX_K)
        ks = choosing.ks_between(least, whole("max_k", max_k, least, MAX_K))
        power = power_of(objective)

        def solve() -> Choice:
            sample = self._sample()
            results = [self._solve(sample, k, power) for k in ks]
            located = (self.grid.locate(result.centers) for result in results)
            apart = [choosing.stand_apart(sample.points, sample.weights, at) for at in located]
            return choosing.choice_among(ks, results, apart)

        return self._answer(Choice, solve)

    def cost(self, centers: Any, objective: Objective = "kmeans") -> Clustering:
        """The cost of any given centers on the live points, and their clusters' sizes.

        Args:
            centers: One in each row. They need not lie on the grid.
            objective: "kmeans" or "kmedian".

        Returns:
            A `Clustering` with those centers.

        Raises:
            InputError: A center is no point, or the objective is unknown.

        Example:
            >>> sketch = CoresetSketch(Grid(0, 99, resolution=1))
            >>> sketch.insert([0, 2, 2, 90])
            >>> sketch.cost([[0], [90]]).estimate
            8.0
        """
        located, power = self.grid.locate(centers), power_of(objective)
        whole("the number of centers", len(located), 1, MAX_K)
        return self._answer(
            Clustering, lambda: self._described(self._evaluate(self._sample(), located, power))
        )

    def coreset(
        self, size: int | None = None, k: int = 20, objective: Objective = "kmeans"
    ) -> Coreset:
        """Weighted points on which any centers cost about what they do on all of them.

        Args:
            size: If given, they are thinned to at most this many, by their sensitivity.
            k: The number of centers for which sensitivity is judged.
            objective: "kmeans" or "kmedian".

        Returns:
            A `Coreset`.

        Raises:
            InputError: An argument is out of range.

        Example:
            >>> sketch = CoresetSketch(Grid(0, 99, resolution=1))
            >>> sketch.insert([0, 2, 2, 90])
            >>> sketch.coreset().weights.tolist()
            [1.0, 2.0, 1.0]
        """
        most = 2**62 if size is None else whole("size", size, 1, 2**62)
        k, power = whole("k", k, 1, MAX_K), power_of(objective)

        def solve() -> Coreset:
            sample = self._sample()
            picture, doubts = self._picture(sample, k, power)
            points, weights = by_sensitivity(*picture.as_points(self.grid), most, k, power)
            exact = sample.exact and len(points) == len(sample)
            result = Coreset(
                count=self.count, exact=exact, points=self.grid.restore(points), weights=weights
            )
            return checks.qualified(result, sample, doubts)

        return self._answer(Coreset, solve)

    def _cluster(self, k: int, objective: Objective, start: Any) -> Clustering:
        k, power = whole("k", k, 1, MAX_K), power_of(objective)
        if start is not None:
            start = self.grid.locate(start)
            whole("the number of centers to start from", len(start), 1, MAX_K)
        return self._answer(
            Clustering, lambda: self._described(self._solve(self._sample(), k, power, start))
        )

    def _start(self, spec: Any) -> None:
        super()._start(spec)
        self._kept_rows: KeptRows | None = None
        """The rows behind the last sample that was drawn, if they carry values."""

    def _update(self, updates: Updates) -> None:
        if self._spec.kept:
            words = self._spec.kept.encode(updates.kept)
            shape: tuple[int, ...] = getattr(updates.points, "shape", ())
            if len(shape) == 2 and shape[0] != words.shape[1]:
                raise InputError(_UNEQUAL)
            updates = replace(updates, kept=words)
        super()._update(updates)

    def _encode(self, updates: Updates) -> Columns:
        columns = super()._encode(updates)
        if updates.kept is None:
            return columns
        if updates.kept.shape[1] != columns.shape[1]:
            raise InputError(_UNEQUAL)
        return np.vstack([columns, updates.kept])

    def _draw(self) -> Sample:
        if not (kept := self._spec.kept):
            return super()._draw()
        if (rows := self._live_rows()) is None:
            sample = self._spec.sampler.sample(self._tables, self._spec.layout)
            self._kept_rows = KeptRows(sample, kept, self.grid, sample.rows[:0])
        else:
            self._kept_rows = KeptRows(Sample.whole(rows), kept, self.grid, rows[rows.weights < 0])
        return self._kept_rows.without_values()

    def _described(self, result: Clustering) -> Clustering:
        return self._kept_rows.describe(result) if self._kept_rows else result

    def _solve(self, sample: Sample, k: int, power: int, start: Floats | None = None) -> Clustering:
        return queries.cluster(sample, self.grid, self.count, k, power, start)

    def _evaluate(self, sample: Sample, centers: Floats, power: int) -> Clustering:
        return queries.evaluate(sample, self.grid, self.count, centers, power)

    def _picture(self, sample: Sample, k: int, power: int) -> tuple[Clouds, list[str]]:
        """What a coreset is made of, and every doubt that fitting k centers would raise."""
        doubts = self._solve(sample, k, power).warnings
        return Clouds.of_points(sample.points, sample.weights), doubts


class CoresetSketch(ClusteringSketch[SampledSpec], kind="coreset", spec=SampledSpec):
    """A sketch from which k-means and k-median can be solved, with no sample of the data.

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
        if k is not None:
            raise InputError("k sizes a sketch only together with epsilon; give both, or neither")
        fields = SampledSpec.sized(grid, memory_for(grid.dimension, memory), seed)
        super().__init__(SampledSpec(**fields))

    def __new__(cls, *_: Any, epsilon: float | None = None, **__: Any) -> Self:
        """With `epsilon`, the sketch is of a subclass, which is saved as a kind of its own."""
        return super().__new__(cls if epsilon is None else class_of("coreset-sized"))

    __new__.__wrapped__ = __init__  # type: ignore[attr-defined]  # for help() to show arguments

"""The questions that every sketch for k-means and k-median answers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np

from pointsketch.sketches.base.arrays import Floats
from pointsketch.sketches.base.errors import InputError
from pointsketch.sketches.base.limits import MAX_K, whole
from pointsketch.sketches.clustering import choosing, limited, queries, solving
from pointsketch.sketches.clustering.choosing import Choice
from pointsketch.sketches.clustering.clouds import Clouds
from pointsketch.sketches.clustering.limited import GroupCounts, Picture
from pointsketch.sketches.clustering.partition import Partition
from pointsketch.sketches.clustering.queries import Clustering, Coreset, Objective, power_of
from pointsketch.sketches.clustering.rows import KeptRows
from pointsketch.sketches.clustering.solver import by_sensitivity
from pointsketch.sketches.constraints.quotas import MOST_CENTERS, NEEDS_GROUPS, Quotas
from pointsketch.sketches.constraints.sites import Sites, as_given
from pointsketch.sketches.core import checks
from pointsketch.sketches.core.kept import Kept
from pointsketch.sketches.core.sampled import PointSketch
from pointsketch.sketches.core.spec import Spec
from pointsketch.sketches.tables.sample import Sample

C = TypeVar("C", bound=Spec, covariant=True)


class Clusterer(PointSketch[C]):
    """A subclass gives a sample and, if it keeps sums, a partition. Its spec can keep values."""

    _spec: Any

    _kept_rows: KeptRows | None = None
    """The rows behind the last sample that was drawn, if they carry values."""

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
            >>> from pointsketch.sketches import KMeansSketch
            >>> sketch = KMeansSketch(k=4).keeping(["city"], measures=["price"])
            >>> sketch.insert([[1], [90]], kept={"city": ["Oslo", "Rome"], "price": [5, 7]})
            >>> result = sketch.kmeans(k=2)
            >>> result.examples, result.means
            ([[{'city': 'Oslo'}], [{'city': 'Rome'}]], {'price': [5.0, 7.0]})
        """
        return self._of(self._spec.keeping(Kept.named(columns, measures)))

    def kmeans(
        self,
        k: int,
        start: Any = None,
        *,
        fixed_centers: Any = None,
        candidates: Any = None,
        min_size: int | None = None,
        capacity: int | None = None,
        slack: float | None = None,
    ) -> Clustering:
        """At most k centers with a low sum of squared distances from the live points.

        Args:
            k: The most centers.
            start: Centers to begin from, such as yesterday's. They follow their clusters, and one
                is given to another cluster only if that clearly lowers the cost.
            fixed_centers: Centers that must be among the k.
            candidates: The only places where any other center may be.
            min_size: Each of exactly k centers takes at least this many points.
            capacity: No center takes more points than this.
            slack: Each group's share of every cluster is within 1 ± slack times its overall share.
                It needs a `KMeansSketch` with `groups`.

        Returns:
            A `Clustering`. If the last three cannot all hold, its `status` says which fail.

        Raises:
            InputError: k is not a whole number from 1 to 10,000 (or to 200, with one of the last
                three), an argument holds no points or is out of range, or `start` comes with sites.

        Example:
            >>> from pointsketch.sketches import KMeansSketch
            >>> sketch = KMeansSketch(k=4)
            >>> sketch.insert([[0], [2], [2], [90]])
            >>> sketch.kmeans(k=2).sizes.tolist()
            [3.0, 1.0]
            >>> sketch.kmeans(k=2, capacity=2).centers.tolist()
            [[1.0], [46.0]]
        """
        quotas = Quotas.of(min_size, capacity, slack, self._weight_step)
        return self._within(k, "kmeans", start, quotas, fixed_centers, candidates)

    def kmedian(
        self,
        k: int,
        start: Any = None,
        *,
        fixed_centers: Any = None,
        candidates: Any = None,
        min_size: int | None = None,
        capacity: int | None = None,
        slack: float | None = None,
    ) -> Clustering:
        """At most k centers with a low sum of distances from the live points.

        Args:
            k: The most centers.
            start: Centers to begin from, such as yesterday's. They follow their clusters, and one
                is given to another cluster only if that clearly lowers the cost.
            fixed_centers: Centers that must be among the k.
            candidates: The only places where any other center may be.
            min_size: Each of exactly k centers takes at least this many points.
            capacity: No center takes more points than this.
            slack: Each group's share of every cluster is within 1 ± slack times its overall share.
                It needs a `KMeansSketch` with `groups`.

        Returns:
            A `Clustering`. If the last three cannot all hold, its `status` says which fail.

        Raises:
            InputError: k is not a whole number from 1 to 10,000 (or to 200, with one of the last
                three), an argument holds no points or is out of range, or `start` comes with sites.

        Example:
            >>> from pointsketch.sketches import KMeansSketch
            >>> sketch = KMeansSketch(k=4)
            >>> sketch.insert([[0], [2], [2], [90]])
            >>> round(sketch.kmedian(k=2).estimate, 1)
            2.0
            >>> sketch.kmedian(k=2, fixed_centers=[[80]], candidates=[[1], [50]]).centers.tolist()
            [[1.0], [80.0]]
        """
        quotas = Quotas.of(min_size, capacity, slack, self._weight_step)
        return self._within(k, "kmedian", start, quotas, fixed_centers, candidates)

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
            >>> from pointsketch.sketches import KMeansSketch
            >>> sketch = KMeansSketch(k=4)
            >>> sketch.insert([[middle + step / 10] for middle in (10, 70) for step in range(50)])
            >>> sketch.choose_k(max_k=4).k
            2
        """
        least = whole("min_k", min_k, 1, MAX_K)
        ks = choosing.ks_between(least, whole("max_k", max_k, least, MAX_K))
        power = power_of(objective)

        def solve() -> Choice:
            sample = self._sample()
            results = [self._solve(k, power) for k in ks]
            located = (self._coordinates.locate(result.centers) for result in results)
            apart = [choosing.stand_apart(sample.points, sample.weights, at) for at in located]
            return choosing.choice_among(ks, results, apart)

        return self._answer(Choice, solve)

    def cost(self, centers: Any, objective: Objective = "kmeans") -> Clustering:
        """The cost of any given centers on the live points, and their clusters' sizes.

        Args:
            centers: One in each row. They need not be live points.
            objective: "kmeans" or "kmedian".

        Returns:
            A `Clustering` with those centers.

        Raises:
            InputError: A center is no point, or the objective is unknown.

        Example:
            >>> from pointsketch.sketches import KMeansSketch
            >>> sketch = KMeansSketch(k=4)
            >>> sketch.insert([[0], [2], [2], [90]])
            >>> sketch.cost([[0], [90]]).estimate
            8.0
        """
        located, power = self._located(centers), power_of(objective)
        whole("the number of centers", len(located), 1, MAX_K)
        return self._answer(Clustering, lambda: self._described(self._evaluate(located, power)))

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
            >>> from pointsketch.sketches import KMeansSketch
            >>> sketch = KMeansSketch(k=4)
            >>> sketch.insert([[0], [2], [2], [90]])
            >>> sketch.coreset().weights.tolist()
            [1.0, 2.0, 1.0]
        """
        most = 2**62 if size is None else whole("size", size, 1, 2**62)
        k, power = whole("k", k, 1, MAX_K), power_of(objective)

        def solve() -> Coreset:
            sample = self._sample()
            picture, doubts = self._picture(k, power)
            if rows := self._kept_rows:
                return checks.qualified(rows.coreset(self.count, most, k, power), sample, doubts)
            points, weights = picture.as_points(self._coordinates)
            chosen, weights = by_sensitivity(points, weights, most, k, power)
            points = points[chosen]
            exact = sample.exact and len(points) == len(sample)
            result = Coreset(
                count=self.count,
                exact=exact,
                points=self._coordinates.restore(points),
                weights=weights,
            )
            return checks.qualified(result, sample, doubts)

        return self._answer(Coreset, solve)

    def _partition(self, sample: Sample) -> Partition | None:
        """Cells with exact sums that hold every point, if it has any. Raises `NoAnswerError`."""
        return None

    @property
    def _labels(self) -> tuple[str, ...] | None:
        """The groups, if the updates carry any."""
        return None

    def _groups(self) -> GroupCounts | None:
        """Those of the last sample that was drawn."""
        return None

    def _masses(self) -> tuple[Floats, Floats]:
        if (partition := self._evidence()[1]) is None:
            return super()._masses()
        return partition.cells.means, partition.cells.weights

    def _located(self, centers: Any) -> Floats:
        return self._coordinates.locate(centers)

    def _cluster(self, k: int, objective: Objective, start: Any) -> Clustering:
        k, power, located = whole("k", k, 1, MAX_K), power_of(objective), self._start_from(start)
        return self._answer(Clustering, lambda: self._described(self._solve(k, power, located)))

    def _start_from(self, start: Any) -> Floats | None:
        if start is None:
            return None
        located = self._located(start)
        whole("the number of centers to start from", len(located), 1, MAX_K)
        return located

    def _within(
        self, k: int, objective: Objective, start: Any, quotas: Quotas, fixed: Any, candidates: Any
    ) -> Clustering:
        sites = Sites.of(fixed, candidates, self._located)
        if not (sites or quotas):
            return self._cluster(k, objective, start)
        if sites and start is not None:
            raise InputError("centers to start from cannot go with fixed centers or candidates")
        if quotas.slack is not None and not self._labels:
            raise InputError(NEEDS_GROUPS)
        k = sites.centers_for(whole("k", k, 1, MOST_CENTERS if quotas else MAX_K))
        power, located = power_of(objective), self._start_from(start)

        def solve() -> Clustering:
            result = self._limited(k, power, located, quotas, sites)
            grid, found = self._coordinates, np.asarray(result.centers)
            centers = as_given(found, grid, self.columns, fixed, candidates)
            rule = result.rule and replace(result.rule, centers=centers)
            return self._described(replace(result, centers=centers, rule=rule))

        return self._answer(Clustering, solve)

    def _limited(
        self, k: int, power: int, start: Floats | None, quotas: Quotas, sites: Sites
    ) -> Clustering:
        """The centers with no limits are where the search begins, and their doubts are its own."""
        (sample, partition), grid = self._evidence(), self._coordinates
        groups = None if quotas.slack is None else self._groups()
        free = self._solve(k, power, start)
        ideal = grid.locate(free.centers)
        if partition is None:
            picture = Picture.of_sample(sample, grid, power, groups)
        else:
            picture = Picture.of_cells(partition, ideal, power, groups)
        centers = limited.at_sites(picture, ideal, k, sites)
        if quotas:
            labels = groups.labels if groups else None
            placed = limited.placed_under(quotas, labels, picture, centers, sites, start is None)
            result = limited.with_quotas(self._evaluate(placed.centers, power), picture, placed)
            result = replace(result, rule=limited.rule_of(quotas, labels, picture, placed))
        else:
            result = self._evaluate(limited.without_repeats(centers), power)
        result = limited.as_flattered_as(free, self._evaluate(ideal, power), result)
        doubts = [*free.warnings, *checks.unmatched_deletes(picture.sample.unmatched)]
        return checks.warned(limited.largest_first(result), doubts)

    def _described(self, result: Clustering) -> Clustering:
        return self._kept_rows.describe(result) if self._kept_rows else result

    def _evidence(self) -> tuple[Sample, Partition | None]:
        """A sample that holds every point needs no sums."""
        sample = self._sample()
        return sample, None if sample.exact else self._partition(sample)

    def _solve(self, k: int, power: int, start: Floats | None = None) -> Clustering:
        sample, partition = self._evidence()
        if partition is None:
            return queries.cluster(sample, self._coordinates, self.count, k, power, start)
        return solving.cluster(partition, self.count, k, power, start)

    def _evaluate(self, centers: Floats, power: int) -> Clustering:
        sample, partition = self._evidence()
        if partition is None:
            return queries.evaluate(sample, self._coordinates, self.count, centers, power)
        return solving.evaluate(partition, self.count, centers, power)

    def _picture(self, k: int, power: int) -> tuple[Clouds, list[str]]:
        """What a coreset is made of, and every doubt that fitting k centers would raise."""
        (sample, partition), result = self._evidence(), self._solve(k, power)
        if partition is None:
            return Clouds.of_points(sample.points, sample.weights), result.warnings
        centers = self._coordinates.locate(result.centers)
        return solving.coreset(partition, centers, power), result.warnings

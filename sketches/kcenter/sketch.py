"""The sketch for k-center, its variants, diameter and furthest points."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pointsketch.sketches.base.arrays import Columns
from pointsketch.sketches.base.errors import ONE_SIZE, InputError
from pointsketch.sketches.base.limits import (
    MAX_K,
    MAX_MEMORY,
    at_least,
    check_epsilon,
    memory_for,
    positive,
    whole,
)
from pointsketch.sketches.constraints.quotas import (
    GROUP_BITS,
    MOST_CENTERS,
    NEEDS_GROUPS,
    Quotas,
    check_groups,
    group_codes,
    labels_of,
    unknown_groups,
)
from pointsketch.sketches.constraints.sites import Sites, as_given
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.sampled import G, SampledSketch, SampledSpec
from pointsketch.sketches.core.spec import added_later
from pointsketch.sketches.core.updates import Updates, in_steps
from pointsketch.sketches.kcenter.cover import Cover
from pointsketch.sketches.kcenter.fewest import fewest_within
from pointsketch.sketches.kcenter.queries import Covering, Extreme, Queries
from pointsketch.sketches.kcenter.summary import Balls, Summary
from pointsketch.sketches.tables.projection import Projection
from pointsketch.sketches.tables.records import Block, Rows
from pointsketch.sketches.tables.store import Shapes

_LOG_N = 32
_LEAST_AXES, _LEAST_CELLS = 4, 512
_USUAL_DOUBLING, _CELLS_PER_PIECE = 2.0, 3
"""Scales are a factor of 2 apart, so the finest that decodes may fill only part of its table."""


def group_bits(labels: tuple[str, ...] | None) -> tuple[int, ...]:
    """The sizes of the columns that follow a row's point."""
    return (GROUP_BITS,) if labels else ()


@dataclass(frozen=True, kw_only=True)
class KCenterSpec(SampledSpec):
    cover: Cover
    groups: tuple[str, ...] | None
    epsilon: float | None = added_later(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.epsilon is not None:
            check_epsilon(self.epsilon)
        self.cover.projection.check(self.grid.bits)
        check_groups(self.groups)

    @property
    def bits(self) -> tuple[int, ...]:
        return self.grid.bits + group_bits(self.groups)

    def shapes(self) -> Shapes:
        return {**super().shapes(), **self.cover.shapes()}


def target_dimension(size: float, alpha: float, k: int, outliers: int, constrained: bool) -> int:
    """The t of the paper's Table 1, with its constants set to 1; `size` is its D."""
    return math.ceil(size / (alpha if constrained else alpha**2) + math.log2(k * max(outliers, 1)))


def _sized_spec(
    grid: Grid,
    k: int,
    outliers: int,
    epsilon: float,
    doubling: float,
    labels: tuple[str, ...] | None,
    seed: int,
) -> KCenterSpec:
    """Each of k clusters holds about ε^-doubling cells that are ε times as wide as it.

    The axes only have to keep such cells apart, since their centroids are in the original space.
    So they grow with the logarithm of the number of cells, and not as the theorem's 1/ε².
    """
    cells = (_CELLS_PER_PIECE * k * epsilon**-doubling + 2 * outliers) * len(labels or " ")
    cells = max(cells, _LEAST_CELLS)
    projection = Projection.onto(math.ceil(1.5 * math.log2(cells)), grid.bits)
    size = Cover.saved_bytes(projection, grid.bits, math.ceil(cells))
    if size > MAX_MEMORY:
        raise InputError(
            f"k = {k:,}, epsilon = {epsilon:g} and a doubling dimension of {doubling:g} need "
            f"{size / 1e6:,.0f} MB, and the most is {MAX_MEMORY / 1e6:,.0f} MB; raise epsilon"
        )
    cover = Cover.of_buckets(projection, grid.bits, math.ceil(cells / 4) * 4)
    memory = max(
        min(size // 4, memory_for(grid.dimension, None)), memory_for(grid.dimension, None) // 8
    )
    fields = SampledSpec.sized(grid, memory, seed, label_bits=group_bits(labels), spread=1)
    return KCenterSpec(**fields, cover=cover, groups=labels, epsilon=epsilon)


class CoveringSketch(SampledSketch[G]):
    """The k-center queries, for any sketch that can put the points it did not sample in balls."""

    def kcenter(
        self,
        k: int | None = None,
        *,
        radius: float | None = None,
        outliers: int = 0,
        fixed_centers: Any = None,
        candidates: Any = None,
        min_size: int | None = None,
        capacity: int | None = None,
        slack: float | None = None,
    ) -> Covering:
        """At most k centers that leave every live point within a small radius.

        Args:
            k: The number of centers; at most 200 with one of the last three.
            radius: In place of k: find as few centers as leave every point within this distance.
            outliers: This many points may be left out. It cannot go with the last three.
            fixed_centers: Centers that must be among the k.
            candidates: The only places where any other center may be.
            min_size: Each of exactly k centers takes at least this many points.
            capacity: No center takes more points than this.
            slack: Each group's share of every cluster is within 1 ± slack times its overall share.

        Returns:
            The centers, their radius, and certain bounds. If the arguments cannot all hold, its
            `status` says which fail.

        Raises:
            InputError: An argument is out of range, or `slack` is given and there are no groups.

        Example:
            >>> sketch = KCenterSketch(Grid([0], [100], resolution=1))
            >>> sketch.insert([0, 10, 50, 54])
            >>> sketch.kcenter(2).centers.tolist()
            [[5.0], [52.0]]
            >>> len(sketch.kcenter(radius=3).centers)
            3
        """
        quotas = Quotas.of(min_size, capacity, slack, self._weight_step)
        sites = Sites.of(fixed_centers, candidates, self.grid.locate)
        outliers, most = whole("outliers", outliers, 0, 2**40), MOST_CENTERS if quotas else MAX_K
        outliers = int(in_steps(outliers, self._weight_step))
        if (k is None) == (radius is None):
            raise InputError("give either k or a radius")
        if outliers and quotas:
            raise InputError("outliers cannot go with a least size, a capacity or a slack")
        if slack is not None and not self._labels:
            raise InputError(NEEDS_GROUPS)
        count = sites.centers_for(most if k is None else whole("k", k, 1, most))
        reach = None if radius is None else positive("radius", radius)

        def solve() -> Covering:
            queries, labels = self._queries(outliers), None if slack is None else self._labels

            def with_centers(k: int) -> Covering:
                if quotas:
                    return queries.constrained(k, quotas, labels, sites)
                return queries.kcenter(k, outliers, sites)

            if reach is None:
                result = with_centers(count)
            else:
                result = fewest_within(reach, with_centers, queries, count, quotas, sites)
            found = np.asarray(result.centers)
            centers = as_given(found, self.grid, self.columns, fixed_centers, candidates)
            rule = result.rule and replace(result.rule, centers=centers)
            return replace(result, centers=centers, rule=rule)

        return self._answer(Covering, solve)

    def diameter(self) -> Extreme:
        """The greatest distance between two live points, and two that attain the estimate.

        Example:
            >>> sketch = KCenterSketch(Grid([0], [100], resolution=1))
            >>> sketch.insert([0, 10, 54])
            >>> sketch.diameter().estimate
            54.0
        """
        return self._answer(Extreme, lambda: self._queries().diameter())

    def furthest(self, others: Any) -> Extreme:
        """The live point that is furthest from the nearest of `others`.

        Args:
            others: One or more points, which need not be within the grid's bounds.

        Raises:
            InputError: There are no `others`, or they are not points of this grid's columns.

        Example:
            >>> sketch = KCenterSketch(Grid([0], [100], resolution=1))
            >>> sketch.insert([0, 10, 54])
            >>> sketch.furthest([0, 50]).points.tolist()
            [[10.0]]
        """
        located = self.grid.locate(others)
        whole("the number of points to be far from", len(located), 1, 2**31)
        return self._answer(Extreme, lambda: self._queries().furthest(located))

    def screen(self, updates: Updates) -> Mapping[int, str]:
        return {**super().screen(updates), **unknown_groups(updates.groups, self._labels)}

    @property
    def extras(self) -> tuple[str, ...]:
        return ("groups",) if self._labels else ()

    def _encode(self, updates: Updates) -> Columns:
        columns = super()._encode(updates)
        if not self._labels:
            return columns
        codes = group_codes(updates.groups, self._labels, columns.shape[1])
        return np.vstack([columns, codes.astype(np.uint32)])

    @property
    @abstractmethod
    def _labels(self) -> tuple[str, ...] | None:
        """The groups, if the updates carry any."""

    @abstractmethod
    def _balls(self, known: Rows, outliers: int) -> Balls:
        """Balls for all the live points but the `known` ones, for a query that sets some aside."""

    def _queries(self, outliers: int = 0) -> Queries:
        sample = self._sample()
        balls = None if sample.exact else self._balls(sample.rows, outliers)
        summary = Summary.of(sample, self.grid.dimension, balls)
        return Queries(summary, sample, self.grid, self.count, getattr(self._spec, "epsilon", None))


class KCenterSketch(CoveringSketch[KCenterSpec], kind="kcenter", spec=KCenterSpec):
    """A sketch for k-center that needs no sample of the data beforehand.

    It follows "Moderate Dimension Reduction for k-Center Clustering". Beyond a few dimensions its
    `upper` is loose, and a single stray can hide; `GuidedKCenterSketch` has neither fault.

    Args:
        grid: The grid on which the points lie.
        k: With the next four, it chooses the dimension in which cells are taken. Queries may ask
            for any values.
        outliers: How many points a query will set aside.
        constrained: Whether a query will have a least size or a capacity.
        alpha: The paper's α. A larger one takes fewer dimensions, but no less memory.
        doubling_dimension: A bound on the data's own dimension, if one is known.
        epsilon: Size the sketch for a radius within 1 + ε of what the solver finds on all points,
            in place of `alpha` and `memory` (Theorem 1.5). The size goes as k / ε^D, where D is
            the doubling dimension, or 2 if none is given.
        groups: The labels for fair k-center. Each update then carries one.
        memory: The most bytes that the sketch takes when saved. By default 2/3 MB for each column,
            from 16 to 96 MB.
        seed: Sketches can be added only if their seeds, and all other arguments, are the same.

    Raises:
        InputError: An argument is out of range, or `memory` is too little.

    Example:
        >>> sketch = KCenterSketch(Grid([0], [100], resolution=1))
        >>> sketch.insert([0, 10, 50, 54, 100])
        >>> result = sketch.kcenter(k=2, outliers=1)
        >>> result.estimate, result.outliers.tolist()
        (5.0, [[100.0]])
    """

    def __init__(
        self,
        grid: Grid,
        *,
        k: int = 20,
        outliers: int = 0,
        constrained: bool = False,
        alpha: float = 4.0,
        doubling_dimension: float | None = None,
        epsilon: float | None = None,
        groups: Sequence[Any] | None = None,
        memory: int | None = None,
        seed: int = 0,
    ) -> None:
        size = float(min(grid.dimension, _LOG_N))
        if doubling_dimension is not None:
            size = min(size, at_least("doubling_dimension", doubling_dimension, 0))
        k, outliers = whole("k", k, 1, MAX_K), whole("outliers", outliers, 0, 2**40)
        labels = labels_of(groups)
        if epsilon is not None:
            if memory is not None:
                raise InputError(ONE_SIZE)
            own = size if doubling_dimension is not None else min(size, _USUAL_DOUBLING)
            super().__init__(
                _sized_spec(grid, k, outliers, check_epsilon(epsilon), own, labels, seed)
            )
            return
        axes = target_dimension(
            size, at_least("alpha", alpha, 1), k, outliers, constrained or labels is not None
        )
        half = memory_for(grid.dimension, memory, parts=2) // 2
        cover = Cover.sized(Projection.onto(max(axes, _LEAST_AXES), grid.bits), grid.bits, half)
        fields = SampledSpec.sized(grid, half, seed, label_bits=group_bits(labels), spread=1)
        super().__init__(KCenterSpec(**fields, cover=cover, groups=labels))

    @property
    def _labels(self) -> tuple[str, ...] | None:
        return self._spec.groups

    def _absorb(self, block: Block) -> None:
        super()._absorb(block)
        self._spec.cover.add(self._tables, self._spec.seed, block)

    def _balls(self, known: Rows, outliers: int) -> Balls:
        return self._spec.cover.without(self._tables, self._spec.seed, known, self.grid.bits)

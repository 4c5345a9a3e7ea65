"""The sketch for k-center, its variants, diameter and furthest points."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pointsketch.sketches.core.arrays import Columns
from pointsketch.sketches.core.errors import BadRowsError, InputError
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.limits import MAX_K, at_least, memory_for, whole
from pointsketch.sketches.core.sampled import SampledSketch, SampledSpec
from pointsketch.sketches.core.updates import Updates
from pointsketch.sketches.kcenter.cover import GROUP_BITS, Cover
from pointsketch.sketches.kcenter.queries import Covering, Extreme, Queries
from pointsketch.sketches.kcenter.rule import group_codes
from pointsketch.sketches.kcenter.summary import Summary
from pointsketch.sketches.tables.projection import Projection
from pointsketch.sketches.tables.records import Block
from pointsketch.sketches.tables.store import Shapes

MAX_GROUPS = 2**GROUP_BITS

_LOG_N = 32
_LEAST_AXES = 4
_MOST_CONSTRAINED_K = 200


@dataclass(frozen=True, kw_only=True)
class KCenterSpec(SampledSpec):
    cover: Cover
    groups: tuple[str, ...] | None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.cover.projection.check(self.grid.bits)
        if self.groups is not None:
            whole("the number of groups", len(self.groups), 1, MAX_GROUPS)

    @property
    def bits(self) -> tuple[int, ...]:
        return self.grid.bits + ((GROUP_BITS,) if self.groups else ())

    def shapes(self) -> Shapes:
        return {**super().shapes(), **self.cover.shapes()}


def target_dimension(size: float, alpha: float, k: int, outliers: int, constrained: bool) -> int:
    """The t of the paper's Table 1, with its constants set to 1; `size` is its D."""
    return math.ceil(size / (alpha if constrained else alpha**2) + math.log2(k * max(outliers, 1)))


class KCenterSketch(SampledSketch[KCenterSpec], kind="kcenter", spec=KCenterSpec):
    """A sketch for k-center, after "Moderate Dimension Reduction for k-Center Clustering".

    `k`, `outliers`, `constrained`, `alpha` (α) and `doubling_dimension` choose the dimension in
    which cells are taken; queries may ask for any values. `groups` lists the labels for fair
    k-center, and each update then carries one.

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
        groups: Sequence[Any] | None = None,
        memory: int | None = None,
        seed: int = 0,
    ) -> None:
        size = float(min(grid.dimension, _LOG_N))
        if doubling_dimension is not None:
            size = min(size, at_least("doubling_dimension", doubling_dimension, 0))
        k, outliers = whole("k", k, 1, MAX_K), whole("outliers", outliers, 0, 2**40)
        labels = None if groups is None else tuple(sorted({str(label) for label in groups}))
        axes = target_dimension(
            size, at_least("alpha", alpha, 1), k, outliers, constrained or labels is not None
        )
        half = memory_for(grid.dimension, memory, parts=2) // 2
        cover = Cover.sized(Projection.onto(max(axes, _LEAST_AXES), grid.bits), grid.bits, half)
        label_bits = (GROUP_BITS,) if labels else ()
        fields = SampledSpec.sized(grid, half, seed, label_bits=label_bits, spread=1)
        super().__init__(KCenterSpec(**fields, cover=cover, groups=labels))

    def kcenter(
        self, k: int, *, outliers: int = 0, capacity: int | None = None, slack: float | None = None
    ) -> Covering:
        """At most k centers that leave every live point within a small radius.

        Give at most one of these. `outliers` points may be left out. No center takes more than
        `capacity` points. With `slack`, each group's share of every cluster is within 1 ± slack
        times its overall share.
        """
        if bool(outliers) + (capacity is not None) + (slack is not None) > 1:
            raise InputError("give only one of outliers, capacity and slack")
        k = whole("k", k, 1, MAX_K if capacity is None and slack is None else _MOST_CONSTRAINED_K)
        if capacity is not None:
            most = whole("capacity", capacity, 1, 2**60)
            return self._answer(Covering, lambda: self._queries().capacitated(k, most))
        if slack is not None:
            if not (labels := self._spec.groups):
                raise InputError("slack needs a sketch that was made with groups")
            within = at_least("slack", slack, 0)
            return self._answer(Covering, lambda: self._queries().fair(k, within, labels))
        outliers = whole("outliers", outliers, 0, 2**40)
        return self._answer(Covering, lambda: self._queries().kcenter(k, outliers))

    def diameter(self) -> Extreme:
        """The greatest distance between two live points, and two that attain the estimate."""
        return self._answer(Extreme, lambda: self._queries().diameter())

    def furthest(self, others: Any) -> Extreme:
        """The live point that is furthest from the nearest of `others`."""
        located = self.grid.locate(others)
        whole("the number of points to be far from", len(located), 1, 2**31)
        return self._answer(Extreme, lambda: self._queries().furthest(located))

    def screen(self, updates: Updates) -> Mapping[int, str]:
        reasons = dict(super().screen(updates))
        try:
            if self._spec.groups:
                group_codes(updates.groups, self._spec.groups, np.size(updates.groups))
        except BadRowsError as error:
            reasons |= error.reasons
        return reasons

    @property
    def extras(self) -> tuple[str, ...]:
        return ("groups",) if self._spec.groups else ()

    def _encode(self, updates: Updates) -> Columns:
        columns = super()._encode(updates)
        if not self._spec.groups:
            return columns
        codes = group_codes(updates.groups, self._spec.groups, columns.shape[1])
        return np.vstack([columns, codes.astype(np.uint32)])

    def _absorb(self, block: Block) -> None:
        super()._absorb(block)
        self._spec.cover.add(self._tables, self._spec.seed, block)

    def _queries(self) -> Queries:
        sample, spec, cells = self._sample(), self._spec, None
        if not sample.exact:
            cells = spec.cover.without(self._tables, spec.seed, sample.rows, self.grid.bits)
        summary = Summary.of(sample, self.grid.dimension, cells)
        return Queries(summary, self.grid, self.count, sample.exact)

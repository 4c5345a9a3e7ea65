"""A sketch for the grid and one for each tier around it, which answer as one."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from pointsketch.sketches.base.errors import (
    MORE_DELETES,
    BadRowsError,
    InputError,
    NoAnswerError,
    refuse_many_unmatched,
)
from pointsketch.sketches.base.limits import MAX_MEMORY, memory_for, whole
from pointsketch.sketches.clustering.rows import KeptRows
from pointsketch.sketches.clustering.sketch import CoresetSketch
from pointsketch.sketches.core.bare import from_bare_bytes, to_bare_bytes
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.metrics import EUCLIDEAN
from pointsketch.sketches.core.results import EMPTY
from pointsketch.sketches.core.sampled import SampledSketch, SampledSpec
from pointsketch.sketches.core.sketch import Sketch
from pointsketch.sketches.core.updates import Updates, as_reals, as_weights
from pointsketch.sketches.kcenter.sketch import KCenterSketch, KCenterSpec
from pointsketch.sketches.kcenter.summary import Balls
from pointsketch.sketches.tables.records import Rows
from pointsketch.sketches.tables.sample import Sample
from pointsketch.sketches.widened.grids import TIERS, Move, grids_around, tiers_of


@dataclass(frozen=True, kw_only=True)
class WideningSpec(SampledSpec):
    """The spec of the innermost sketch, and the size of each of the others."""

    ring_memory: int

    def __post_init__(self) -> None:
        super().__post_init__()
        whole("ring_memory", self.ring_memory, 1, MAX_MEMORY)


@dataclass(frozen=True, kw_only=True)
class WideningKCenterSpec(WideningSpec, KCenterSpec):
    pass


class Widening(SampledSketch[Any]):
    """It has no tables of its own. A tier's sketch is made when a point first falls in it."""

    _plain: ClassVar[type[SampledSketch[Any]]]
    """The class of each tier's sketch."""

    @property
    def grid(self) -> Grid:
        """The least of its grids that holds every live point. Answers are found on this one."""
        return self._grids[max(self._filled(), default=0)]

    @property
    def nbytes(self) -> int:
        return sum(tier.nbytes for tier in self._tiers.values())

    def screen(self, updates: Updates) -> Mapping[int, str]:
        return self._tier(TIERS).screen(updates)

    @property
    def _grids(self) -> tuple[Grid, ...]:
        return grids_around(self._spec.grid)

    @property
    def _keeps_points(self) -> bool:
        return True

    def _start(self, spec: Any) -> None:
        super()._start(spec)
        self._tiers: dict[int, Any] = {}

    @abstractmethod
    def _outer_tier(self, grid: Grid) -> SampledSketch[Any]: ...

    def _tier(self, number: int) -> SampledSketch[Any]:
        if number not in self._tiers:
            inner = _as_spec(self._plain._spec_type, self._spec) if number == 0 else None
            tier = self._plain._of(inner) if inner else self._outer_tier(self._grids[number])
            self._tiers[number] = tier
        found: SampledSketch[Any] = self._tiers[number]
        return found

    def _filled(self) -> list[int]:
        """The tiers in which something is left, in order."""
        return [
            number
            for number, tier in sorted(self._tiers.items())
            if tier.count or (rows := tier._settle()) is None or len(rows)
        ]

    def _update(self, updates: Updates) -> None:
        points = as_reals(updates.points, len(self._spec.grid.lower), self.columns)
        weights = as_weights(updates.weights, len(points))
        if reasons := self.screen(replace(updates, points=points)):
            raise BadRowsError(dict(reasons))
        groups = None if updates.groups is None else np.asarray(updates.groups).reshape(-1)
        if groups is not None and len(groups) != len(points):
            raise InputError(f"expected a group for each of {len(points):,} points")
        kept = self._spec.kept.encode(updates.kept) if self._spec.kept else None
        if kept is not None and kept.shape[1] != len(points):
            raise InputError(f"expected kept values for each of {len(points):,} points")
        numbers = tiers_of(points, self._grids)
        for number in np.unique(numbers).tolist():
            own = numbers == number
            own_groups = None if groups is None else groups[own]
            own_kept = None if kept is None else kept[:, own]
            self._tier(number)._update(
                Updates(points[own], weights[own], own_groups, kept=own_kept)
            )
        self._recount()

    def __radd__(self, plain: Self) -> Self:
        """Python tries this before the `+` of a plain sketch, whose class is a base of this one."""
        return self + plain

    def __rsub__(self, plain: Self) -> Self:
        return -self + plain

    def _merge(self, other: Self, sign: int) -> None:
        tiers = {0: other} if type(other) is self._plain else None
        if tiers is None:
            self._check_alike(other, "merge")
        for number, tier in list((tiers or other._tiers).items()):
            self._tier(number)._merge(tier, sign)
        self._recount()

    def _recount(self) -> None:
        self._count = sum(tier.count for tier in self._tiers.values())
        self._drawn = None

    def _sections(self, canonical: bool) -> dict[str, bytes]:
        numbers = self._filled() if canonical else [n for n in self._tiers if self._tiers[n].nbytes]
        return {f"ring{n}": to_bare_bytes(self._tiers[n], canonical=canonical) for n in numbers}

    def _restore(self, sections: dict[str, memoryview]) -> None:
        numbers = {f"ring{number}": number for number in range(TIERS + 1)}
        for name, data in sections.items():
            if name not in numbers:
                raise InputError(f"it has an unknown table {name!r}")
            self._tiers[numbers[name]] = from_bare_bytes(self._tier(numbers[name]), bytes(data))
        if self._count != sum(tier.count for tier in self._tiers.values()):
            raise InputError("its count does not match its tiers")

    def _draw(self) -> Sample:
        if not self._filled():
            raise NoAnswerError(EMPTY)
        if self._count <= 0:
            raise NoAnswerError(MORE_DELETES)
        samples, grid = self._samples(), self.grid
        unmatched = sum(sample.unmatched for sample in samples.values())
        refuse_many_unmatched(unmatched, self._count)
        levels = max(len(sample.classes) for sample in samples.values())
        parts = [Move(self._grids[n], grid).sample(s, levels) for n, s in samples.items() if len(s)]
        return replace(Sample.union(parts), unmatched=unmatched)

    def _samples(self) -> dict[int, Sample]:
        """A tier with few rows is judged with the others, since they may all be stray deletes."""
        samples = {}
        for number in self._filled():
            tier = self._tiers[number]
            if (rows := tier._settle()) is None:
                samples[number] = tier._spec.sampler.sample(tier._tables, tier._spec.layout)
            else:
                samples[number] = Sample.whole(rows)
        return samples


class WideningCoresetSketch(Widening, CoresetSketch, kind="coreset-widening", spec=WideningSpec):
    """What `widening` makes of a `CoresetSketch`."""

    _plain = CoresetSketch

    @property
    def _counts_fractions(self) -> bool:
        return False

    def _outer_tier(self, grid: Grid) -> CoresetSketch:
        spec: Any = self._spec
        tier = CoresetSketch(grid, memory=spec.ring_memory, seed=spec.seed)
        return tier.keeping(self.kept_columns, self.measure_columns) if spec.kept else tier

    def _draw(self) -> Sample:
        sample, kept = super()._draw(), self._spec.kept
        if not kept:
            return sample
        self._kept_rows, sample = KeptRows.on_grid(sample, kept, self.grid, sample.rows[:0])
        return sample


class WideningKCenterSketch(
    Widening, KCenterSketch, kind="kcenter-widening", spec=WideningKCenterSpec
):
    """What `widening` makes of a `KCenterSketch`."""

    _plain = KCenterSketch

    def _outer_tier(self, grid: Grid) -> KCenterSketch:
        spec: Any = self._spec
        return KCenterSketch(grid, groups=spec.groups, memory=spec.ring_memory, seed=spec.seed)

    def _balls(self, known: Rows, outliers: int) -> Balls:
        parts, homes, grid = list[Balls](), [], self.grid
        for number, sample in self._samples().items():
            if sample.exact:
                homes.append(np.full(len(sample), -1))
                continue
            balls = self._tiers[number]._balls(sample.rows, outliers)
            before = sum(len(part.counts) for part in parts)
            homes.append(np.where(balls.homes < 0, -1, balls.homes + before))
            parts.append(Move(self._grids[number], grid).balls(balls))
        arrays = "middles", "radii", "counts", "groups", "centroids"
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in arrays
        }
        return Balls(
            **joined,
            blurs=None,
            homes=np.concatenate(homes),
            unmatched=sum(part.unmatched for part in parts),
            grain=max(part.grain for part in parts),
        )


_WIDENED: dict[type[Any], type[Widening]] = {
    CoresetSketch: WideningCoresetSketch,
    KCenterSketch: WideningKCenterSketch,
}


def can_widen(sketch: Sketch[Any]) -> bool:
    """Whether `widening` takes it."""
    is_plain = type(sketch) in _WIDENED and sketch._spec.grid.metric == EUCLIDEAN
    return is_plain or isinstance(sketch, Widening)


def widening(sketch: Sketch[Any], *, memory: int | None = None) -> Any:
    """A copy of a sketch that also takes points beyond its grid's bounds, and is just as linear.

    Points inside the bounds go where they did. The others go to one of ten tiers around them, each
    32 times as wide as the last, which costs nothing while it is empty. The resolution stays the
    same until the points span 2^31 steps, and then grows with their span.

    Args:
        sketch: A `CoresetSketch` or a `KCenterSketch` with the Euclidean metric, empty or not.
        memory: The size in bytes of each tier that fills up. The default is that of a new sketch.

    Returns:
        A sketch with the same queries. Sketches with the spec of `sketch` can be added to it.

    Raises:
        InputError: The sketch is of another kind, or the memory is out of range.

    Example:
        >>> total = widening(CoresetSketch(Grid(0, 10, resolution=1)))
        >>> total.insert([1, 3, 70_000])
        >>> total.kmeans(k=2).centers.tolist()
        [[2.0], [70000.0]]
    """
    if not can_widen(sketch):
        raise InputError(
            f"this {sketch.kind} sketch cannot widen: only a plain coreset or kcenter one with the "
            "Euclidean metric widens"
        )
    if isinstance(sketch, Widening):
        return sketch + sketch.empty()
    kind = _WIDENED[type(sketch)]
    parts = 2 if isinstance(sketch, KCenterSketch) else 1
    ring_memory = memory_for(sketch._spec.grid.dimension, memory, parts)
    widened: Any = kind._of(_as_spec(kind._spec_type, sketch._spec, ring_memory=ring_memory))
    widened._tier(TIERS)  # which checks that the memory suffices
    widened += sketch
    return widened


def _as_spec(kind: Any, spec: Any, **more: Any) -> Any:
    """A spec of another class, with the fields that the two share."""
    shared = (field.name for field in fields(kind) if field.name not in more)
    return kind(**{name: getattr(spec, name) for name in shared}, **more)

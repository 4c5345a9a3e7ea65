"""Sketches of points on a grid that can give a weighted sample of the live ones."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from pointsketch.sketches.base.arrays import Columns, Floats
from pointsketch.sketches.base.errors import InputError, NoAnswerError
from pointsketch.sketches.base.limits import memory_for
from pointsketch.sketches.core import checks, columns
from pointsketch.sketches.core.buffered import (
    BufferedSketch,
    BufferedSpec,
    recovery_size,
)
from pointsketch.sketches.core.categories import categories_in, commonest
from pointsketch.sketches.core.centered import Centered, radii_of
from pointsketch.sketches.core.coordinates import Coordinates
from pointsketch.sketches.core.distances import nearest
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.kept import Kept
from pointsketch.sketches.core.results import OK, Result
from pointsketch.sketches.core.sketch import Sketch
from pointsketch.sketches.core.spec import Spec, added_later
from pointsketch.sketches.core.updates import Updates
from pointsketch.sketches.tables.records import Block, Layout
from pointsketch.sketches.tables.sample import Sample, thin
from pointsketch.sketches.tables.sampler import Sampler
from pointsketch.sketches.tables.store import Shapes

_BUCKETS_PER_POINT = 12
"""The saved buckets for each sampled point: from 9 to 13 on data of 2 to 64 columns."""

_MOST_SIZED_MEMORY = 200_000_000
"""More than this takes gigabytes of RAM on each worker, so a user must ask for it."""


@dataclass(frozen=True, kw_only=True)
class SampledSpec(BufferedSpec):
    """A grid and a geometric sampler over it. A row's first columns are its grid point."""

    grid: Grid
    sampler: Sampler
    kept: Kept | None = added_later(None)  # noqa: RUF009

    @staticmethod
    def sized(
        grid: Grid,
        memory: int,
        seed: int,
        *,
        point_bits: tuple[int, ...] | None = None,
        label_bits: tuple[int, ...] = (),
        spread: int = 8,
    ) -> dict[str, Any]:
        """This class's fields for `memory` bytes. A row is a point, then any labels."""
        point_bits = point_bits or grid.bits
        layout = Layout.of(point_bits + label_bits, seed)
        recovery_buckets, rest = recovery_size(layout, memory)
        sampler = Sampler.sized(layout, len(point_bits), rest, spread)
        return {
            "grid": grid,
            "seed": seed,
            "recovery_buckets": recovery_buckets,
            "sampler": sampler,
        }

    @property
    def bits(self) -> tuple[int, ...]:
        return self.grid.bits + (self.kept.bits if self.kept else ())

    def keeping(self, kept: Kept) -> Self:
        """The same spec, for rows that carry these values."""
        return replace(self, kept=kept)

    def shapes(self) -> Shapes:
        return {**super().shapes(), **self.sampler.shapes(self.layout)}


R = TypeVar("R", bound=Result)
P = TypeVar("P", bound=Spec, covariant=True)


class PointSketch(Sketch[P]):
    """A sketch that can give a weighted sample of its live points."""

    _drawn: Sample | None = None
    """The last sample. Whatever changes the sketch must forget it."""

    @property
    @abstractmethod
    def _coordinates(self) -> Coordinates:
        """Those of the sample's points."""

    @property
    def _keeps_points(self) -> bool:
        """Whether the sample has whole points, and not a projection of them."""
        return True

    @abstractmethod
    def _draw(self) -> Sample: ...

    def _sample(self) -> Sample:
        """All the live points if they are few, and a sample if not. Raises `NoAnswerError`.

        It is kept until the next update, for further queries, so its arrays must not be changed.
        """
        if self._drawn is None:
            self._drawn = self._draw()
        return self._drawn

    def _masses(self) -> tuple[Floats, Floats]:
        """Weighted places whose sums are as near those of the live points as it can tell."""
        sample = self._sample()
        return sample.points[:, : self._coordinates.dimension], sample.weights

    def _with_columns(self, result: R) -> R:
        space: Any = self._coordinates
        result = checks.warned(result, columns.swapped_axes(space))
        if result.status != OK or not self._keeps_points or not len(sample := self._sample()):
            return result
        points, centers = sample.points[:, : space.dimension], getattr(result, "centers", None)
        if isinstance(result, Centered) and centers is not None:
            radii = radii_of(sample, *nearest(points, space.locate(centers)), len(centers), space)
            result = replace(result, radii=radii)
        if hasattr(result, "categories") and categories_in(space.columns or ()):
            places, weights = self._masses()
            owners, k = nearest(places, space.locate(centers))[0], len(np.asarray(centers))
            found: Any = {
                "categories": commonest(space.columns, space.restore(places), weights, owners, k)
            }
            result = replace(result, **found)
        return checks.warned(result, columns.advice_on(space, points, sample.weights))


G = TypeVar("G", bound=SampledSpec, covariant=True)


class SampledSketch(BufferedSketch[G], PointSketch[G]):
    """The base of the sketches for geometric problems."""

    _can_keep: ClassVar[bool] = False
    """Whether its rows may carry kept values."""

    @property
    def grid(self) -> Grid:
        """The grid on which the points lie."""
        return self._spec.grid

    @property
    def columns(self) -> tuple[str, ...] | None:
        return self._spec.grid.columns

    @property
    def _coordinates(self) -> Coordinates:
        return self.grid

    def screen(self, updates: Updates) -> Mapping[int, str]:
        return self.grid.outside(updates.points)

    @property
    def _keeps_points(self) -> bool:
        return self._spec.bits[: len(self.grid.bits)] == self.grid.bits

    def _encode(self, updates: Updates) -> Columns:
        return self.grid.quantize(updates.points)

    def _absorb(self, block: Block) -> None:
        self._spec.sampler.add(self._tables, self._spec.layout, block)

    def _start(self, spec: Any) -> None:
        if spec.kept and not self._can_keep:
            raise InputError(f"a {self.kind} sketch cannot keep columns")
        super()._start(spec)

    def _update(self, updates: Updates) -> None:
        self._drawn = None
        super()._update(updates)

    def _merge(self, other: Self, sign: int) -> None:
        self._drawn = None
        super()._merge(other, sign)

    def _draw(self) -> Sample:
        rows = self._live_rows()
        if rows is None:
            return self._spec.sampler.sample(self._tables, self._spec.layout)
        return Sample.whole(rows)


def memory_to_sample(grid: Grid, points: int, parts: int = 1) -> int | None:
    """The memory, in whole MB, for a sample of `points`; or None if the default gives as many.

    A sketch of several `parts` gives the sampler one of them.
    """
    needed = parts * points * _BUCKETS_PER_POINT * Layout.of(grid.bits, 0).saved_bytes
    if needed <= memory_for(grid.dimension, None, parts):
        return None
    return min(math.ceil(needed / 10**6) * 10**6, _MOST_SIZED_MEMORY)


def whole_rows(grid: Grid, memory: int | None) -> int:
    """About how many distinct points an unguided sketch for k-means recovers whole."""
    return recovery_size(Layout.of(grid.bits, 0), memory_for(grid.dimension, memory))[0] * 3 // 4


def preview_points(sketch: Sketch[Any], size: int) -> tuple[Floats, Floats] | None:
    """At most `size` weighted live points that show the data's shape, if the sketch keeps any."""
    if not isinstance(sketch, PointSketch) or not sketch._keeps_points:
        return None
    try:
        sample = sketch._sample()
    except NoAnswerError:
        return None
    grid = sketch._coordinates
    kept, chances = thin(np.sqrt(sample.weights), np.arange(len(sample)), size)
    return grid.restore(sample.points[kept, : grid.dimension]), sample.weights[kept] / chances

"""The map from users' rows to coordinates, for a sketch that has no grid."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pointsketch.sketches.base.arrays import Floats, Reals
from pointsketch.sketches.base.errors import BadRowsError, InputError
from pointsketch.sketches.base.limits import MAX_DIMENSION, positive, whole
from pointsketch.sketches.core.frames import as_array, column_names, coordinate_names, vector_names
from pointsketch.sketches.core.grid import MAX_COORDINATE, Grid, scaled
from pointsketch.sketches.core.metrics import Metric, Spherical, metric_named
from pointsketch.sketches.core.spec import added_later
from pointsketch.sketches.core.updates import as_matrix, as_reals, checked_blanks


@dataclass(frozen=True)
class Space:
    """What a row is. With no `width`, the first rows will tell it, and any `columns` too.

    Until then, `columns` may name one column, which may turn out to hold vectors.

    Coordinates are in units of `step` and rounded to whole ones, if there is a step. `bounds` is
    only for a job whose later passes need a grid.
    """

    metric: str
    width: int | None = None
    columns: tuple[str, ...] | None = None
    scale: tuple[float, ...] = (1.0,)
    step: float | None = None
    bounds: Grid | None = None
    missing: tuple[float, ...] | None = added_later(None)
    weight_step: float | None = added_later(None)

    def __post_init__(self) -> None:
        if self.step is not None and positive("resolution", self.step) < 1e-30:
            raise InputError(f"the resolution must be at least 1e-30, not {self.step:g}")
        if self.weight_step is not None:
            positive("weight_step", self.weight_step)
        checked_blanks(self.missing, self.width)
        if self.width is not None and len(self.limits.lower) != self.width:
            raise InputError(f"expected one scale, or one for each of {self.width} columns")

    @classmethod
    def of(
        cls,
        metric: str,
        columns: int | Sequence[str] | None = None,
        scale: Any = 1.0,
        step: float | None = None,
        bounds: Grid | None = None,
        missing: Any = None,
        weight_step: float | None = None,
    ) -> Self:
        if step is None and isinstance(sphere := metric_named(metric), Spherical):
            step = sphere.resolution
        factors = Grid(0, 1, scale=scale).scale
        space = cls(
            metric, None, None, factors, step, bounds, checked_blanks(missing, None), weight_step
        )
        if isinstance(columns, str):
            return replace(space, columns=(columns,))
        return space if columns is None else space.with_columns(columns)

    def fitted_to(self, points: Any) -> Self:
        """The space with the width and the names of these rows."""
        if self.columns and (present := column_names(points)):
            if self.columns[0] not in present:
                raise InputError(f"no column {self.columns[0]!r} among {', '.join(present)}")
            return self.with_columns(math.prod(as_array(points[self.columns[0]]).shape[1:]))
        return self.with_columns(coordinate_names(points) or as_reals(points, None).shape[1])

    def with_columns(self, columns: int | Sequence[str]) -> Self:
        """For so many columns, or for those of these names."""
        names = tuple(columns) if isinstance(columns, Iterable) else None
        width = whole("the number of columns", len(names) if names else columns, 1, MAX_DIMENSION)
        if self.columns and self.width is None:
            names = self.columns if width == 1 else vector_names(self.columns[0], width)
        scale = self.scale * width if len(self.scale) == 1 else self.scale
        missing = checked_blanks(self.missing, width)
        return replace(self, width=width, columns=names, scale=scale, missing=missing)

    @cached_property
    def limits(self) -> Grid:
        """A grid that holds every row which the space takes. Its resolution means nothing."""
        if self.bounds is not None:
            return self.bounds
        lower, upper = np.outer([-MAX_COORDINATE, MAX_COORDINATE], np.ones(self.width or 1))
        if self.metric == "geo" and self.width == 2:
            lower, upper = np.array([Grid.geo().lower, Grid.geo().upper])
        coarse = MAX_COORDINATE * max(self.scale)
        return Grid(lower, upper, coarse, self.scale, self.columns, self.metric)

    def coordinates(self, points: Any) -> Reals:
        """Checked rows as a C-contiguous matrix. Each value depends on its own row alone."""
        rows = as_reals(points, self.width, self.columns)
        if reasons := self.limits.outside(rows):
            raise BadRowsError(reasons)
        found = self._metric.embed(rows)
        if (self._factors != 1).any():
            found = found * self._factors
        return np.ascontiguousarray(found if self.step is None else np.rint(found))

    def covering(self, low: Floats, high: Floats) -> Grid:
        """A grid that holds the box with these corners, which are coordinates."""
        return replace(
            self._covering(low, high), missing=self.missing, weight_step=self.weight_step
        )

    def _covering(self, low: Floats, high: Floats) -> Grid:
        if self.bounds is not None:
            return self.bounds
        if self.metric == "geo":
            return Grid.geo(self.columns, self.step)
        if self.metric == "cosine":
            return Grid.cosine(self.columns or self.dimension, self.step)
        corners = self.restore(np.array([low, high])).clip(-MAX_COORDINATE, MAX_COORDINATE)
        loose = Grid.covering(corners, scale=self.scale)
        return Grid(loose.lower, loose.upper, None, self.scale, self.columns)

    @property
    def dimension(self) -> int:
        return self.limits.dimension

    @property
    def resolution(self) -> float:
        return self.step or 1.0

    @property
    def rounding(self) -> float:
        return math.sqrt(self.dimension) / 2 if self.step else 0.0

    @property
    def corner(self) -> Floats:
        return np.zeros(self.dimension)

    def restore(self, steps: NDArray[Any]) -> Floats:
        return self._metric.rows(np.asarray(steps / self._factors, np.float64))

    def locate(self, points: Any) -> Floats:
        rows = as_matrix(points, self.width, self.columns)
        return scaled(rows, self.scale, self.metric) / self.resolution

    def project(self, steps: Floats) -> Floats:
        if not isinstance(self._metric, Spherical):
            return steps
        return self._metric.project(steps) / self.resolution

    def lengths(self, chords: Any) -> Any:
        if self.metric != "geo":
            return chords
        return self._metric.lengths(chords * self.resolution) / self.resolution

    @property
    def _metric(self) -> Metric:
        return metric_named(self.metric)

    @cached_property
    def _factors(self) -> Floats:
        return np.asarray(np.resize(self.scale, self.dimension) / self.resolution)


@dataclass(frozen=True)
class RoundedSpace(Space):
    """The coordinates of points that their cells have rounded too, by a root mean square of `blur`.

    By Minkowski's inequality that mean is all that a bound on a sum of costs needs.
    """

    blur: float = 0.0

    @property
    def rounding(self) -> float:
        return super().rounding + self.blur

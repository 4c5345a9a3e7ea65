"""The map from users' floats to the integer points {0..Δ}^d that the papers assume."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pointsketch.sketches.base.arrays import Bools, Columns, Floats, Reals
from pointsketch.sketches.base.errors import BadRowsError, InputError
from pointsketch.sketches.base.limits import MAX_DIMENSION, positive, whole
from pointsketch.sketches.core.frames import coordinate_names, vector_names
from pointsketch.sketches.core.metrics import EUCLIDEAN, Metric, Spherical, metric_named
from pointsketch.sketches.core.rounding import all_within, constants_of, round_to_grid
from pointsketch.sketches.core.spec import added_later
from pointsketch.sketches.core.updates import (
    as_matrix,
    as_reals,
    checked_blanks,
    with_blanks_filled,
)

MAX_COORDINATE = 1e100
"""Squared distances, times weights, stay finite below this."""

_DEFAULT_BITS = 20
_MARGIN = 0.25
"""A default grid has about 2^20 steps, and `covering` adds this share of the range at each end.
Both are fixed, since new sketches must add to saved ones."""


@dataclass(frozen=True, init=False)
class Grid:
    """Bounds for each column, and one resolution to which points are rounded.

    Args:
        lower: The least value of each column, or one for all.
        upper: The greatest.
        resolution: The step to which coordinates are rounded, in scaled units. By default it is a
            power of two near 2^-20 of the widest range.
        scale: Column j is multiplied by `scale[j]` before distances are taken, so costs are in
            scaled units, while bounds and centers are in the columns' own.
        columns: The columns' names. Frames and tables are then read by name.
        metric: "euclidean", "cosine" or "geo". The last two take no scale and need no bounds, so
            `Grid.cosine` and `Grid.geo` are the easy ways to ask for them.
        missing: The value that a blank takes in each column, or one for all. Without it, a row
            with a blank is refused.
        weight_step: Weights need not be whole, and are rounded to this. A sketch's own `count` is
            then in such steps, and its results are in the weights' units.

    Raises:
        InputError: The bounds are not in order, or hold 2^32 steps or more.

    Example:
        >>> Grid([0, 0], [100, 50], resolution=0.5).bits
        (8, 7)
    """

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    resolution: float
    scale: tuple[float, ...]
    columns: tuple[str, ...] | None
    metric: str = added_later(EUCLIDEAN)
    missing: tuple[float, ...] | None = added_later(None)
    weight_step: float | None = added_later(None)

    def __init__(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        resolution: float | None = None,
        scale: ArrayLike = 1.0,
        columns: Sequence[str] | None = None,
        metric: str = EUCLIDEAN,
        missing: ArrayLike | None = None,
        weight_step: float | None = None,
    ) -> None:
        columns = None if columns is None else tuple(columns)
        low, high, factor = _per_column(lower, upper, scale, np.zeros(len(columns or " ")))[:3]
        whole("the number of columns", len(low), 1, MAX_DIMENSION)
        if not ((low >= -MAX_COORDINATE) & (low <= high) & (high <= MAX_COORDINATE)).all():
            raise InputError(f"bounds must lie within ±{MAX_COORDINATE:g}, the lower one first")
        if not ((factor > 0) & (factor < 1e20)).all():
            raise InputError("each column's scale must be above 0 and below 1e20")
        if columns is not None and len(set(columns)) != len(low):
            raise InputError(f"expected {len(low)} distinct column names, got {list(columns)}")
        if isinstance(sphere := metric_named(metric), Spherical):
            if (factor != 1).any():
                raise InputError(f"the {metric} metric takes no scale")
            resolution = sphere.resolution if resolution is None else resolution
        elif resolution is None:
            resolution = _default_resolution(low * factor, high * factor)
        vars(self).update(
            lower=tuple(low.tolist()),
            upper=tuple(high.tolist()),
            resolution=positive("resolution", resolution),
            scale=tuple(factor.tolist()),
            columns=columns,
            metric=metric,
            missing=checked_blanks(missing, len(low)),
            weight_step=None if weight_step is None else positive("weight_step", weight_step),
        )
        with np.errstate(all="ignore"):
            if not (self._steps < 2**32).all():
                raise InputError(
                    f"a resolution of {resolution:g} cuts the bounds into 2^32 steps or more; "
                    "use a coarser resolution or tighter bounds"
                )

    @classmethod
    def covering(
        cls,
        points: Any,
        resolution: float | None = None,
        scale: ArrayLike = 1.0,
        *,
        columns: Sequence[str] | None = None,
        missing: ArrayLike | None = None,
        weight_step: float | None = None,
    ) -> Self:
        """A grid that holds `points`, with a quarter of each column's range to spare on each side.

        If every coordinate is a whole number, the default resolution is 1, which loses nothing.

        Args:
            points: An array, frame or table with a point in each row.
            resolution: As for `Grid`.
            scale: As for `Grid`.
            columns: The names of those to use. The default is all of a frame's.
            missing: As for `Grid`.
            weight_step: As for `Grid`.

        Raises:
            InputError: There is no point, or a value is not a finite number.

        Example:
            >>> Grid.covering([[0, 0], [8, 4]]).upper
            (10.0, 5.0)
        """
        matrix, names = as_reals(points, None, columns), columns or coordinate_names(points)
        matrix = with_blanks_filled(matrix, checked_blanks(missing, matrix.shape[1]))
        if not len(matrix):
            raise InputError("a grid needs at least one point to cover")
        if reasons := unusable(matrix, names):
            raise BadRowsError(reasons)
        low, high, factor = _per_column(matrix.min(axis=0), matrix.max(axis=0), scale)
        if resolution is None:
            resolution = _default_resolution(low * factor, high * factor)
            integers = (matrix == np.rint(matrix)).all() and (factor == np.rint(factor)).all()
            if integers and ((high - low) * factor).max() < 2**31:
                resolution = 1.0
        margin = np.maximum(_MARGIN * (high - low), positive("resolution", resolution) / factor)
        low, high = np.clip([low - margin, high + margin], -MAX_COORDINATE, MAX_COORDINATE)
        return cls(low, high, resolution, factor, names, EUCLIDEAN, missing, weight_step)

    @classmethod
    def cosine(
        cls,
        columns: int | Sequence[str],
        resolution: float | None = None,
        *,
        width: int | None = None,
    ) -> Self:
        """A grid for directions: each row is scaled to length 1, and so is each center.

        Distances are those between the unit vectors, so a point's k-means cost is 2 − 2·cosine.
        A row of zeros is refused.

        Args:
            columns: The number of columns, their names, or the name of one column of vectors. With
                a number, a frame is read by its only column of vectors of that length, if any.
            resolution: The step to which a unit vector's coordinates are rounded; by default 2^-14.
            width: With the name of a column of vectors, their length.

        Raises:
            InputError: There are no columns or too many, or a name comes without its `width`.

        Example:
            >>> from pointsketch.sketches import CoresetSketch
            >>> sketch = CoresetSketch(Grid.cosine(2))
            >>> sketch.insert([[3, 4], [30, 40]])
            >>> sketch.kmeans(1).centers.round(3).tolist()
            [[0.6, 0.8]]
        """
        if isinstance(columns, str) != (width is not None):
            raise InputError(
                "a grid needs both the name and the length of a column of vectors, as in "
                "Grid.cosine('embedding', width=384); a KMeansSketch needs only the name"
            )
        if isinstance(columns, str):
            columns = vector_names(columns, whole("width", width, 1, MAX_DIMENSION))
        names = tuple(columns) if isinstance(columns, Iterable) else None
        count = whole("the number of columns", len(names) if names else columns, 1, MAX_DIMENSION)
        return cls(-MAX_COORDINATE, [MAX_COORDINATE] * count, resolution, 1.0, names, "cosine")

    @classmethod
    def geo(cls, columns: Sequence[str] | None = None, resolution: float | None = None) -> Self:
        """A grid for places on the Earth, given as latitude and longitude in degrees.

        Distances are in km along great circles. Longitudes may run from −180 to 360; those of
        centers are from −180 to 180.

        Args:
            columns: The names of the two columns, latitude first.
            resolution: The step to which places are rounded, in km; by default about a metre.

        Raises:
            InputError: There are not two names.

        Example:
            >>> from pointsketch.sketches import KCenterSketch
            >>> sketch = KCenterSketch(Grid.geo())
            >>> sketch.insert([[0, 179.5], [0, -179.5]])
            >>> round(sketch.diameter().estimate)
            111
        """
        if columns is not None and len(columns) != 2:
            raise InputError(
                f"the geo metric needs two columns, latitude and longitude, not {len(columns)}"
            )
        return cls([-90, -180], [90, 360], resolution, 1.0, columns, "geo")

    @property
    def dimension(self) -> int:
        """The number of a grid point's coordinates: one for each column, but three for geo."""
        return int(self._box.shape[1])

    @cached_property
    def bits(self) -> tuple[int, ...]:
        """The number of bits that a grid point takes in each coordinate."""
        return tuple(max(int(steps).bit_length(), 1) for steps in self._steps)

    @property
    def rounding(self) -> float:
        """The furthest that rounding to the grid moves a point, in steps."""
        return math.sqrt(self.dimension) / 2

    @property
    def corner(self) -> Floats:
        """The scaled coordinates of the grid point that is 0 on every axis."""
        return self._origin * self.resolution

    def outside(self, points: Any) -> dict[int, str]:
        """Find the points that have no place on the grid.

        Args:
            points: An array, frame or table with a point in each row.

        Returns:
            The reason for each such point, by its index.

        Raises:
            InputError: The points have the wrong number of columns.

        Example:
            >>> Grid(10, 20, resolution=0.5).outside([[15], [25]])
            {1: 'column 0: 25 is outside the bounds 10:20'}
        """
        matrix = as_reals(points, len(self.lower), self.columns)
        return self._out_of_bounds(matrix) | self._metric.refused(matrix)

    def quantize(self, points: Any) -> Columns:
        """Round points to the grid. Nothing is wrapped or clamped.

        Args:
            points: An array, frame or table with a point in each row.

        Returns:
            The nearest grid points, as whole steps, in a (dimension, rows) array.

        Raises:
            InputError: A point is outside the bounds, or is no number.

        Example:
            >>> Grid(10, 20, resolution=0.5).quantize([[11.1], [20]]).tolist()
            [[2, 20]]
        """
        matrix = as_reals(points, len(self.lower), self.columns)
        # Where rows are their own coordinates, the kernel checks their bounds as it goes.
        if self.metric != EUCLIDEAN and (reasons := self.outside(matrix)):
            raise BadRowsError(reasons)
        steps = round_to_grid(self._metric.embed(matrix), self._constants)
        if steps is None:
            raise BadRowsError(self.outside(matrix))
        return steps

    def restore(self, steps: NDArray[Any]) -> Floats:
        """Turn coordinates on the grid back into points.

        Args:
            steps: A (rows, dimension) array.

        Returns:
            The points, in the columns' own units.

        Example:
            >>> Grid(10, 20, resolution=0.5).restore(np.array([[2]])).tolist()
            [[11.0]]
        """
        return self._metric.rows(self._coordinates(steps))

    def locate(self, points: Any) -> Floats:
        """The inverse of `restore`: coordinates on the grid, neither rounded nor bounded.

        Args:
            points: An array, frame or table with a point in each row.

        Returns:
            A (rows, dimension) array, in steps.

        Raises:
            InputError: A point has the wrong number of columns, or is no number.

        Example:
            >>> Grid(10, 20, resolution=0.5).locate([[9.75]]).tolist()
            [[-0.5]]
        """
        matrix = as_matrix(points, len(self.lower), self.columns)
        return _embedded(matrix, self._metric, self.columns) * self._factor - self._origin

    def project(self, steps: Floats) -> Floats:
        """The nearest places to `steps` where a center may lie: on the metric's sphere, if any.

        Args:
            steps: A (rows, dimension) array of coordinates on the grid.

        Returns:
            An array of the same shape.

        Example:
            >>> Grid(10, 20, resolution=0.5).project(np.array([[3.0]])).tolist()
            [[3.0]]
        """
        if self.metric == EUCLIDEAN:
            return steps
        return self._metric.project(self._coordinates(steps)) * self._factor - self._origin

    def lengths(self, chords: Any) -> Any:
        """The metric's distances for these straight-line ones, both in steps: arcs, for geo.

        Args:
            chords: An array of straight-line distances.

        Returns:
            An array of the same shape.

        Example:
            >>> Grid(10, 20, resolution=0.5).lengths(np.array([3.0])).tolist()
            [3.0]
        """
        if self.metric == EUCLIDEAN:
            return chords
        return self._metric.lengths(chords * self.resolution) / self.resolution

    def _coordinates(self, steps: NDArray[Any]) -> Floats:
        return np.asarray((steps + self._origin) / self._factor, np.float64)

    def _out_of_bounds(self, matrix: Reals) -> dict[int, str]:
        low, high = self._bounds
        if all_within(matrix, self._bounds):
            return {}
        inside = (matrix >= low) & (matrix <= high)
        return {
            row: f"{_cell(matrix, row, j, self.columns)} is outside the bounds "
            f"{low[j]:.12g}:{high[j]:.12g}"
            for row, j in _first_faults(inside)
        } | unusable(matrix, self.columns)

    @property
    def _metric(self) -> Metric:
        return metric_named(self.metric)

    @cached_property
    def _constants(self) -> Floats:
        return constants_of(self._box, self._factor, self._origin)

    @cached_property
    def _box(self) -> Floats:
        """The bounds of the coordinates, where `_bounds` are those of the columns."""
        return self._metric.box(self._bounds)

    @cached_property
    def _bounds(self) -> Floats:
        return np.array([self.lower, self.upper])

    @cached_property
    def _factor(self) -> Floats:
        return np.asarray(np.resize(self.scale, self.dimension) / self.resolution)

    @cached_property
    def _origin(self) -> Floats:
        return np.asarray(np.rint(self._box[0] * self._factor))

    @property
    def _steps(self) -> Floats:
        return np.asarray(np.rint(self._box[1] * self._factor) - self._origin)


def unusable(matrix: Reals, names: Sequence[str] | None) -> dict[int, str]:
    """The reason, by row, for each point that no grid can hold: NaN, infinite or enormous."""
    usable = np.abs(matrix) <= np.float64(MAX_COORDINATE)
    return {
        row: f"{_cell(matrix, row, j, names)} is not a number within ±{MAX_COORDINATE:g}"
        for row, j in ([] if usable.all() else _first_faults(usable))
    }


def scaled(points: Any, scale: ArrayLike, metric: str = EUCLIDEAN) -> Floats:
    """Checked points as coordinates, between which the nearest in a straight line is nearest."""
    matrix = as_matrix(points, np.size(scale))
    coordinates = _embedded(matrix, metric_named(metric), None)
    return coordinates * np.resize(np.asarray(scale, np.float64), coordinates.shape[1])


def _embedded(matrix: Floats, metric: Metric, names: Sequence[str] | None) -> Floats:
    if reasons := unusable(matrix, names) or metric.refused(matrix):
        raise BadRowsError(reasons)
    return np.asarray(metric.embed(matrix), np.float64)


def _first_faults(good: Bools) -> list[tuple[int, int]]:
    rows = np.flatnonzero(~good.all(axis=1))
    return list(zip(rows.tolist(), good[rows].argmin(axis=1).tolist(), strict=True))


def _cell(matrix: Reals, row: int, column: int, names: Sequence[str] | None) -> str:
    return f"column {names[column] if names else column!r}: {matrix[row, column]:.12g}"


def _per_column(*values: ArrayLike) -> tuple[Floats, ...]:
    if any(isinstance(value, str) and value == "auto" for value in values):
        raise InputError("scale must be numbers, not 'auto'; `learnt` finds them from some rows")
    try:
        return np.broadcast_arrays(*(np.asarray(value, np.float64).ravel() for value in values))
    except (TypeError, ValueError):
        raise InputError("bounds and scale need one number, or one for each column") from None


def _default_resolution(low: Floats, high: Floats) -> float:
    widest = float((high - low).max() or np.abs(high).max() or 1.0)
    return math.ldexp(1.0, max(math.frexp(widest)[1] - 1 - _DEFAULT_BITS, -900))

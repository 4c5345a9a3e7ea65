"""The map from users' floats to the integer points {0..Δ}^d that the papers assume."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pointsketch.sketches.core.arrays import Bools, Columns, Floats
from pointsketch.sketches.core.errors import BadRowsError, InputError
from pointsketch.sketches.core.jit import inline, kernel
from pointsketch.sketches.core.limits import MAX_DIMENSION, positive, whole
from pointsketch.sketches.core.updates import as_matrix, column_names
from pointsketch.sketches.tables.simd import transpose

MAX_COORDINATE = 1e100
"""Squared distances, times weights, stay finite below this."""

_DEFAULT_BITS = 20
_MARGIN = 0.25
_TILE = 64


@dataclass(frozen=True, init=False)
class Grid:
    """Bounds for each column, and one resolution to which points are rounded.

    Column j is multiplied by `scale[j]` before distances are taken, so costs and `resolution` are
    in scaled units, while bounds and centers are in the columns' own. The default resolution is a
    power of two near 2^-20 of the widest range. `columns` names the coordinates.

    >>> Grid([0, 0], [100, 50], resolution=0.5).bits
    (8, 7)
    """

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    resolution: float
    scale: tuple[float, ...]
    columns: tuple[str, ...] | None

    def __init__(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        resolution: float | None = None,
        scale: ArrayLike = 1.0,
        columns: Sequence[str] | None = None,
    ) -> None:
        low, high, factor = _per_column(lower, upper, scale, np.zeros(len(columns or " ")))[:3]
        whole("the number of columns", len(low), 1, MAX_DIMENSION)
        if not ((low >= -MAX_COORDINATE) & (low <= high) & (high <= MAX_COORDINATE)).all():
            raise InputError(f"bounds must lie within ±{MAX_COORDINATE:g}, the lower one first")
        if not ((factor > 0) & (factor < 1e20)).all():
            raise InputError("each column's scale must be above 0 and below 1e20")
        if columns is not None and len(set(columns)) != len(low):
            raise InputError(f"expected {len(low)} distinct column names, got {list(columns)}")
        if resolution is None:
            resolution = _default_resolution(low * factor, high * factor)
        vars(self).update(
            lower=tuple(low.tolist()),
            upper=tuple(high.tolist()),
            resolution=positive("resolution", resolution),
            scale=tuple(factor.tolist()),
            columns=None if columns is None else tuple(columns),
        )
        with np.errstate(all="ignore"):
            if not (self._steps < 2**32).all():
                raise InputError(
                    f"a resolution of {resolution:g} cuts the bounds into 2^32 steps or more; "
                    "use a coarser resolution or tighter bounds"
                )

    @classmethod
    def covering(cls, points: Any, resolution: float | None = None, scale: ArrayLike = 1.0) -> Self:
        """A grid that holds `points`, with a quarter of each column's range to spare on each side.

        If every coordinate is a whole number, the default resolution is 1, which loses nothing.
        """
        names = column_names(points)
        matrix = as_matrix(points, None)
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
        return cls(low, high, resolution, factor, names)

    @property
    def dimension(self) -> int:
        """The number of columns."""
        return len(self.lower)

    @cached_property
    def bits(self) -> tuple[int, ...]:
        """The number of bits that a grid point takes in each column."""
        return tuple(max(int(steps).bit_length(), 1) for steps in self._steps)

    @property
    def rounding(self) -> float:
        """The furthest that rounding to the grid moves a point, in steps."""
        return math.sqrt(self.dimension) / 2

    def outside(self, points: Any) -> dict[int, str]:
        """The reason, by row, for each of `points` that has no place on the grid."""
        matrix = as_matrix(points, self.dimension, self.columns)
        low, high = self._bounds
        if not len(matrix) or ((matrix.min(axis=0) >= low) & (matrix.max(axis=0) <= high)).all():
            return {}
        inside = (matrix >= low) & (matrix <= high)
        return {
            row: f"{_cell(matrix, row, j, self.columns)} is outside the bounds "
            f"{low[j]:.12g}:{high[j]:.12g}"
            for row, j in _first_faults(inside)
        } | unusable(matrix, self.columns)

    def quantize(self, points: Any) -> Columns:
        """The nearest grid points, of shape (dimension, rows). Nothing is wrapped or clamped."""
        matrix = as_matrix(points, self.dimension, self.columns)
        steps = np.empty(matrix.shape[::-1], np.uint32)
        flat = matrix.ravel("K").view()
        flat.flags.writeable = False  # one array type, so that a kernel is compiled once
        quantize = _quantize_columns if matrix.flags.f_contiguous else _quantize_rows
        if not quantize(flat, self._constants, steps):
            raise BadRowsError(self.outside(matrix))
        return steps

    def restore(self, steps: NDArray[Any]) -> Floats:
        """Points in the columns' own units, from (rows, dimension) coordinates on the grid."""
        return np.asarray((steps + self._origin) / self._factor, np.float64)

    def locate(self, points: Any) -> Floats:
        """The inverse of `restore`: coordinates on the grid, neither rounded nor bounded."""
        matrix = as_matrix(points, self.dimension, self.columns)
        if reasons := unusable(matrix, self.columns):
            raise BadRowsError(reasons)
        return matrix * self._factor - self._origin

    @cached_property
    def _constants(self) -> Floats:
        """Each column's bounds, factor and origin, repeated so that short rows fill a vector."""
        constants = np.vstack([self._bounds, self._factor, self._origin])
        return np.tile(constants, -(-_TILE // self.dimension))

    @cached_property
    def _bounds(self) -> Floats:
        return np.array([self.lower, self.upper])

    @cached_property
    def _factor(self) -> Floats:
        return np.asarray(np.array(self.scale) / self.resolution)

    @cached_property
    def _origin(self) -> Floats:
        return np.asarray(np.rint(self._bounds[0] * self._factor))

    @property
    def _steps(self) -> Floats:
        return np.asarray(np.rint(self._bounds[1] * self._factor) - self._origin)


def unusable(matrix: Floats, names: Sequence[str] | None) -> dict[int, str]:
    """The reason, by row, for each point that no grid can hold: NaN, infinite or enormous."""
    usable = np.abs(matrix) <= MAX_COORDINATE
    return {
        row: f"{_cell(matrix, row, j, names)} is not a number within ±{MAX_COORDINATE:g}"
        for row, j in ([] if usable.all() else _first_faults(usable))
    }


def scaled(points: Any, scale: ArrayLike) -> Floats:
    """Checked points, with each column multiplied by its scale."""
    matrix = as_matrix(points, np.size(scale))
    if reasons := unusable(matrix, None):
        raise BadRowsError(reasons)
    return matrix * np.asarray(scale, np.float64)


def _first_faults(good: Bools) -> list[tuple[int, int]]:
    rows = np.flatnonzero(~good.all(axis=1))
    return list(zip(rows.tolist(), good[rows].argmin(axis=1).tolist(), strict=True))


def _cell(matrix: Floats, row: int, column: int, names: Sequence[str] | None) -> str:
    return f"column {names[column] if names else column!r}: {matrix[row, column]:.12g}"


def _per_column(*values: ArrayLike) -> tuple[Floats, ...]:
    try:
        return np.broadcast_arrays(*(np.asarray(value, np.float64).ravel() for value in values))
    except (TypeError, ValueError):
        raise InputError("bounds and scale need one number, or one for each column") from None


def _default_resolution(low: Floats, high: Floats) -> float:
    widest = float((high - low).max() or np.abs(high).max() or 1.0)
    return math.ldexp(1.0, max(math.frexp(widest)[1] - 1 - _DEFAULT_BITS, -900))


@inline
def _step(value: float, factor: float, origin: float) -> np.uint32:
    """Each value is rounded by itself, so the result depends on neither batch nor CPU."""
    return np.uint32(np.rint(value * factor) - origin)


@kernel
def _quantize_columns(values: Floats, constants: Floats, out: Columns) -> bool:
    inside = True
    for j in range(len(out)):
        low, high = constants[0, j], constants[1, j]
        factor, origin = constants[2, j], constants[3, j]
        source, target = values[j * out.shape[1] :], out[j]
        for i in range(len(target)):
            inside &= (source[i] >= low) & (source[i] <= high)
            target[i] = _step(source[i], factor, origin)
    return inside


@kernel
def _quantize_rows(values: Floats, constants: Floats, out: Columns) -> bool:
    """Round a tile of rows as they lie in memory, then transpose it while it is in cache."""
    dimension, rows = out.shape
    low, high, factor, origin = constants[0], constants[1], constants[2], constants[3]
    tile, inside = np.empty(_TILE * dimension, np.uint32), True
    for start in range(0, rows, _TILE):
        source = values[start * dimension : (start + _TILE) * dimension]
        for at in range(0, len(source), len(low)):
            run, target = source[at : at + len(low)], tile[at:]
            for i in range(len(run)):
                inside &= (run[i] >= low[i]) & (run[i] <= high[i])
                target[i] = _step(run[i], factor[i], origin[i])
        transpose(
            tile, dimension, len(source) // dimension, dimension, out.reshape(-1)[start:], rows
        )
    return inside

"""A block of inserts and deletes, and the conversion of users' tables into one."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pointsketch.sketches.base.arrays import Floats, Ints, Reals
from pointsketch.sketches.base.errors import BadRowsError, InputError
from pointsketch.sketches.base.limits import MAX_WEIGHT
from pointsketch.sketches.core import frames

_LONGEST_LONE_POINT = 16
"""A longer 1-D array, where no dimension is known yet, is more likely to be many points."""


@dataclass(frozen=True, eq=False)
class Updates:
    """One point, or a block of them, with signed multiplicities: 1 inserts and -1 deletes.

    The sketch that takes them checks them.

    Attributes:
        points: A sequence of coordinates, or an array, sparse matrix, frame or table with a point
            in each row.
        weights: One integer for all points, or one for each.
        groups: Labels, only for fair k-center.
        positions: Places in the stream, only for the improving sketches.
        kept: A mapping or frame of the values that a sketch from `keeping` carries, by name.

    Example:
        >>> from pointsketch.sketches import CoresetSketch, Grid
        >>> sketch = CoresetSketch(Grid(0, 9))
        >>> sketch.update(Updates([[1], [2], [1]], weights=[1, 1, -1]))
        >>> sketch.count
        1
    """

    points: Any
    weights: Any = 1
    groups: Any = None
    positions: Any = None
    kept: Any = None


@dataclass(frozen=True, eq=False)
class Entries:
    """Single entries of a matrix, for a `SignSketch`: A[positions, columns] = values.

    Attributes:
        positions: Each entry's row.
        columns: Its column, by index.
        values: Its value.

    Example:
        >>> from pointsketch.sketches import SignSketch
        >>> sketch = SignSketch(2, magnitudes=9)
        >>> sketch.update(Entries(positions=[0, 0], columns=[0, 1], values=[3, 4]))
        >>> sketch == sketch.empty()
        False
    """

    positions: Any
    columns: Any
    values: Any


def as_matrix(points: Any, dimension: int | None, names: Sequence[str] | None = None) -> Floats:
    """`points` as a contiguous (rows, dimension) array; columns go by name where both have one."""
    return np.asarray(as_reals(points, dimension, names), np.float64)


def as_reals(points: Any, dimension: int | None, names: Sequence[str] | None = None) -> Reals:
    """As `as_matrix`, but float32 stays float32, which saves a copy of twice the size."""
    try:
        values = _numeric_columns(_filled(points), names or frames.lone_vector(points, dimension))
        matrix: Reals = np.asarray(values, _precision([values]))
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"points must be rows of numbers, all of one length: {error}") from None
    if matrix.ndim == 1 and dimension is None and len(matrix) > _LONGEST_LONE_POINT:
        warnings.warn(
            f"{len(matrix):,} numbers in a 1-D array are taken as one point; for as many points of "
            "one coordinate, give array.reshape(-1, 1)",
            stacklevel=3,
        )
    if matrix.ndim < 2:
        matrix = matrix.reshape(-1, 1 if dimension == 1 else matrix.size or dimension or 1)
    if matrix.ndim > 2 or dimension not in (None, matrix.shape[1]):
        raise InputError(f"expected points of {dimension} coordinates, got shape {matrix.shape}")
    return matrix if matrix.flags.forc else np.ascontiguousarray(matrix)


def as_integers(name: str, values: Any, rows: int, least: int, most: int) -> Ints:
    """One checked integer for each of `rows` rows; a single value stands for all of them."""
    refuse_masked(name, values)
    given = np.asarray(values)
    if given.dtype.kind not in "iuf" or given.shape not in ((), (rows,)):
        raise InputError(f"expected one whole number as {name}, or one for each of {rows} points")
    if given.dtype.kind == "i" and given.size and least <= given.min() and given.max() <= most:
        return np.full(rows, given, np.int64)
    given = np.broadcast_to(given, rows)
    bad = (given < least) | (given > most)
    if given.dtype.kind == "f":
        bad |= given != np.floor(given)
    if bad.any():
        wanted = f"a whole number from {least:,} to {most:,}"
        raise BadRowsError(
            {int(row): f"{name} {given[row]} is not {wanted}" for row in np.flatnonzero(bad)}
        )
    return given.astype(np.int64)


def refuse_masked(name: str, values: Any) -> None:
    """NumPy would silently use whatever lies under the mask."""
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        rows = np.atleast_1d(np.ma.getmaskarray(values)).nonzero()[0]
        raise BadRowsError(dict.fromkeys(rows.tolist(), f"the {name} is masked"))


def is_sparse(points: Any) -> bool:
    """Whether it is one of SciPy's sparse matrices, which are not imported just to tell."""
    return type(points).__module__.startswith("scipy.sparse")


def as_weights(weights: Any, rows: int) -> Ints:
    """The checked multiplicity of each of `rows` rows."""
    try:
        return as_integers("weight", weights, rows, -MAX_WEIGHT, MAX_WEIGHT)
    except BadRowsError as error:
        given = np.broadcast_to(weights, rows)
        hint = "; a sketch with a `weight_step` takes fractions"
        reasons = {i: why + hint * bool(given[i] % 1 > 0) for i, why in error.reasons.items()}
        raise BadRowsError(reasons) from None


def negated(weights: Any) -> Any:
    """The weights that undo `weights`."""
    refuse_masked("weight", weights)
    if np.asarray(weights).dtype.kind == "f":  # the sketch may take fractions
        return np.negative(weights)
    return -as_weights(weights, np.size(weights)).reshape(np.shape(weights))


def in_steps(weights: Any, step: float | None) -> Any:
    """Weights as whole numbers of `step`, if there is one. None but 0 is rounded to nothing."""
    if step is None:
        return weights
    refuse_masked("weight", weights)
    try:
        steps = np.asarray(weights, np.float64) / step
    except (TypeError, ValueError):
        raise InputError("weights must be numbers") from None
    return np.sign(steps) * np.maximum(np.rint(np.abs(steps)), 1)


def with_blanks_filled(rows: Reals, missing: Sequence[float] | None) -> Reals:
    if missing is None or not (blanks := np.isnan(rows)).any():
        return rows
    return np.where(blanks, np.array(missing), rows)


def checked_blanks(missing: Any, width: int | None) -> tuple[float, ...] | None:
    """What blanks take: one number for each of `width` columns, if that is known."""
    if missing is None:
        return None
    if isinstance(missing, str):
        raise InputError(f"missing must be numbers, not {missing!r}; `learnt` finds the means")
    values = np.asarray(missing, np.float64).ravel()
    if not np.isfinite(values).all() or (width and len(values) not in (1, width)):
        raise InputError("missing needs one finite number, or one for each column")
    return tuple(np.resize(values, width or len(values)).tolist())


def total(weights: Ints) -> int:
    """The exact sum of checked weights, however many."""
    return sum(int(weights[at : at + 2**20].sum()) for at in range(0, len(weights), 2**20))


def _filled(points: Any) -> Any:
    """A sparse matrix with its zeros, and a masked value as NaN, which every sketch refuses."""
    if is_sparse(points):
        return points.toarray()
    if isinstance(points, list) and points and isinstance(points[0], np.ma.MaskedArray):
        points = np.ma.stack(points)
    if isinstance(points, np.ma.MaskedArray):
        return np.ma.filled(points.astype(_precision([points])), np.nan)
    return points


def _numeric_columns(points: Any, wanted: Sequence[str] | None) -> Any:
    if (columns := frames.named_columns(points, wanted)) is not None:
        return np.array(columns, _precision(columns)).T
    return frames.as_array(points) if hasattr(points, "__array__") else points


def _precision(arrays: Sequence[Any]) -> Any:
    single = all(isinstance(array, np.ndarray) and array.dtype == np.float32 for array in arrays)
    return np.float32 if single else np.float64

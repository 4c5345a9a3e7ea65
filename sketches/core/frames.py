"""The frames, tables and series of other libraries, which are known by their attributes alone."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pointsketch.sketches.base.errors import InputError


def column_names(points: Any) -> tuple[str, ...] | None:
    """The names of the columns of a frame, table or named tuple; None for a bare array."""
    if hasattr(points, "column_names"):
        return tuple(points.column_names)
    names = tuple(
        points._asdict() if hasattr(points, "_asdict") else getattr(points, "columns", ())
    )
    return names if names and all(isinstance(name, str) for name in names) else None


def coordinate_names(points: Any) -> tuple[str, ...] | None:
    """As `column_names`, with a column of vectors spelt out as v[0], v[1] and so on."""
    present = column_names(points)
    if present is None or hasattr(points, "_asdict"):
        return present
    return tuple(_coordinates(points, present, None))


def numbered(count: int) -> list[str]:
    """The names of columns that have none."""
    return [f"x{j}" for j in range(count)]


def vector_names(column: str, width: int) -> tuple[str, ...]:
    """The coordinates of a column of vectors."""
    return tuple(f"{column}[{j}]" for j in range(width))


def lone_vector(points: Any, width: int | None) -> tuple[str, ...] | None:
    """The coordinates of a frame's only column of vectors of this width, if it has just one."""
    present = column_names(points)
    if not (present and width) or width == 1 or hasattr(points, "_asdict") or not len(points):
        return None
    found = [name for name in present if as_array(points[name][:1]).shape == (1, width)]
    return vector_names(found[0], width) if len(found) == 1 else None


def by_column(points: NDArray[Any], names: Sequence[str] | None) -> dict[str, Any]:
    """A matrix as a frame's columns, in which v[0], v[1] and so on are one column of vectors."""
    places = defaultdict[str, list[int]](list)
    names = names if names and len(names) == points.shape[1] else numbered(points.shape[1])
    for j, name in enumerate(names):
        places[re.sub(r"\[\d+\]$", "", name)].append(j)
    return {
        name: points[:, own[0]] if name in names else list(points[:, own])
        for name, own in places.items()
    }


def named_columns(points: Any, wanted: Sequence[str] | None) -> list[Any] | None:
    """The `wanted` coordinates, or all of them, if `points` has names to find them by."""
    present = column_names(points)
    if present is None:
        is_labelled_row = wanted and hasattr(points, "iloc") and points.ndim == 1
        if not (is_labelled_row and all(name in points.index for name in wanted or ())):
            return None
        found = dict(points.items())
    elif hasattr(points, "_asdict"):
        found = points._asdict()
    else:
        found = _coordinates(points, present, wanted)
    for name in wanted or ():
        holder, _, value = name.partition("=")
        if name not in found and holder in (present or ()):
            found[name] = _is_category(points, holder, value)
    if missing := [name for name in wanted or () if name not in found]:
        raise InputError(f"no column {missing[0]!r} among {', '.join(present or ())}")
    return [found[name] for name in wanted or found]


def as_array(column: Any) -> NDArray[Any]:
    """A column's values. If they are vectors, it has one in each row."""
    values = np.asarray(column)
    if values.dtype == object and hasattr(column, "isna"):  # pandas has blanks of its own
        values = column.to_numpy(object, na_value=None)
    if values.dtype == object and values.ndim == 1 and len(values) and np.ndim(values[0]) == 1:
        return np.stack(list(values))
    return values


def as_labels(column: Any) -> NDArray[np.str_] | None:
    """A column of text, in which a blank is empty; or None if it holds anything else."""
    values = np.atleast_1d(np.asarray(column))
    if values.dtype.kind not in "OUT" or not any(isinstance(value, str) for value in values):
        return None
    return np.array([value.strip() if isinstance(value, str) else "" for value in values], str)


def _is_category(points: Any, holder: str, value: str) -> NDArray[np.float64]:
    """1 where the column has that value, NaN where it is blank, and else 0."""
    column = getattr(points, holder) if hasattr(points, "_asdict") else points[holder]
    labels = as_labels(column)
    if labels is None:
        labels = np.full(np.size(column), "")
    return np.where(labels == "", np.nan, labels == value).reshape(np.shape(column))


def _coordinates(
    frame: Any, present: Sequence[str], wanted: Sequence[str] | None
) -> dict[str, NDArray[Any]]:
    plain = set(present if wanted is None else wanted)
    lengths = Counter(name.rpartition("[")[0] for name in plain.difference(present))
    found = {}
    for name in present:
        if name not in plain and name not in lengths:
            continue
        values = as_array(frame[name])
        if name in lengths and not len(values):
            values = np.empty((0, lengths[name]))
        if values.ndim != 2:
            found[name] = values
        elif wanted is None or values.shape[1] == lengths[name]:
            found |= zip(vector_names(name, values.shape[1]), values.T, strict=True)
        else:
            raise InputError(
                f"column {name!r} holds vectors of {values.shape[1]} numbers, "
                f"and {lengths[name] or 1} are expected"
                + ("" if lengths[name] else f"; a KMeansSketch takes them as columns={name!r}")
            )
    return found

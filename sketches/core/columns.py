"""What the columns' names and values suggest: their order on a map, and which decide distances."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pointsketch.sketches.base.arrays import Floats
from pointsketch.sketches.base.notices import Notice, Setting

_LATITUDE = {"lat", "latitude", "latitud"}
_LONGITUDE = {"lon", "lng", "long", "longitude", "longitud"}
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")

_LEAST_ROWS = 20
"""Among fewer, one stray value makes any column look wide."""

_SWAMPING = 10
"""A column that spreads this many times as far as the others together has 99% of the variance."""

_DROWNING = 30
"""Embeddings have a few columns whose squares are ten times the usual, and none so far beyond."""

_SPREAD_ROWS, _BULK = 1000, (0.05, 0.95)
"""So many rows give a column's spread to a few percent. Its bulk lies between these quantiles."""

_CODES = np.array([*(10.0 ** np.arange(3, 13) - 1), 999.9, 9999.9, 2**15, 2**16 - 1, 2**31, 2**32])
_HUGE = 1e19
"""What instruments and exports write for no data, with either sign: one of these, or more."""

_APART = 3
"""A code stands apart if its gap from the other values is this many times their range."""

_NULL_ISLAND, _OPEN_SEA = 1e-3, 2.0
"""In degrees: what rounding may do to 0, 0, and how far it is to any land."""

_LEAST_EMBEDDING = 8
"""With fewer columns than this, one of them may well set the direction."""

_MOST_SCALES = 8
"""More factors than this would not fit in a line."""


def axis_of(name: str) -> str | None:
    """Whether the name is a "latitude"'s or a "longitude"'s, if it tells."""
    words = {word.lower() for word in _WORD.findall(name)}
    is_latitude = bool(words & _LATITUDE) or name.endswith(".y")
    is_longitude = bool(words & _LONGITUDE) or name.endswith(".x")
    if is_latitude == is_longitude:
        return None
    return "latitude" if is_latitude else "longitude"


def latitude_first(columns: Sequence[str]) -> tuple[str, ...]:
    """Two columns with the latitude first, if their names tell. Others stay as they are.

    >>> latitude_first(["pickupLng", "pickupLat"]), latitude_first(["b", "a"])
    (('pickupLat', 'pickupLng'), ('b', 'a'))
    """
    axes = [axis_of(name) for name in columns]
    if axes in (["longitude", "latitude"], ["longitude", None], [None, "latitude"]):
        return columns[1], columns[0]
    return tuple(columns)


def swapped_axes(space: Any) -> Iterator[Notice]:
    """Warn if a `Grid` or a `Space` has a longitude where the latitude belongs.

    A spec cannot be put in order afterwards, since the sketch would no longer add to its kin.
    """
    names = tuple(space.columns or ())
    if space.metric == "geo" and (ordered := latitude_first(names)) != names:
        yield Notice(
            "swapped-axes",
            f"this sketch takes {names[0]!r} as the latitude, so its distances are wrong",
            f"make a new one with the columns {', '.join(ordered)}",
        )


def advice_on(space: Any, points: Floats, weights: Floats) -> Iterator[Notice]:
    """Advice on the columns of a `Grid` or a `Space`, from weighted points in its steps."""
    some = slice(None, None, len(points) // _SPREAD_ROWS + 1)
    rows = space.restore(points[some] if space.metric == "cosine" else points)
    names = list(space.columns or (f"x{j}" for j in range(rows.shape[1])))
    if space.metric == "cosine":
        yield from _drowned(rows, names)
    elif space.metric == "geo":
        yield from _null_island(rows)
    else:
        yield from _degrees(rows, names)
        if len(rows) >= _LEAST_ROWS:
            codes = list(_codes_for_no_data(rows, names))
            yield from codes or _swamped(rows[some], weights[some], np.array(space.scale), names)


def column_spreads(points: Floats, weights: Floats | None = None) -> Floats:
    """Each column's standard deviation."""
    offsets = points - np.average(points, axis=0, weights=weights)
    return np.asarray(np.sqrt(np.average(np.square(offsets), axis=0, weights=weights)))


def even_scale(spreads: Floats) -> Setting:
    """The scale that gives every column the same say."""
    factors = tuple(float(f"{1 / spread:.2g}") if spread else 1.0 for spread in spreads)
    return Setting("scale", factors if len(factors) <= _MOST_SCALES else None)


def _drowned(points: Floats, names: list[str]) -> Iterator[Notice]:
    """The few largest columns, if they hold most of the typical row's squared length."""
    if len(names) < _LEAST_EMBEDDING:
        return
    squares = np.square(points)
    sizes = np.median(squares, axis=0)
    large = sizes > _DROWNING * np.quantile(squares.mean(axis=0), 0.75, method="lower")
    if large.any() and sizes[large].sum() > squares[:, ~large].mean(axis=0).sum():
        yield Notice(
            "drowned-vector",
            f"the values of {names[int(sizes.argmax())]!r} are far larger than the others, and so "
            "decide each row's direction",
            "leave out with ",
            Setting("columns"),
            " what is no part of the vector",
            is_advice=True,
        )


def _null_island(rows: Floats) -> Iterator[Notice]:
    spans = np.abs(rows).max(axis=1)
    is_there = spans < _NULL_ISLAND
    if is_there.any() and not is_there.all() and spans[~is_there].min() > _OPEN_SEA:
        text = "some places are at 0, 0, in the open sea, where failed geocodes are put"
        yield Notice("null-island", text, "leave those rows out", is_advice=True)


def _degrees(rows: Floats, names: list[str]) -> Iterator[Notice]:
    axes = {axis_of(name.rpartition(".")[2]) for name in names}
    if len(names) == 2 and axes == {"latitude", "longitude"} and np.abs(rows).max() <= 360:
        text = (
            f"{names[0]!r} and {names[1]!r} look like degrees, and are measured as on a flat map, "
            "which stretches east and west and has an edge"
        )
        yield Notice("flat-degrees", text, "give ", Setting("metric", "geo"), is_advice=True)


def _codes_for_no_data(rows: Floats, names: list[str]) -> Iterator[Notice]:
    """The first column whose least or greatest value is such a code, far from all the others."""
    ends = np.array([rows.min(axis=0), rows.max(axis=0)])
    near = np.isclose(np.abs(ends)[..., None], _CODES, rtol=1e-4, atol=0).any(axis=2)
    for j, side in np.argwhere((near | (np.abs(ends) > _HUGE)).T).tolist():
        code, values = ends[side, j], rows[:, j]
        others = values[np.abs(values - code) > 2e-4 * abs(code)]
        if len(others) and np.abs(others - code).min() > _APART * np.ptp(others) > 0:
            yield Notice(
                "no-data-code",
                f"column {names[j]!r} holds {code:.6g}, far from its other values, which may stand "
                "for no data",
                "if so, leave those rows out, or make the value a blank",
                is_advice=True,
            )
            return


def _swamped(rows: Floats, weights: Floats, scale: Floats, names: list[str]) -> Iterator[Notice]:
    """A few far rows also give a column all the variance, so its bulk must be as much wider."""
    spreads = column_spreads(rows, weights)
    scaled = spreads * scale
    widest, others = scaled.argmax(), np.linalg.norm(np.delete(scaled, scaled.argmax()))
    if not others or scaled[widest] <= _SWAMPING * others:
        return
    bulks = np.ptp(np.quantile(rows, _BULK, axis=0), axis=0) * scale
    if bulks[widest] > _SWAMPING * np.linalg.norm(np.delete(bulks, widest)):
        yield Notice(
            "swamping-column",
            f"column {names[widest]!r} varies {scaled[widest] / others:,.0f} times as much "
            "as the others together, so it alone decides distances",
            "if it is no coordinate, leave it out with ",
            Setting("columns"),
            ", or else ",
            even_scale(spreads),
            " evens them out",
            is_advice=True,
        )

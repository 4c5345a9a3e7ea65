"""What the columns' names and values suggest: their order on a map, and which decide distances."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pointsketch.sketches.base.arrays import Floats
from pointsketch.sketches.base.notices import Notice, Setting
from pointsketch.sketches.core.metrics import EUCLIDEAN

_LATITUDE = {"lat", "latitude", "latitud"}
_LONGITUDE = {"lon", "lng", "long", "longitude", "longitud"}
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")

_LEAST_ROWS = 20
"""Among fewer, one stray value makes any column look wide."""

_SWAMPING = 30
"""Beside a column that spreads this many times as far, the others have a thousandth of the cost."""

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
    """Advice on the columns of a `Grid` or a `Space`, from weighted rows in the user's units."""
    names = list(space.columns or (f"x{j}" for j in range(points.shape[1])))
    if space.metric == "cosine" and len(names) >= _LEAST_EMBEDDING:
        yield from _drowned(points, names)
    if space.metric == EUCLIDEAN and len(points) >= _LEAST_ROWS:
        yield from _swamped(column_spreads(points, weights), np.array(space.scale), names)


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
    squares = np.square(points)
    sizes = np.median(squares, axis=0)
    large = sizes > _SWAMPING * np.quantile(squares.mean(axis=0), 0.75, method="lower")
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


def _swamped(spreads: Floats, scale: Floats, names: list[str]) -> Iterator[Notice]:
    scaled = spreads * scale
    others = np.linalg.norm(np.delete(scaled, scaled.argmax()))
    if others and scaled.max() > _SWAMPING * others:
        yield Notice(
            "swamping-column",
            f"column {names[scaled.argmax()]!r} varies {scaled.max() / others:,.0f} times as much "
            "as the others together, so it alone decides distances",
            "if it is no coordinate, leave it out with ",
            Setting("columns"),
            ", or else ",
            even_scale(spreads),
            " evens them out",
            is_advice=True,
        )

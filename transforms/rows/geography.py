"""Which columns are the latitude and the longitude, which the geo metric takes in that order."""

import re
from collections.abc import Sequence

from pointsketch.sketches import InputError
from pointsketch.transforms.rows.names import listing

_LATITUDE = {"lat", "latitude", "latitud"}
_LONGITUDE = {"lon", "lng", "long", "longitude", "longitud"}
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")


def axes_of(place: str) -> tuple[str, str]:
    """The latitude and the longitude of a column of points."""
    return f"{place}.y", f"{place}.x"


def chosen_among(numeric: Sequence[str], points: Sequence[str]) -> tuple[str, ...]:
    """The place in a table with these columns of numbers and of points; none if no name tells.

    Raises `InputError` if the table has several.
    """
    latitudes = [name for name in numeric if _axis(name) == "latitude"]
    longitudes = [name for name in numeric if _axis(name) == "longitude"]
    pairs = list(zip(latitudes, longitudes, strict=False))
    if len(latitudes) == len(longitudes) == 1:
        return pairs[0]
    if not pairs and len(points) < 2:
        return axes_of(points[0]) if points else ()
    names = [*latitudes, *longitudes] if pairs else points
    example = ",".join(pairs[0]) if pairs else points[0]
    raise InputError(
        f"a row has several places, in {listing(names, 8)}; choose one, as in --columns {example}"
    )


def latitude_first(columns: Sequence[str]) -> tuple[str, ...]:
    """Two columns with the latitude first, if their names tell. Others stay as they are.

    >>> in_order(["pickupLng", "pickupLat"]), in_order(["b", "a"])
    (('pickupLat', 'pickupLng'), ('b', 'a'))
    """
    axes = [_axis(name) for name in columns]
    if axes in (["longitude", "latitude"], ["longitude", None], [None, "latitude"]):
        return columns[1], columns[0]
    return tuple(columns)


def assumed_order(coordinates: Sequence[str]) -> str | None:
    """What is assumed of two coordinates whose names do not tell, and how to have it otherwise."""
    if len(coordinates) != 2 or any(map(_axis, coordinates)):
        return None
    first, second = coordinates
    other = axes_of(first.removesuffix("[0]")) if first.endswith("[0]") else (second, first)
    return (
        f"taking {first!r} as the latitude and {second!r} as the longitude; "
        f"if they are the other way round, give --columns {','.join(other)}"
    )


def _axis(name: str) -> str | None:
    words = {word.lower() for word in _WORD.findall(name)}
    is_latitude = bool(words & _LATITUDE) or name.endswith(".y")
    is_longitude = bool(words & _LONGITUDE) or name.endswith(".x")
    if is_latitude == is_longitude:
        return None
    return "latitude" if is_latitude else "longitude"

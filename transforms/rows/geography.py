"""Which columns are the latitude and the longitude, which the geo metric takes in that order."""

from collections.abc import Sequence

from pointsketch.sketches import InputError, Notice
from pointsketch.sketches.toolkit import (
    Setting,
    Voice,
    axis_of,
)
from pointsketch.transforms.rows.names import listing


def axes_of(place: str) -> tuple[str, str]:
    """The latitude and the longitude of a column of points."""
    return f"{place}.y", f"{place}.x"


def chosen_among(numeric: Sequence[str], points: Sequence[str], voice: Voice) -> tuple[str, ...]:
    """The place in a table with these columns of numbers and of points; none if no name tells.

    Raises `InputError` if the table has several.
    """
    latitudes = [name for name in numeric if axis_of(name) == "latitude"]
    longitudes = [name for name in numeric if axis_of(name) == "longitude"]
    pairs = list(zip(latitudes, longitudes, strict=False))
    if len(latitudes) == len(longitudes) == 1:
        return pairs[0]
    if not pairs and len(points) < 2:
        return axes_of(points[0]) if points else ()
    names = [*latitudes, *longitudes] if pairs else points
    example = voice(Setting("columns", pairs[0] if pairs else points[0]))
    raise InputError(
        f"a row has several places, in {listing(names, 8)}; choose one, as in {example}"
    )


def assumed_order(coordinates: Sequence[str]) -> Notice | None:
    """What is assumed of two coordinates whose names do not tell, and how to have it otherwise."""
    if len(coordinates) != 2 or any(map(axis_of, coordinates)):
        return None
    first, second = coordinates
    other = axes_of(first.removesuffix("[0]")) if first.endswith("[0]") else (second, first)
    return Notice(
        "assumed-axes",
        f"taking {first!r} as the latitude and {second!r} as the longitude",
        "if they are the other way round, give ",
        Setting("columns", other),
        is_advice=True,
    )

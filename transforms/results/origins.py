"""Noting on a result what later steps must know of its sketch."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from pointsketch.sketches import Result, Sketch
from pointsketch.sketches.toolkit import (
    EUCLIDEAN,
    Origin,
    latitude_first,
    nearest,
    preview_points,
    vector_names,
)
from pointsketch.transforms.labels.base import Distances

R = TypeVar("R")

_SPREAD_POINTS = 2000


def with_columns(result: R, columns: Sequence[str] | None) -> R:
    """The result, which reads these fields, unless its sketch has spelt them out already."""
    if not (isinstance(result, Result) and columns):
        return result
    origin, names = result._origin or Origin(), tuple(columns)
    if {re.sub(r"\[\d+\]$|=.*", "", name) for name in origin.columns or ()} == set(names):
        return result
    if origin.metric == "geo":
        names = latitude_first(names)
    if len(names) == 1 < len(origin.scale or ()):
        names = vector_names(names[0], len(origin.scale or ()))
    return replace(result, _origin=replace(origin, columns=names))


def with_spreads(result: R, sketch: Sketch[Any]) -> R:
    """The result, fit to be followed from window to window."""
    if not isinstance(result, Result) or result._origin is None:
        return result
    spreads = spreads_of(getattr(result, "centers", None), distances_of(result), sketch)
    return replace(result, _origin=replace(result._origin, spreads=spreads))


def distances_of(result: Result) -> Distances:
    origin = result._origin or Origin()
    return Distances(np.array(origin.scale or 1.0), origin.metric or EUCLIDEAN, origin.weight_step)


def spreads_of(centers: Any, space: Distances, sketch: Any) -> tuple[float, ...] | None:
    """Each cluster's standard deviation along its longest axis, from some of the sketch's points.

    A cluster with none of them gets the median.
    """
    if centers is None or (seen := preview_points(sketch, _SPREAD_POINTS)) is None:
        return None
    points, weights = seen
    located, middles = space.coordinates(points), space.coordinates(centers)
    owners, _ = nearest(located, middles)
    spreads = np.full(len(centers), np.nan)
    for owner in np.unique(owners):
        own = owners == owner
        shares = weights[own] / weights[own].sum()
        offsets = (located[own] - middles[owner]) * np.sqrt(shares)[:, None]
        spreads[owner] = np.linalg.norm(offsets, 2)
    spreads[np.isnan(spreads)] = np.nanmedian(spreads)
    return tuple(float(f"{spread:.4g}") for spread in spreads)

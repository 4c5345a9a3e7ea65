"""What a grid's rounding takes from some rows, which a sketch of them can no longer see."""

from collections.abc import Iterator, Sequence

import numpy as np

from pointsketch.sketches import Grid, Notice
from pointsketch.sketches.toolkit import (
    EUCLIDEAN,
    FINER_GRID,
    Floats,
    Reals,
    Space,
    column_spreads,
    even_scale,
)
from pointsketch.transforms.rows.names import listing, numbered

_LEAST_ROWS = 20
"""Ten of the rows serve as marks, and the others need to outnumber them."""

_COARSENESS = 0.1
"""Rounding by a tenth of a distance changes its square by about 1%."""


def about_rounding(grid: Grid | Space, rows: Reals) -> Iterator[Notice]:
    """Advice, if this grid rounds away the distances between these points, or a whole column."""
    if grid.metric != EUCLIDEAN or len(rows) < 2 or not grid.rounding:
        return
    points = rows.astype(np.float64)
    coarse = list(_coarse(grid, points)) if len(points) >= _LEAST_ROWS else []
    yield from coarse or _rounded_away(grid, points, grid.columns or numbered(points.shape[1]))


def _coarse(grid: Grid | Space, points: Floats) -> Iterator[Notice]:
    located = grid.locate(points)
    error = np.sqrt(np.square(located - np.rint(located)).sum(axis=1).mean())
    marks = located[:: len(located) // 10]
    gaps = np.min([np.linalg.norm(located - mark, axis=1) for mark in marks], axis=0)
    if gaps.any() and error > _COARSENESS * (typical := np.median(gaps[gaps > 0])):
        yield Notice(
            "rounded-neighbours",
            f"the grid is too coarse: it rounds to {grid.resolution:g}, and nearby points are "
            f"{typical * grid.resolution:.2g} apart",
            *FINER_GRID,
            is_advice=True,
        )


def _rounded_away(grid: Grid | Space, points: Floats, names: Sequence[str]) -> Iterator[Notice]:
    located = grid.locate(points)
    errors = np.sqrt(np.square(located - np.rint(located)).mean(axis=0))
    varies = np.ptp(points, axis=0) > 1e-12 * np.abs(points).max(axis=0)
    if (lost := np.flatnonzero(varies & (errors > _COARSENESS * located.std(axis=0)))).size:
        shown = listing([repr(names[j]) for j in lost.tolist()], 4)
        yield Notice(
            "rounded-column",
            f"the grid's step of {grid.resolution:g} rounds away the values of {shown}",
            even_scale(column_spreads(points)),
            " gives every column the same say, and keeps its digits",
            is_advice=True,
        )

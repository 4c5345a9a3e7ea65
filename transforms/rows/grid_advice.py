"""Warnings about columns that a grid measures badly, from some of the rows."""

from collections.abc import Iterator

import numpy as np

from pointsketch.sketches import Grid
from pointsketch.sketches.toolkit import EUCLIDEAN, Floats, Reals, Space
from pointsketch.transforms.rows.names import listing, numbered

_LEAST_ROWS = 20
_SWAMPING = 30
_COARSENESS = 0.1
_MOST_SCALES = 8
_LEAST_EMBEDDING = 8
"""With fewer columns than this, one of them may well set the direction."""


def grid_warnings(grid: Grid | Space, rows: Reals) -> Iterator[str]:
    """What is wrong with measuring distances between these points on this grid."""
    points = rows.astype(np.float64)
    names = list(grid.columns or numbered(points.shape[1]))
    if grid.metric == "cosine" and len(points):
        yield from _drowned(points, names)
    if grid.metric != EUCLIDEAN or len(points) < 2:
        return
    found = []
    if len(points) >= _LEAST_ROWS:
        found = [*_swamped(grid, points, names), *(_coarse(grid, points) if grid.rounding else ())]
    yield from found or (_rounded_away(grid, points, names) if grid.rounding else ())


def _drowned(points: Floats, names: list[str]) -> Iterator[str]:
    """The few largest columns, if they hold most of the typical row's squared length."""
    if len(names) < _LEAST_EMBEDDING:
        return
    squares = np.square(points)
    sizes = np.median(squares, axis=0)
    large = sizes > _SWAMPING * np.quantile(squares.mean(axis=0), 0.75, method="lower")
    if large.any() and sizes[large].sum() > squares[:, ~large].mean(axis=0).sum():
        shown = listing([repr(names[j]) for j in np.flatnonzero(large)], 4)
        yield (
            f"the values of {shown} are far larger than the others, and so decide each row's "
            "direction; leave out with --columns what is no part of the vector"
        )


def _swamped(grid: Grid | Space, points: Floats, names: list[str]) -> Iterator[str]:
    spreads = grid.locate(points).std(axis=0)
    others = np.linalg.norm(np.delete(spreads, spreads.argmax()))
    if others and spreads.max() > _SWAMPING * others:
        yield (
            f"column {names[spreads.argmax()]!r} varies {spreads.max() / others:,.0f} times as "
            "much as the others together, so it alone decides distances; if it is no coordinate, "
            f"leave it out with --columns, or else {_even_scale(points)} evens them out"
        )


def _coarse(grid: Grid | Space, points: Floats) -> Iterator[str]:
    located = grid.locate(points)
    error = np.sqrt(np.square(located - np.rint(located)).sum(axis=1).mean())
    marks = located[:: len(located) // 10]
    gaps = np.min([np.linalg.norm(located - mark, axis=1) for mark in marks], axis=0)
    if gaps.any() and error > _COARSENESS * (typical := np.median(gaps[gaps > 0])):
        yield (
            f"the grid is too coarse: it rounds to {grid.resolution:g}, and nearby points are "
            f"{typical * grid.resolution:.2g} apart; give a finer --resolution, or tighter --bounds"
        )


def _rounded_away(grid: Grid | Space, points: Floats, names: list[str]) -> Iterator[str]:
    located = grid.locate(points)
    errors = np.sqrt(np.square(located - np.rint(located)).mean(axis=0))
    varies = np.ptp(points, axis=0) > 1e-12 * np.abs(points).max(axis=0)
    if (lost := np.flatnonzero(varies & (errors > _COARSENESS * located.std(axis=0)))).size:
        shown = listing([repr(names[j]) for j in lost], 4)
        yield (
            f"the grid's step of {grid.resolution:g} rounds away the values of {shown}; "
            f"{_even_scale(points)} gives every column the same say, and keeps its digits"
        )


def _even_scale(points: Floats) -> str:
    factors = [f"{1 / spread:.2g}" if spread else "1" for spread in points.std(axis=0)]
    return f"--scale {','.join(factors)}" if len(factors) <= _MOST_SCALES else "--scale"

"""Euclidean distances in bulk, for the solvers.

Kernels take the points by column, so that their inner loops run over points and vectorize.
"""

import numpy as np

from pointsketch.sketches.core.arrays import Floats, Ints
from pointsketch.sketches.core.jit import float_kernel, inline

_TILE = 256


def by_column(points: Floats) -> Floats:
    return np.ascontiguousarray(points.T, np.float64)


def nearest(points: Floats, centers: Floats) -> tuple[Ints, Floats]:
    """The index of each point's nearest center, and the distance to it."""
    owners, first, _ = two_nearest(by_column(points), np.ascontiguousarray(centers))
    return owners, np.sqrt(first)


def distances(points: Floats, centers: Floats) -> Floats:
    """The (centers, points) matrix of distances."""
    return np.sqrt(squared(by_column(points), np.ascontiguousarray(centers)))


@inline
def measure(columns: Floats, start: int, center: Floats, out: Floats) -> None:
    """Fill `out` with the squared distances from `center` to the points from `start` on."""
    for i in range(len(out)):
        out[i] = 0
    fours = len(columns) // 4 * 4
    for j in range(0, fours, 4):  # four columns to a pass, so that `out` is written less often
        a, b = columns[j, start:], columns[j + 1, start:]
        c, d = columns[j + 2, start:], columns[j + 3, start:]
        p, q, r, s = center[j], center[j + 1], center[j + 2], center[j + 3]
        for i in range(len(out)):
            w, x, y, z = a[i] - p, b[i] - q, c[i] - r, d[i] - s
            out[i] += (w * w + x * x) + (y * y + z * z)
    for j in range(fours, len(columns)):
        column, coordinate = columns[j, start:], center[j]
        for i in range(len(out)):
            out[i] += (column[i] - coordinate) * (column[i] - coordinate)


@float_kernel
def squared(columns: Floats, centers: Floats) -> Floats:
    """The (centers, points) matrix of squared distances."""
    squares = np.empty((len(centers), columns.shape[1]))
    for start in range(0, columns.shape[1], _TILE):
        for c in range(len(centers)):
            measure(columns, start, centers[c], squares[c, start : start + _TILE])
    return squares


@float_kernel
def two_nearest(columns: Floats, centers: Floats) -> tuple[Ints, Floats, Floats]:
    """Each point's nearest center, and its squared distances to the nearest two."""
    count = columns.shape[1]
    owners, firsts, seconds = np.empty(count, np.int64), np.empty(count), np.empty(count)
    squares = np.empty(_TILE)
    for start in range(0, count, _TILE):
        owner, first, second = owners[start : start + _TILE], firsts[start:], seconds[start:]
        for i in range(len(owner)):
            owner[i], first[i], second[i] = 0, np.inf, np.inf
        for c in range(len(centers)):
            measure(columns, start, centers[c], squares[: len(owner)])
            for i in range(len(owner)):
                square, least = squares[i], first[i]
                owner[i] += (c - owner[i]) * (square < least)
                second[i] = min(second[i], max(square, least))
                first[i] = min(square, least)
    return owners, firsts, seconds

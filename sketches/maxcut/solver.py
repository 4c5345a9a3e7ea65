"""Weighted max-cut in an ℓp norm, by local search with restarts."""

from collections.abc import Callable

import numpy as np

from pointsketch.sketches.base.arrays import Floats
from pointsketch.sketches.base.jit import float_kernel
from pointsketch.sketches.core.distances import by_column, measure

_RESTARTS = 24
"""This bounds the work. With it the cuts reach 0.998 of local search on all the points."""

_CHUNK = 256
_TIED = 1e-9
"""Leans that differ by less than this share may swap places through floating-point error."""

Lengths = Callable[[Floats], Floats]
"""Turns straight-line distances into a metric's own, as `Grid.lengths` does."""


def solve(points: Floats, weights: Floats, norm: float) -> Floats:
    """Each point's side, as ±1. Starts are splits by two far-apart poles, and random sides."""
    gains = _distances(by_column(points), np.ascontiguousarray(points), norm)
    random, best, least = np.random.default_rng(0), np.ones(len(points)), np.inf
    for restart in range(_RESTARTS):
        lean = random.normal(size=len(points))
        if restart % 2 == 0:
            pole = random.integers(len(points))
            lean = gains[pole] - gains[gains[pole].argmax()]
        sides = np.where(lean > np.median(lean), 1.0, -1.0)
        uncut = _climb(gains, weights, sides)
        if uncut < least:
            best, least = sides, uncut
    return np.asarray(best * best[0])


def best_threshold(points: Floats, weights: Floats, leans: Floats, norm: float) -> float:
    """The value of `leans` at which splitting the points cuts the most."""
    order = np.argsort(leans, kind="stable")
    order = order[weights[order] > 0]
    points, weights, leans = points[order], weights[order], leans[order]
    spans = _distances(by_column(points), points, norm)
    # Moving a point across gains its distances to the later points, and loses those to the earlier.
    values = np.cumsum(weights * (spans @ weights - 2 * np.tril(spans) @ weights))[:-1]
    divides = np.diff(leans) > _TIED * np.abs(leans).max()
    if not divides.any():
        return float(leans[-1] + abs(leans[-1]))
    best = np.where(divides, values, -np.inf).argmax()
    return float(leans[best] + leans[best + 1]) / 2


def gaps(points: Floats, others: Floats, norm: float) -> Floats:
    """Each point's distance to the nearest of `others` that is not itself, or 0 if none is."""
    columns = by_column(others)
    nearest = np.empty(len(points))
    for start in range(0, len(points), _CHUNK):
        spans = _distances(columns, np.ascontiguousarray(points[start : start + _CHUNK]), norm)
        nearest[start : start + _CHUNK] = spans.min(axis=1, where=spans > 0, initial=np.inf)
    return np.where(np.isfinite(nearest), nearest, 0.0)


def distance_sums(
    points: Floats, landmarks: Floats, weights: Floats, norm: float, lengths: Lengths = np.asarray
) -> Floats:
    """For each row of `weights` and each point, the weighted sum of distances to the landmarks."""
    columns, sums = by_column(landmarks), np.empty((len(weights), len(points)))
    for start in range(0, len(points), _CHUNK):
        chunk = np.ascontiguousarray(points[start : start + _CHUNK])
        sums[:, start : start + _CHUNK] = weights @ lengths(_distances(columns, chunk, norm)).T
    return sums


@float_kernel
def _distances(columns: Floats, points: Floats, norm: float) -> Floats:
    """The ℓp distance from each of `points` to each point of `columns`."""
    out, largest = np.zeros((len(points), columns.shape[1])), np.empty(columns.shape[1])
    for row in range(len(points)):
        spans, point = out[row], points[row]
        if norm == 2:
            measure(columns, 0, point, spans)
            for i in range(len(spans)):
                spans[i] = np.sqrt(spans[i])
        elif norm == 1:
            for j in range(len(point)):
                for i in range(len(spans)):
                    spans[i] += abs(columns[j, i] - point[j])
        else:  # dividing by the largest gap keeps a high power from overflowing
            for i in range(len(spans)):
                largest[i] = 1e-300
                for j in range(len(point)):
                    largest[i] = max(largest[i], abs(columns[j, i] - point[j]))
                for j in range(len(point)):
                    spans[i] += (abs(columns[j, i] - point[j]) / largest[i]) ** norm
                spans[i] = largest[i] * spans[i] ** (1 / norm)
    return out


@float_kernel
def _climb(spans: Floats, weights: Floats, sides: Floats) -> float:
    """Flip points while that cuts more. Returns twice the uncut weight less twice the cut."""
    count = len(sides)
    pull = np.zeros(count)
    for i in range(count):
        for j in range(count):
            pull[j] += weights[i] * sides[i] * spans[i, j]
    for _ in range(100):
        flips = 0
        for i in range(count):
            if sides[i] * pull[i] > 0:
                sides[i] = -sides[i]
                flips += 1
                for j in range(count):
                    pull[j] += 2 * weights[i] * sides[i] * spans[i, j]
        if not flips:
            break
    uncut = 0.0
    for i in range(count):
        uncut += weights[i] * sides[i] * pull[i]
    return uncut

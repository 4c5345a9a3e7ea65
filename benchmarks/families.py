"""Families of data on which an interval is easily wrong, for the calibration benchmark."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.common import blobs
from pointsketch.sketches.base.arrays import Floats, Ints

COUNT = 8000
"""Distinct live points: few enough for quadratic truths, too many to be recovered whole."""


@dataclass(frozen=True)
class Family:
    """Live `points` with their multiplicities, and others that are inserted and then `deleted`."""

    points: Floats
    weights: Ints
    deleted: Floats
    k: int = 8


def _family(points: Floats, weights: Ints | None = None, deleted: Floats | None = None) -> Family:
    ones = np.ones(len(points), np.int64)
    return Family(
        points, ones if weights is None else weights, points[:0] if deleted is None else deleted
    )


def _random() -> np.random.Generator:
    return np.random.default_rng(15)


def _student(freedom: float) -> Family:
    random = _random()
    spreads = np.sqrt(random.chisquare(freedom, (COUNT, 1)))
    return _family(random.normal(size=(COUNT, 8)) / spreads)


def _rare_clusters() -> Family:
    points = blobs(COUNT, 8, clusters=4)
    points[:20] += np.repeat(200 * _random().normal(size=(4, 8)), 5, axis=0)
    return _family(points)


def _small_clusters() -> Family:
    random = _random()
    centers = 40 * random.normal(size=(COUNT // 10, 32))
    return _family(centers.repeat(10, axis=0) + random.normal(size=(COUNT, 32)))


def _unit_vectors() -> Family:
    points = _random().normal(size=(COUNT, 96))
    return _family(points / np.linalg.norm(points, axis=1, keepdims=True))


def _heavy(count: int, weight: int) -> Family:
    return _family(blobs(COUNT, 8), np.where(np.arange(COUNT) < count, weight, 1))


def _weighted(weights: Floats) -> Family:
    return _family(blobs(COUNT, 4), np.ceil(weights).astype(np.int64))


def _mostly_deleted() -> Family:
    points = blobs(100 * COUNT, 4)
    order = np.argsort(points[:, 0])
    return _family(_random().permutation(points[order[:COUNT]]), deleted=points[order[COUNT:]])


def _many_clusters(count: int) -> Family:
    """Large clusters far apart, and after them ten of three points, which no guide has seen."""
    random = _random()
    centers = 200 * random.normal(size=(count + 10, 16))
    members = np.append(random.integers(0, count, 60_000), np.repeat(count + np.arange(10), 3))
    return replace(_family(centers[members] + random.normal(size=(len(members), 16))), k=count + 10)


def _late_clusters(size: int, distance: float) -> Family:
    points = blobs(COUNT, 8, clusters=4)
    places = distance * _random().normal(size=(4, 8)) / 8**0.5
    points[-4 * size :] = places.repeat(size, axis=0) + _random().normal(size=(4 * size, 8))
    return _family(points)


FAMILIES: dict[str, Callable[[], Family]] = {
    "blobs, d = 8": lambda: _family(blobs(COUNT, 8)),
    "uniform, d = 2": lambda: _family(_random().random((COUNT, 2))),
    "rare clusters": _rare_clusters,
    "clusters of ten, d = 32": _small_clusters,
    "unit vectors, d = 96": _unit_vectors,
    "Student tails, ν = 2.5": lambda: _student(2.5),
    "Cauchy tails": lambda: _student(1),
    "each point 100 times": lambda: _weighted(np.full(COUNT, 100.0)),
    "one point 10⁶ times": lambda: _heavy(1, 10**6),
    "30 points 1,000 times": lambda: _heavy(30, 1000),
    "log-normal weights, σ = 1": lambda: _weighted(_random().lognormal(1, 1, COUNT)),
    "Zipf weights": lambda: _weighted(COUNT / np.arange(1, COUNT + 1)),
    "99% deleted": _mostly_deleted,
    "one huge deleted value": lambda: _family(blobs(COUNT, 4), deleted=np.full((1, 4), 1e5)),
}

SIZED_FAMILIES: dict[str, Callable[[], Family]] = FAMILIES | {
    "100 clusters, and ten rare": lambda: _many_clusters(100),
    "500 clusters, and ten rare": lambda: _many_clusters(500),
    "2,000 clusters, and ten rare": lambda: _many_clusters(2000),
    "late clusters of 5, far": lambda: _late_clusters(5, 300),
    "late clusters of 500, far": lambda: _late_clusters(500, 300),
    "late clusters of 100, near": lambda: _late_clusters(100, 15),
    "late clusters of 300, nearer": lambda: _late_clusters(300, 12),
}
"""For the sketches that are sized from k and ε. A guide sees the first half of the points."""

"""Each problem's answer from a default sketch, over one that was computed from all the points."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans

from benchmarks.common import cost, data_sets, feed, table
from pointsketch import sketches
from pointsketch.sketches.clustering import solver as clustering
from pointsketch.sketches.core.distances import nearest
from pointsketch.sketches.maxcut import solver as maxcut

COUNT, K, SEEDS = 100_000, 20, range(5)

Ratio = Callable[[int], float]


def main() -> None:
    data = data_sets(COUNT)
    measures = {
        "k-means cost / KMeans": _kmeans,
        "k-median cost / our solver": _kmedian,
        "k-center radius / furthest-first": _kcenter,
        "diameter / exact": _diameter,
        "the oracle's cut / local search": _maxcut,
        "F2 / exact": _f2,
        "least squares residual / LAPACK": _regress,
    }
    table(
        ["least and most of 5 seeds", *data],
        (
            [name, *(_spread(measure(points)) for points in data.values())]
            for name, measure in measures.items()
        ),
    )


def _spread(ratio: Ratio) -> str:
    ratios = list(map(ratio, SEEDS))
    return f"{min(ratios):.3f} to {max(ratios):.3f}"


def _sketch(kind: Any, points: Any, seed: int) -> Any:
    return feed(kind(sketches.Grid.covering(points), seed=seed), points)


def _kmeans(points: Any) -> Ratio:
    best = KMeans(K, n_init=3, random_state=0).fit(points).inertia_
    return lambda seed: (
        cost(points, _sketch(sketches.CoresetSketch, points, seed).kmeans(K).centers) / best
    )


def _kmedian(points: Any) -> Ratio:
    best = nearest(points, clustering.solve(points, np.ones(COUNT), K, power=1))[1].sum()

    def ratio(seed: int) -> float:
        centers = _sketch(sketches.CoresetSketch, points, seed).kmedian(K).centers
        return float(nearest(points, centers)[1].sum() / best)

    return ratio


def _kcenter(points: Any) -> Ratio:
    gaps = np.full(COUNT, np.inf)
    for _ in range(K):
        gaps = np.minimum(gaps, np.linalg.norm(points - points[gaps.argmax()], axis=1))

    def ratio(seed: int) -> float:
        centers = _sketch(sketches.KCenterSketch, points, seed).kcenter(K).centers
        return float(nearest(points, centers)[1].max() / gaps.max())

    return ratio


def _diameter(points: Any) -> Ratio:
    """A pair is no further apart than twice the larger of its distances from the mean."""
    best, reach = 0.0, np.linalg.norm(points - points.mean(axis=0), axis=1)
    for end in np.argsort(-reach):
        if 2 * reach[end] <= best:
            break
        best = max(best, cdist(points[[end]], points).max())
    return lambda seed: _sketch(sketches.KCenterSketch, points, seed).diameter().estimate / best


def _maxcut(points: Any) -> Ratio:
    """The sketch is of all the points, but cuts are compared on 5,000, to keep the pairs few."""
    some = points[:5000]
    spans = cdist(some, some)
    sides = maxcut.solve(some, np.ones(len(some)), 2.0) > 0
    best = sides @ spans @ ~sides

    def ratio(seed: int) -> float:
        sides = _sketch(sketches.MaxCutSketch, points, seed).maxcut().oracle.assign(some) > 0
        return float(sides @ spans @ ~sides / best)

    return ratio


def _f2(points: Any) -> Ratio:
    items = (10_000 * points[:, 0]).astype(np.int64)
    exact = np.square(np.unique(items, return_counts=True)[1]).sum()
    return lambda seed: feed(sketches.F2Sketch(seed=seed), items).f2().estimate / exact


def _regress(points: Any) -> Ratio:
    design = np.column_stack([np.ones(COUNT), points[:, :-1]])
    exact = np.sqrt(np.linalg.lstsq(design, points[:, -1])[1][0])
    return lambda _: feed(sketches.RegressionSketch(16), points).regress().estimate / exact

"""k-means cost against saved size for guided sketches, and k-center at 1 + ε on thin data."""

import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.cluster import KMeans

from benchmarks.common import cost, data_sets, feed, peer, table
from pointsketch.sketches import Grid, GuidedCoresetSketch, KCenterSketch
from pointsketch.sketches.core.distances import nearest
from pointsketch.sketches.kcenter import solver

COUNT, K, SEEDS = 300_000, 20, range(5)
EPSILONS = [0.05, 0.02, 0.01, 0.004, 0.002]


def main() -> None:
    rows = (row for name, points in data_sets(COUNT).items() for row in _kmeans(name, points))
    table(["cost / KMeans", "ε", "saved KB", "pointsketch", "uniform sample", "BICO"], rows)
    table(["k-center, ε = 0.1, d = 256", "radius / solver on all", "MB", "warns"], _kcenter())


def _kmeans(name: str, points: Any) -> Iterator[list[Any]]:
    """A uniform sample has the sketch's size. BICO keeps its default summary."""
    best, grid = KMeans(K, n_init=3, random_state=0).fit(points).inertia_, Grid.covering(points)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/points.npy", points)
        bico = cost(points, peer("bico", path, K)["centers"]) / best

    def trial(epsilon: float, seed: int) -> tuple[float, float, float]:
        sketch = feed(GuidedCoresetSketch(grid, points, k=K, epsilon=epsilon, seed=seed), points)
        size = len(sketch.to_bytes())
        some = np.random.default_rng(seed).choice(points, size // points[0].nbytes, replace=False)
        uniform = KMeans(K, n_init=3, random_state=0).fit(some).cluster_centers_
        return size, cost(points, sketch.kmeans(K).centers) / best, cost(points, uniform) / best

    for epsilon in EPSILONS:
        size, *ratios = np.median([trial(epsilon, seed) for seed in SEEDS], axis=0)
        yield [name, epsilon, round(size / 1000), *(f"{ratio:.4f}" for ratio in (*ratios, bico))]


def _kcenter() -> Iterator[list[Any]]:
    """The points are sine waves of one or two parameters. Figures are the worst of three."""
    for name, dimension in ("a curve", 1), ("a sheet", 2):
        found = []
        for seed in range(3):
            random = np.random.default_rng(seed)
            phases = 3 * random.random((30_000, dimension)) @ random.normal(size=(dimension, 256))
            points = np.sin(phases + 6 * random.random(256))
            grid = Grid.covering(points)
            like = KCenterSketch(grid, k=10, epsilon=0.1, doubling_dimension=dimension, seed=seed)
            result = feed(like, points).kcenter(10)
            offline = solver.solve(points, np.ones(len(points)), 10, 0)
            ours, theirs = (nearest(points, at)[1].max() for at in (result.centers, offline))
            found.append([ours / theirs, len(like.to_bytes()) / 1e6, len(result.warnings)])
        yield [name, *np.max(found, axis=0).tolist()]

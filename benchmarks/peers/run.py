"""Runs one peer in its own environment: `run.py TOOL FILE K` prints its seconds and centers."""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

BLOCK = 65_536

Fit = Callable[[Any], Any]


def matrix(batch: Any) -> Any:
    """A batch of Parquet rows, which have a column for each coordinate or one list of them all."""
    if batch.num_columns > 1:
        return np.asarray(batch.to_tensor())
    return batch.column(0).flatten().to_numpy().reshape(len(batch), -1)


def minibatch(k: int, block: int = BLOCK) -> Fit:
    """At its quickest: large batches, and no labels. Seeding is timed once, on the first batch."""
    from sklearn.cluster import MiniBatchKMeans

    def fit(points: Any) -> Any:
        model = MiniBatchKMeans(k, n_init=1, compute_labels=False, random_state=0)
        for at in range(0, len(points), block):
            model.partial_fit(points[at : at + block])
        return model.cluster_centers_

    return fit


def minibatch_file(k: int) -> Fit:
    import pyarrow.parquet as pq
    from sklearn.cluster import MiniBatchKMeans

    def fit(path: str) -> Any:
        model = MiniBatchKMeans(k, n_init=1, compute_labels=False, random_state=0)
        for batch in pq.ParquetFile(path).iter_batches(BLOCK):
            model.partial_fit(matrix(batch))
        return model.cluster_centers_

    return fit


def kmeans(k: int) -> Fit:
    from sklearn.cluster import KMeans

    return lambda points: KMeans(k, n_init=1, random_state=0).fit(points).cluster_centers_


def faiss(k: int, per_center: int = 256) -> Fit:
    """By default faiss trains on a uniform sample of 256 points for each center."""
    from faiss import Kmeans

    def fit(points: Any) -> Any:
        model = Kmeans(points.shape[1], k, max_points_per_centroid=per_center)
        model.train(np.asarray(points, np.float32))
        return model.centroids

    return fit


def superkmeans(k: int) -> Fit:
    from superkmeans import SuperKMeans

    return lambda points: SuperKMeans(k, points.shape[1]).train(np.asarray(points, np.float32))


def from_file(fit: Fit) -> Fit:
    """For a tool that needs all the points in memory."""
    import pyarrow.parquet as pq

    def fit_file(path: str) -> Any:
        batches = pq.ParquetFile(path).iter_batches(BLOCK)
        return fit(np.concatenate([matrix(batch) for batch in batches]))

    return fit_file


def bico(k: int, solve: bool = True) -> Fit:
    from bico import BICO
    from sklearn.cluster import KMeans

    def fit(points: Any) -> Any:
        model = BICO(k, random_state=0)
        for at in range(0, len(points), BLOCK):
            model.partial_fit(points[at : at + BLOCK])
        if not solve:
            return []
        model.partial_fit()  # which finishes the coreset; it can have fewer than k points
        coreset, weights = model.coreset_points_, model.coreset_weights_
        solver = KMeans(min(k, len(coreset)), n_init=3, random_state=0)
        return solver.fit(coreset, sample_weight=weights).cluster_centers_

    return fit


def betula(k: int, leaves: int) -> Fit:
    """It keeps at most so many cells. It also tells its saved size."""
    from betula_cluster import Betula

    def fit(points: Any) -> Any:
        model = Betula(k, feature="spherical", method="kmeans", max_leaves=leaves, seed=0)
        for at in range(0, len(points), BLOCK):
            model.partial_fit(points[at : at + BLOCK])
        with tempfile.NamedTemporaryFile() as saved:
            model.save(saved.name)
            size = Path(saved.name).stat().st_size
        return {"centers": model.partial_fit().cluster_centers_.tolist(), "bytes": size}

    return fit


def river(k: int) -> Fit:
    from river.cluster import STREAMKMeans

    def fit(points: Any) -> Any:
        model = STREAMKMeans(chunk_size=10 * k, n_clusters=k, seed=0)
        for point in points.tolist():
            model.learn_one(dict(enumerate(point)))
        return [[center[j] for j in range(points.shape[1])] for center in model.centers.values()]

    return fit


def equal_sizes(k: int) -> Fit:
    """k-means-constrained with its defaults. It runs in an environment of its own."""
    from k_means_constrained import KMeansConstrained

    def fit(points: Any) -> Any:
        size, start = len(points) // k, time.process_time()
        model = KMeansConstrained(k, size_min=size, size_max=size, random_state=0).fit(points)
        return {"labels": model.labels_.tolist(), "processor": time.process_time() - start}

    return fit


TOOLS: dict[str, Callable[[int], Fit]] = {
    "minibatch": minibatch,
    "minibatch-small": lambda k: minibatch(k, 4096),
    "minibatch-file": minibatch_file,
    "kmeans": kmeans,
    "faiss": faiss,
    "faiss-all": lambda k: faiss(k, 10**7),
    "faiss-file": lambda k: from_file(faiss(k)),
    "superkmeans": superkmeans,
    "superkmeans-file": lambda k: from_file(superkmeans(k)),
    "bico": bico,
    "bico-updates": lambda k: bico(k, solve=False),
    "betula": lambda k: betula(k, 2000),
    "betula-large": lambda k: betula(k, 8000),
    "river": river,
    "equal-sizes": equal_sizes,
}

if __name__ == "__main__":
    tool, path, k = sys.argv[1:]
    fit, data = TOOLS[tool](int(k)), np.load(path) if path.endswith(".npy") else path
    start = time.perf_counter()
    found = fit(data)
    seconds = time.perf_counter() - start
    fields = found if isinstance(found, dict) else {"centers": np.asarray(found).tolist()}
    print(json.dumps({"seconds": seconds, **fields}))

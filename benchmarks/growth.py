"""`KMeansSketch` with only k: beside betula-cluster, at ten times the rows, and under drift.

Set EMBEDDINGS as for the benchmark `embeddings`.
"""

import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn.cluster import KMeans

from benchmarks.common import blobs, cost, data_sets, feed, peer, seconds, table
from benchmarks.embeddings import source_vectors
from pointsketch.sketches import KMeansSketch

K, COUNT, STEP, LIVE_STEPS = 20, 300_000, 5000, 10


def main() -> None:
    sets = {name: (points, K) for name, points in data_sets(COUNT).items()}
    sets["embeddings"] = source_vectors(), 100
    rows = ([name, *_beside_betula(*job)] for name, job in sets.items())
    table(["cost / KMeans, MB, seconds", "pointsketch", "2,000 leaves", "8,000 leaves"], rows)
    table(["saved KB", "once", "ten times", "growth"], _tenfold())


def _beside_betula(points: Any, k: int) -> Iterator[str]:
    """Each takes the rows in their own order, and is timed up to its centers."""
    best = KMeans(k, n_init=3, random_state=0).fit(points).inertia_

    def ours(sketch: KMeansSketch) -> dict[str, Any]:
        taken = seconds(lambda: feed(sketch, points).kmeans(k))
        centers = sketch.kmeans(k).centers
        return {"seconds": taken, "centers": centers, "bytes": len(sketch.to_bytes())}

    ours(KMeansSketch(k))  # which loads the kernels
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/points.npy", points)
        peers = [peer(tool, path, k, one_core=False) for tool in ("betula", "betula-large")]
    for run in ours(KMeansSketch(k)), *peers:
        ratio = cost(points, run["centers"]) / best
        yield f"{ratio:.3f}, {run['bytes'] / 1e6:.2f}, {run['seconds']:.1f}"


def _tenfold() -> Iterator[list[Any]]:
    streams = {
        "rows, shuffled": _shuffled,
        "rows, sorted by a column": _sorted,
        "drift, with the old rows deleted": _drifting,
    }
    for name, stream in streams.items():
        once, tenfold = map(partial(_size, stream), (1, 10))
        yield [name, round(once / 1000), round(tenfold / 1000), tenfold / once]


def _size(stream: Any, times: int) -> int:
    """The largest that the sketch is in the second half of the stream."""
    sketch, sizes = KMeansSketch(K), []
    for points, weight in stream(times):
        sketch.insert(points, weight)
        sizes.append(len(sketch.to_bytes()))
    return max(sizes[len(sizes) // 2 :])


def _shuffled(times: int) -> Iterator[tuple[Any, int]]:
    return ((block, 1) for block in np.array_split(blobs(COUNT * times, 16), 60))


def _sorted(times: int) -> Iterator[tuple[Any, int]]:
    points = blobs(COUNT * times, 16)
    return ((block, 1) for block in np.array_split(points[np.argsort(points[:, 0])], 60))


def _drifting(times: int) -> Iterator[tuple[Any, int]]:
    """At each step all the clusters move by one deviation in every column."""
    for step in range(40 * times):
        yield blobs(STEP, 16, step) + step, 1
        if (old := step - LIVE_STEPS) >= 0:
            yield blobs(STEP, 16, old) + old, -1

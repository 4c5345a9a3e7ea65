"""A new answer after 1% of ten million points have changed, on all cores."""

import tempfile

import numpy as np

from benchmarks.common import blobs, cost, feed, peer, seconds, table
from pointsketch.sketches import CoresetSketch, Grid

COUNT, CHANGED, K = 10**7, 10**5, 20


def main() -> None:
    points, fresh = blobs(COUNT, 16), blobs(CHANGED, 16, seed=1)
    before, stale = (
        feed(CoresetSketch(Grid([-25] * 16, [25] * 16)), points),
        points[:CHANGED].copy(),
    )
    points[:CHANGED] = fresh

    def ours() -> dict[str, object]:
        sketch, found = before + before.empty(), []

        def refresh() -> None:
            sketch.delete(stale)
            sketch.insert(fresh)
            found.append(sketch.kmeans(K).centers)

        return {"seconds": seconds(refresh), "centers": found[0]}

    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/points.npy", points)
        tools = {
            "KMeans": "kmeans",
            "faiss, all points": "faiss-all",
            "faiss, its default sample": "faiss",
        }
        rounds = [
            [ours(), *(peer(tool, path, K, one_core=False) for tool in tools.values())]
            for _ in range(3)
        ]
    times = np.median([[run["seconds"] for run in runs] for runs in rounds], axis=0)
    costs = np.array([cost(points, run["centers"]) for run in rounds[0]])
    rows = zip(
        ["pointsketch", *tools],
        times,
        times / times[0],
        (f"{c:.4f}" for c in costs / costs[1]),
        strict=True,
    )
    table(["tool", "seconds", "× ours", "cost / KMeans"], rows)

"""k-means cost against the size of the summary, beside the peers and a uniform sample."""

import tempfile
from typing import Any

import numpy as np
from sklearn.cluster import KMeans

from benchmarks.common import ROOT, blobs, cost, data_sets, feed, figure, peer, table
from pointsketch.sketches import CoresetSketch, Grid

COUNT, K, SEEDS = 300_000, 20, range(5)
MEMORIES = [500_000, 1_000_000, 2_000_000, 4_000_000, 8_000_000, 16_000_000]
TOOLS = {"MiniBatchKMeans": "minibatch-small", "faiss": "faiss", "BICO": "bico", "river": "river"}


def main() -> None:
    data = data_sets(COUNT)
    drawing, panels = figure(len(data))
    rows = [
        [name, *_compare(points, name, panel)]
        for (name, points), panel in zip(data.items(), panels, strict=True)
    ]
    table(["cost / KMeans on all points", "pointsketch", "uniform sample", *TOOLS], rows)
    panels[0].set_ylabel("cost / KMeans on all points")
    panels[0].legend()
    drawing.savefig(ROOT / "docs/accuracy.png", dpi=90)

    sizes = (
        (count, feed(CoresetSketch(Grid([-25] * 16, [25] * 16)), blobs(count, 16)))
        for count in (10**3, 10**4, 10**5, 10**6)
    )
    table(
        ["points, d = 16", "data MB", "sketch MB"],
        ([n, n * 128 / 1e6, len(s.to_bytes()) / 1e6] for n, s in sizes),
    )


def _compare(points: Any, name: str, panel: Any) -> list[str]:
    best, grid = KMeans(K, n_init=3, random_state=0).fit(points).inertia_, Grid.covering(points)

    def trial(memory: int, seed: int) -> tuple[float, float, float]:
        sketch = feed(CoresetSketch(grid, memory=memory, seed=seed), points)
        size = len(sketch.to_bytes())
        some = np.random.default_rng(seed).choice(points, size // points[0].nbytes, replace=False)
        uniform = KMeans(K, n_init=3, random_state=0).fit(some).cluster_centers_
        return (
            size / 1e6,
            cost(points, sketch.kmeans(K).centers) / best,
            cost(points, uniform) / best,
        )

    sizes, ours, uniform = np.median(
        [[trial(m, seed) for seed in SEEDS] for m in MEMORIES], axis=1
    ).T
    panel.plot(sizes, ours, "o-", label="pointsketch")
    panel.plot(sizes, uniform, "s--", label="uniform sample")
    panel.set(
        title=name,
        xlabel="saved size, MB",
        xscale="log",
        yscale="log" if uniform.max() > 3 else "linear",
    )
    panel.set_xticks([0.5, 1, 2, 4, 8], ["0.5", "1", "2", "4", "8"])
    panel.tick_params("x", which="minor", labelbottom=False)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/points.npy", points)
        others = [cost(points, peer(tool, path, K)["centers"]) / best for tool in TOOLS.values()]
    default = MEMORIES.index(8_000_000)
    return [f"{ratio:.3f}" for ratio in (ours[default], uniform[default], *others)]

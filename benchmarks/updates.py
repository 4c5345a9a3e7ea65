"""Updates a second on one core, from float rows in memory."""

import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import blobs, feed, medians, peer, seconds, table
from benchmarks.embeddings import source_vectors
from pointsketch import sketches
from pointsketch.sketches import CoresetSketch, Grid, Sketch
from pointsketch.sketches.core.buffered import BufferedSketch
from pointsketch.sketches.tables.records import scatter


def main() -> None:
    with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        header = [
            "d",
            "ours, M/s",
            "× MiniBatch k=100",
            "× MiniBatch k=10",
            "× BICO",
            "× river",
            "share of the bucket limit",
        ]
        table(
            header,
            (
                _against_peers(d, count, folder)
                for d, count in [(2, 3_000_000), (16, 2_000_000), (128, 500_000), (768, 131_072)]
            ),
        )
        table(
            ["guided, ε = 0.02", "ours, M/s", "× MiniBatch"],
            (_guided(*case, folder) for case in [(16, 20, 2_000_000), (256, 500, 200_000)]),
        )
        table(["sketch, d = 16", "M updates/s"], _others())


def _rate(like: Sketch[Any], points: Any) -> float:
    def update() -> None:
        sketch = feed(like.empty(), points)
        if isinstance(sketch, BufferedSketch):  # rows that wait in its buffer have cost little yet
            sketch._flush()

    return len(points) / seconds(update)


def _against_peers(dimension: int, count: int, folder: str) -> list[Any]:
    points = blobs(count, dimension)
    like = CoresetSketch(Grid.covering(points))
    _rate(like, points[:200_000])

    def peer_rate(tool: str, k: int, rows: int) -> float:
        np.save(f"{folder}/points.npy", points[:rows])
        return rows / float(peer(tool, f"{folder}/points.npy", k)["seconds"])

    def minibatch(k: int) -> float:
        return max(peer_rate(tool, k, count) for tool in ("minibatch", "minibatch-small"))

    measures = {
        "ours": partial(_rate, like, points),
        "k=100": partial(minibatch, 100),
        "k=10": partial(minibatch, 10),
        "bico": partial(peer_rate, "bico-updates", 100, count // 10),
        "river": partial(peer_rate, "river", 10, 2000),
        "limit": partial(_bucket_limit, like),
    }
    ours, *others = medians(measures, 3).values()
    return [dimension, ours / 1e6, *(ours / other for other in others)]


def _guided(dimension: int, k: int, count: int, folder: str) -> list[Any]:
    points = blobs(count, dimension) if dimension < 256 else source_vectors()[:count]
    like = sketches.GuidedCoresetSketch(Grid.covering(points), points, k=k, epsilon=0.02)
    np.save(path := f"{folder}/points.npy", points)
    _rate(like, points[:100_000])

    def minibatch() -> float:
        tools = "minibatch", "minibatch-small"
        return len(points) / min(float(peer(tool, path, k)["seconds"]) for tool in tools)

    ours, theirs = medians({"ours": partial(_rate, like, points), "theirs": minibatch}).values()
    return [f"d = {dimension}, k = {k}", ours / 1e6, ours / theirs]


def _bucket_limit(like: CoresetSketch) -> float:
    """Points a second if a point cost nothing but its adds, to random buckets of such a table.

    The buckets are drawn as the sampler's are: any column of a level, and stratum j with chance
    2^-(j+1).
    """
    spec, random, rows = like._spec, np.random.default_rng(0), 11_000
    sampler, tables = spec.sampler, like.empty()._tables
    levels, columns = len(sampler.groups), sampler.spread * sampler.groups[0]
    strata = np.minimum(random.geometric(0.5, (20, levels, rows)), sampler.strata) - 1
    addresses = (strata * levels + np.arange(levels)[:, None]) * columns + random.integers(
        0, columns, strata.shape
    )
    records = random.integers(0, 2**60, (rows, spec.layout.width))
    elapsed = min(
        seconds(lambda: [scatter(tables["sampler"], block, records) for block in addresses])
        for _ in range(2)
    )
    return len(addresses) * rows / elapsed


def _others() -> Iterator[list[Any]]:
    points = blobs(1_000_000, 16)
    grid, items = Grid.covering(points), np.random.default_rng(0).integers(0, 10**7, 5_000_000)
    first = feed(CoresetSketch(grid), points)
    cases = {
        "k-center": (sketches.KCenterSketch(grid), points),
        "max-cut": (sketches.MaxCutSketch(grid), points),
        "facility, one pass": (sketches.FacilitySketch(grid, 50), points),
        "facility, second pass": (sketches.BallCountSketch(first, 50), points),
        "least squares": (sketches.RegressionSketch(16), points),
        "improving coreset": (sketches.ImprovingCoresetSketch(grid), points),
        "sign sketch": (sketches.SignSketch(16, 100), points),
        "F2, integer items": (sketches.F2Sketch(), items),
        "improving F2": (sketches.ImprovingF2Sketch(), items),
    }
    rates = medians({name: partial(_rate, *case) for name, case in cases.items()})
    return ([name, rate / 1e6] for name, rate in rates.items())

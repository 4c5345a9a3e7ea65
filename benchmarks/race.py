"""The `kmeans` command beside a script that streams the same file through MiniBatchKMeans."""

import json
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.common import COMMAND, PEERS, blobs, cost, process, table, write_parquet

K = 100
JOBS = {"default": [], "with bounds": ["--bounds=-25:25"]}


def main() -> None:
    table(
        ["10^7 × 16", "job", "seconds", "script's seconds", "time / script", "cost / script"],
        (row for clusters in (10, 100, 1000) for row in _race(clusters)),
    )


def _race(clusters: int) -> Iterator[list[Any]]:
    points = blobs(10**7, 16, clusters=clusters)
    with tempfile.TemporaryDirectory() as folder:
        path = write_parquet(points, f"{folder}/points.parquet")
        ours = [COMMAND, "kmeans", path, f"--k={K}", "--json"]
        commands = [[*PEERS, "minibatch-file", path, K]]
        commands += [[*ours, *flags] for flags in JOBS.values()]
        rounds = [[process(*words) for words in commands] for _ in range(3)]
    their_time, *times = np.median([[run[0] for run in runs] for runs in rounds], axis=0)
    their_cost, *costs = (cost(points, json.loads(run[2])["centers"]) for run in rounds[0])
    for job, time, our_cost in zip(JOBS, times, costs, strict=True):
        ratios = [time / their_time, f"{our_cost / their_cost:.4f}"]
        yield [f"{clusters:,} clusters", job, time, their_time, *ratios]

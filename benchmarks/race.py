"""The `kmeans` command beside a script that streams the same file through MiniBatchKMeans."""

import json
import tempfile
from typing import Any

import numpy as np

from benchmarks.common import COMMAND, PEERS, blobs, cost, process, table, write_parquet

K = 100


def main() -> None:
    table(
        ["10^7 × 16", "seconds", "script's seconds", "time / script", "cost / script"],
        map(_race, (10, 100, 1000)),
    )


def _race(clusters: int) -> list[Any]:
    points = blobs(10**7, 16, clusters=clusters)
    with tempfile.TemporaryDirectory() as folder:
        path = write_parquet(points, f"{folder}/points.parquet")
        ours = [COMMAND, "kmeans", path, f"--k={K}", "--json"]
        commands = [*PEERS, "minibatch-file", path, K], ours
        rounds = [[process(*words) for words in commands] for _ in range(3)]
    their_time, time = np.median([[run[0] for run in runs] for runs in rounds], axis=0)
    their_cost, our_cost = (cost(points, json.loads(run[2])["centers"]) for run in rounds[0])
    ratios = time / their_time, f"{our_cost / their_cost:.4f}"
    return [f"{clusters:,} clusters", time, their_time, *ratios]

"""k-means with equal clusters: beside k-means-constrained, and beside the job with no limit."""

import json
import os
import subprocess
import tempfile
import time
from typing import Any

import numpy as np

from benchmarks.common import COMMAND, ONE_CORE, PEERS, ROOT, blobs, table, with_cpu, write_parquet
from pointsketch.sketches.base.arrays import Floats, Ints
from pointsketch.sketches.estimator import SketchKMeans

K, ROWS = 10, 20_000
PEER = [str(ROOT / "build/sized-peer/bin/python"), PEERS[1], "equal-sizes"]


def main() -> None:
    data = {
        "seven blobs, 16 columns": blobs(ROWS, 16, clusters=7),
        "25 blobs, 8 columns": blobs(ROWS, 8, clusters=25),
        "log-normal, 2 columns": np.random.default_rng(0).lognormal(0, 0.7, (ROWS, 2)),
    }
    SketchKMeans(K, capacity=ROWS // K).fit(blobs(ROWS, 2))  # which loads the kernels
    table(
        [f"{ROWS:,} rows", "seconds", "peer's seconds", "times as fast", "cost / peer"],
        (_beside_the_peer(name, points) for name, points in data.items()),
    )
    table(["rows × 16", "seconds", "with no limit", "ratio"], map(_job, (10**6, 10**7)))


def _beside_the_peer(name: str, points: Floats) -> list[Any]:
    """Both find the centers and every row's label. The times are the processor's."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/points.npy", points)
        theirs = json.loads(
            subprocess.check_output([*PEER, path, str(K)], env=os.environ | ONE_CORE)
        )
    start = time.process_time()
    labels = SketchKMeans(K, min_size=ROWS // K, capacity=ROWS // K).fit_predict(points)
    spent = time.process_time() - start
    assert set(np.bincount(labels)) == {ROWS // K}
    ratio = _cost(points, labels) / _cost(points, np.array(theirs["labels"]))
    return [name, spent, theirs["processor"], theirs["processor"] / spent, f"{ratio:.4f}"]


def _cost(points: Floats, labels: Ints) -> float:
    return sum(float(points[labels == c].var(axis=0).sum() * np.sum(labels == c)) for c in range(K))


def _job(rows: int) -> list[Any]:
    with tempfile.TemporaryDirectory() as folder:
        path = write_parquet(blobs(rows, 16, clusters=7), f"{folder}/points.parquet")
        free = [COMMAND, "kmeans", path, f"--k={K}", "--json"]
        equal = [*free, f"--min-size={rows // K}", f"--capacity={rows // K}"]
        rounds = [[with_cpu(*words)[0] for words in (equal, free)] for _ in range(3)]
    limited, unlimited = np.median(rounds, axis=0).tolist()
    return [rows, limited, unlimited, limited / unlimited]

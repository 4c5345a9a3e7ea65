"""Whole commands: wall time, peak memory and shuffled bytes."""

import json
import os
import tempfile
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.common import BLOCK, COMMAND, PEERS, ROOT, blobs, cost, process, seconds, table
from pointsketch.pipelines.cli.commands import execute
from pointsketch.sketches import Sketch

FLAGS = ["--k=100", "--bounds=-25:25", "--json"]


def main() -> None:
    points = blobs(10**7, 16)
    with tempfile.TemporaryDirectory() as folder:
        large, small, keyed = (f"{folder}/{name}.parquet" for name in ("large", "small", "keyed"))
        for path, rows in (large, points), (small, points[: 10**6]):
            columns = {f"x{j}": np.ascontiguousarray(column) for j, column in enumerate(rows.T)}
            pq.write_table(pa.table(columns), path, row_group_size=BLOCK * 4, use_dictionary=False)
        pq.write_table(pa.table({"key": range(10_000), "x": points[:10_000, 0]}), keyed)
        demo = [COMMAND, "run", ROOT / "configs/demo.toml"]
        commands = {
            "kmeans, 10^7 × 16": [COMMAND, "kmeans", large, *FLAGS],
            "MiniBatchKMeans script, 10^7 × 16": [*PEERS, "minibatch-file", large, 100],
            "kmeans, 10^6 × 16": [COMMAND, "kmeans", small, *FLAGS],
            "kmeans, 10^7 × 16, --memory 32MB": [COMMAND, "kmeans", large, *FLAGS, "--memory=32MB"],
            "kmeans, 10,000 keys of one point": [
                COMMAND,
                "kmeans",
                keyed,
                "--k=3",
                "--key-column=key",
            ],
            "the demo": demo,
        }
        rounds = [[process(*words) for words in commands.values()] for _ in range(4)][1:]
        figures = np.median([[run[:2] for run in runs] for runs in rounds], axis=0)
        cold = process(*demo, NUMBA_CACHE_DIR=f"{folder}/cold")[:2]
        lines = [*zip(commands, *figures.T.tolist(), strict=True), ("the demo, compiling", *cold)]
        table(["command", "seconds", "peak MB"], lines)

        ours, theirs, fewer, finer = (json.loads(run[2]) for run in rounds[0][:4])
        their_cost = cost(points, theirs["centers"])
        ratios = {
            "wall time, ours / script": figures[0, 0] / figures[1, 0],
            "cost, ours / script": cost(points, ours["centers"]) / their_cost,
            "wall time, ours at 32 MB / script": figures[3, 0] / figures[1, 0],
            "cost, ours at 32 MB / script": cost(points, finer["centers"]) / their_cost,
            "time, 10^7 / 10^6": figures[0, 0] / figures[2, 0],
            "sketch size, 10^7 / 10^6": ours["sketch_bytes"] / fewer["sketch_bytes"],
            "peak memory, 10^7 / 10^6": figures[0, 1] / figures[2, 1],
        }
        table(["ratio", "value"], ([name, f"{value:.4f}"] for name, value in ratios.items()))
        shuffled = _shuffled(large, f"{folder}/out.jsonl")
        total = Sketch.from_bytes(shuffled[0])
        merging = min(
            seconds(lambda: total.__iadd__(Sketch.from_bytes(shuffled[0]))) for _ in range(5)
        )
        table(
            ["input MB", "sketches shuffled", "MB shuffled", "seconds to merge one"],
            [[os.path.getsize(large) / 1e6, len(shuffled), sum(map(len, shuffled)) / 1e6, merging]],
        )


def _shuffled(path: str, output: str) -> list[bytes]:
    """The sketches that came out of the shuffle."""
    with mock.patch.object(Sketch, "from_bytes", wraps=Sketch.from_bytes) as reading:
        execute(["kmeans", path, *FLAGS[:2], "--output", output])
    seen = (call.args[0] for call in reading.call_args_list)
    return [data for data in seen if len(data) > 10_000]  # the rest are the plan's empty ones

"""Whole commands: wall time, peak memory and shuffled bytes."""

import json
import os
import tempfile
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.common import COMMAND, ROOT, blobs, process, seconds, table, write_parquet
from pointsketch.pipelines.cli.commands import execute
from pointsketch.sketches import Sketch
from pointsketch.sketches.toolkit import from_bare_bytes
from pointsketch.transforms.combining import accumulator

FLAGS = ["--k=100", "--bounds=-25:25", "--json"]


def main() -> None:
    points = blobs(10**7, 16)
    with tempfile.TemporaryDirectory() as folder:
        large = write_parquet(points, f"{folder}/large.parquet")
        small = write_parquet(points[: 10**6], f"{folder}/small.parquet")
        keyed = f"{folder}/keyed.parquet"
        pq.write_table(pa.table({"key": range(10_000), "x": points[:10_000, 0]}), keyed)
        demo = [COMMAND, "run", ROOT / "configs/demo.toml"]
        commands = {
            "kmeans, 10^7 × 16": [COMMAND, "kmeans", large, *FLAGS],
            "kmeans, 10^6 × 16": [COMMAND, "kmeans", small, *FLAGS],
            "kmeans, 10,000 keys": [COMMAND, "kmeans", keyed, "--k=3", "--key-column=key"],
            "the demo": demo,
        }
        rounds = [[process(*words) for words in commands.values()] for _ in range(4)][1:]
        figures = np.median([[run[:2] for run in runs] for runs in rounds], axis=0)
        cold = process(*demo, NUMBA_CACHE_DIR=f"{folder}/cold")[:2]
        lines = [*zip(commands, *figures.T.tolist(), strict=True), ("the demo, compiling", *cold)]
        table(["command", "seconds", "peak MB"], lines)

        more, fewer = (json.loads(run[2])["sketch_bytes"] for run in rounds[0][:2])
        table(
            ["10^7 / 10^6: time", "peak memory", "sketch size"],
            [[*figures[0] / figures[1], more / fewer]],
        )
        like, shuffled = _shuffled(large, f"{folder}/out.jsonl")
        total = from_bare_bytes(like, shuffled[0])
        merging = min(
            seconds(lambda: total.__iadd__(from_bare_bytes(like, shuffled[0]))) for _ in range(5)
        )
        table(
            ["input MB", "sketches shuffled", "MB shuffled", "seconds to merge one"],
            [[os.path.getsize(large) / 1e6, len(shuffled), sum(map(len, shuffled)) / 1e6, merging]],
        )


def _shuffled(path: str, output: str) -> tuple[Sketch, list[bytes]]:
    """The job's spec, and the sketches that came out of its shuffle."""
    with mock.patch.object(accumulator, "from_bare_bytes", wraps=from_bare_bytes) as reading:
        execute(["kmeans", path, *FLAGS[:2], "--output", output])
    return reading.call_args.args[0], [call.args[1] for call in reading.call_args_list]

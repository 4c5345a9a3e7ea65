"""Five million rows of 8 columns in 200 interleaved keys, beside the same rows with no key."""

import tempfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.common import BLOCK, COMMAND, ROUNDS, blobs, table, with_cpu

COUNT, KEYS, K = 5 * 10**6, 200, 10


def main() -> None:
    columns = {f"x{j}": column.copy() for j, column in enumerate(blobs(COUNT, 8).T)}
    keys = np.random.default_rng(0).integers(0, KEYS, COUNT)
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/points.parquet"
        rows = pa.table({**columns, "key": keys})
        pq.write_table(rows, path, row_group_size=4 * BLOCK, use_dictionary=["key"])
        job = [COMMAND, "kmeans", path, f"--k={K}", f"--columns={','.join(columns)}", "--json"]
        _race(job)


def _race(job: list[str]) -> None:
    commands = {"no key": job, f"{KEYS} keys": [*job, "--key-column=key"]}
    rounds = [[with_cpu(*words)[:3] for words in commands.values()] for _ in range(ROUNDS)]
    cpus, times, peaks = np.median(rounds, axis=0).T
    header = ["", "seconds", "× no key", "CPU seconds", "× no key", "peak MB"]
    table(header, zip(commands, times, times / times[0], cpus, cpus / cpus[0], peaks, strict=True))

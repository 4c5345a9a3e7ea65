"""A year of daily slices for 20 keys at d = 16: a table of sketches beside the raw Parquet.

Ninety days of rows are written out and sketched. Their sketches, used again, fill the rest of the
year, and then ten years. The raw size is that of the ninety days, scaled up.
"""

import json
import os
import tempfile
import time
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from sklearn.cluster import MiniBatchKMeans

from benchmarks.common import BLOCK, COMMAND, blobs, cost, process, table
from pointsketch.pipelines import SketchTable
from pointsketch.sketches import Grid, GuidedCoresetSketch

KEYS, K, DAYS, ASKED_DAYS, EPSILON = 20, 20, 365, 90, 0.05
ROWS = int(os.environ.get("SLICE_ROWS", 50_000))
COLUMNS = [f"x{j}" for j in range(16)]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        raw = f"{folder}/rows.parquet"
        sketches = _write_and_sketch(raw)
        their_time, centers = _minibatch(raw)
        their_cost, raw_bytes = _cost(raw, centers), os.path.getsize(raw) / ASKED_DAYS
        rows = []
        for years in 1, 10:
            stored = SketchTable(f"{folder}/table-{years}")
            for year in range(years):
                stored.write(
                    (f"key{key}", _days(day, 1), sketches[day % ASKED_DAYS][key])
                    for day in range(year * DAYS, (year + 1) * DAYS)
                    for key in range(KEYS)
                )
            size = sum(path.stat().st_size for path in Path(stored.folder).rglob("*.*"))
            words = COMMAND, "kmeans", stored.folder, f"--k={K}", "--json"
            runs = [
                process(*words, "--during", "/".join(map(str, _days(0, ASKED_DAYS)))) for _ in "abc"
            ]
            seconds, peak, output = sorted(runs)[1]
            ratio = _cost(raw, json.loads(output)["centers"]) / their_cost
            smaller = raw_bytes * years * DAYS / size
            figures = size / 1e6, smaller, seconds, their_time / seconds, peak, f"{ratio:.4f}"
            rows.append([years * DAYS * KEYS, *figures])
    print(
        f"\n{ROWS:,} rows a slice. Reading 90 days into MiniBatchKMeans takes {their_time:.1f} s."
    )
    header = (
        "slices",
        "MB",
        "× smaller",
        "seconds for 90 days",
        "× sooner",
        "peak MB",
        "cost / theirs",
    )
    table(header, rows)


def _days(first, count):
    start = date(2020, 1, 1) + timedelta(first)
    return start, start + timedelta(count)


def _write_and_sketch(path):
    grid = Grid(-100, 100, columns=COLUMNS)
    like = GuidedCoresetSketch(grid, blobs(20_000, 16), k=K, epsilon=EPSILON)
    sketches = [[like.empty() for _ in range(KEYS)] for _ in range(ASKED_DAYS)]
    schema = pa.schema(dict.fromkeys(COLUMNS, pa.float32()))
    with pq.ParquetWriter(path, schema, use_dictionary=False) as writer:
        for day, own in enumerate(sketches):
            for key, sketch in enumerate(own):
                points = blobs(ROWS, 16, seed=1 + day * KEYS + key).astype(np.float32)
                writer.write_table(pa.table(list(np.ascontiguousarray(points.T)), schema=schema))
                sketch.insert(points)
    return sketches


def _blocks(path):
    for batch in pq.ParquetFile(path).iter_batches(BLOCK):
        yield np.column_stack([column.to_numpy() for column in batch.columns])


def _minibatch(path):
    start, model = time.perf_counter(), MiniBatchKMeans(K, random_state=0)
    for block in _blocks(path):
        model.partial_fit(block)
    return time.perf_counter() - start, model.cluster_centers_


def _cost(path, centers):
    """On every tenth block."""
    return sum(cost(b.astype(float), centers) for i, b in enumerate(_blocks(path)) if not i % 10)

"""Single rows through the transforms, beside Beam's own `ApproximateQuantiles` on one field."""

import time
from functools import partial
from operator import itemgetter

import apache_beam as beam
import numpy as np

from benchmarks.common import medians, table
from pointsketch.sketches import CoresetSketch, Grid
from pointsketch.transforms import KMeans, KMeansFn, Sketches

GRID = Grid(0, 100, columns=["x", "y"])
WAYS = {
    "ApproximateQuantiles.PerKey": (itemgetter("x"), lambda: beam.ApproximateQuantiles.PerKey(10)),
    "Sketches.PerKey, dicts": (lambda row: row, lambda: Sketches.PerKey(CoresetSketch(GRID))),
    "KMeans.PerKey, dicts": (lambda row: row, lambda: KMeans.PerKey(GRID, k=5)),
    "KMeans.PerKey, lists": (lambda row: [row["x"], row["y"]], lambda: KMeans.PerKey(GRID, k=5)),
    "CombinePerKey(KMeansFn), dicts": (
        lambda row: row,
        lambda: beam.CombinePerKey(KMeansFn(GRID, 5)),
    ),
}


def main() -> None:
    rows = []
    for way in WAYS.values():
        _cpu_seconds(*way, 30_000)
    for count in 300_000, 1_500_000:
        spent = medians({name: partial(_cpu_seconds, *way, count) for name, way in WAYS.items()}, 3)
        theirs = next(iter(spent.values()))
        rows += [[name, count, 1e6 * own / count, own / theirs] for name, own in spent.items()]
    table(["two keys", "rows", "µs of CPU a row", "× ApproximateQuantiles"], rows)


def _cpu_seconds(pick, combine, count) -> float:
    def pairs(count):
        for number, (x, y) in enumerate(
            np.random.default_rng(0).uniform(0, 100, (count, 2)).tolist()
        ):
            yield {"id": number, "key": "ab"[number % 2], "x": x, "y": y}

    start = time.process_time()
    with beam.Pipeline("FnApiRunner") as pipeline:
        rows = pipeline | beam.Create([count]) | beam.FlatMap(pairs)
        rows | beam.Map(lambda row: (row["key"], pick(row))) | combine()
    return time.process_time() - start

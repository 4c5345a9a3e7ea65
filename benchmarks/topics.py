"""New topics among embeddings, and what kept columns cost. See `embeddings` for the data."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from benchmarks.common import BLOCK, feed, medians, table
from benchmarks.embeddings import source_vectors, unit_rows
from pointsketch.sketches import Grid, GuidedCoresetSketch, diff

BEFORE, AFTER, GUIDES, PAIRS, TOPICS = 40_000, 12_000, 5, 20, 4
SIZES, PULLS = (50, 100, 200, 400), (0.4, 0.7, 1.0)
"""A topic is random rows, each with this much of one direction added, and scaled to length 1."""


def main() -> None:
    source = source_vectors()
    found, alarms = np.zeros((len(SIZES), len(PULLS))), 0
    for seed in range(GUIDES):
        random = np.random.default_rng(seed)
        old, others = np.split(random.permutation(source), [BEFORE])
        like = GuidedCoresetSketch(Grid.cosine(256), old, k=20, epsilon=0.01, seed=seed)
        before = feed(like.empty(), old)
        for _ in range(PAIRS):
            after = feed(like.empty(), others[random.choice(len(others), AFTER, replace=False)])
            alarms += bool(diff(before, after).changes)
        for i, j in np.ndindex(found.shape):
            for _ in range(TOPICS):
                rows = others[random.choice(len(others), SIZES[i] + 1, replace=False)]
                topic = unit_rows(rows[1:] + PULLS[j] * rows[0])
                changes = diff(before, after + feed(like.empty(), topic)).changes
                mean = unit_rows(topic.mean(axis=0)[None])[0]
                found[i, j] += bool(changes) and changes[0].center @ mean > 0.8
    header = [f"found of {GUIDES * TOPICS}: rows", *(f"pull {pull}" for pull in PULLS)]
    table(header, ([size, *map(int, row)] for size, row in zip(SIZES, found, strict=True)))
    table(["pairs with no new topic", "false alarms"], [[GUIDES * PAIRS, alarms]])
    table(["d = 256, k = 500", "µs a row", "× none"], _kept(source[: 2 * BLOCK]))


def _kept(points: Any) -> Iterator[list[Any]]:
    plain = GuidedCoresetSketch(Grid.cosine(256), points, k=500, epsilon=0.02)
    kept = {"id": pa.array(range(len(points))), "text": pa.array(["x" * 64] * len(points))}

    def micros(sketch: Any, **extras: Any) -> float:
        start = time.process_time()
        sketch.insert(points, **extras)
        return (time.process_time() - start) / len(points) * 1e6

    measures = {
        "no kept columns": partial(micros, plain),
        "an id and 64 bytes": partial(micros, plain.keeping(["id", "text"]), kept=kept),
    }
    times = medians(measures, 7)
    return ([name, each, each / times["no kept columns"]] for name, each in times.items())

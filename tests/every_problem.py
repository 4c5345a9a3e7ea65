"""A windowed, keyed job with every problem in it, over several files with one bad row."""

import numpy as np

from tests.support import blobs, write_parquet

SETTINGS = """
inputs = ["part-*.parquet"]
columns = ["x", "y"]
time_column = "t"
window = "2h"
every = "1h"
key_column = "key"
memory = "300KB"
dead_letter = "bad.jsonl"
"""
WITH_DELETES = """
op_column = "op"
problem = [
    {name = "kmeans", k = 3},
    {name = "kmedian", k = 3},
    {name = "kcenter", k = 3},
    {name = "kcenter", k = 2, group_column = "group", slack = 0.5},
    {name = "diameter"},
    {name = "maxcut"},
    {name = "facility", opening_cost = 400},
    {name = "facility", opening_cost = 400, method = "two-pass"},
    {name = "f2"},
    {name = "regress", target = "z"},
]
"""
INSERTS_ONLY = """
problem = [
    {name = "facility", opening_cost = 400, method = "random-order"},
    {name = "kmeans", k = 3, improving = true},
    {name = "f2", improving = true},
    {name = "regress", target = "z", improving = true},
]
"""


def write_job(folder, deletes=True):
    """The last of the four files deletes the first one's rows, if the job reads the op column."""
    for part in range(4):
        points, rows = blobs(4000, 3, seed=part % 3), np.arange(4000)
        points[7, 0] = np.nan if part == 1 else 0
        write_parquet(
            folder / f"part-{part}.parquet",
            **dict(zip("xyz", points.T, strict=True)),
            t=1_700_000_000 + rows % 2 * 3600,
            key=np.array(["a", "b"])[rows // 2 % 2],
            group=rows % 3,
            op=["delete" if part == 3 else "insert"] * 4000,
        )
    (folder / "job.toml").write_text(SETTINGS + (WITH_DELETES if deletes else INSERTS_ONLY))
    return folder / "job.toml"

"""Fills numba's cache, so that a new worker loads its kernels and need not compile them."""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pointsketch.pipelines import run

ROWS = 30_000
"""Enough for every sketch to use its tables."""

PROBLEMS = [
    {"name": "kmeans", "k": 3},
    {"name": "kmedian", "k": 3},
    {"name": "kcenter", "k": 3},
    {"name": "maxcut"},
    {"name": "facility", "opening_cost": 10},
    {"name": "f2"},
]


def main() -> None:
    points = np.random.default_rng(0).normal(size=(12, ROWS))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "points.parquet")
        for kind in np.float32, np.float64:  # a kernel is compiled for each
            columns = {f"x{j}": values.astype(kind) for j, values in enumerate(points)}
            pq.write_table(pa.table(columns | {"id": np.arange(ROWS)}), path)
            run(inputs=path, columns=[*columns], bounds="-9:9", id_column="id", problem=PROBLEMS)
        run(inputs=path, columns=[*columns], problem=PROBLEMS[:3])  # with a first pass
        run(inputs=path, columns="x1,x2", problem={"name": "regress", "target": "x0"})


if __name__ == "__main__":
    main()

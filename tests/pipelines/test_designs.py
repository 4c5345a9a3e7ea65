"""Which sketch a first pass chooses."""

import numpy as np
import pytest

from tests.support import blobs, write_parquet

COUNT = 30_000
POINTS = blobs(COUNT, 4)
ROWS = np.arange(COUNT)


@pytest.mark.parametrize(
    ("points", "keys", "weights", "sums"),
    [
        pytest.param(POINTS, ROWS % 3, 1, True, id="keys that are alike"),
        pytest.param(
            POINTS, 1 + (POINTS[:, 0] > np.quantile(POINTS[:, 0], 0.9)), 1, False, id="a key apart"
        ),
        pytest.param(POINTS, 0, np.where(ROWS < 9, 10**5, 1), False, id="heavy rows"),
        pytest.param(POINTS + 3e4 * (ROWS % 2)[:, None], 0, 1, False, id="two scales"),
    ],
)
def test_cells_are_chosen_only_where_they_fit_every_key(command, points, keys, weights, sums):
    columns = dict(zip("abcd", points.T, strict=True))
    path = write_parquet("a.parquet", **columns, key=keys + 0 * ROWS, w=weights + 0 * ROWS)
    results = command.results(
        "kmeans", path, "--k", 8, "--key-column", "key", "--weight-column", "w"
    )
    largest = max(results, key=lambda result: result["count"])
    assert (largest["certain_upper"] is not None) == sums

"""What the k-center, max-cut and facility location figures mean.

`POINTS` may name a Parquet file whose numeric columns replace the flights in the max-cut table.
"""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow.csv
import pyarrow.parquet as pq
from scipy import optimize, sparse
from scipy.spatial.distance import cdist

from benchmarks.common import ROOT, blobs, feed, table
from pointsketch.sketches import (
    BallCountSketch,
    CoresetSketch,
    FacilitySketch,
    Grid,
    KCenterSketch,
    MaxCutSketch,
)
from pointsketch.sketches.core.distances import by_column, nearest
from pointsketch.sketches.facility.radii import radii
from pointsketch.sketches.maxcut.solver import distance_sums
from pointsketch.transforms.rows.numbers import is_numeric


def main() -> None:
    table(["α", "dimension t", "radius", "lower", "upper", "sketch MB"], _by_alpha())
    table(
        ["points", "sampled", "λ, worst point", "λ, 99th percentile", "λ of a uniform sample"],
        [_damping()],
    )
    table(
        ["300 points", "f", "facilities", "optimum / Σ r_p", "`cost` / optimum"],
        _against_the_optimum(),
    )
    table(
        ["estimate / Σ r_p, 400,000 points", "Σ r_p / f", "one pass", "two passes", "random order"],
        _large_optima(),
    )


def _by_alpha() -> Iterator[list[Any]]:
    points = np.random.default_rng(0).normal(size=(100_000, 128))
    points[range(8), range(8)] = 60
    for alpha in 1, 1.5, 2, 4, 8:
        runs = []
        for seed in range(5):
            sketch = feed(KCenterSketch(Grid.covering(points), alpha=alpha, seed=seed), points)
            result = sketch.kcenter(20)
            runs.append(
                [
                    nearest(points, result.centers)[1].max(),
                    result.lower,
                    result.upper,
                    len(sketch.to_bytes()) / 1e6,
                ]
            )
        yield [float(alpha), sketch._spec.cover.projection.axes, *np.max(runs, axis=0)]


def _damping() -> list[Any]:
    """λ is how many times less likely a point is to be sampled than in proportion to q(x)."""
    path = os.environ.get("POINTS")
    data = pq.read_table(path) if path else pyarrow.csv.read_csv(ROOT / "configs/flights.csv")
    points = np.unique(
        np.column_stack([c.to_numpy() for c in data.columns if is_numeric(c.type)]), axis=0
    ).astype(float)
    grid, memory = Grid.covering(points), None if path else 60_000
    places = {
        row.tobytes(): i for i, row in enumerate(np.ascontiguousarray(grid.quantize(points).T))
    }
    found, seeds = np.zeros(len(points)), 400
    for seed in range(seeds):
        sample = feed(MaxCutSketch(grid, memory=memory, seed=seed), points)._sample()
        found[[places[row.tobytes()] for row in np.ascontiguousarray(sample.rows.columns.T)]] += (
            1 / seeds
        )
    totals = distance_sums(points, points, np.ones((1, len(points))), 2.0)[0]
    wanted = np.minimum(found.sum() * totals / totals.sum(), 1)
    return [
        len(points),
        round(found.sum()),
        (wanted / found).max(),
        np.quantile(wanted / found, 0.99),
        wanted.max() / found.mean(),
    ]


def _against_the_optimum() -> Iterator[list[Any]]:
    random = np.random.default_rng(0)
    for name, points in (
        ("uniform, d = 2", 20 * random.random((300, 2))),
        ("blobs, d = 16", blobs(300, 16)),
    ):
        for opening_cost in 1, 10, 100:
            result = feed(FacilitySketch(Grid.covering(points), opening_cost), points).facility()
            best, opened = _optimum(points, opening_cost)
            yield [name, opening_cost, opened, best / result.estimate, result.cost / best]


def _optimum(points: Any, opening_cost: float) -> tuple[float, int]:
    """The integer program, with facilities at input points."""
    n, spans = len(points), cdist(points, points)
    clients, sites = np.nonzero(spans <= opening_cost)
    links = np.arange(len(sites))
    at_site, of_client = (
        sparse.csr_array((np.ones(len(links)), (links, ends)), (len(links), n))
        for ends in (sites, clients)
    )
    served = optimize.LinearConstraint(sparse.hstack([sparse.csr_array((n, n)), of_client.T]), 1, 1)
    only_open = optimize.LinearConstraint(
        sparse.hstack([-at_site, sparse.eye_array(len(links))]), ub=0
    )
    costs = np.append(np.full(n, opening_cost), spans[clients, sites])
    found = optimize.milp(
        costs, constraints=[served, only_open], integrality=np.arange(len(costs)) < n
    )
    return found.fun, round(found.x[:n].sum())


def _large_optima() -> Iterator[list[Any]]:
    random, n = np.random.default_rng(0), 400_000
    small = 40 * random.normal(size=(n // 10, 64))[random.integers(0, n // 10, n)] + random.normal(
        size=(n, 64)
    )
    cases = [
        ("uniform, d = 2", 1000 * random.random((n, 2)), 3),
        ("Gaussian, d = 4", 30 * random.normal(size=(n, 4)), 30),
        ("Gaussian, d = 16", random.normal(size=(n, 16)), 10),
        ("a plane in d = 32", 200 * random.random((n, 2)) @ random.normal(size=(2, 32)), 3),
        ("clusters of ten, d = 64", small, 100),
    ]
    for name, points, f in cases:
        # Exact radii, of a thousand of the points.
        truth = (
            n
            * radii(
                by_column(points), np.ones(n), np.arange(1000), np.ones((1000, 1)), float(f)
            ).mean()
        )
        grid = Grid.covering(points)
        sketches = [
            feed(FacilitySketch(grid, f), points),
            feed(BallCountSketch(feed(CoresetSketch(grid), points), f), points),
            feed(
                BallCountSketch(feed(CoresetSketch(grid), points[: n // 2]), f, random_order=True),
                points[n // 2 :],
            ),
        ]
        yield [
            name,
            round(truth / f, -3),
            *(f"{sketch.facility().estimate / truth:.2f}" for sketch in sketches),
        ]

"""Each scenario brings a sketch's notice about, and then does what its remedy says."""

from dataclasses import replace

import numpy as np
import pytest

from pointsketch.sketches import (
    BallCountSketch,
    CoresetSketch,
    Facilities,
    FacilitySketch,
    Grid,
    GuidedCoresetSketch,
    GuidedKCenterSketch,
    KCenterSketch,
    KMeansSketch,
    RegressionSketch,
    SignSketch,
)
from pointsketch.sketches.facility.opening import with_rounding
from tests.support import blobs


def fed(sketch, points, weights=1):
    sketch.insert(points, weights, **{name: np.arange(len(points)) for name in sketch.extras})
    return sketch


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def coarse_grid(mended):
    bound = 100 if mended else 1e9
    return fed(CoresetSketch(Grid([-bound] * 2, [bound] * 2)), blobs(300, 2)).kmeans(3)


def after_wider_rows(points, mended, k, width):
    """The live rows lie in cells that were fitted to far wider ones, or are sketched anew."""
    sketch, wide = KMeansSketch(k, epsilon=0.3), width * normal(6000, points.shape[1])
    if mended:
        return fed(sketch, points)
    fed(fed(sketch, wide), points).delete(wide)
    return sketch


def coarse_rounding(mended):
    return after_wider_rows(blobs(20_000, 2), mended, 3, width=1e6).kmeans(3)


def small_sample(mended):
    points, memory = blobs(5000, 2), 2_000_000 if mended else 100_000
    return fed(CoresetSketch(Grid.covering(points), memory=memory), points).kmeans(50)


def heavy_points(mended):
    points, memory = blobs(8000, 4), 8_000_000 if mended else 300_000
    weights = np.where(np.arange(len(points)) < 100, 10**5, 1)
    sketch = CoresetSketch(Grid.covering(points), memory=memory)
    return fed(sketch, points, weights).cost(points[:100])


def rare_clusters(mended):
    points = blobs(20_000, 4, centers=2)
    points[:20] += np.repeat(300 * normal(10, 4, seed=1), 2, axis=0)
    grid = Grid([-3e5] * 4, [3e5] * 4, resolution=2**-6)
    sketches = (
        CoresetSketch(grid, memory=20_000_000 if mended else 500_000, seed=s) for s in range(16)
    )
    results = (fed(sketch, points).kmeans(12) for sketch in sketches)
    return (
        next(results) if mended else next(r for r in results if "rare-clusters" in r.warning_codes)
    )


def crowded_levels(mended):
    points = 100 * normal(400, 16)[np.arange(20_000) % 400] + normal(20_000, 16, seed=1)
    size = {"k": 400, "epsilon": 0.1} if mended else {"memory": 1_000_000}
    return fed(CoresetSketch(Grid.covering(points), **size), points).cost(points[:400])


def coarse_cells(mended):
    return after_wider_rows(blobs(20_000, 8, centers=60) / 5, mended, 60, width=1000).kmeans(60)


def drifted_guide(mended):
    points = normal(20_000, 64) + 0.8 * normal(40, 64, seed=1)[np.arange(20_000) % 40]
    sample = points[:8000] if mended else normal(8000, 64, seed=2)
    sketch = GuidedCoresetSketch(Grid([-20] * 64, 20), sample, k=40, memory=3_000_000)
    return fed(sketch, points).kmeans(40)


def hidden_cost(mended):
    """Two far points balance each other within a cell, and the sample has neither."""
    points = np.vstack([normal(40_000, 2), np.array([[300, 0], [-300, 0]]) + normal(2, 2)])
    return after_wider_rows(points, mended, 1, width=2000).kmeans(3)


def unmatched_deletes(mended):
    sketch = fed(KMeansSketch(3), points := blobs(300, 2))
    sketch.delete(points[0] if mended else points[0] + 0.5)
    return sketch.kmeans(3)


def kept_values_differ(mended):
    sketch = CoresetSketch(Grid(0, 999, resolution=1)).keeping(["id"])
    sketch.insert(np.arange(100)[:, None], kept={"id": np.arange(100)})
    sketch.delete([50], kept={"id": 50 if mended else "fifty"})
    return sketch.kmeans(2)


def no_clear_k(mended):
    sketch = fed(KMeansSketch(5), np.random.default_rng(0).random((400, 6)))
    return sketch.kmeans(3) if mended else sketch.choose_k(5)


def k_at_limit(mended):
    points = 50 * np.eye(5)[np.arange(200) % 5] + normal(200, 5)
    return fed(KMeansSketch(8), points).choose_k(8 if mended else 5)


def swapped_axes(mended):
    names, place = (["lat", "lon"], [48, 2]) if mended else (["lon", "lat"], [2, 48])
    return fed(CoresetSketch(Grid.geo(names)), np.array([place])).kmeans(1)


def swamping_column(mended):
    scale = [0.001, 1] if mended else 1
    return fed(KMeansSketch(2, scale=scale), normal(100, 2) * [1000, 1]).kmeans(2)


def drowned_vector(mended):
    rows = np.column_stack([np.arange(30) + 50, normal(30, 16)])
    return fed(KMeansSketch(1, metric="cosine"), rows[:, 1:] if mended else rows).kmeans(1)


def unseen_points(mended):
    points = blobs(30_000, 32, centers=2)
    points[:600] += 30 * normal(600, 32, seed=1)
    grid = Grid.covering(points)
    return fed(
        KCenterSketch(grid, k=40, memory=10**8 if mended else 10**6),
        points[: 3000 if mended else None],
    ).kcenter(40)


def loose_bounds(mended):
    points, grid = normal(8000, 64), Grid([-50] * 64, 50)
    if mended:
        return fed(GuidedKCenterSketch(grid, points[:2000], k=1), points).kcenter(1)
    return fed(KCenterSketch(grid, k=1, memory=2_000_000), points).kcenter(1)


def wide_cover(mended):
    points = np.random.default_rng(0).random((30_000, 6))
    size = {"epsilon": 0.1, "doubling_dimension": 3 if mended else 1}
    return fed(KCenterSketch(Grid.covering(points), k=2, **size), points).kcenter(2)


def sparse_sample(mended):
    points = normal(20_000, 32)
    grid = Grid.covering(points)
    if not mended:
        return fed(FacilitySketch(grid, 12, memory=1_000_000), points).facility()
    first = fed(CoresetSketch(grid, memory=1_000_000), points)
    return fed(BallCountSketch(first, 12), points).facility()


def not_shuffled(mended):
    points = blobs(4000, 2)
    points = points if mended else points[np.argsort(points[:, 0])]
    first = fed(CoresetSketch(Grid.covering(points), memory=300_000), points[:2000])
    return fed(BallCountSketch(first, 5, random_order=True), points[2000:]).facility()


def linear_rows():
    inputs = normal(6000, 3)
    return np.column_stack([inputs[:, :2], inputs @ [2, -1, 0.5]])


def collinear_column(mended):
    x = normal(500, 2).astype(np.float32)
    rows = np.column_stack([x, x[:, 0] / 3 + x[:, 1] / 7, x[:, 0] + normal(500, seed=1)])
    rows = rows[:, [0, 1, 3]] if mended else rows
    return fed(RegressionSketch(rows.shape[1]), rows).regress()


def shared_positions(mended):
    sketch = SignSketch(3, 20)
    sketch.insert(linear_rows(), positions=np.arange(6000) // (1 if mended else 50))
    return sketch.regress()


def coarse_column(mended):
    return fed(SignSketch(3, [9, 9 if mended else 1e12, 20]), linear_rows()).regress(ridge=1e-9)


def coarse_residuals(mended):
    rows = linear_rows()
    rows[0] = [1e13, 0, 2e13]
    sketch = RegressionSketch(3) if mended else SignSketch(3, [1e13, 9, 2e13])
    return fed(sketch, rows).regress(ridge=1e-9)


SCENARIOS = {
    "coarse-grid": coarse_grid,
    "coarse-rounding": coarse_rounding,
    "small-sample": small_sample,
    "heavy-points": heavy_points,
    "rare-clusters": rare_clusters,
    "crowded-levels": crowded_levels,
    "coarse-cells": coarse_cells,
    "drifted-guide": drifted_guide,
    "hidden-cost": hidden_cost,
    "unmatched-deletes": unmatched_deletes,
    "kept-values-differ": kept_values_differ,
    "no-clear-k": no_clear_k,
    "k-at-limit": k_at_limit,
    "swapped-axes": swapped_axes,
    "swamping-column": swamping_column,
    "drowned-vector": drowned_vector,
    "unseen-points": unseen_points,
    "loose-bounds": loose_bounds,
    "wide-cover": wide_cover,
    "sparse-sample": sparse_sample,
    "not-shuffled": not_shuffled,
    "collinear-column": collinear_column,
    "shared-positions": shared_positions,
    "coarse-column": coarse_column,
    "coarse-residuals": coarse_residuals,
}


@pytest.mark.parametrize("code", SCENARIOS)
def test_a_remedy_lifts_its_notice(code):
    before, after = SCENARIOS[code](mended=False), SCENARIOS[code](mended=True)
    assert code in before.warning_codes + before.advice_codes
    assert after.status == "ok"
    assert code not in after.warning_codes + after.advice_codes


def test_a_plan_that_costs_far_more_than_its_estimate_says_so():
    plan = Facilities(count=1, estimate=10.0, lower=9.0, upper=11.0, cost=40.0)
    grid = Grid(0, 9, resolution=1)
    assert with_rounding(plan, grid).warning_codes == ["too-many-facilities"]
    assert with_rounding(replace(plan, cost=12.0), grid).warning_codes == []

"""Each cluster's mean of a measure, beside the mean over its rows."""

import numpy as np
import pytest

from pointsketch.sketches import CoresetSketch, Grid, KMeansSketch
from pointsketch.sketches.core.distances import nearest


def found_and_right(sketch, points, values, k):
    result = sketch.kmeans(k)
    owners = nearest(points, result.centers)[0]
    right = np.array([np.nanmean(values[owners == center]) for center in range(k)])
    return np.array(result.means["m"]), np.array(result.mean_intervals["m"], float), right


@pytest.mark.parametrize("unit", [1e-9, 1, -1e15])
def test_clusters_that_stand_apart_have_exact_means_after_deletes(unit):
    random = np.random.default_rng(0)
    points = random.normal(size=(30_000, 2)) + 1000 * random.integers(0, 3, (30_000, 1))
    values, weights = unit * random.standard_cauchy(30_000).clip(-500, 500), np.full(30_000, 3)
    values[::7], values[20_000:20_009] = np.nan, 1e300
    sketch = KMeansSketch(3).keeping(measures=["m"])
    sketch.insert(points, weights, kept={"m": values})
    sketch.delete(points[20_000:], weights[20_000:], kept={"m": values[20_000:]})
    means, ends, right = found_and_right(sketch, points[:20_000], values[:20_000], 3)
    assert means == pytest.approx(right, rel=1e-9)
    assert ends == pytest.approx(np.column_stack([right, right]), rel=1e-9)


@pytest.mark.parametrize("unit", [1e-50, 1e30])
def test_values_that_cannot_be_summed_take_their_means_from_the_sample(unit):
    random = np.random.default_rng(0)
    points, values = random.normal(size=(20_000, 2)), unit * random.uniform(1, 2, 20_000)
    sketch = KMeansSketch(2).keeping(measures=["m"])
    sketch.insert(points, kept={"m": values})
    means, _, right = found_and_right(sketch, points, values, 2)
    assert means / right == pytest.approx(1, rel=0.06)


def test_a_missing_duration_is_left_out():
    sketch = KMeansSketch(1).keeping(measures=["m"])
    sketch.insert([[1], [2], [3]], kept={"m": np.array([60, "NaT", 30], "m8[s]")})
    assert sketch.kmeans(1).means == {"m": [45]}


MEASURES = {
    "rare flag": lambda points, random: 1.0 * (random.random(len(points)) < 0.004),
    "rare amount": lambda points, random: (
        (random.random(len(points)) < 0.01) * random.gamma(2, 50, len(points))
    ),
    "coordinate": lambda points, random: points[:, 0],
}


@pytest.mark.parametrize("name", MEASURES)
@pytest.mark.parametrize("has_sums", [True, False])
def test_intervals_hold_where_borders_cut_cells(name, has_sums):
    held = []
    for seed in range(6):
        random = np.random.default_rng(seed)
        points = random.normal(size=(20_000, 2 + 2 * (seed % 3)))
        values, grid = MEASURES[name](points, random), Grid.covering(points)
        like = (
            KMeansSketch(6, seed=seed)
            if has_sums
            else CoresetSketch(grid, memory=300_000, seed=seed)
        )
        sketch = like.keeping(measures=["m"])
        sketch.insert(points, kept={"m": values})
        _, ends, right = found_and_right(sketch, points, values, 6)
        held += [*(np.isnan(ends[:, 0]) | ((ends[:, 0] <= right) & (right <= ends[:, 1])))]
    assert np.mean(held) >= 0.9

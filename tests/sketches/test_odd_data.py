"""How often each sketch for k-means is wrong, on data that is drawn at random from odd kinds."""

import numpy as np
import pytest
from sklearn.cluster import KMeans

from pointsketch.sketches import CoresetSketch, Grid, GuidedCoresetSketch, KMeansSketch
from tests.support import blobs, spans

ROWS, DRAWS = 12_000, 30

SOURCES = [
    lambda random, d: blobs(ROWS, d, random.integers(99), centers=random.integers(2, 40)),
    lambda random, d: random.exponential(size=(ROWS, d)) ** 3,
    lambda random, d: random.standard_t(2.5, (ROWS, d)),
    lambda random, d: random.poisson(random.uniform(0.2, 30, d), (ROWS, d)).astype(float),
    lambda random, d: random.normal(size=(ROWS, d)).cumsum(axis=0),
    lambda random, d: np.cos(random.random((ROWS, 2)) @ random.normal(0, 3, (2, d))),
]
TWISTS = [
    lambda random, p: p,
    lambda random, p: p[np.argsort(p[:, -1])],
    lambda random, p: p * np.geomspace(1, 50, ROWS)[:, None],
    lambda random, p: p * (random.random((ROWS, 1)) < 0.2),
    lambda random, p: p + 500 * p.std() * (random.random((ROWS, 1)) < 0.001),
    lambda random, p: p * random.lognormal(0, 1.5, p.shape[1]) + 1e5,
]
WAYS = {
    "only k": lambda points, live, k: KMeansSketch(k, epsilon=0.02),
    "guided": lambda points, live, k: GuidedCoresetSketch(
        Grid.covering(points), live, k=k, epsilon=0.02
    ),
    "unguided": lambda points, live, k: CoresetSketch(Grid.covering(points), k=k, epsilon=0.05),
}


def cost(points, weights, centers, power=2):
    return weights @ spans(points, centers) ** power


def draw(seed):
    random = np.random.default_rng(seed)
    points = random.choice(SOURCES)(random, random.choice([1, 2, 6, 24]))
    points = random.choice(TWISTS)(random, points)
    weights = np.where(random.random(ROWS) < random.choice([0, 0, 0.003]), 500, 1)
    live, k = random.random(ROWS) < random.choice([1, 1, 0.4]), int(random.choice([3, 8, 15]))
    offline = KMeans(k, n_init=1, random_state=0).fit(points[live], sample_weight=weights[live])
    return points, weights, live, k, cost(points[live], weights[live], offline.cluster_centers_)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Number of distinct clusters")
@pytest.mark.parametrize("way", WAYS)
def test_an_answer_is_seldom_wrong_and_its_bound_never_is(way):
    wrong = warned = missed = 0
    for points, weights, live, k, best in map(draw, range(DRAWS)):
        sketch = WAYS[way](points, points[live], k)
        for rows in np.array_split(np.arange(ROWS), 6):
            sketch.insert(points[rows], weights[rows])
        sketch.delete(points[~live], weights[~live])
        result = sketch.kmeans(k)
        true, slack = cost(points[live], weights[live], result.centers), 1e-6
        assert true <= result.certain_upper + slack
        warned += bool(result.warnings)
        wrong += not result.warnings and true > 1.08 * best + slack
        missed += (
            not result.warnings
            and not 0.999 * result.lower - slack <= true <= 1.001 * result.upper + slack
        )
    assert (wrong <= 1, warned <= 4, missed <= 3) == (True,) * 3, (wrong, warned, missed)


def test_a_bound_holds_beside_huge_whole_numbers():
    points = np.rint(np.random.default_rng(0).normal(50, 4, (20_000, 2)))
    points[15_000:, 1] = 2**30
    sketch = GuidedCoresetSketch(Grid.covering(points), points[:4000], k=2, epsilon=0.1)
    sketch.insert(points)
    result = sketch.kmeans(2)
    assert cost(points, np.ones(20_000), result.centers) <= result.certain_upper


def test_a_grid_of_whole_numbers_allows_for_rounding_only_if_there_was_any():
    points = np.eye(40)[np.random.default_rng(0).integers(0, 40, 500)]
    sketch = CoresetSketch(Grid([0] * 40, 3, resolution=1))
    sketch.insert(points)
    assert sketch.cost(points[:5]).certain_upper == pytest.approx(
        cost(points, np.ones(500), points[:5])
    )
    sketch.insert(points + 0.4)
    bound = CoresetSketch.from_bytes(sketch.to_bytes()).cost(points[:5]).certain_upper
    assert bound >= cost(np.vstack([points, points + 0.4]), np.ones(1000), points[:5])


def test_one_common_point_gets_its_median():
    random = np.random.default_rng(1)
    points = random.gamma(2, size=(20_000, 3)) * (random.random((20_000, 1)) < 0.15)
    ones, offline = np.ones(20_000), KMeans(20, n_init=1, random_state=0).fit(points)
    for way in "only k", "guided":
        sketch = WAYS[way](points, points[:5000], 20)
        sketch.insert(points)
        found = cost(points, ones, sketch.kmedian(20).centers, 1)
        assert found < 1.05 * cost(points, ones, offline.cluster_centers_, 1)


def test_a_coreset_prices_every_one_of_many_best_clusterings():
    digits = np.random.default_rng(0).integers(0, 6, (30_000, 5))
    points, ones = np.eye(6)[digits].reshape(30_000, -1), np.ones(30_000)
    sketch = KMeansSketch(6)
    sketch.insert(points)
    found = sketch.coreset(k=6)
    for column in digits.T:
        centers = [points[column == value].mean(axis=0) for value in range(6)]
        assert cost(found.points, found.weights, centers) == pytest.approx(
            cost(points, ones, centers), rel=0.03
        )

"""The guided sketches, against plain sums, offline k-means and brute-force radii."""

import functools

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from sklearn.cluster import KMeans

from pointsketch.sketches import Grid, GuidedCoresetSketch, GuidedKCenterSketch, InputError
from pointsketch.sketches.estimator import SketchKMeans
from pointsketch.sketches.guided.anchors import Anchors, Tiles, reach_of
from tests.support import blobs, spans

GRID = Grid([-400] * 32, 400)
SMALL = 1_500_000


@functools.cache
def topics(count=20_000, seed=0):
    """Overlapping clusters, too many for a small sample."""
    random = np.random.default_rng(seed)
    return random.normal(size=(60, 32))[random.integers(0, 60, count)] + random.normal(
        size=(count, 32)
    )


def filled(kind, points, guide=None, grid=GRID, **options):
    options = {"memory": SMALL} | options
    sketch = kind(grid, points[:6000] if guide is None else guide, **options)
    sketch.insert(points)
    return sketch


def cost(points, centers, power=2):
    return (spans(points, centers) ** power).sum()


@pytest.mark.parametrize("dimension", [1, 7, 300])
def test_the_nearest_anchor_is_exact_at_the_ends_of_the_range(dimension):
    reach, random = reach_of(dimension), np.random.default_rng(0)
    points = random.choice([-reach, reach, 0, 5], (150, dimension))
    points[0], points[1] = reach, -reach
    anchors = points[1:20]
    owners, _ = Anchors(anchors.astype(np.int16)).nearest(Tiles.of(points.astype(np.int16)))
    squares = np.square(points[:, None] - anchors).sum(axis=2)
    assert (squares[np.arange(150), owners] <= squares.min(axis=1) + 1).all()


def test_the_guide_depends_on_neither_the_order_nor_the_precision_of_its_sample():
    sample = topics()[:2000].astype(np.float32)
    other = np.asfortranarray(np.vstack([sample[::-1], sample[:9], [[1e6] * 32]]), np.float64)
    assert GuidedCoresetSketch(GRID, sample) == GuidedCoresetSketch(GRID, other)
    with pytest.raises(InputError, match=r"cannot merge: sampler\.guide"):
        GuidedCoresetSketch(GRID, sample) + GuidedCoresetSketch(GRID, sample[:1999])


@pytest.mark.parametrize(
    ("sample", "cause"), [(np.empty((0, 32)), "no rows"), ([[999] * 32], "outside the bounds")]
)
def test_a_useless_sample_is_refused(sample, cause):
    with pytest.raises(InputError, match=cause):
        GuidedCoresetSketch(GRID, sample)


def test_kmeans_is_near_offline_with_a_sample_of_a_few_points_for_each_center():
    points = topics()
    sketch = filled(GuidedCoresetSketch, points)
    result = sketch.kmeans(60)
    assert result.sample_size < 15 * 60
    assert cost(points, result.centers) < 1.01 * KMeans(60, random_state=0).fit(points).inertia_
    assert (result.warnings, result.sizes.sum()) == ([], pytest.approx(len(points)))
    assert len(sketch.to_bytes()) < SMALL


@pytest.mark.parametrize(("objective", "power"), [("kmeans", 2), ("kmedian", 1)])
def test_the_interval_holds_for_fitted_and_for_given_centers(objective, power):
    points, held = topics(), []
    for seed in range(6):
        sketch = filled(GuidedCoresetSketch, points, seed=seed)
        for result in getattr(sketch, objective)(25), sketch.cost(points[:25], objective):
            held.append(result.lower <= cost(points, result.centers, power) <= result.upper)
            assert result.upper < 1.12 * result.lower
    assert sum(held) >= 11


def test_clusters_that_the_guide_never_saw_get_centers():
    points = topics().copy()
    points[-40:] += np.repeat(50 * np.random.default_rng(1).normal(size=(4, 32)), 10, axis=0)
    points[-4040:-40] += np.repeat(9 * np.random.default_rng(2).normal(size=(4, 32)), 1000, axis=0)
    result = filled(GuidedCoresetSketch, points).kmeans(20)
    offline = KMeans(20, n_init=2, random_state=0).fit(points).inertia_
    assert cost(points, result.centers) < 1.02 * offline
    assert result.estimate == pytest.approx(cost(points, result.centers), rel=0.03)


def test_a_guide_for_other_data_warns_and_still_prices_its_centers():
    points = topics()
    result = filled(GuidedCoresetSketch, points, guide=topics(6000, seed=1)).kmeans(60)
    assert "`guide`" in result.warnings[0]
    assert result.estimate == pytest.approx(cost(points, result.centers), rel=0.03)


def test_anchors_lie_between_the_points_of_a_coarse_grid():
    random = np.random.default_rng(0)
    odds = random.uniform(0, 0.45, (12, 64))[random.integers(0, 12, 15_000)]
    points = (random.random(odds.shape) < odds).astype(float)
    result = filled(GuidedCoresetSketch, points, grid=Grid.covering(points)).kmeans(12)
    assert cost(points, result.centers) < 1.02 * KMeans(12, random_state=0).fit(points).inertia_


def test_a_heavy_point_gets_its_exact_mass():
    sketch = filled(GuidedCoresetSketch, topics())
    sketch.insert(topics()[-1] + 3, 10**9)
    result = sketch.kmeans(2)
    assert result.centers[0] == pytest.approx(topics()[-1] + 3, abs=1e-3)
    assert result.sizes[0] == pytest.approx(10**9, abs=20_000)


def with_heavy_points(count):
    """A sketch in which they share a few cells, and its cost over that with a center on each."""
    points, weights = topics(), np.where(np.arange(20_000) < count, 100_000, 1)
    sketch = GuidedCoresetSketch(GRID, points[-100:], memory=SMALL)
    sketch.insert(points, weights)
    result = sketch.kmeans(count + 1)
    return result, weights @ spans(points, result.centers) ** 2 / cost(points, points[:count])


def test_heavy_points_that_share_a_cell_get_a_center_each():
    _, ratio = with_heavy_points(10)
    assert ratio < 1


def test_heavy_points_that_stay_hidden_in_their_cells_bring_a_warning():
    result, ratio = with_heavy_points(100)
    assert ratio > 2
    assert "better centers may well exist" in result.warnings[0]


@pytest.mark.parametrize("kind", [GuidedCoresetSketch, GuidedKCenterSketch])
def test_few_points_are_answered_exactly_whatever_the_guide(kind):
    sketch = filled(kind, np.outer([0, 2, 50], np.ones(32)), guide=topics()[:1])
    result = sketch.kmeans(2) if kind is GuidedCoresetSketch else sketch.kcenter(2)
    assert (result.centers[:, 0].tolist(), result.exact) == ([1, 50], True)


def test_the_estimator_takes_a_guide_or_fits_one_to_its_first_batch():
    points = topics()
    by_itself = SketchKMeans(60, guide="first", grid=GRID, memory=SMALL).partial_fit(points[:6000])
    given = SketchKMeans(60, guide=points[:6000], grid=GRID, memory=SMALL).fit(points)
    assert by_itself.partial_fit(points[6000:]).sketch_ == given.sketch_
    assert isinstance(given.sketch_, GuidedCoresetSketch)


def crowds_with_strays():
    points = blobs(20_000, 32, centers=30)
    strays = np.random.default_rng(1).normal(size=(8, 32))
    points[-8:] += 16 * strays / np.linalg.norm(strays, axis=1, keepdims=True)
    return points


@pytest.mark.parametrize(("k", "outliers"), [(38, 0), (30, 8)])
def test_kcenter_finds_single_strays_and_its_upper_is_near(k, outliers):
    points = crowds_with_strays()
    result = filled(GuidedKCenterSketch, points, k=k).kcenter(k, outliers=outliers)
    radius = np.sort(spans(points, result.centers))[-1 - outliers]
    assert result.lower <= radius <= result.upper < 1.7 * radius < 1.7 * 10.5
    assert result.estimate == pytest.approx(radius, rel=0.15)
    assert result.warnings == []
    if outliers:
        assert spans(points[-8:], result.outliers).max() < 0.01


@pytest.mark.parametrize("guide", [topics(500, seed=1), np.zeros((1, 32)), topics(500) + 300])
def test_the_bounds_are_certain_whatever_the_guide(guide):
    points = crowds_with_strays()[-5000:]
    sketch = filled(GuidedKCenterSketch, points, guide, memory=400_000)
    result = sketch.kcenter(38)
    radius = spans(points, result.centers).max()
    assert result.lower <= radius <= result.upper
    assert result.warnings or radius < 1.5 * result.estimate
    result = sketch.diameter()
    assert result.lower <= pdist(points).max() <= result.upper
    result = sketch.furthest(points[:5])
    assert result.lower <= spans(points, points[:5]).max() <= result.upper


def test_a_fair_rule_from_a_guided_sketch_stays_within_upper():
    points = blobs(12_000, 3)
    groups = (points[:, 0] + 4 * np.random.default_rng(0).normal(size=12_000) > 0).astype(int)
    sketch = GuidedKCenterSketch(Grid.covering(points), points, groups=[0, 1], memory=300_000)
    sketch.insert(points, groups=groups)
    result = sketch.kcenter(3, slack=0.1)
    owners = result.rule.assign(points, groups=groups)
    assert cdist(points, result.centers)[np.arange(12_000), owners].max() <= result.upper
    for members in (groups[owners == c] for c in np.unique(owners)):
        assert abs(members.mean() / groups.mean() - 1) <= 0.17


def test_a_larger_alpha_gives_a_smaller_sketch_and_a_looser_bound():
    points = np.random.default_rng(0).random((20_000, 4))
    fine, coarse = (
        filled(GuidedKCenterSketch, points, grid=Grid([0] * 4, 1), memory=None, alpha=alpha)
        for alpha in (4, 16)
    )
    assert len(coarse.to_bytes()) < len(fine.to_bytes()) / 4
    assert fine.kcenter(20).upper < coarse.kcenter(20).upper

import itertools

import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.utils.estimator_checks import check_estimator

from pointsketch.sketches import CoresetSketch, Grid, ImprovingCoresetSketch, InputError
from pointsketch.sketches.estimator import SketchKMeans
from tests.support import blobs, spans


def sketch_of(points, **options):
    sketch = CoresetSketch(Grid.covering(points), **options)
    sketch.insert(points)
    return sketch


def with_rare_clusters():
    points = blobs(60_000, 12)
    points[:40] += np.repeat(300 * np.random.default_rng(1).normal(size=(4, 12)), 10, axis=0)
    return points


def with_a_default_row():
    points = np.random.default_rng(2).normal(size=(60_000, 12))
    points[:20_000] = 0
    return points


@pytest.mark.parametrize("data", [with_rare_clusters, with_a_default_row])
def test_kmeans_is_as_good_as_on_all_points(data):
    points = data()
    result = sketch_of(points).kmeans(12)
    cost = np.square(spans(points, result.centers)).sum()
    assert not result.exact
    assert cost < 1.02 * KMeans(12, n_init=2, random_state=0).fit(points).inertia_
    assert result.estimate == pytest.approx(cost, rel=0.03)
    assert result.sizes.sum() == pytest.approx(len(points))


@pytest.mark.parametrize("seed", range(8))
def test_small_problems_on_a_line_are_solved_exactly(seed):
    values = np.sort(np.random.default_rng(seed).integers(0, 1000, 14)).astype(float)
    splits = [np.split(values, cuts) for cuts in itertools.combinations(range(1, 14), 2)]
    sketch = sketch_of(values[:, None])
    means = min(sum(np.square(part - part.mean()).sum() for part in parts) for parts in splits)
    medians = min(sum(np.abs(part - np.median(part)).sum() for part in parts) for parts in splits)
    assert sketch.kmeans(3).estimate == pytest.approx(means)
    assert sketch.kmedian(3).estimate == pytest.approx(medians, rel=5e-3)


@pytest.mark.slow
def test_the_interval_holds_the_true_cost_in_90_of_100_seeds():
    points, fitted, given = blobs(30_000, 6), 0, 0
    for seed in range(100):
        sketch = sketch_of(points, memory=1_000_000, seed=seed)
        result, other = sketch.kmeans(10), sketch.cost(points[:5], "kmedian")
        fitted += result.lower <= np.square(spans(points, result.centers)).sum() <= result.upper
        given += other.lower <= spans(points, points[:5]).sum() <= other.upper
        assert result.upper < 1.2 * result.lower
    assert min(fitted, given) >= 90


def test_a_thinned_coreset_keeps_rare_clusters_and_any_centers_cost():
    points = with_rare_clusters()
    coreset = sketch_of(points).coreset(size=1500, k=12)
    assert len(coreset.points) <= 1500
    assert (coreset.weights > 0).all()
    assert coreset.weights.sum() == pytest.approx(len(points))
    assert spans(coreset.points, points).max() < 0.01
    for centers in (
        points[100:112],
        points[:40:4],
        KMeans(12, random_state=0).fit(points).cluster_centers_,
    ):
        cost = coreset.weights @ np.square(spans(coreset.points, centers))
        assert cost == pytest.approx(np.square(spans(points, centers)).sum(), rel=0.06)


def test_thinning_keeps_the_points_that_cost_most():
    points = np.random.default_rng(0).normal(size=(3000, 2))
    points[:12] *= 60
    coreset = sketch_of(points).coreset(size=150, k=1)
    cost = coreset.weights @ np.square(coreset.points).sum(axis=1)
    assert cost == pytest.approx(np.square(points).sum(), rel=0.03)


def test_thinning_keeps_a_small_cluster_that_costs_nothing():
    points = np.random.default_rng(0).normal(size=(3000, 2))
    points[0] = 1000
    assert sketch_of(points).coreset(size=50, k=2).points.max() == pytest.approx(1000)


def test_the_local_search_gives_each_of_many_clusters_one_center():
    middles = 6.0 * np.array(list(itertools.product(range(12), repeat=2)))
    points = middles.repeat(20, axis=0) + np.random.default_rng(0).normal(size=(20 * 144, 2))
    assert sketch_of(points).kmeans(144).estimate < np.square(spans(points, middles)).sum()


def test_later_blocks_of_the_improving_sketch_keep_more_points():
    points, sizes = blobs(30_000, 2), []
    for start in 2**15, 2**21:
        sketch = ImprovingCoresetSketch(Grid.covering(points), memory=50_000)
        sketch.insert(points, positions=start + np.arange(len(points)))
        sizes.append(sketch.cost(points[:1]).sample_size)
    assert sizes[1] > 4 * sizes[0]


def test_k_above_the_distinct_points_gives_those_points_at_no_cost():
    result = sketch_of(np.array([[1, 2], [5, 5], [5, 5]])).kmeans(10)
    assert (result.centers.tolist(), result.sizes.tolist()) == ([[5, 5], [1, 2]], [2, 1])
    assert (result.estimate, result.exact) == (0, True)


def test_a_shift_of_all_points_changes_no_cost():
    points = blobs(20_000, 3).round(3)
    near, far = sketch_of(points).kmeans(8), sketch_of(points + 1e8).kmeans(8)
    assert far.estimate == pytest.approx(near.estimate, rel=0.02)


def test_a_million_cancelling_pairs_leave_an_empty_sketch():
    like = CoresetSketch(Grid([-50, -50], [50, 50]))
    sketch, sizes = like.empty(), []
    for block in np.split(blobs(1_000_000, 2), 100):
        sketch.insert(block)
        sketch.delete(block)
        sizes.append(sketch.nbytes)
    assert max(sizes[50:]) <= max(sizes[:50])
    assert sketch.to_bytes() == like.to_bytes()


def test_deleting_points_that_were_never_there_is_no_answer():
    points = blobs(40_000, 2)
    sketch = sketch_of(points)
    sketch.delete(points[:500] + 0.01)
    assert sketch.kmeans(3).status == "more deletes than inserts"


def test_the_improving_sketchs_bound_falls_and_holds():
    points, bounds = blobs(600_000, 6), []
    sketch = ImprovingCoresetSketch(Grid.covering(points), memory=100_000)
    for start, stop in (0, 20_000), (20_000, 600_000):
        sketch.insert(points[start:stop], positions=np.arange(start, stop))
        result = sketch.kmeans(8)
        cost = np.square(spans(points[:stop], result.centers)).sum()
        assert result.estimate == pytest.approx(cost, rel=1.5 * result.error_bound)
        bounds.append(result.error_bound)
    assert bounds[1] < bounds[0] / 2


@pytest.mark.parametrize("k", [0, 2.5, 10**6])
def test_a_bad_k_is_refused(k):
    with pytest.raises(InputError, match="k must be"):
        sketch_of(blobs(10, 2)).kmeans(k)


def test_the_estimator_forgets_as_if_it_had_never_learnt():
    points, noise = blobs(3000, 2), blobs(500, 2, seed=1) * 5
    model = SketchKMeans(8).partial_fit(points).partial_fit(noise)
    assert model.inertia_ > 3 * (expected := SketchKMeans(8).fit(points)).inertia_
    assert np.array_equal(model.forget(noise).predict(points), expected.labels_)
    assert model.score(points) == pytest.approx(-model.inertia_)


@pytest.mark.filterwarnings("ignore")
def test_the_estimator_passes_scikit_learns_checks():
    outcomes = check_estimator(SketchKMeans(3), on_fail=None)
    failed = {
        outcome["check_name"]: outcome["exception"]
        for outcome in outcomes
        if outcome["status"] == "failed"
    }
    assert failed == {}


def test_the_estimator_transforms_and_weighs_as_scikit_learns_does():
    points, weights = blobs(300, 3), np.arange(300) % 4
    model = SketchKMeans(4, random_state=7)
    labels = model.fit_predict(points, sample_weight=weights)
    spans = np.linalg.norm(points[:, None] - model.cluster_centers_, axis=2)
    assert model.transform(points) == pytest.approx(spans)
    assert (labels == spans.argmin(axis=1)).all()
    assert model.score(points, sample_weight=weights) == pytest.approx(-weights @ spans.min(1) ** 2)
    assert model.sketch_ == SketchKMeans(4, seed=7).fit(points, sample_weight=weights).sketch_
    assert len(model.get_feature_names_out()) == 4

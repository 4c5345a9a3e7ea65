import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

from pointsketch.sketches import AssignmentRule, Grid, InputError, KCenterSketch
from pointsketch.sketches.kcenter.queries import Queries
from pointsketch.sketches.kcenter.sketch import target_dimension
from pointsketch.sketches.kcenter.summary import Summary
from pointsketch.sketches.tables.records import Rows
from pointsketch.sketches.tables.sample import Sample
from tests.support import blobs, spans


def sketch_of(points, groups=None, **options):
    labels = None if groups is None else set(groups)
    sketch = KCenterSketch(Grid.covering(points), groups=labels, **options)
    sketch.insert(points, groups=groups)
    return sketch


def smallest_circle(points):
    """Its center is the middle of two of the points, or the circumcenter of three."""
    if len(points) < 2:
        return 0.0
    centers = [(a + b) / 2 for a, b in itertools.combinations(points, 2)]
    for a, b, c in itertools.combinations(points, 3):
        centers.append(
            np.linalg.solve(2 * np.array([b - a, c - a]), [b @ b - a @ a, c @ c - a @ a])
        )
    return cdist(centers, points).max(axis=1).min()


def optimum(points, allowed):
    """The best radius for two centers, over all allowed labellings. Label 2 is an outlier."""
    radii = {
        mask: smallest_circle(points[list(mask)])
        for mask in itertools.product([False, True], repeat=len(points))
    }
    labellings = map(np.array, itertools.product(range(3), repeat=len(points)))
    return min(
        max(radii[tuple(labels == c)] for c in (0, 1)) for labels in labellings if allowed(labels)
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_bounds_bracket_the_optimum_of_every_variant(seed):
    points, groups = np.random.default_rng(seed).normal(size=(8, 2)), np.arange(8) % 2
    sketch = sketch_of(points, groups)

    def balanced(labels):
        return all(2 * groups[labels == c].sum() == (labels == c).sum() for c in (0, 1))

    for options, allowed in [
        ({}, lambda labels: labels.max() < 2),
        ({"outliers": 2}, lambda labels: (labels == 2).sum() <= 2),
        ({"capacity": 4}, lambda labels: labels.max() < 2 and labels.sum() == 4),
        ({"slack": 0}, lambda labels: labels.max() < 2 and balanced(labels)),
    ]:
        result, best = sketch.kcenter(2, **options), optimum(points, allowed)
        assert result.lower <= best <= result.upper <= 1.35 * best


@pytest.mark.parametrize("dimension", [2, 5, 40])
@pytest.mark.parametrize("outliers", [0, 25])
def test_upper_bounds_the_radius_on_all_points(dimension, outliers):
    points = blobs(30_000, dimension)
    points[:25] *= 8
    for seed in range(3):
        result = sketch_of(points, k=8, outliers=outliers, memory=3_000_000, seed=seed).kcenter(
            8, outliers=outliers
        )
        radius = np.sort(spans(points, result.centers))[-1 - outliers]
        assert not result.exact
        assert result.lower <= radius <= result.upper
        assert radius < 1.5 * result.estimate


def test_outliers_are_listed_and_count_with_their_copies():
    points = np.vstack([blobs(30_000, 3), [[500, 0, 0]] * 3, [[0, 900, 0]]])
    sketch = sketch_of(points)
    assert sorted(sketch.kcenter(1, outliers=4).outliers.tolist()) == [[0, 900, 0], [500, 0, 0]]
    assert sketch.kcenter(1, outliers=3).estimate > 200


def test_spikes_in_single_coordinates_are_covered():
    points = np.random.default_rng(0).normal(size=(30_000, 64))
    points[range(5), range(5)] = 50
    assert spans(points, sketch_of(points, k=8).kcenter(8).centers).max() < 15


def test_deleting_the_furthest_point_is_as_if_it_had_never_come():
    points, far = blobs(30_000, 4), [900, 0, 0, 0]
    clean = KCenterSketch(Grid([-50] * 4, [1000] * 4))
    clean.insert(points)
    sketch = clean + clean.empty()
    sketch.insert(far)
    assert sketch.kcenter(1).estimate > 400
    sketch.delete(far)
    assert sketch.kcenter(1) == clean.kcenter(1)
    assert sketch.kcenter(1).estimate < 20


@pytest.mark.parametrize("count", [300, 9000])
def test_diameter_and_furthest_point(count):
    points = blobs(count, 3)
    sketch = sketch_of(points, memory=1_000_000)
    result, truth = sketch.diameter(), pdist(points).max()
    assert 0.95 * truth <= result.lower <= truth <= result.upper
    assert pdist(result.points)[0] == pytest.approx(result.estimate)
    result, truth = sketch.furthest(points[:3]), spans(points, points[:3]).max()
    assert 0.95 * truth <= result.lower <= truth <= result.upper
    assert spans(result.points, points).max() < 1e-3


def test_the_rule_keeps_capacities_and_fairness_on_all_points():
    points = blobs(40_000, 3)
    groups = (points[:, 0] + 4 * np.random.default_rng(0).normal(size=len(points)) > 0).astype(int)
    sketch = sketch_of(points, groups)
    result = sketch.kcenter(5, capacity=8200)
    owners = AssignmentRule(**result.rule.as_dict()).assign(points)
    assert np.bincount(owners).max() <= 1.05 * 8200
    assert np.linalg.norm(points - result.centers[owners], axis=1).max() <= result.upper
    owners = sketch.kcenter(5, slack=0.1).rule.assign(points, groups=groups)
    for members in (groups[owners == c] for c in np.unique(owners)):
        assert abs(members.mean() / groups.mean() - 1) <= 0.15


@pytest.mark.parametrize("step", [0.1, 0.7, 1.3])
def test_the_rule_keeps_capacities_where_many_points_lie_at_just_the_radius(step):
    points = step * np.random.default_rng(1).integers(0, (10, 2, 2), (8000, 3))
    owners = sketch_of(points).kcenter(8, capacity=1100).rule.assign(points)
    assert np.bincount(owners).max() <= 1.01 * 1100


def test_one_heavy_point_is_shared_between_centers():
    result = sketch_of(np.array([[0.0]] * 90 + [[10.0]] * 10)).kcenter(4, capacity=30)
    assert (result.estimate, result.sizes.max()) == (0, pytest.approx(30, rel=1e-3))


def test_an_infeasible_capacity_says_what_would_do():
    assert "raise the capacity to 34" in sketch_of(blobs(100, 2)).kcenter(3, capacity=10).status


def test_groups_must_be_declared():
    with pytest.raises(InputError, match="made with groups"):
        sketch_of(blobs(9, 2)).kcenter(2, slack=0.1)
    with pytest.raises(InputError, match="'c' is none of a, b"):
        KCenterSketch(Grid(0, 1), groups="ab").insert([0.5], groups="c")


def test_the_target_dimension_follows_the_papers_table():
    assert target_dimension(32, 2, 16, 0, constrained=False) == 32 / 4 + 4
    assert target_dimension(32, 2, 16, 8, constrained=False) == 32 / 4 + 7
    assert target_dimension(32, 2, 16, 0, constrained=True) == 32 / 2 + 4


def test_clusters_that_the_sample_missed_raise_a_warning():
    random = np.random.default_rng(0)
    members = np.append(np.arange(400), random.zipf(1.5, 20_000) % 400)
    points = (
        25 * random.normal(size=(400, 12))[members] + random.normal(size=(len(members), 12)) / 4
    )
    result = sketch_of(points, k=400, memory=800_000).kcenter(400)
    assert spans(points, result.centers).max() > 5 * result.estimate
    assert "GuidedKCenterSketch" in result.warnings[0]


def test_a_diameter_that_rests_on_a_lucky_find_raises_a_warning():
    """Spikes are alike, so the one that was sampled stands for the others."""
    points = np.zeros((4000, 3))
    points[:, 0] = np.arange(4000) / 4000
    points[0, 1] = 50
    sample = Sample.whole(Rows(Grid.covering(points).quantize(points[:9]), np.ones(9, int)))
    lucky = replace(sample, chances=np.full(9, 0.1))
    summary = replace(Summary.of(lucky, 3, None), radii=np.append(np.zeros(8), 1e7))
    for found, warns in (lucky, True), (sample, False):
        queries = Queries(summary, found, Grid.covering(points), 4000)
        assert bool(queries.diameter().warnings) == warns
        assert bool(queries.furthest(sample.points[1:2]).warnings) == warns


def test_a_grid_too_coarse_for_the_radius_raises_a_warning():
    sketch = KCenterSketch(Grid([-1e9] * 3, 1e9))
    sketch.insert(blobs(500, 3))
    for result in sketch.kcenter(8), sketch.diameter():
        assert "too coarse" in result.warnings[0]
        assert not result.exact


def test_a_few_unmatched_deletes_give_the_radius_of_the_rest_and_a_warning():
    points = blobs(20_000, 3)
    sketch = sketch_of(points, memory=1_000_000)
    sketch.delete(points.max(axis=0) + np.arange(1, 4)[:, None] / 2)
    result = sketch.kcenter(8)
    assert result.estimate == pytest.approx(spans(points, result.centers).max(), rel=0.2)
    assert "matched no insert" in result.warnings[0]

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

from pointsketch.sketches import BallCountSketch, CoresetSketch, FacilitySketch, Grid, InputError
from pointsketch.sketches.facility import consistent
from pointsketch.sketches.facility.consistent import SIDE
from tests.support import blobs, spans

DIMENSIONS = [1, 2, 3, 5, 8, 16, 33, 64]


def radius_sum(points, opening_cost, step=1):
    """Σ r_p by its definition, from every `step`-th point."""
    ordered = np.sort(cdist(points[::step], points), axis=1)
    radii = ((opening_cost + ordered.cumsum(axis=1)) / np.arange(1, len(points) + 1)).min(axis=1)
    return radii.mean() * len(points)


def one_pass(points, opening_cost, **options):
    sketch = FacilitySketch(Grid.covering(points), opening_cost, **options)
    sketch.insert(points)
    return sketch.facility()


def two_parts(points, opening_cost, random_order=False, **options):
    halves = np.array_split(points, 2) if random_order else (points, points)
    first = CoresetSketch(Grid.covering(points), **options)
    first.insert(halves[0])
    second = BallCountSketch(first, opening_cost, random_order=random_order)
    second.insert(halves[1])
    return second.facility()


def near_walls(dimension, random, count):
    """Points at cube corners, at the edges of the faces' neighbourhoods, and anywhere."""
    epsilon = consistent.margin(dimension)
    steps = random.permuted(np.tile(np.arange(1, dimension + 1) * epsilon, (count, 1)), axis=1)
    offsets = (
        steps * random.choice([-1, 1], steps.shape)
        + random.integers(-epsilon, epsilon, steps.shape) // 2
    )
    offsets = np.where(
        random.random(steps.shape) < random.random((count, 1)),
        random.integers(0, SIDE, steps.shape),
        offsets,
    )
    return np.vstack([np.zeros(dimension, int), offsets]) + 3 * SIDE


def bucket_of(points):
    return consistent.buckets(np.ascontiguousarray(points), 0)[1]


@pytest.mark.parametrize("dimension", DIMENSIONS)
def test_no_bucket_is_wider_than_the_diameter(dimension):
    random = np.random.default_rng(dimension)
    points = near_walls(dimension, random, 3000)
    points[:, 0] += SIDE * random.integers(0, 2, len(points))
    buckets = bucket_of(points)
    assert len(np.unique(buckets)) < len(points)
    for bucket in np.unique(buckets):
        assert pdist(points[buckets == bucket], "chebyshev").max(initial=0) <= SIDE


@pytest.mark.parametrize("dimension", DIMENSIONS)
def test_a_small_set_meets_few_buckets_and_they_are_enumerated(dimension):
    random, radius = np.random.default_rng(dimension), (consistent.margin(dimension) - 1) // 2
    for center in near_walls(dimension, random, 40):
        # Besides random points, take those that pull the j nearest walls in and push the rest out.
        inward = np.where(center % SIDE > SIDE // 2, 1, -1)
        gaps = np.minimum(center % SIDE, -center % SIDE)
        pulled = np.argsort(np.argsort(gaps)) < np.arange(dimension + 1)[:, None]
        extremes = inward * np.where(pulled, np.minimum(gaps, radius), -radius)
        ball = center + np.vstack(
            [extremes, random.integers(-radius, radius + 1, (500, dimension))]
        )
        _, listed, homes = consistent.buckets(center[None], 0, radius)
        assert set(bucket_of(ball)) == set(listed)
        assert len(listed) <= dimension + 1
        assert listed[homes == 1].tolist() == bucket_of(center[None]).tolist()


def test_few_points_give_the_exact_sum_with_multiplicity():
    points = np.repeat(
        np.random.default_rng(0).integers(0, 200, (150, 2)), np.arange(150) % 4 + 1, axis=0
    )
    for result in one_pass(points, 60), two_parts(points, 60):
        assert result.exact
        assert result.estimate == pytest.approx(radius_sum(points, 60))
        assert result.cost == pytest.approx(
            spans(points, result.centers).sum() + 60 * len(result.centers)
        )
        assert result.cost < 1.2 * result.estimate


@pytest.mark.parametrize("opening_cost", [0.02, 0.5, 100])
def test_every_method_estimates_small_and_large_optima(opening_cost):
    points = blobs(40_000, 2)
    points[:10_000] = points[10_000:11_000].repeat(10, axis=0)
    points = np.random.default_rng(0).permutation(points)
    truth, small = radius_sum(points, opening_cost, step=80), {"memory": 2_000_000}
    assert one_pass(points, opening_cost, **small).estimate == pytest.approx(truth, rel=0.25)
    assert two_parts(points, opening_cost, **small).estimate == pytest.approx(truth, rel=0.1)
    assert two_parts(points, opening_cost, True, **small).estimate == pytest.approx(truth, rel=0.3)


def test_the_papers_example_where_a_uniform_sample_fails():
    """Example 1.5: √n isolated points decide the cost, beside a crowd that costs very little."""
    count, isolated, random = 1_000_000, 1000, np.random.default_rng(0)
    points = random.integers(0, 2, (count, 20)) / (count * 10**0.5)
    points[:isolated] = (np.arange(1, isolated + 1)[:, None] >> np.arange(20)) & 1
    grid = Grid([0] * 20, [1] * 20, resolution=2**-24)
    sketch = FacilitySketch(grid, opening_cost=1, memory=1_500_000)
    sketch.insert(points)
    assert isolated / 2 < sketch.facility().estimate < 2 * isolated
    # The two-pass method reads the radii of 768 points. As many uniform ones typically miss all.
    uniform = random.binomial(768, isolated / count, 1000) * count / 768
    assert np.mean((uniform > isolated / 2) & (uniform < 2 * isolated)) < 0.5
    assert isolated / 2 < two_parts(points, 1, memory=4_000_000).estimate < 2 * isolated


def test_random_order_refuses_deletes():
    first = CoresetSketch(Grid(0, 9))
    first.insert([1, 2])
    with pytest.raises(InputError, match="inserts only"):
        BallCountSketch(first, 1, random_order=True).delete([1])


def test_a_second_pass_over_other_points_is_no_answer():
    first = CoresetSketch(Grid(0, 9))
    first.insert([1, 2])
    assert "the first pass saw 2 points" in BallCountSketch(first, 1).facility().status

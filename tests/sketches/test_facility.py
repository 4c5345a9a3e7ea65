import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

from pointsketch.sketches import BallCountSketch, CoresetSketch, FacilitySketch, Grid, InputError
from pointsketch.sketches.facility import consistent
from pointsketch.sketches.facility.consistent import SIDE
from pointsketch.sketches.facility.importance import ImportanceSampler
from pointsketch.sketches.tables.records import Layout, Rows
from pointsketch.sketches.tables.store import Tables
from tests.support import blobs, spans

DIMENSIONS = [1, 2, 3, 5, 8, 16, 33, 64]


def radii_of(probes, points, opening_cost, weights=1):
    """Each probe's radius, by its definition."""
    distances = cdist(probes, points)
    order = np.argsort(distances, axis=1)
    masses = np.broadcast_to(weights, len(points))[order]
    moments = (masses * np.take_along_axis(distances, order, axis=1)).cumsum(axis=1)
    return ((opening_cost + moments) / masses.cumsum(axis=1)).min(axis=1)


def radius_sum(points, opening_cost, step=1):
    """Σ r_p, from every `step`-th point."""
    return radii_of(points[::step], points, opening_cost).mean() * len(points)


def one_pass(points, opening_cost, weights=1, **options):
    sketch = FacilitySketch(Grid.covering(points), opening_cost, **options)
    sketch.insert(points, weights)
    return sketch.facility()


def two_parts(points, opening_cost, random_order=False, weights=1, **options):
    rows, weights = np.arange(len(points)), np.broadcast_to(weights, len(points))
    early, late = np.array_split(rows, 2) if random_order else (rows, rows)
    first = CoresetSketch(Grid.covering(points), **options)
    first.insert(points[early], weights[early])
    second = BallCountSketch(first, opening_cost, random_order=random_order)
    second.insert(points[late], weights[late])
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


@pytest.mark.slow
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


@pytest.mark.parametrize(
    "weights",
    [
        np.where(np.arange(3000) == 7, 10**5, 1),
        np.where(np.arange(3000) == 2007, 10**5, 1),
        np.ceil(np.random.default_rng(0).pareto(0.8, 3000)).astype(int),
        np.where(np.arange(3000) % 40 == 0, 10**4, 1),
        np.full(3000, 40),
    ],
    ids=["an early default", "a late default", "skewed", "too many to recover", "equal"],
)
def test_weights_mislead_no_method(weights):
    points, small = 100 * np.random.default_rng(0).random((3000, 2)), {"memory": 400_000}
    truth = weights @ radii_of(points, points, 5, weights)
    for result, within in (
        (one_pass(points, 5, weights, **small), 0.2),
        (two_parts(points, 5, False, weights, **small), 0.1),
        (two_parts(points, 5, True, weights, **small), 0.2),
    ):
        assert result.estimate == pytest.approx(truth, rel=within)
        assert result.lower <= truth <= result.upper


def test_the_stated_cost_allows_for_heavy_points_that_got_no_facility():
    random = np.random.default_rng(0)
    points = random.normal(size=(6000, 12))
    weights = np.ceil(random.lognormal(0, 2.5, 6000)).astype(int)
    plan = one_pass(points, 150, weights, memory=2_000_000)
    lengths = spans(points, plan.centers)
    paid = np.where(lengths > (plan.reach or np.inf), 150, weights * lengths)
    assert plan.cost == pytest.approx(150 * len(plan.centers) + paid.sum(), rel=0.1)


def small_clusters(count, size, dimension):
    random = np.random.default_rng(0)
    middles = 30 * random.normal(size=(count // size, dimension))
    return middles.repeat(size, axis=0) + random.normal(size=(count, dimension))


@pytest.mark.parametrize("loners", [0, 1500])
def test_one_pass_infers_the_neighbours_that_it_did_not_sample(loners):
    points = small_clusters(6000, 12, 24)
    points[:loners] = 30 * np.random.default_rng(1).normal(size=(loners, 24))
    result = one_pass(points, 80, memory=2_000_000)
    assert result.sample_size < 1200
    assert result.estimate == pytest.approx(radius_sum(points, 80, step=7), rel=0.15)
    assert result.warnings == []


def test_one_pass_says_when_its_sample_is_too_sparse():
    result = one_pass(small_clusters(20_000, 10, 12), 80, memory=200_000)
    assert "second pass" in result.warnings[0]


def test_the_interval_of_two_passes_allows_for_the_rings():
    """All radii are nearly equal here, so the rings' width is the only error."""
    points = np.random.default_rng(0).normal(size=(1500, 60))
    for opening_cost in 100, 200, 400:
        result = two_parts(points, opening_cost, memory=1_500_000)
        assert result.sample_size < len(points)
        assert result.lower <= radius_sum(points, opening_cost) <= result.upper
        assert result.lower < result.upper < 1.2 * result.lower


def cost_of(result, points, opening_cost):
    owners = result.assign(points, Grid.covering(points))
    served = owners >= 0
    connection = np.linalg.norm(points[served] - result.centers[owners[served]], axis=1).sum()
    return connection + opening_cost * (len(result.centers) + np.count_nonzero(~served))


@pytest.mark.parametrize("dimension", [2, 12])
def test_thousands_of_facilities_are_placed(dimension):
    """Pairs of points, far from all others: the optimum opens one facility for each pair."""
    pairs = 1e4 * np.random.default_rng(0).random((1500, dimension))
    points = np.vstack([pairs, pairs + np.eye(dimension)[0]])
    for result in one_pass(points, 3), two_parts(points, 3):
        assert (len(result.centers), result.reach) == (1500, None)
        assert result.cost == pytest.approx(1500 * 4, rel=0.01)
        assert cost_of(result, points, 3) == pytest.approx(result.cost, rel=0.01)


def test_points_beyond_the_reach_of_a_sampled_plan_open_their_own_facilities():
    points = 100 * np.random.default_rng(0).random((8000, 2))
    result = one_pass(points, 3, memory=1_000_000)
    assert 0 < np.mean(result.assign(points, Grid.covering(points)) < 0) < 0.2
    assert cost_of(result, points, 3) == pytest.approx(result.cost, rel=0.1)
    assert result.cost < 1.3 * radius_sum(points, 3, step=20)


def test_random_order_notices_a_sorted_stream():
    points = blobs(3000, 2)
    assert two_parts(points, 20, True).warnings == []
    assert "random order" in two_parts(points[np.argsort(points[:, 0])], 20, True).warnings[0]


def test_the_papers_sampler_favours_large_radii_and_is_unbiased_after_deletes():
    random = np.random.default_rng(0)
    points = np.vstack([random.integers(0, 2**20, (60, 2)), random.integers(0, 64, (1500, 2))])
    rows = Rows(points.T.astype(np.uint32), np.ones(len(points), np.int64)).net()
    visitors = random.integers(0, 2**20, (2, 500)).astype(np.uint32)
    points, estimates, shares = rows.columns.T, [], []
    for seed in range(30):
        layout = Layout.of((20, 20), seed)
        sampler = ImportanceSampler.sized(layout, 5000, columns=16)
        tables = Tables(sampler.shapes)
        for block in Rows(visitors, np.full(500, 1)), rows, Rows(visitors, np.full(500, -1)):
            sampler.add(tables, layout.pack(block))
        draws = sampler.draw(tables)
        drawn = draws.rows.columns.T
        assert spans(drawn, points).max() == 0
        radii = radii_of(drawn, points, 5000, rows.weights)
        estimates.append(draws.radius_sum(radii, 5000))
        shares.append(np.mean(radii[draws.levels == 0] > 2500))
    truth = rows.weights @ radii_of(points, points, 5000, rows.weights)
    assert np.mean(estimates) == pytest.approx(truth, rel=0.1)
    assert np.mean(shares) > 0.9  # of the draws, though they are 4% of the points


def test_random_order_refuses_deletes():
    first = CoresetSketch(Grid(0, 9))
    first.insert([1, 2])
    with pytest.raises(InputError, match="inserts only"):
        BallCountSketch(first, 1, random_order=True).delete([1])


def test_a_second_pass_over_other_points_is_no_answer():
    first = CoresetSketch(Grid(0, 9))
    first.insert([1, 2])
    assert "the first pass saw 2 points" in BallCountSketch(first, 1).facility().status


@pytest.mark.parametrize("place", [0, -1])
def test_random_order_warns_of_a_far_heavy_row_in_either_half(place):
    random = np.random.default_rng(0)
    points, weights = random.lognormal(0, 1, (600, 2)), random.integers(1, 20, 600)
    assert not two_parts(points, 1e5, True, weights).warnings
    points[place] = 1e5
    halves, twice = (two_parts(points, 1e5, order, weights) for order in (True, False))
    assert "few-rows-decide" in [warning.code for warning in halves.warnings]
    assert halves.lower <= twice.estimate <= halves.upper
    assert not twice.warnings

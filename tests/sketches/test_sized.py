"""The sketches that are sized from k and ε, against answers from all the points."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from pointsketch.sketches import (
    CoresetSketch,
    FacilitySketch,
    Grid,
    GuidedCoresetSketch,
    InputError,
    KCenterSketch,
    saved_size,
)
from pointsketch.sketches.guided.anchors import Anchors
from pointsketch.sketches.guided.tree import Groups, Routes
from tests.support import blobs, spans


def crowds(large, rare, dimension, count=12_000, seed=0):
    """Large clusters, and then rare ones of two points each, with all their centers."""
    random = np.random.default_rng(seed)
    centers = 100 * random.normal(size=(large + rare, dimension))
    members = np.append(random.integers(0, large, count), np.repeat(large + np.arange(rare), 2))
    return centers[members] + random.normal(size=(len(members), dimension)), centers


def cost(points, centers, power=2, weights=1):
    return (weights * cdist(points, centers).min(axis=1) ** power).sum()


def fed(sketch, points, weights=1):
    sketch.insert(points, weights)
    return sketch


def sized(guided, points, **arguments):
    """A guide sees the first 3,000 points."""
    grid = Grid.covering(points)
    if guided:
        return GuidedCoresetSketch(grid, points[:3000], **arguments)
    return CoresetSketch(grid, **arguments)


@pytest.mark.parametrize("guided", [False, True])
def test_no_rare_cluster_hides_among_many_large_ones(guided):
    points, centers = crowds(120, 6, 12)
    sketch = fed(sized(guided, points, k=126, epsilon=0.1), points)
    result, coreset = sketch.kmeans(126), sketch.coreset(k=126)
    true = cost(points, result.centers)
    assert result.warnings == coreset.warnings == []
    assert true <= result.certain_upper < 1.1 * true < 1.2 * cost(points, centers)
    assert coreset.weights.sum() == pytest.approx(len(points))
    for some in centers, centers[:120], centers[::2]:
        priced = cost(coreset.points, some, weights=coreset.weights)
        assert priced == pytest.approx(cost(points, some), rel=0.05)


@pytest.mark.parametrize("guided", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_the_certain_bound_holds_for_any_centers_weights_and_grid(guided, seed):
    random = np.random.default_rng(seed)
    points = random.standard_t(1.5 + seed, size=(4000, [1, 2, 5, 9, 17, 40][seed]))
    weights = np.ceil(random.lognormal(0, seed / 2, len(points))).astype(int)
    grid = Grid.covering(points, resolution=[1.0, None, 0.3][seed % 3])
    arguments = {"k": 4, "epsilon": 0.3, "seed": seed}
    like = (
        GuidedCoresetSketch(grid, points[:300], **arguments)
        if guided
        else CoresetSketch(grid, **arguments)
    )
    sketch = fed(like, points, weights)
    for power, name in (2, "kmeans"), (1, "kmedian"):
        for result in getattr(sketch, name)(4), sketch.cost(3 * points[:5], name):
            assert cost(points, result.centers, power, weights) <= result.certain_upper


@pytest.mark.parametrize("guided", [False, True])
def test_the_size_follows_epsilon_and_is_told_beforehand(guided):
    points = np.random.default_rng(1).standard_t(3, size=(40_000, 16))
    grid, sizes = Grid.covering(points), []
    for epsilon in 0.3, 0.05:
        sizes.append(len(fed(sized(guided, points, k=10, epsilon=epsilon), points).to_bytes()))
        assert sizes[-1] <= saved_size(grid, k=10, epsilon=epsilon, guided=guided) < 6 * sizes[-1]
    assert sizes[0] < sizes[1] / 1.5


def test_data_that_has_left_its_guide_gets_a_warning():
    old = np.random.default_rng(2).normal(size=(3000, 8))
    now = 50 + crowds(10, 0, 8)[0] / 100
    sketch = GuidedCoresetSketch(Grid([-99] * 8, 99), old, k=30, epsilon=0.1)
    assert "sample of the current data" in fed(sketch, now).kmeans(30).warnings[0]
    refitted = GuidedCoresetSketch(sketch.grid, now, k=30, epsilon=0.1)
    assert fed(refitted, now).kmeans(30).warnings == []


def test_the_interval_holds_when_late_clusters_share_the_guides_outer_cells():
    random = np.random.default_rng(5)
    old = 6 * np.eye(6)[random.integers(0, 3, 5000)] + random.normal(size=(5000, 6))
    late = 5 * random.normal(size=(5, 6)).repeat(250, axis=0) + random.normal(size=(1250, 6))
    points, misses = np.vstack([old, late]), 0
    for seed in range(30):
        sketch = GuidedCoresetSketch(Grid([-40] * 6, 40), old, k=8, epsilon=0.05, seed=seed)
        result = fed(sketch, points).kmeans(8)
        cost = np.square(spans(points, result.centers)).sum()
        misses += not (result.warnings or result.lower <= cost <= result.upper)
    assert misses <= 1


def test_a_sketch_of_fixed_memory_knows_when_it_is_blind_and_its_remedy_works():
    points, centers = crowds(400, 1, 16, count=30_000)
    plain = fed(CoresetSketch(Grid.covering(points), memory=1_000_000), points)
    assert "`epsilon`" in plain.cost(centers[:400]).warnings[0]
    result = fed(sized(False, points, k=400, epsilon=0.2), points).cost(centers[:400])
    assert result.warnings == []
    assert result.lower <= cost(points, centers[:400]) <= result.upper


@pytest.mark.parametrize("dimension", [3, 16, 21])
def test_a_search_of_every_group_finds_the_nearest_anchor(dimension):
    random = np.random.default_rng(dimension)
    rows, anchors, heads = (
        2 * random.integers(-999, 999, (n, dimension), np.int16) for n in (333, 50, 7)
    )
    heads = Anchors(heads)
    owners, _ = Groups.of(Anchors(anchors), heads).nearest(
        Routes.of(Anchors(rows).words, heads, probes=7)
    )
    assert (owners == cdist(rows, anchors).argmin(axis=1)).all()


def test_a_warm_start_keeps_its_clusters_and_gives_a_new_one_a_center():
    points, centers = crowds(8, 1, 5, count=3000)
    sketch = fed(CoresetSketch(Grid.covering(points)), points)
    spare = np.vstack([centers[:8], centers[0] + 1])
    found = sketch.kmeans(9, start=spare).centers
    assert cdist(centers, found).min(axis=1).max() < 3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"epsilon": 0.1}, "needs k"),
        ({"k": 5}, "together with epsilon"),
        ({"k": 5, "epsilon": 2}, "epsilon must be"),
        ({"k": 5, "epsilon": 0.1, "memory": 10**6}, "only one of"),
        ({"k": 9000, "epsilon": 0.001}, "raise epsilon"),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        CoresetSketch(Grid([0] * 50, 9), **arguments)


def test_kcenter_on_a_curve_is_within_epsilon_of_the_best():
    """On a circle, k equal arcs are best, and their radius is known."""
    random = np.random.default_rng(3)
    angles = random.uniform(0, 2 * np.pi, 9000)
    plane = np.linalg.qr(random.normal(size=(64, 2)))[0].T
    points = np.column_stack([np.cos(angles), np.sin(angles)]) @ plane
    sketch = KCenterSketch(Grid.covering(points), k=6, epsilon=0.1, doubling_dimension=1)
    result = fed(sketch, points).kcenter(6)
    assert (result.exact, result.warnings) == (False, [])
    assert cdist(points, result.centers).min(axis=1).max() < 1.1 * np.sin(np.pi / 6)


def test_kcenter_says_when_its_bounds_leave_room_for_a_lone_point():
    points = np.random.default_rng(4).normal(size=(8000, 64))
    sketch = KCenterSketch(Grid([-50] * 64, 50), k=1, memory=2_000_000)
    assert "bounds are far apart" in fed(sketch, points).kcenter(1).warnings[0]


@pytest.mark.parametrize("seed", range(4))
def test_a_small_facility_plan_is_as_cheap_as_any_choice_of_its_points(seed):
    random = np.random.default_rng(seed)
    points, weights = random.uniform(0, 100, (12, 2)), random.integers(1, 30, 12)
    opening_cost = [300, 800, 1500, 3000][seed]
    choices = (np.arange(1, 2**12)[:, None] >> np.arange(12) & 1).astype(bool)
    spans = np.where(choices[:, None], cdist(points, points), np.inf).min(axis=2)
    best = (spans @ weights + opening_cost * choices.sum(axis=1)).min()
    sketch = FacilitySketch(Grid.covering(points), opening_cost)
    assert fed(sketch, points, weights).facility().cost <= 1.005 * best


@pytest.mark.parametrize("seed", range(3))
def test_a_guided_coreset_of_fixed_memory_has_every_rare_cluster(seed):
    points, centers = crowds(5, 12, 24, seed=seed)
    sketch = GuidedCoresetSketch(Grid.covering(points), points[:3000], k=17, memory=2_000_000)
    coreset = fed(sketch, points).coreset(k=17)
    assert coreset.warnings == []
    assert cdist(centers, coreset.points).min(axis=1).max() < 10


@pytest.mark.parametrize("guide", [(), ([[0], [9]],)], ids=["unguided", "guided"])
def test_a_users_subclass_may_be_sized_from_epsilon(guide):
    base = GuidedCoresetSketch if guide else CoresetSketch

    class Named(base):
        def __init__(self, name):
            super().__init__(Grid(0, 9), *guide, k=2, epsilon=0.1)
            self.name = name

    sketch = Named("prices")
    assert isinstance(sketch, Named)
    assert (sketch.name, sketch) == ("prices", base(Grid(0, 9), *guide, k=2, epsilon=0.1))
    sketch.insert([[1], [3], [9]])
    assert (sketch + sketch).kmeans(2).estimate == pytest.approx(4, rel=1e-3)


def test_the_interval_holds_where_coarse_cells_have_strays_that_the_sample_lacks():
    points, held = blobs(8000, 4), 0
    grid = Grid([-100] * 4, 1e5)
    for seed in range(40):
        result = fed(CoresetSketch(grid, k=6, epsilon=0.2, seed=seed), points).kmeans(6)
        held += result.lower <= cost(points, result.centers) <= result.upper
    assert held >= 34

"""Limits on the centers, beside brute force and integer programs, with weights and deletes."""

import itertools

import numpy as np
import pytest
from scipy import optimize
from scipy.spatial.distance import cdist

from pointsketch.sketches import CoresetSketch, Grid, InputError, KCenterSketch, KMeansSketch
from pointsketch.sketches.constraints.quotas import Quotas
from pointsketch.sketches.constraints.transport import cheapest_split
from pointsketch.sketches.estimator import SketchKMeans

POWERS = {"kmeans": 2, "kmedian": 1}
PROBLEMS = [*POWERS, "kcenter"]
QUOTAS = {
    "least": lambda total: {"min_size": total // 2 - 1},
    "greatest": lambda total: {"capacity": total // 2 + 2},
    "fair": lambda total: {"slack": 0.3},
    "all": lambda total: {"min_size": total // 2 - 3, "capacity": total // 2 + 2, "slack": 0.4},
}


def small(seed, problem, count=8, grouped=False):
    """A sketch that has had other rows too, and its live points, weights and groups."""
    random = np.random.default_rng(seed)
    points = random.integers(0, 8, (count + 4, 2)) ** 2 * 1.0
    weights = random.integers(1, 4, count + 4)
    groups = np.resize(["a", "b"], count + 4)
    labels = ["a", "b"] if grouped else None
    if problem == "kcenter":
        sketch = KCenterSketch(Grid([0, 0], 60, resolution=1), groups=labels, memory=400_000)
    else:
        sketch = KMeansSketch(3, groups=labels)
    sketch.insert(points, weights, groups=groups if grouped else None)
    sketch.delete(points[count:], weights[count:], groups=groups[count:] if grouped else None)
    return sketch, points[:count], weights[:count], groups[:count]


def value(problem, points, weights, centers):
    spans = cdist(points, centers).min(axis=1)
    return spans.max() if problem == "kcenter" else weights @ spans ** POWERS[problem]


def is_legal(owners, k, weights, groups, min_size=0, capacity=np.inf, slack=None):
    sizes = np.bincount(owners, weights, k)
    own = np.array([np.bincount(owners, weights * (groups == g), k) for g in set(groups)])
    due = np.outer(own.sum(axis=1), sizes) / weights.sum()
    is_fair = slack is None or (np.abs(own - due) <= slack * due + 1e-9).all()
    return bool(is_fair and min_size <= sizes.min() and sizes.max() <= capacity)


def best_split(costs, weights, groups, min_size=0, capacity=np.inf, slack=None, whole=False):
    """By one plain program, with a variable for each center and point. None if there is none."""
    k, count = costs.shape
    rules = [
        optimize.LinearConstraint(np.tile(np.eye(count), k), 1, 1),
        optimize.LinearConstraint(np.kron(np.eye(k), weights), min_size, capacity),
    ]
    for group in set(groups) if slack is not None else ():
        own = weights * (groups == group)
        due = weights * own.sum() / weights.sum()
        for row in own - (1 + slack) * due, (1 - slack) * due - own:
            rules.append(optimize.LinearConstraint(np.kron(np.eye(k), row), ub=1e-9))
    found = optimize.milp((costs * weights).ravel(), constraints=rules, integrality=whole)
    return found.fun if found.success else None


@pytest.mark.parametrize("seed", range(12))
def test_the_split_is_as_cheap_as_the_whole_linear_programs(seed):
    random = np.random.default_rng(seed)
    count, k = int(random.choice([5, 60, 400])), int(random.integers(2, 6))
    points = random.lognormal(0, 1.5, (count, 1 + seed % 2)).round(seed % 3) * 10.0 ** (seed - 4)
    costs = cdist(points[:k] * 1.1, points) ** (1 + seed // 2 % 2)
    weights, groups = random.integers(1, 30, count) * 1.0, np.arange(count) % 3
    even = int(weights.sum()) // k
    asked = [{"capacity": even + 1}, {"min_size": even}, {"slack": 0.05, "capacity": even + 9}]
    quotas = asked[seed % 3]
    constraint = Quotas.of(**quotas).constraint(k, np.bincount(groups, weights))
    split = cheapest_split(costs, weights, groups, constraint)
    assert np.bincount(split.points, split.amounts) == pytest.approx(weights)
    assert constraint.excesses(split.centers, groups[split.points], split.amounts).max() < 1e-4
    best = best_split(costs / costs.mean(), weights, groups, **quotas) * costs.mean()
    assert split.cost(costs) == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_candidates_give_the_best_of_all_choices(problem):
    for seed in range(6):
        sketch, points, weights, _ = small(seed, problem, 20)
        sites = np.random.default_rng(seed).uniform(0, 50, (9, 2)).round(1)
        fixed = sites[: seed % 2]
        result = getattr(sketch, problem)(
            3, candidates=sites, fixed_centers=fixed if seed % 2 else None
        )
        assert {*map(tuple, fixed)} <= {*map(tuple, result.centers)} <= {*map(tuple, sites)}
        choices = (c for c in itertools.combinations(range(9), 3) if not seed % 2 or 0 in c)
        best = min(value(problem, points, weights, sites[list(c)]) for c in choices)
        assert value(problem, points, weights, result.centers) == pytest.approx(best, rel=2e-3)
        assert result.estimate == pytest.approx(best, rel=2e-3)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_a_center_beside_fixed_ones_is_as_good_as_any_on_a_lattice(problem):
    lattice = np.mgrid[0:50, 0:50].reshape(2, -1).T
    for seed in range(10):
        sketch, points, weights, _ = small(seed, problem, 12)
        fixed = np.random.default_rng(seed).uniform(-9, 60, (2, 2)).round(1)
        result = getattr(sketch, problem)(3, fixed_centers=fixed)
        assert {*map(tuple, fixed)} <= {*map(tuple, result.centers)}
        spans = np.minimum(cdist(lattice, points), cdist(fixed, points).min(axis=0))
        each = spans.max(axis=1) if problem == "kcenter" else spans ** POWERS[problem] @ weights
        assert value(problem, points, weights, result.centers) <= 1.03 * each.min()


def one_cluster(problem, points, weights):
    """What it costs with the best center: its mean, or else the best of a fine lattice."""
    if not len(points):
        return 0.0
    if problem == "kmeans":
        return value(problem, points, weights, [np.average(points, 0, weights)])
    spans = cdist(np.mgrid[0:50, 0:50].reshape(2, -1).T, points)
    return (spans.max(axis=1) if problem == "kcenter" else spans @ weights).min()


@pytest.mark.parametrize("name", QUOTAS)
@pytest.mark.parametrize("problem", PROBLEMS)
def test_quotas_cost_no_more_than_the_best_legal_partition(problem, name):
    ratios = []
    for seed in range(3):
        sketch, points, weights, groups = small(seed, problem, 7, grouped=True)
        quotas = QUOTAS[name](int(weights.sum()))
        result = getattr(sketch, problem)(2, **quotas)
        combine = max if problem == "kcenter" else sum
        legal = [
            combine(
                one_cluster(problem, points[side], weights[side]) for side in (own == 0, own == 1)
            )
            for own in map(np.array, itertools.product([0], *[[0, 1]] * 6))
            if is_legal(own, 2, weights, groups, **quotas)
        ]
        ratios += [result.estimate / min(legal)] if legal else []
        spans, codes = cdist(result.centers, points), groups
        if problem == "kcenter":  # no point need go further than the radius
            assert (
                best_split(1.0 * (spans > result.estimate + 1e-6), weights, codes, **quotas) < 1e-5
            )
        else:
            least = best_split(spans ** POWERS[problem], weights, codes, **quotas)
            assert result.estimate == pytest.approx(least, rel=1e-5)
    assert np.median(ratios) <= 1.01
    assert max(ratios) <= (1.3 if problem == "kcenter" else 1.1)


@pytest.mark.parametrize("name", QUOTAS)
@pytest.mark.parametrize("problem", POWERS)
def test_whole_rows_keep_the_quotas_at_the_integer_programs_cost(problem, name):
    for seed in range(4):
        sketch, points, weights, groups = small(seed, problem, 16, grouped=True)
        quotas = QUOTAS[name](int(weights.sum()))
        rule = getattr(sketch, problem)(2, **quotas).rule
        owners = rule.assign_all(points, weights, groups)
        assert is_legal(owners, 2, weights, groups, **quotas)
        costs = cdist(rule.centers, points) ** POWERS[problem]
        best = best_split(costs, weights, groups, **quotas, whole=True)
        assert weights @ costs[owners, np.arange(16)] <= 1.005 * best


def test_a_radius_takes_as_few_sites_as_any_cover():
    for seed in range(4):
        sketch, points, _, _ = small(seed, "kcenter", 14)
        reach = cdist(points, points) <= 16
        fewest = optimize.milp(
            np.ones(14), constraints=optimize.LinearConstraint(reach, 1), integrality=1
        ).fun
        at_points, anywhere = (
            sketch.kcenter(radius=16, candidates=points),
            sketch.kcenter(radius=16),
        )
        assert len(anywhere.centers) <= len(at_points.centers) == round(fewest)
        for result in at_points, anywhere:
            assert cdist(points, result.centers).min(axis=1).max() <= 16 + 1e-6


def test_a_radius_that_is_not_certain_says_so_until_there_is_more_memory():
    points = np.random.default_rng(0).normal(size=(4000, 12))
    codes = []
    for memory in 300_000, 30_000_000:
        sketch = KCenterSketch(Grid.covering(points), memory=memory)
        sketch.insert(points)
        result = sketch.kcenter(radius=6.5)
        codes.append({warning.code for warning in result.warnings})
    assert "radius-not-certain" in codes[0] - codes[1]
    assert cdist(points, result.centers).min(axis=1).max() <= 6.5


@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_status_says_which_quotas_cannot_hold(problem):
    sketch, points, weights, groups = small(0, problem, grouped=True)
    sketch.delete(points[3::2], weights[3::2], groups=groups[3::2])
    ask = getattr(sketch, problem)
    assert "raise the capacity to" in ask(2, capacity=2).status
    assert "lower the least size to" in ask(2, min_size=99).status
    assert "group 'b'" in ask(weights[1] + 1, min_size=1, slack=0.5).status
    with pytest.raises(InputError, match="above the capacity"):
        ask(2, min_size=5, capacity=4)
    with pytest.raises(InputError, match="at least 3"):
        ask(2, fixed_centers=points[:3])


def test_a_radius_beyond_the_sites_has_no_answer():
    sketch = small(0, "kcenter")[0]
    assert "have a site" in sketch.kcenter(radius=1, candidates=[[0, 0], [9, 9]]).status


@pytest.mark.parametrize("on_grid", [False, True])
def test_equal_clusters_on_a_line_are_its_quantiles(on_grid):
    amounts = np.random.default_rng(0).gamma(2, 10, (60_000, 1))
    sketch = CoresetSketch(Grid.covering(amounts)) if on_grid else KMeansSketch(5)
    sketch.insert(amounts)
    sketch.delete(amounts[40_000:])
    result, live = sketch.kmeans(5, capacity=8000), amounts[:40_000]
    owners = result.rule.assign_all(live)
    cost = np.square(live - result.centers[owners]).sum()
    assert np.bincount(owners).tolist() == [8000] * 5
    assert cost <= 1.005 * np.sort(live[:, 0]).reshape(5, -1).var(axis=1).sum() * 8000
    assert result.lower <= cost <= result.upper


def test_fair_clusters_of_many_rows_cost_what_the_sketch_says():
    random = np.random.default_rng(0)
    points = random.normal(size=(12_000, 3))
    groups = np.where(random.random(12_000) < 0.2 + 0.4 * (points[:, 0] > 0), "a", "b")
    sketch = KMeansSketch(4, groups=["a", "b"])
    sketch.insert(points, groups=groups)
    result = sketch.kmeans(4, slack=0.05, min_size=2800)
    owners = result.rule.assign_all(points, groups=groups)
    assert is_legal(owners, 4, np.ones(12_000), groups, min_size=2800, slack=0.05)
    cost = np.square(points - result.centers[owners]).sum()
    assert result.lower <= cost <= result.upper <= 1.1 * cost


def test_the_estimators_labels_keep_its_limits():
    random = np.random.default_rng(0)
    points, groups = random.lognormal(size=(300, 2)), random.choice(["a", "b"], 300)
    model = SketchKMeans(3, capacity=100, slack=0.2, fixed_centers=[[9.5, 9.5]])
    labels = model.fit_predict(points, groups=groups)
    assert is_legal(labels, 3, np.ones(300), groups, capacity=100, slack=0.2)
    assert [9.5, 9.5] in model.cluster_centers_.tolist()
    assert np.mean(model.predict(points, groups) == labels) > 0.95
    with pytest.raises(ValueError, match="raise the capacity to 100"):
        SketchKMeans(3, capacity=9).fit(points)

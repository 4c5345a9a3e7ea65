"""The checks that sketches make on their own answers: each speaks when it should, and only then."""

import pickle

import numpy as np
import pytest

from pointsketch.sketches import (
    BallCountSketch,
    Clustering,
    CoresetSketch,
    CutOracle,
    F2Sketch,
    FacilitySketch,
    Grid,
    ImprovingCoresetSketch,
    MaxCutSketch,
    SignSketch,
)
from tests.support import blobs, spans

SMALL = {"memory": 600_000}


def fed(sketch, points, weights=1):
    sketch.insert(points, weights, **{name: np.arange(len(points)) for name in sketch.extras})
    return sketch


def two_passes(grid, points, weights):
    first = fed(CoresetSketch(grid, **SMALL), points, weights)
    return fed(BallCountSketch(first, 50), points, weights).facility()


QUERIES = {
    "kmeans": lambda grid, *data: fed(CoresetSketch(grid, **SMALL), *data).kmeans(8),
    "kmedian": lambda grid, *data: fed(CoresetSketch(grid, **SMALL), *data).kmedian(8),
    "maxcut": lambda grid, *data: fed(MaxCutSketch(grid, memory=200_000), *data).maxcut(),
    "one pass": lambda grid, *data: fed(FacilitySketch(grid, 50, **SMALL), *data).facility(),
    "two passes": two_passes,
}
every_query = pytest.mark.parametrize("query", QUERIES.values(), ids=QUERIES)


def says(result, words):
    return result.status == "ok" and not result.exact and words in " ".join(result.warnings)


def test_what_was_pickled_before_there_were_warnings_opens_whole():
    old, oracle = Clustering(count=2, estimate=2.0), CutOracle([[0], [9]], [1, -1], 2, [1])
    del vars(old)["warnings"], vars(old)["sample_size"], vars(oracle)["threshold"]
    loaded, oracle = pickle.loads(pickle.dumps((old, oracle)))
    assert (loaded.warnings, loaded.sample_size) == ([], None)
    assert loaded == Clustering(count=2, estimate=2.0)
    assert oracle.assign([1, 8]).tolist() == [0, 1]


@every_query
@pytest.mark.parametrize("count", [200, 5000])
def test_ordinary_data_gets_no_warning(query, count):
    points = blobs(count, 2)
    result = query(Grid.covering(points), points, 1)
    assert (result.warnings, result.exact) == ([], count == 200)
    assert result.sample_size == 200 if result.exact else 300 < result.sample_size < count


@every_query
@pytest.mark.parametrize("bound", [1e6, 1e12])
def test_bounds_far_wider_than_the_data_are_named(query, bound):
    assert says(query(Grid([-bound] * 2, [bound] * 2), blobs(300, 2) / 4, 1), "`bounds`")


def test_the_improving_sketch_and_its_coreset_name_wide_bounds_too():
    sketch = fed(ImprovingCoresetSketch(Grid([-1e12] * 2, [1e12] * 2)), blobs(300, 2))
    assert says(sketch.kmeans(3), "too coarse")
    assert says(sketch.coreset(), "too coarse")


def test_an_improving_sketch_of_a_few_bits_opens_again():
    sketch = fed(ImprovingCoresetSketch(Grid([0, 0], [1, 1], resolution=0.5)), np.eye(2))
    assert pickle.loads(pickle.dumps(sketch)) == sketch


@pytest.mark.parametrize(("objective", "power"), [("kmeans", 2), ("kmedian", 1)])
@pytest.mark.parametrize("resolution", [0.02, 0.3, 2.5])
def test_the_interval_allows_for_rounding(objective, power, resolution):
    points = blobs(1000, 4)
    result = fed(CoresetSketch(Grid.covering(points, resolution)), points).cost(
        points[:30], objective
    )
    assert result.lower < (spans(points, points[:30]) ** power).sum() < result.upper
    assert bool(result.warnings) == (resolution > 0.1)


def test_whole_numbers_and_points_that_each_have_a_center_stay_exact():
    bits = np.random.default_rng(0).integers(0, 2, (200, 6))
    result = fed(CoresetSketch(Grid.covering(bits)), bits).kmeans(3)
    assert result.exact
    assert result.lower == result.upper
    assert fed(CoresetSketch(Grid([0], [1])), [[0.1], [0.7]]).kmeans(5).exact


@every_query
@pytest.mark.parametrize("count", [200, 5000])
def test_a_few_unmatched_deletes_leave_an_answer_about_the_rest(query, count):
    points, strays = blobs(count, 2), 3 * blobs(5, 2, seed=1)
    both, weights = np.vstack([points, strays]), np.repeat([1, -1], [count, 5])
    clean, result = query(Grid.covering(both), points, 1), query(Grid.covering(both), both, weights)
    assert says(result, "matched no insert")
    assert result.estimate == pytest.approx(clean.estimate, rel=0.04)
    assert result.count == count - 5


@every_query
@pytest.mark.parametrize(
    ("count", "strays", "copies"), [(200, 30, 1), (5000, 300, 1), (5000, 1, 900)]
)
def test_many_unmatched_deletes_leave_none(query, count, strays, copies):
    points = blobs(count + strays, 2)
    result = query(Grid.covering(points), points, np.repeat([1, -copies], [count, strays]))
    assert (result.status, result.estimate) == ("more deletes than inserts", None)


def test_f2_notices_unmatched_deletes():
    sketch = fed(F2Sketch(memory=50_000), np.arange(100), 2)
    sketch.delete(-1, 3)
    assert says(sketch.f2(), "at least 3 of the deletes")
    assert sketch.f2().estimate == 400
    sketch.insert(np.arange(10_000))
    sketch.delete(-1, 9000)
    assert sketch.f2().status == "more deletes than inserts"


def heavy_results(heavy, memory):
    """The cost of centers on the heavy points, which is the hardest case for their stand-ins."""
    points = blobs(8000, 4)
    weights = np.where(np.arange(len(points)) < heavy, 10**5, 1)
    sketches = (CoresetSketch(Grid.covering(points), memory=memory, seed=s) for s in range(10))
    results = [fed(sketch, points, weights).cost(points[:heavy]) for sketch in sketches]
    return results, weights @ np.square(spans(points, points[:heavy]))


def test_heavy_points_that_the_sample_holds_make_room_to_recover_the_others():
    results, truth = heavy_results(heavy=90, memory=1_500_000)
    assert sum(result.estimate == pytest.approx(truth, rel=0.05) for result in results) >= 9


def test_heavy_points_that_were_missed_are_named():
    results, truth = heavy_results(heavy=100, memory=300_000)
    assert all(result.estimate > 10 * truth for result in results)
    assert all(says(result, "heavily repeated") for result in results)


def test_a_sample_too_small_for_k_is_named():
    points = blobs(5000, 2)
    sketch = fed(CoresetSketch(Grid.covering(points), memory=100_000), points)
    assert not sketch.kmeans(5).warnings
    assert says(sketch.kmeans(50), "too small for 50 centers")


def test_rare_clusters_that_were_found_by_luck_are_named():
    points = blobs(20_000, 4, centers=2)
    points[:20] += np.repeat(300 * np.random.default_rng(1).normal(size=(10, 4)), 2, axis=0)

    def named(grid):
        sketches = (CoresetSketch(grid, memory=500_000, seed=seed) for seed in range(16))
        return sum(says(fed(sketch, points).kmeans(12), "only by luck") for sketch in sketches)

    # In bounds this wide, most levels are too coarse to set a rare cluster apart from the crowd.
    assert named(Grid([-3e5] * 4, [3e5] * 4, resolution=2**-6)) >= 2
    assert named(Grid.covering(points)) == 0


def linear_rows():
    inputs = np.random.default_rng(0).normal(size=(6000, 3))
    return np.column_stack([inputs[:, :2], inputs @ [2, -1, 0.5]])


def sign_answers(rows, magnitudes, positions):
    sketch = SignSketch(3, magnitudes)
    sketch.insert(rows, positions=positions)
    return sketch.regress(ridge=1e-9), sketch.embedding(), sketch.product(1)


@pytest.mark.parametrize("sharing", [1, 2, 500])
def test_the_sign_sketch_names_shared_positions(sharing):
    rows = linear_rows()
    for result in sign_answers(rows, 20, 1_700_000_000 + np.arange(len(rows)) // sharing):
        assert says(result, "share each position") == (sharing > 1)


def test_the_sign_sketch_names_magnitudes_that_leave_too_few_bits():
    rows, positions = linear_rows(), np.arange(6000)
    assert all(
        says(result, "column '1'") for result in sign_answers(rows, [9, 1e12, 20], positions)
    )
    rows[0] = [1e13, 0, 2e13]
    assert says(sign_answers(rows, [1e13, 9, 2e13], positions)[0], "these residuals")


def test_a_perfect_fit_is_no_cause_for_a_warning():
    rows = linear_rows()
    rows[:, 2] = rows[:, 0] - rows[:, 1]
    assert sign_answers(rows, 20, np.arange(len(rows)))[0].warnings == []

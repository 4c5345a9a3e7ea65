"""`diff` and `choose_k`, on planted clusters."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from pointsketch.sketches import (
    CoresetSketch,
    F2Sketch,
    Grid,
    GuidedCoresetSketch,
    InputError,
    KCenterSketch,
    diff,
)

MIDDLES = 12 * np.eye(6)[:5]
GRID = Grid([-60] * 6, [60] * 6)
LIKE = CoresetSketch(GRID, memory=1_000_000)


def draw(sizes, seed, middles=MIDDLES):
    points = np.repeat(middles, sizes, axis=0).astype(float)
    return points + np.random.default_rng(seed).normal(size=points.shape)


def sketch_of(*blocks, like=LIKE):
    sketch = like.empty()
    for block in blocks:
        sketch.insert(block)
    return sketch


def found(changes, middles=MIDDLES):
    return [(c.kind, int(cdist([c.center], middles).argmin())) for c in changes.changes]


def holds(interval, truth):
    """Within twice the interval, so that a seed's luck decides nothing."""
    estimate, lower, upper = interval
    return 2 * lower - estimate <= truth <= 2 * upper - estimate


@pytest.mark.parametrize("k", [None, 5])
def test_each_kind_of_change_is_told_with_intervals_and_real_points(k):
    moved = MIDDLES + np.outer([0, 0, 0, 1.5, 0], np.eye(6)[5])
    earlier = draw([9000, 9000, 9000, 9000, 0], 0)
    later = draw([0, 9000, 18_000, 9000, 3000], 1, moved)
    changes = diff(sketch_of(earlier), sketch_of(later), k)
    assert found(changes) == [("appeared", 4), ("vanished", 0), ("moved", 3), ("grew", 2)]
    appeared, vanished, shifted, grew = changes.changes
    assert holds(appeared.size_after, 3000)
    assert holds(shifted.distance, 1.5)
    assert holds(grew.size_before, 9000)
    assert holds(grew.size_after, 18_000)
    for change, points in (appeared, later), (vanished, earlier):
        assert cdist(change.examples, points).min(axis=1).max() < 1e-3


def test_a_cluster_that_moved_out_of_its_old_shape_is_still_one():
    moved = MIDDLES + np.outer([0, 4.5, 0, 0, 0], np.eye(6)[5])
    changes = diff(sketch_of(draw([4000] * 5, 0)), sketch_of(draw([4000] * 5, 1, moved)))
    assert found(changes) == [("moved", 1)]


@pytest.mark.parametrize("kind", [CoresetSketch, KCenterSketch])
def test_a_new_cluster_of_a_thousandth_is_found(kind):
    like, place = kind(GRID), np.array([[12, 0, 0, 0, 0, 9]])
    count = 200_000 if kind is CoresetSketch else 20_000
    before = sketch_of(draw([count] * 5, 0), like=like)
    after = sketch_of(draw([count] * 5, 1), draw([count // 200], 2, place), like=like)
    (change,) = diff(before, after, k=5).changes
    assert change.kind == "appeared"
    assert change.center == pytest.approx(place[0], abs=0.7)
    assert holds(change.size_after, count // 200)


@pytest.mark.slow
def test_samples_of_one_distribution_seldom_show_a_change():
    alarms = 0
    for seed in range(20):
        random = np.random.default_rng(seed)
        sizes = random.choice([300, 20_000], 2)
        blocks = (draw(random.multinomial(n, [0.6, 0.2, 0.1, 0.09, 0.01]), random) for n in sizes)
        alarms += bool(diff(*map(sketch_of, blocks), k=5).changes)
    assert alarms <= 1


def test_a_change_of_shape_within_one_cluster_is_not_missed():
    ring = draw([20_000], 1, np.zeros((1, 6))) * [2, 1, 1, 1, 1, 1]
    assert diff(sketch_of(draw([20_000], 0, np.zeros((1, 6)))), sketch_of(ring), k=1).changes


def test_what_cannot_be_compared_says_so():
    with pytest.raises(InputError, match="seed"):
        diff(LIKE, CoresetSketch(GRID, memory=1_000_000, seed=1))
    with pytest.raises(InputError, match="keeps no points"):
        diff(F2Sketch(), F2Sketch())
    assert diff(LIKE, -sketch_of(MIDDLES)).status == "more deletes than inserts"
    assert diff(LIKE, LIKE).changes == []


@pytest.mark.parametrize("sizes", [[3000] * 5, [9000, 3000, 300, 30, 0]], ids=["even", "uneven"])
def test_the_suggested_k_is_the_planted_one(sizes):
    points = draw(sizes, 0)
    choice = sketch_of(points).choose_k(max_k=7)
    assert (choice.k, choice.warnings) == (np.count_nonzero(sizes), [])
    assert holds(choice.costs[0], np.square(points - points.mean(axis=0)).sum())
    assert choice.estimate == choice.costs[choice.k - 1, 0]


def test_overlapping_clusters_go_by_the_bend_and_one_cluster_gets_a_warning():
    assert sketch_of(draw([500] * 5, 0, MIDDLES / 5)).choose_k(max_k=9).k == 5
    flat = np.random.default_rng(0).random((2000, 6))
    choice = sketch_of(flat).choose_k(max_k=8)
    assert (choice.k, len(choice.warnings)) == (1, 1)
    assert "max_k" in sketch_of(draw([100] * 5, 0)).choose_k(max_k=5).warnings[0]


def guided_pair(old, new, k, seed):
    before = GuidedCoresetSketch(Grid([-60] * old.shape[1], 60), old, k=k, epsilon=0.02, seed=seed)
    after = before.empty()
    before.insert(old)
    after.insert(new)
    return before, after


def test_a_loose_topic_is_found_by_the_cells_that_lean_towards_it():
    found = 0
    for seed in range(12):
        random = np.random.default_rng(seed)
        old, new = random.normal(size=(20_000, 128)), random.normal(size=(10_000, 128))
        new[:400] += (topic := random.choice([-0.55, 0.55], 128))
        for change in diff(*guided_pair(old, new, 10, seed)).changes[:1]:
            found += change.kind == "appeared" and np.corrcoef(change.center, topic)[0, 1] > 0.85
    assert found >= 5


def test_cells_of_one_sheet_that_lean_together_by_chance_are_no_change():
    random = np.random.default_rng(0)
    middles, axes = 3 * random.normal(size=(30, 64)), random.normal(size=(30, 2, 64))

    def sheets(count):
        which = random.integers(0, 30, count)
        return middles[which] + np.einsum("na,nad->nd", random.normal(size=(count, 2)), axes[which])

    before, _ = guided_pair(sheets(20_000), sheets(1), 30, 0)
    alarms = 0
    for _ in range(10):
        (after := before.empty()).insert(sheets(10_000))
        alarms += bool(diff(before, after).changes)
    assert alarms <= 1

"""The estimator where batches come as they please."""

import pickle

import numpy as np
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from pointsketch.sketches import CoresetSketch, Grid
from pointsketch.sketches.estimator import SketchKMeans

CORNERS = np.array([[0.0, 0], [20, 0], [0, 20]])
RANDOM = np.random.default_rng(0)
TRUTH = RANDOM.integers(0, 3, 6000)
POINTS = CORNERS[TRUTH] + RANDOM.normal(size=(6000, 2))
COST = sum(POINTS[label == TRUTH].var(axis=0).sum() * (label == TRUTH).sum() for label in range(3))


def test_labels_hold_while_the_clusters_change_places_in_size():
    model = SketchKMeans(3).partial_fit(CORNERS, sample_weight=[300, 200, 100])
    assert model.labels_.tolist() == [0, 1, 2]
    for label in 2, 1:
        model = pickle.loads(pickle.dumps(model.partial_fit(POINTS[label == TRUTH])))
        assert set(model.labels_) == {label}
    assert model.forget(POINTS[TRUTH == 2]).predict(CORNERS).tolist() == [0, 1, 2]
    assert model.fit(CORNERS, sample_weight=[1, 2, 3]).labels_.tolist() == [2, 1, 0]


@pytest.mark.parametrize("first", [[1e-6, 0.0], [0.0, 0.0]])
@pytest.mark.parametrize("shift", [0, 1.7e9])
def test_one_row_at_a_time_gives_the_centers_of_all(first, shift):
    rows, model = np.vstack([first, POINTS[:60]]) + np.array([shift, 0]), SketchKMeans(1)
    for row in rows:
        model.partial_fit([row])
    assert model.sketch_.count == 61
    assert model.cluster_centers_[0] == pytest.approx(rows.mean(axis=0), abs=0.01)
    assert model.forget(rows[:-1]).cluster_centers_[0] == pytest.approx(rows[-1], abs=0.01)


def test_a_far_value_leaves_the_others_their_digits():
    model = SketchKMeans(4).fit(np.vstack([POINTS, [1e8, 0]]))
    assert model.sketch_.count == 6001
    assert model.inertia_ == pytest.approx(COST, rel=0.01)


@pytest.mark.parametrize("far", [1e12, -1e30])
@pytest.mark.parametrize("is_first", [True, False])
def test_a_value_beyond_any_grid_counts_and_can_be_forgotten(far, is_first):
    batches = [np.vstack([POINTS, [far, 0]])] if is_first else [POINTS, [[far, 0]]]
    model = SketchKMeans(4)
    for batch in batches:
        model.partial_fit(batch)
    assert model.sketch_.count == 6001
    assert model.inertia_ == pytest.approx(COST, rel=0.02)
    assert np.abs(model.cluster_centers_).max() == pytest.approx(abs(far))
    assert np.abs(model.forget([[far, 0]]).cluster_centers_).max() < 30


@pytest.mark.parametrize(
    ("rows", "weights"), [([[1.0, 1]], [np.inf]), ([[1.0, 1], [1e200, 1]], 1), ([[np.nan, 1]], 1)]
)
def test_a_refused_batch_changes_nothing(rows, weights):
    fresh, fitted = SketchKMeans(3), SketchKMeans(3).fit(POINTS)
    before = fitted.sketch_.to_bytes(), fitted.labels_.tolist()
    for call in fresh.partial_fit, fitted.partial_fit, fitted.fit:
        with pytest.raises(ValueError, match=r"weight|not a number|NaN"):
            call(rows, sample_weight=weights)
    assert (fitted.sketch_.to_bytes(), fitted.labels_.tolist()) == before
    with pytest.raises(NotFittedError):
        check_is_fitted(fresh)


@pytest.mark.parametrize("guide", [None, "first"])
def test_epsilon_sizes_the_sketch(guide):
    coarse, fine = (SketchKMeans(3, epsilon=e, guide=guide).fit(POINTS) for e in (0.3, 0.02))
    assert len(coarse.sketch_.to_bytes()) != len(fine.sketch_.to_bytes())
    assert coarse.inertia_ == pytest.approx(COST, rel=0.3)
    assert fine.inertia_ == pytest.approx(COST, rel=0.02)


def test_a_model_that_was_pickled_with_a_grid_goes_on_beyond_it():
    """Such a model chose its grid from its first rows."""
    model = SketchKMeans(2).fit([[0.0], [1.0]])
    model.sketch_, model._solved = CoresetSketch(Grid(0, 9, resolution=1)), {}
    model.sketch_.insert([[0], [2], [4]])
    model = pickle.loads(pickle.dumps(model))
    model.partial_fit([[1e6], [3e6]]).forget([[4], [3e6]])
    assert sorted(model.cluster_centers_.ravel()) == pytest.approx([1, 1e6])

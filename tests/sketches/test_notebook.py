"""What a result says of new points, and how it shows itself."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.spatial.distance import cdist

from pointsketch.sketches import (
    Clustering,
    CoresetSketch,
    FacilitySketch,
    Grid,
    InputError,
    KCenterSketch,
    KMeansSketch,
    RegressionSketch,
    Sketch,
)


def topics(count, rows, columns, seed=0):
    random = np.random.default_rng(seed)
    labels = random.integers(0, count, rows)
    return random.normal(size=(count, columns))[labels] + random.normal(0, 0.7, (rows, columns))


def filled(sketch, points, **extras):
    sketch.insert(points, **extras)
    return sketch


def tickets(rows=300):
    vectors = topics(3, rows, 24)
    return pd.DataFrame({"id": range(rows), "text": "<b>$5</b>", "v": list(vectors)})


@pytest.mark.parametrize(("count", "rows", "columns"), [(4, 900, 256), (3, 120, 768), (6, 300, 48)])
def test_choose_k_is_not_misled_by_many_columns(count, rows, columns):
    for seed in range(3):
        sketch = filled(KMeansSketch(12, metric="cosine"), topics(count, rows, columns, seed))
        choice = sketch.choose_k(12)
        assert (choice.k, choice.warnings) == (count, [])


def test_one_cloud_in_many_columns_has_no_clear_k():
    choice = filled(KMeansSketch(12), topics(1, 300, 400)).choose_k(12)
    assert (choice.k, choice.warning_codes) == (1, ["no-clear-k"])


def test_predict_reads_points_as_the_sketch_did():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"a": random.normal(0, 100, 400), "b": random.normal(size=400)})
    rows["plan"] = random.choice(["basic", "pro"], 400)
    rows.loc[::7, "b"] = np.nan
    scale, names = np.array([0.01, 1, 2, 2]), ["a", "b", "plan=basic", "plan=pro"]
    sketch = KMeansSketch(5, columns=names, scale=scale, missing=[0, 1.5, 0.5, 0.5])
    result = pickle.loads(pickle.dumps(filled(sketch, rows).kmeans(5)))
    plain = np.column_stack([rows.a, rows.b.fillna(1.5), rows.plan == "basic", rows.plan == "pro"])
    expected = cdist(plain * scale, result.centers * scale).argmin(axis=1)
    assert result.predict(rows[["plan", "b", "a"]]).tolist() == expected.tolist()
    assert np.bincount(expected).tolist() == result.to_frame()["size"].tolist()
    with pytest.raises(InputError, match="no column 'a'"):
        result.predict(rows[["b", "plan"]])


def test_predict_goes_round_the_earth():
    result = filled(KCenterSketch(Grid.geo()), [[0, 179], [0, 179], [0, -100]]).kcenter(2)
    assert result.predict([[0, -179], [0, -90]]).tolist() == [0, 1]


def test_predict_follows_a_rule():
    points = np.append(np.linspace(0, 1, 90), np.linspace(2, 3, 10))[:, None]
    result = filled(KMeansSketch(2), points).kmeans(2, capacity=50)
    assert np.abs(np.bincount(result.predict(points)) - 50).max() <= 1


def test_a_point_out_of_reach_of_the_facilities_has_none():
    plan = filled(FacilitySketch(Grid(0, 99, resolution=1), opening_cost=9), [5, 6]).facility()
    assert replace(plan, reach=10).predict([7, 90]).tolist() == [0, -1]


def test_a_result_with_no_centers_says_why_it_predicts_nothing():
    empty = KMeansSketch(2).kmeans(2)
    assert empty.to_frame().empty
    assert "empty" in empty._repr_html_()
    with pytest.raises(InputError, match="its status is 'empty'"):
        empty.predict([[1]])
    with pytest.raises(InputError, match="ask its sketch again"):
        Clustering(count=1, centers=np.eye(2)).predict([[1, 2]])


@pytest.mark.parametrize(("rows", "columns"), [(40_000, 3), (1000, 500)])
def test_one_new_row_in_twenty_scores_above_1_in_tight_and_in_loose_clusters(rows, columns):
    random = np.random.default_rng(0)

    def draw(count):
        labels = np.arange(count) % 2
        return (
            500 * labels[:, None] + random.normal(size=(count, columns)) * (1 + 9 * labels)[:, None]
        )

    scores = filled(KMeansSketch(2), draw(rows)).kmeans(2).scores(draw(8000))
    assert [(scores[start::2] > 1).mean() for start in (0, 1)] == pytest.approx(
        [0.05] * 2, abs=0.03
    )


def test_scores_are_finite_where_all_points_are_alike():
    scores = filled(KMeansSketch(2), [[1]] * 9).kmeans(2).scores([[1], [5]])
    assert scores[0] == 0
    assert 1 < scores[1] < np.inf


@pytest.mark.parametrize("as_table", [pd.DataFrame, pa.Table.from_pandas])
@pytest.mark.parametrize(
    "make",
    [
        lambda: KMeansSketch(3, metric="cosine", columns="v"),
        lambda: KMeansSketch(3, metric="cosine", columns=24),
        lambda: CoresetSketch(Grid.cosine("v", width=24)),
        lambda: CoresetSketch(Grid.cosine(24)),
    ],
)
def test_a_column_of_vectors_is_read_from_a_frame(make, as_table):
    rows, like = tickets(), Sketch.from_bytes(make().keeping(["id"]).to_bytes())
    sketch = like + filled(like.empty(), as_table(rows))
    assert sketch == filled(like.empty(), np.stack(rows.v), kept=rows)
    result = sketch.kmeans(3)
    expected = cdist(np.stack(rows.v), result.centers, "cosine").argmin(axis=1)
    assert result.predict(as_table(rows)).tolist() == expected.tolist()


def test_an_empty_frame_does_not_fix_the_length_of_the_vectors():
    assert filled(filled(KMeansSketch(3, columns="v"), tickets()[:0]), tickets()).count == 300


def test_a_grid_asks_for_the_length_of_the_vectors():
    with pytest.raises(InputError, match="width=384"):
        Grid.cosine("v")


def test_a_result_shows_itself_briefly_and_keeps_text_as_text():
    sketch = KMeansSketch(60, metric="cosine", columns="v").keeping(["text"], ["id"])
    result = filled(sketch, tickets()).kmeans(60)
    frame, page = result.to_frame(), result._repr_html_()
    assert list(frame) == ["size", "radius", "mean_id", "examples", "v"]
    assert (np.stack(frame.v) == result.centers).all()
    assert "centers=<60 x 24 array>" in repr(result)
    assert len(repr(result)) < 600
    assert "&lt;b&gt;$5" in page
    assert "<b>" not in page
    assert "all 60 rows" in page


def test_a_fit_predicts_by_name_and_lists_its_terms():
    rows = pd.DataFrame({"a": [0, 1, 2, 5], "b": [1, 0, 4, 2]}).eval("y = 1 + 2 * a - b")
    fit = filled(RegressionSketch(["a", "b", "y"]), rows).regress()
    assert fit.predict(rows[["b", "a"]]) == pytest.approx(rows.y)
    assert fit.to_frame().term.tolist() == ["intercept", "a", "b"]


@pytest.mark.parametrize("size", [None, 500])
@pytest.mark.parametrize("sketch", [KMeansSketch(3), CoresetSketch(Grid([-9] * 4, 9))])
def test_a_coreset_has_each_of_its_rows_kept_values(sketch, size):
    points, ids = topics(3, 30_000, 4), np.arange(30_000)
    sketch = filled(sketch.keeping(["id"], ["twice"]), points, kept={"id": ids, "twice": 2 * ids})
    coreset = sketch.coreset(size, k=3)
    own = np.array(coreset.kept["id"], int)
    assert coreset.points == pytest.approx(points[own], abs=1e-3)
    assert coreset.kept["twice"] == (2 * own).tolist()
    costs = cdist(points, points[:3], "sqeuclidean").min(axis=1)
    assert coreset.weights.sum() == pytest.approx(30_000)
    assert coreset.weights @ costs[own] == pytest.approx(costs.sum(), rel=0.1 if size else 0.04)

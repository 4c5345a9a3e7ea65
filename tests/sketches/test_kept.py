"""Text and measures that ride with the points."""

import numpy as np
import pyarrow as pa
import pytest
from scipy.spatial.distance import cdist

from pointsketch.sketches import (
    CoresetSketch,
    Grid,
    GuidedCoresetSketch,
    ImprovingCoresetSketch,
    InputError,
    diff,
)
from tests.support import blobs

POINTS = blobs(24_000, 6)
GRID = Grid.covering(POINTS)
IDS = np.arange(len(POINTS))
PRICES = 50 + POINTS[:, 0] + np.random.default_rng(1).normal(size=len(POINTS))
MAKERS = {
    "plain": lambda: CoresetSketch(GRID, memory=400_000),
    "sized": lambda: CoresetSketch(GRID, k=8, epsilon=0.15),
    "guided": lambda: GuidedCoresetSketch(GRID, POINTS[:2000], memory=600_000),
    "guided and sized": lambda: GuidedCoresetSketch(GRID, POINTS[:2000], k=8, epsilon=0.1),
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_examples_are_live_rows_of_their_cluster_and_means_are_right(make):
    sketch = make().keeping(["id"], ["price"])
    sketch.insert(POINTS, kept={"id": IDS, "price": PRICES})
    sketch.delete(POINTS[::2], kept={"id": IDS[::2], "price": PRICES[::2]})
    result = sketch.kmeans(8)
    labels = cdist(POINTS, result.centers).argmin(axis=1)
    for center, rows in enumerate(result.examples):
        assert [(int(row["id"]) % 2, labels[int(row["id"])]) for row in rows] == [(1, center)] * 3
    true = np.array([PRICES[1::2][labels[1::2] == center].mean() for center in range(8)])
    low, high = np.array(result.mean_intervals["price"]).T
    assert np.count_nonzero((low <= true) & (true <= high)) >= 7
    assert result.means["price"] == pytest.approx(true, abs=1)


def test_text_is_cut_at_the_edge_of_a_character_and_missing_values_are_left_out():
    sketch = CoresetSketch(Grid(0, 99, columns=["x"])).keeping(["text"], ["price"])
    texts = ["a" + "é" * 40, None, "z"]
    sketch.insert(pa.table({"x": [1, 3, 90], "text": texts, "price": [4.0, None, None]}))
    result = sketch.cost([[0], [90]])
    assert result.examples == [[{"text": "a" + "é" * 31}, {"text": None}], [{"text": "z"}]]
    assert result.means == {"price": [4.0, None]}


def test_a_delete_with_other_values_is_reported_and_its_row_is_no_example():
    sketch = CoresetSketch(Grid(0, 999, resolution=1)).keeping(["id"])
    sketch.insert(np.arange(100)[:, None], kept={"id": np.arange(100)})
    sketch.delete([50], kept={"id": "fifty"})
    result = sketch.cost([[50]])
    assert {row["id"] for row in result.examples[0]} == {"48", "49", "51"}
    assert result.estimate == np.square(np.arange(100) - 50).sum()
    assert "kept values" in result.warnings[0]


@pytest.mark.parametrize(
    ("kept", "cause"),
    [
        (None, "needs kept"),
        ({"id": [1, 2]}, "'price'"),
        ({"id": [1], "price": [1]}, "of each point"),
        ({"id": [1, "b"], "price": [1, 2]}, "all text"),
        ({"id": [1, 2], "price": [1, np.inf]}, "row 1.*infinite"),
    ],
)
def test_bad_values_are_refused(kept, cause):
    with pytest.raises(InputError, match=cause):
        CoresetSketch(Grid(0, 9)).keeping(["id"], ["price"]).insert([[1], [2]], kept=kept)


def test_other_kinds_of_sketch_keep_nothing():
    with pytest.raises(InputError, match="cannot keep"):
        ImprovingCoresetSketch(Grid(0, 9)).keeping(["id"])


def test_diff_finds_a_topic_that_lies_within_the_others_and_shows_its_rows():
    random = np.random.default_rng(2)
    old, now, topic = random.normal(size=(3, 8000, 48))
    topic = 0.9 * topic[0] + 0.4 * topic[1:301]
    before = GuidedCoresetSketch(Grid([-9] * 48, 9), old, k=10, epsilon=0.02).keeping(["name"])
    after = before.empty()
    before.insert(old, kept={"name": ["old"] * len(old)})
    after.insert(now, kept={"name": ["old"] * len(now)})
    assert diff(before, after).changes == []
    after.insert(topic, kept={"name": ["new"] * len(topic)})
    first = diff(before, after).changes[0]
    assert (first.kind, first.rows[0]) == ("appeared", {"name": "new"})
    assert np.linalg.norm(first.center - topic.mean(axis=0)) < 2
    assert diff(after, before).changes[0].kind == "vanished"

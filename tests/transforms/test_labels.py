"""Labels under a constraint, against every possible labelling of small inputs."""

import itertools

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from pointsketch.sketches import Grid, KCenterSketch
from pointsketch.transforms.labels.base import Distances, LabelTotals
from pointsketch.transforms.labels.choosing import labeller_of
from pointsketch.transforms.rows.batch import POINTS, Batch
from pointsketch.transforms.rows.intake import Intake

GROUPS = "a", "b"
LIVE, DEAD, K = 8, 3, 2
EVERY_LABELLING = np.array(list(itertools.product(range(K), repeat=LIVE)))


def labelled(points, weights, groups=None, k=K, memory=None, **options):
    """The labels of rows that come in two batches, and what `assign` would say of them."""
    intake = Intake(group=None if groups is None else "g")
    arrays = {POINTS: points} | ({} if groups is None else {("label", "g"): groups})
    rows = Batch("", np.arange(len(points)), weights, arrays)
    known = None if groups is None else GROUPS
    sketch = KCenterSketch(Grid.covering(points), groups=known, memory=memory)
    sketch.update(intake.updates(rows))
    result = sketch.kcenter(k, **options)
    labeller = labeller_of(result, Distances(np.ones(1)), intake, options)
    batches = rows[: len(rows) // 2], rows[len(rows) // 2 :]
    labeller = labeller.settled([labeller.survey(batch) for batch in batches])
    parts = [labeller.label(batch) for batch in batches]
    audit = labeller.audit(LabelTotals.net([part.evidence for part in parts]))
    return {n: np.concatenate([p.columns()[n] for p in parts]) for n in parts[0].columns()}, audit


def small_input(seed):
    """Rows of which the last few are deleted again, and which live rows every two could serve."""
    random = np.random.default_rng(seed)
    again = np.r_[: LIVE + DEAD, LIVE : LIVE + DEAD]
    points = random.uniform(0, 100, (LIVE + DEAD, 2))[again]
    weights = random.integers(1, 9, LIVE + DEAD)[again] * np.repeat([1, -1], [LIVE + DEAD, DEAD])
    return points, weights, np.resize(GROUPS, LIVE + DEAD)[again]


def best_radius(points, is_legal):
    """By brute force, with centers at the rows. Free centers do at most twice as well."""
    spans = cdist(points[:LIVE], points[:LIVE])
    return min(
        max(spans[:, labels == c].max(axis=1, initial=0).min() for c in range(K))
        for labels in filter(is_legal, EVERY_LABELLING)
    )


@pytest.mark.parametrize("seed", range(8))
def test_a_capacity_is_kept_at_nearly_the_least_radius(seed):
    points, weights, _ = small_input(seed)
    capacity = int(weights.sum() * 0.55) + 1

    def is_legal(labels):
        return np.bincount(labels, weights[: len(labels)]).max() <= capacity

    columns, audit = labelled(points, weights, capacity=capacity)
    assert is_legal(columns["label"])
    assert columns["label"][LIVE:-DEAD].tolist() == columns["label"][-DEAD:].tolist()
    assert audit["estimate"] == columns["distance"][:LIVE].max()
    assert audit["warnings"] or audit["estimate"] <= 1.25 * best_radius(points, is_legal)


@pytest.mark.parametrize("seed", range(8))
def test_a_slack_is_kept_at_nearly_the_least_radius_or_the_miss_is_told(seed):
    points, weights, groups = small_input(seed)

    def excess(labels):
        counts = np.zeros((K, 2))
        np.add.at(counts, (labels, (groups[: len(labels)] == "b") * 1), weights[: len(labels)])
        due = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
        return (np.abs(counts - due) - 0.2 * due).max()

    columns, audit = labelled(points, weights, groups, slack=0.2)
    if (missed := excess(columns["label"])) > 1e-6:
        assert f"by up to {missed:.2g} points" in audit["warnings"][0]
    elif not audit["warnings"]:
        assert audit["estimate"] <= 1.25 * best_radius(points, lambda labels: excess(labels) < 1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_no_more_than_the_outliers_are_set_aside_at_nearly_the_least_radius(seed):
    points, weights, _ = small_input(seed)
    columns, audit = labelled(points, weights, outliers=6)
    assert weights[columns["outlier"]].sum() <= 6
    assert audit["estimate"] == columns["distance"][:LIVE][~columns["outlier"][:LIVE]].max()
    spans = cdist(points[:LIVE], points[:LIVE])
    radii = (
        np.sort(np.repeat(spans[list(centers)].min(axis=0), weights[:LIVE]))[-7]
        for centers in itertools.combinations(range(LIVE), K)
    )
    assert audit["estimate"] <= 1.25 * min(radii)


def test_a_group_that_the_sample_barely_holds_is_shared_fairly():
    random = np.random.default_rng(0)
    is_rare = random.random(20_000) < 0.01
    points = random.normal(size=(20_000, 2)) + is_rare[:, None]
    groups, weights = np.where(is_rare, "b", "a"), random.integers(1, 4, 20_000)
    columns, _ = labelled(points, weights, groups, k=4, memory=200_000, slack=0.1)
    sizes, rare = (np.bincount(columns["label"], w) for w in (weights, weights * is_rare))
    due = sizes * rare.sum() / sizes.sum()
    assert (np.abs(rare - due) <= 0.1 * due + 1e-6).all()


def test_copies_of_a_point_part_to_fit_a_capacity():
    points = np.array([[0.0]] * 9 + [[1.0]] * 3)
    columns, _ = labelled(points, np.ones(12, np.int64), k=3, capacity=4)
    assert np.bincount(columns["label"]).tolist() == [4, 4, 4]

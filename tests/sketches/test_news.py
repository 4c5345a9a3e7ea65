"""`diff` on small groups among related ones, which only a row's neighbours show."""

import numpy as np
import pytest

from pointsketch.sketches import CoresetSketch, Grid, KMeansSketch, diff

COLUMNS, TOPICS = 48, 20


def topics_of(random):
    families = np.repeat(random.normal(size=(4, COLUMNS)), TOPICS // 4, axis=0)
    return families + 0.5 * random.normal(size=families.shape)


def sketch_of(random, topics, count, extra):
    """So many rows of the topics but the first, and `extra` more of some."""
    labels = np.append(random.integers(1, TOPICS, count), extra).astype(int)
    sketch = KMeansSketch(k=10, metric="cosine").keeping(["topic"])
    points = topics[labels] + 0.8 * random.normal(size=(len(labels), COLUMNS))
    sketch.insert(points, kept={"topic": labels})
    return sketch


def told(before, after):
    return [(c.kind, [int(row["topic"]) for row in c.rows]) for c in diff(before, after, 4).changes]


@pytest.mark.parametrize(
    ("earlier", "later", "kind", "topic"),
    [
        ([], [0] * 20, "appeared", 0),
        ([0] * 90, [], "vanished", 0),
        ([], [7] * 90, "grew", 7),
        ([7] * 450, [], "shrank", 7),
    ],
)
def test_a_small_change_is_named_and_shown_by_its_own_rows(earlier, later, kind, topic):
    right = 0
    for seed in range(5):
        topics = topics_of(random := np.random.default_rng(seed))
        pair = sketch_of(random, topics, 1500, earlier), sketch_of(random, topics, 500, later)
        right += told(*pair) == [(kind, [topic] * 3)]
    assert right >= 4


def test_quiet_days_seldom_show_a_change():
    topics = topics_of(random := np.random.default_rng(0))
    week = sketch_of(random, topics, 1400, [])
    assert sum(bool(told(week, sketch_of(random, topics, 200, []))) for _ in range(10)) <= 1


def test_repeated_points_are_not_parted_from_their_copies():
    random, alarms = np.random.default_rng(0), 0
    places = random.integers(0, 30, (300, 2))
    for _ in range(5):
        pair = [CoresetSketch(Grid([0, 0], [30, 30], resolution=1)) for _ in range(2)]
        for sketch, mean in zip(pair, (7000, 1000), strict=True):
            sketch.insert(places, weights=random.poisson(mean, len(places)))
        alarms += bool(diff(*pair, k=2).changes)
    assert alarms <= 1


def test_a_fractional_weight_is_one_draw_and_sizes_are_in_weights():
    random = np.random.default_rng(0)

    def weighed(points):
        sketch = KMeansSketch(k=3, weight_step=0.001)
        sketch.insert(points, weights=random.uniform(0.25, 0.75, len(points)))
        return sketch

    before = weighed(random.normal(size=(600, 2)))
    alarms = [diff(before, weighed(random.normal(size=(300, 2))), 3).changes for _ in range(10)]
    assert sum(map(bool, alarms)) <= 1
    found = diff(before, weighed(random.normal([[0, 0]] * 300 + [[30, 30]] * 40)), 3)
    (change,) = found.changes
    assert (change.kind, change.size_after[0]) == ("appeared", pytest.approx(20, abs=3))
    assert found.count_after == pytest.approx(170, abs=8)


@pytest.mark.parametrize("rows", [8_000, 30_000, 200_000])
def test_sketches_whose_guides_grew_apart_show_no_change_in_the_rows_they_hold_whole(rows):
    alarms = 0
    for seed in range(4):
        random = np.random.default_rng(seed)
        places = random.uniform(0, 60, (5, 3))
        pair = KMeansSketch(k=5), KMeansSketch(k=5)
        for sketch, blocks in zip(pair, (2, 7), strict=True):
            points = random.normal(places[random.integers(0, 5, rows)])
            for block in np.array_split(points, blocks):
                sketch.insert(block)
        alarms += bool(diff(*pair).changes)
    assert alarms <= 1


def test_a_day_beside_its_week_has_not_shrunk_because_many_small_groups_appeared():
    random = np.random.default_rng(3)
    places = 6 * random.normal(size=(12, 10))
    week = KMeansSketch(k=12)
    week.insert(random.normal(places[random.integers(0, 12, 140_000)]))
    day, points = week.empty(), random.normal(places[random.integers(0, 12, 20_000)])
    points[:480, 1] += 90
    day.insert(points)
    assert {change.kind for change in diff(week, day).changes} == {"appeared"}

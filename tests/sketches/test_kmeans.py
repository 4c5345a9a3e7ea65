"""The sketch that needs only k: it grows, and stays exactly linear."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pointsketch.sketches import InputError, KMeansSketch, Sketch, diff
from pointsketch.sketches.core import container
from pointsketch.sketches.kmeans import sketch as module
from pointsketch.sketches.kmeans.search import Index
from pointsketch.sketches.toolkit import Design, grew_apart, shared_sections
from tests.support import blobs, haversine, spans


def fed(sketch, points, weights=1, block=1000):
    weights = np.broadcast_to(weights, len(points))
    for at in range(0, len(points), block):
        sketch.insert(points[at : at + block], weights[at : at + block])
    return sketch


def small(k=8, **arguments):
    return KMeansSketch(k, epsilon=0.05, **arguments)


def assert_good(sketch, points, k=8):
    """`points` are blobs of unit variance, in k clusters."""
    result = sketch.kmeans(k)
    cost = np.square(spans(points, result.centers)).sum()
    assert (result.count, result.warnings) == (len(points), [])
    assert cost <= result.certain_upper <= 1.15 * cost
    assert cost < 1.05 * points.size


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 2**32))
def test_any_history_leaves_the_bytes_of_the_live_rows_under_the_final_guide(seed):
    random, total, late = np.random.default_rng(seed), KMeansSketch(3, epsilon=0.2), []
    dimension = int(random.choice([1, 3, 30]))
    points, weights = np.empty((0, dimension)), np.empty(0, int)
    for step in random.choice(["insert", "insert", "delete", "save", "part", "add"], 14):
        target = total
        if step == "part":
            late.append(target := total.empty())
        if step in ("insert", "part"):
            scale, shift = 10.0 ** random.integers(-3, 6), random.normal(size=dimension)
            new = scale * (blobs(int(random.choice([1, 40, 900])), dimension, seed) + 9 * shift)
            copies = random.choice([1, 1, 2, 2**33], len(new))
            target.insert(new, copies)
            points, weights = np.vstack([points, new]), np.append(weights, copies)
        if step in ("delete", "part"):
            dead = random.random(len(points)) < random.choice([0.05, 0.6])
            target.delete(points[dead], weights[dead])
            points, weights = points[~dead], weights[~dead]
        elif step == "save":
            total = Sketch.from_bytes(total.to_bytes(canonical=bool(random.integers(2))))
        elif step == "add" and late:
            total = pickle.loads(pickle.dumps(late.pop(0))) + total
    total = sum(late, total)
    order = random.permutation(len(points))
    assert total.to_bytes() == fed(total.empty(), points[order], weights[order], 333).to_bytes()
    assert total.count == weights.sum()


@pytest.mark.parametrize("dimension", [1, 5, 16, 41])
def test_a_points_anchor_depends_on_no_other_point(dimension):
    random = np.random.default_rng(dimension)
    anchors, points = (random.normal(size=(n, dimension)).astype(np.float32) for n in (50, 300))
    everywhere = Index.of(anchors, anchors[:7], probes=7)
    gaps = np.square(points[:, None] - anchors, dtype=np.float32)
    assert (everywhere.owners(points) == gaps.cumsum(axis=2)[:, :, -1].argmin(axis=1)).all()
    index = Index.of(anchors, anchors[:7], probes=2)
    assert index.owners(points).tolist() == [index.owners(point[None])[0] for point in points]


def test_rare_clusters_are_found_among_many():
    random = np.random.default_rng(0)
    middles = 200 * random.normal(size=(65, 8))
    members = np.append(random.integers(0, 60, 30_000), np.repeat(np.arange(60, 65), 3))
    points = random.permutation(middles[members] + random.normal(size=(len(members), 8)))
    assert_good(fed(small(65), points), points, 65)


@pytest.mark.parametrize("scale", [1e-60, 1e-7, 1e60])
@pytest.mark.parametrize("objective", ["kmeans", "kmedian"])
def test_the_unit_does_not_matter(scale, objective):
    points, power = blobs(8000, 3), 2 if objective == "kmeans" else 1
    usual, scaled = (getattr(fed(small(), points * at), objective)(8) for at in (1, scale))
    assert scaled.estimate / scale**power == pytest.approx(usual.estimate, rel=0.05)
    assert not scaled.warnings


def test_later_values_keep_their_own_precision():
    old, new = 1e9 * blobs(5000, 3), 4e12 + blobs(5000, 3, seed=1)
    assert_good(fed(fed(fed(small(), old), new), old, -1), new)


def test_the_size_stays_as_the_rows_move_on():
    sketch, sizes, before = small(), [], np.empty((0, 4))
    for step in range(40):
        points = blobs(2000, 4, seed=step) + 100 * step
        fed(fed(sketch, points), before, -1)
        sizes.append(len(sketch.to_bytes()))
        before = points
    assert max(sizes[20:]) < 1.2 * max(sizes[:10])
    assert_good(sketch, before)


def test_a_few_rows_are_exact_however_many_came_and_went():
    points = np.rint(30 * blobs(9000, 3))
    result = fed(fed(small(), points), points[60:], -1).kmeans(1)
    assert result.exact
    assert result.centers[0] == pytest.approx(points[:60].mean(axis=0), rel=1e-12)


def test_sketches_that_grew_apart_add_but_take_no_deletes():
    points = blobs(12_000, 4)
    ours, theirs = fed(small(), points[:6000]), fed(small(), points[6000:])
    both = Sketch.from_bytes((ours + theirs).to_bytes())
    assert both == theirs + ours
    assert_good(both, points)
    assert_good(both - ours, points[6000:])
    with pytest.raises(InputError, match="grew apart"):
        both.delete(points[0])


def test_deletes_that_went_by_the_wrong_guide_are_noticed():
    points = blobs(12_000, 4)
    ours, theirs = fed(small(), points[:6000]), fed(small(), points[6000:])
    result = (ours + fed(theirs, points[:600], -1)).kmeans(8)
    assert result.status != "ok" or result.warnings


def test_a_part_keeps_its_guide_until_it_is_full(monkeypatch):
    monkeypatch.setattr(module, "PART_BYTES", 200_000)
    total, points = fed(small(), blobs(3000, 4)), 99 + blobs(30_000, 4)
    part = fed(total.empty(), points[:4000])
    assert shared_sections(part) == shared_sections(total)
    assert fed(part, points[4000:]).nbytes < 400_000
    assert not grew_apart(total + part)


def test_the_first_rows_tell_the_columns():
    frame = {"x": [1.0, 3.0], "y": [5.0, 5.0]}
    sketch = KMeansSketch(1)
    assert sketch.cost([[0, 0, 0]]).status == "empty"
    sketch.insert(pd.DataFrame(frame))
    assert (KMeansSketch(1) + sketch).columns == ("x", "y")
    with pytest.raises(InputError, match="2 coordinates"):
        sketch.insert([1, 2, 3])
    with pytest.raises(InputError, match="k is 1 in one and 2"):
        sketch + KMeansSketch(2)


def test_places_get_a_certain_bound_along_the_earth():
    random = np.random.default_rng(0)
    places = np.column_stack([random.uniform(-60, 60, 9000), random.uniform(-180, 180, 9000)])
    sketch = fed(small(metric="geo"), places)
    for result, power in (sketch.kmeans(5), 2), (sketch.kmedian(5), 1):
        cost = (haversine(places, result.centers).min(axis=1) ** power).sum()
        assert cost <= result.certain_upper < 1.3 * cost
        assert result.estimate == pytest.approx(cost, rel=0.05)


def test_a_delete_needs_only_the_direction_under_cosine():
    points = blobs(6000, 30)
    sketch = fed(fed(small(metric="cosine"), points), 4 * points[:3000], -1)
    assert sketch == fed(sketch.empty(), points[3000:])
    assert np.linalg.norm(sketch.kmeans(8).centers, axis=1) == pytest.approx(1)


def test_kept_values_come_from_live_rows():
    points, ids = blobs(9000, 3), np.arange(9000)
    sketch = small().keeping(["id"], ["first"])
    for rows, weight in (ids, 1), (ids[::2], -1):
        sketch.insert(points[rows], weight, kept={"id": rows, "first": points[rows, 0]})
    result = sketch.kmeans(8)
    assert all(int(row["id"]) % 2 for rows in result.examples for row in rows)
    assert result.means["first"] == pytest.approx(result.centers[:, 0], abs=0.4)


def test_diff_finds_a_cluster_for_which_the_guide_has_grown():
    points = blobs(20_000, 4)
    before = fed(small(), points[:10_000])
    after = fed(
        before.empty() + small(), np.vstack([points[10_000:], 50 + blobs(2000, 4, centers=1)])
    )
    assert shared_sections(after).keys() > shared_sections(before).keys()
    assert {change.kind for change in diff(before, after).changes} == {"appeared"}


@pytest.mark.parametrize("memory", [60_000, 400_000])
def test_memory_sets_the_size(memory):
    size = len(
        fed(Design(8, memory=memory).without_grid(), blobs(100_000, 8), block=20_000).to_bytes()
    )
    assert memory / 3 < size < memory


def test_a_damaged_section_is_refused_or_answers():
    contents = container.decode(fed(small(), blobs(4000, 2)).to_bytes())
    random, refused = np.random.default_rng(0), 0
    for title, data in [*contents.sections.items()] * 6:
        damaged = bytearray(data[: len(data) - random.integers(2)])
        damaged[random.integers(min(len(damaged), 40))] ^= 1 << random.integers(8)
        sections = {**contents.sections, title: bytes(damaged)}
        try:
            forged = container.encode(
                container.FileParts(*list(vars(contents).values())[:3], sections)
            )
            assert Sketch.from_bytes(forged).kmeans(3).count == 4000
        except InputError:
            refused += 1
    assert refused


def test_with_nearly_a_center_for_each_row_the_cheapest_pairs_share_one():
    """On a line the best clusters are runs, so trying every two joins of neighbours is exact."""
    for seed in range(20):
        random = np.random.default_rng(seed)
        values, weights = np.sort(random.normal(size=22)), random.integers(1, 300, 22)

        def cost(joined, values=values, weights=weights):
            owners = np.cumsum([0, *(at not in joined for at in range(21))])
            means = np.bincount(owners, weights * values) / np.bincount(owners, weights)
            return weights @ np.square(values - means[owners])

        sketch = KMeansSketch(20)
        sketch.insert(values[:, None], weights)
        assert sketch.kmeans(20).estimate < 1.01 * min(map(cost, combinations(range(21), 2)))

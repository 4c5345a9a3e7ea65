"""Sketches that take points beyond their bounds, against sums over all the points."""

import numpy as np
import pytest

from pointsketch.sketches import (
    CoresetSketch,
    Grid,
    InputError,
    KCenterSketch,
    MaxCutSketch,
    Sketch,
    widening,
)
from tests.support import blobs, spans

GRID = Grid([-20] * 3, [20] * 3)
KINDS = {"coreset": CoresetSketch, "kcenter": KCenterSketch}
either_kind = pytest.mark.parametrize("kind", KINDS)


def empty(kind, memory=400_000):
    return widening(KINDS[kind](GRID, memory=memory, seed=3), memory=memory)


def drifting(count, reach=20_000):
    """Clusters of one spread, whose distance from the start grows steadily by ratios."""
    stages = np.geomspace(1, reach, 6)[np.arange(count) % 6]
    return blobs(count, 3, centers=1) + stages[:, None] * [1, -1, 0.5]


@either_kind
def test_any_order_and_split_give_the_same_bytes_and_deletes_leave_no_trace(kind):
    rows, strays = drifting(9000), drifting(3000, reach=1e9)
    whole, first, second = empty(kind), empty(kind), empty(kind)
    whole.insert(rows)
    first.delete(strays)
    first.insert(rows[:4000][::-1])
    second.insert(np.vstack([strays, rows[4000:]]))
    travelled = Sketch.from_bytes(second.to_bytes(canonical=False))
    assert (first + travelled).to_bytes() == whole.to_bytes()
    assert (first + second).grid == whole.grid
    assert Sketch.from_bytes(whole.to_bytes()) - whole == empty(kind)


def test_a_total_survives_a_drift_of_a_thousand_times_its_range():
    rows, total = drifting(60_000), empty("coreset", memory=None)
    total.insert(rows)
    result = total.kmeans(6)
    stages = np.array([rows[stage::6].mean(axis=0) for stage in range(6)])
    cost = np.square(spans(rows, result.centers)).sum()
    assert (result.count, result.exact, result.warnings) == (60_000, False, [])
    assert cost < 1.02 * np.square(spans(rows, stages)).sum()
    assert result.lower <= cost <= result.upper
    assert total.grid.resolution == GRID.resolution


@pytest.mark.parametrize("reach", [20_000, 1e8])
def test_kcenters_bounds_hold_across_rings(reach):
    rows, total = drifting(30_000, reach), empty("kcenter")
    total.insert(rows)
    result = total.kcenter(6)
    assert not result.exact
    assert result.lower <= spans(rows, result.centers).max() <= result.upper
    assert result.estimate < 10


@either_kind
def test_a_saved_sketch_goes_on_as_the_innermost(kind):
    inside, outside = blobs(5000, 3, centers=1), drifting(600)
    old, total = KINDS[kind](GRID, memory=400_000, seed=3), empty(kind)
    old.insert(inside)
    total.insert(np.vstack([inside, outside]))
    resumed = widening(old, memory=400_000)
    resumed.insert(outside)
    assert resumed == total
    assert (total - old).count == 600
    with pytest.raises(InputError, match="seed"):
        total += KINDS[kind](GRID, memory=400_000)


def test_few_points_are_exact_and_a_stray_delete_in_an_empty_ring_is_a_warning():
    total = widening(CoresetSketch(Grid(0, 9, resolution=1)))
    total.insert([1, 3] * 50 + [-900_000])
    result = total.kmeans(2)
    assert (result.centers.tolist(), result.exact) == ([[2], [-900_000]], True)
    total.delete([200])
    assert "matched no insert" in total.kmeans(2).warnings[0]


def test_a_bad_row_adds_nothing_and_other_kinds_are_refused():
    total = empty("coreset")
    with pytest.raises(InputError, match="outside the bounds"):
        total.insert([[0, 0, 0], [1e30, 0, 0]])
    assert total == empty("coreset")
    for other in MaxCutSketch(GRID), CoresetSketch(Grid.geo()):
        with pytest.raises(InputError, match="widens"):
            widening(other)


def test_kept_values_follow_their_points_beyond_the_bounds():
    sketch = widening(CoresetSketch(Grid(0, 10, resolution=1))).keeping(["name"])
    sketch.insert([[1], [70_000]], kept={"name": ["near", "far"]})
    assert sketch.cost([[0], [70_000]]).examples == [[{"name": "near"}], [{"name": "far"}]]


@either_kind
def test_a_plain_sketch_adds_from_either_side(kind):
    plain = KINDS[kind](GRID, memory=300_000)
    wide = widening(plain)
    plain.insert([[1, 2, 3], [4, 5, 6]])
    wide.insert([[1e6, 0, 0]])
    assert plain + wide == wide + plain
    assert plain - wide == -(wide - plain)
    assert ((plain + wide).count, (plain - wide).count) == (3, 1)

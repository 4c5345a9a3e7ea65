from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from pointsketch.sketches import F2Sketch, ImprovingF2Sketch, InputError


def f2(items):
    return sum(count**2 for count in Counter(items).values())


def sketch_of(items, **options):
    sketch = F2Sketch(**options)
    sketch.insert(items)
    return sketch


@pytest.mark.parametrize(
    "items",
    [
        ["a", "b", "a", "", "é", "a long text that spans several words", "a\0"],
        [2**62, 2**62 + 1, 2**62, -1],
        [0.0, -0.0, 0.1, 0.1, 1e300, float("inf")],
        [("a", 1), ("a", 2), ("b", 1), ("a", 1)],
        [(1, 2), (2, 1)],
    ],
)
def test_few_items_are_counted_exactly(items):
    assert sketch_of(items).f2().estimate == f2(items)


def test_an_item_is_the_same_in_any_container():
    numbers = [[1, 2], np.array([1.0, 2.0]), pd.Series([1, 2]), pa.array([1, 2], pa.int8())]
    texts = [
        ["a", "b"],
        np.array(["a", "b"]),
        pd.Series(["a", "b"]),
        pa.array(["x", "a", "b"])[1:],
        pd.Series(["a", "b"], dtype="category"),
    ]
    for containers in numbers, texts:
        assert len({sketch_of(items).to_bytes() for items in containers}) == 1


@pytest.mark.parametrize("items", [["a", None], [1.0, float("nan")], ["a", 1], [(1, 2), (1,)]])
def test_unclear_items_are_refused(items):
    with pytest.raises(InputError):
        sketch_of(items)


def test_the_interval_holds_in_90_of_100_seeds():
    items = np.random.default_rng(0).integers(0, 20_000, 50_000)
    results = [sketch_of(items, memory=50_000, seed=seed).f2() for seed in range(100)]
    assert not results[0].exact
    assert sum(result.lower <= f2(items.tolist()) <= result.upper for result in results) >= 90
    widths = [result.upper - result.lower for result in results]
    assert max(widths) < 5.5 * np.std([result.estimate for result in results])


def test_later_blocks_of_the_improving_sketch_are_finer():
    bounds = []
    for start in 2**12, 2**30:
        sketch = ImprovingF2Sketch()
        sketch.insert(np.arange(2000), positions=start + np.arange(2000))
        bounds.append(sketch.f2().error_bound)
    assert bounds[1] < 0.6 * bounds[0]


def test_the_improving_error_falls_within_its_bound_and_outdated_sketches_go():
    items, bounds = np.random.default_rng(0).integers(0, 10**7, 3_000_000), []
    sketch = ImprovingF2Sketch()
    for start, stop in (0, 10_000), (10_000, len(items)):
        sketch.insert(items[start:stop], positions=np.arange(start, stop))
        result, truth = sketch.f2(), np.square(np.unique(items[:stop], return_counts=True)[1]).sum()
        assert result.lower <= truth <= result.upper
        bounds.append(result.error_bound)
    assert bounds[1] < 0.6 * bounds[0]
    assert "block 1" not in sketch._tables
    backwards = ImprovingF2Sketch()
    for block in np.array_split(np.arange(len(items))[::-1], 9):
        backwards.insert(items[block], positions=block)
        backwards.to_bytes()
    assert backwards == sketch


@pytest.mark.parametrize(("distinct", "tolerance"), [(300, 0), (100_000, 0.03)])
def test_the_squared_distance_between_counts(distinct, tolerance):
    first, second = np.random.default_rng(0).integers(0, distinct, (2, 200_000))
    before, after = F2Sketch(), F2Sketch()
    before.insert(first)
    after.insert(second[:150_000])
    change = np.bincount(first, None, distinct) - np.bincount(second[:150_000], None, distinct)
    assert before.squared_distance(after).estimate == pytest.approx(change @ change, rel=tolerance)

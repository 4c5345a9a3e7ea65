"""The transforms read what columns mean as the command does, and `Assign` keeps constraints."""

from collections import Counter
from datetime import UTC, datetime

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.testing.util import assert_that, equal_to

from pointsketch.sketches import Grid
from pointsketch.transforms import Assign, F2Fn, KCenter, KMeans, KMeansFn, RegressFn
from tests.support import local_pipeline


def combined(fn, rows):
    accumulator = fn.create_accumulator()
    for row in rows:
        accumulator = fn.add_input(accumulator, row)
    return fn.extract_output(accumulator)


@pytest.mark.parametrize(
    ("row", "columns"),
    [
        ({"lon": 10.5, "lat": 60.0}, None),
        ({"lon": 10.5, "fare": 3.5, "lat": 60.0}, ["lon", "lat"]),
        ({"fare": 3.5, "at": "POINT (10.5 60)"}, None),
        ({"at": {"type": "Point", "coordinates": [10.5, 60.0]}}, "at"),
    ],
)
def test_places_are_read_with_the_latitude_first(row, columns):
    result = combined(KMeansFn(Grid.geo(), k=1, columns=columns), [row])
    assert result.centers[0] == pytest.approx([60, 10.5], abs=1e-4)


def test_a_regression_takes_flags_times_and_fractional_weights():
    def row(second, on, y, weight):
        return {"t": datetime.fromtimestamp(second, UTC), "on": on, "y": y, "w": weight}

    rows = [
        row(0, False, 0, 0.75),
        row(0, False, 4, 0.25),
        row(1, False, 3, 0.1),
        row(0, True, 6, 2),
    ]
    fit = combined(RegressFn(["t", "on", "y"], weight_column="w"), rows)
    assert fit.coefficients == pytest.approx([1, 2, 5])


def test_text_items_are_always_verbatim():
    assert combined(F2Fn(columns="v"), [{"v": "3.1"}, {"v": "3.10"}]).estimate == 2


@pytest.mark.parametrize(
    ("name", "live", "dead"), [("is_deleted", False, True), ("deleted_at", None, "2024-05-01")]
)
def test_marked_rows_get_advice_that_works(name, live, dead):
    rows = [{"id": i, "x": 2.0 * i, name: dead if i == 2 else live} for i in range(3)]
    fn = KMeansFn(Grid(0, 9, resolution=1), k=1, columns="x")
    assert combined(fn, rows).warnings[0].endswith("`beam.Filter` to drop the marked ones")
    result = combined(fn, [row for row in rows if not row[name]])
    assert (result.centers.tolist(), result.warnings) == ([[1]], [])


def test_assign_keeps_a_capacity_across_rows_and_tables():
    elements = [{"x": float(x)} for x in range(9)] + [pa.table({"x": [9.0, 50, 51]})]

    def labels(element):
        return [element["label"]] if isinstance(element, dict) else element["label"].to_pylist()

    def has_even_loads(found):
        assert Counter(found) == {0: 6, 1: 6}

    with local_pipeline() as pipeline:
        rows = pipeline | beam.Create(elements)
        results = rows | KCenter.Globally(Grid(0, 99), k=2, capacity=6)
        assert_that(rows | Assign(results, capacity=6) | beam.FlatMap(labels), has_even_loads)


def test_the_first_pass_finds_the_place_among_other_fields():
    with local_pipeline() as pipeline:
        rows = pipeline | beam.Create([{"lon": 10.5, "fare": 3.5, "lat": 60.0}])
        results = rows | KMeans.Globally("geo", k=1)
        centers = results | beam.Map(lambda result: result.centers.round(3).tolist())
        assert_that(centers, equal_to([[[60, 10.5]]]))


def test_the_first_pass_logs_a_field_that_its_grid_rounds_away(caplog):
    with local_pipeline() as pipeline:
        rows = [{"a": 1e6 * i, "b": 3e6 * (i % 9), "rate": i / 1000} for i in range(30)]
        _ = pipeline | beam.Create(rows) | KCenter.Globally(k=1)
    assert "rounds away the values of 'rate'; scale=[" in caplog.text

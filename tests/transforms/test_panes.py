"""Late rows, the corrections that they cause, and sketches that travel or wait in parts."""

import base64
import json
import math
import random
from types import SimpleNamespace

import apache_beam as beam
import pytest
from apache_beam.testing.test_stream import TestStream as Replay
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import trigger, window
from apache_beam.utils.timestamp import Timestamp

from pointsketch.sketches import CoresetSketch, Grid
from pointsketch.transforms import (
    CenterRows,
    KMeans,
    Query,
    RunningTotals,
    Sketches,
    TrackClusters,
    parts,
    windowing,
)
from pointsketch.transforms.combining import totals
from pointsketch.transforms.results import assign
from tests.scripts import Cell
from tests.support import ROOT, local_pipeline

GRID = Grid(0, 100, resolution=1, columns=["x"])
LIKE = CoresetSketch(GRID)
ACCUMULATING = {
    "trigger": trigger.AfterWatermark(late=trigger.AfterCount(1)),
    "accumulation_mode": trigger.AccumulationMode.ACCUMULATING,
}


def with_late_rows(pipeline, **options):
    """Two minutes on time, and then an insert and a delete that are late for the first."""

    def at(moment, x, op="insert"):
        return window.TimestampedValue({"x": x, "op": op}, moment)

    replay = Replay().add_elements([at(5, 10), at(6, 20), at(7, 30), at(70, 40)])
    replay.advance_watermark_to(130).add_elements([at(8, 100)]).advance_watermark_to(140)
    replay.add_elements([at(9, 10, "delete")]).advance_watermark_to(150).advance_watermark_to(999)
    rows = pipeline | replay.advance_watermark_to_infinity()
    return rows | beam.WindowInto(window.FixedWindows(60), allowed_lateness=300, **options)


def panes_of(results):

    rows = results | CenterRows()
    return rows | beam.Map(lambda row: (int(row.window_start[15]), row.pane_index, row.points))


@pytest.mark.parametrize("warm_start", [False, True])
def test_each_correction_of_a_total_has_the_next_index(warm_start, monkeypatch):
    monkeypatch.setattr(parts, "ELEMENT_BYTES", 100)
    with local_pipeline(streaming=True) as pipeline:
        sums = with_late_rows(pipeline) | Sketches.Globally(LIKE, op_column="op") | RunningTotals()
        results = sums | Query("kmeans", k=1, warm_start=warm_start) | TrackClusters()
        first, second = [(0, 0, 3), (0, 1, 4), (0, 2, 3)], [(1, 0, 4), (1, 1, 5), (1, 2, 4)]
        assert_that(panes_of(results), equal_to(first + second))


def test_tracked_results_keep_their_panes():
    with local_pipeline(streaming=True) as pipeline:
        rows = with_late_rows(pipeline, **ACCUMULATING)
        results = rows | KMeans.Globally(GRID, k=1, op_column="op") | TrackClusters()
        assert_that(panes_of(results), equal_to([(0, 0, 3), (0, 1, 4), (0, 2, 3), (1, 0, 1)]))


@pytest.mark.parametrize(("kind", "center"), [("own", 20), ("accumulating", 50), ("totals", 50)])
def test_rows_are_labelled_by_the_pane_that_covers_most_of_the_window(kind, center):
    """A late pane that holds only the late rows says little of the others.

    The local runner stalls on a stream's side input, so the test takes the choice by itself.
    """

    def check(ranked):
        best = assign._best_result(b"", {b"": [result for _, result in ranked]})
        assert (len(ranked), best.centers.tolist()) == (3, [[center]])

    with local_pipeline(streaming=True) as pipeline:
        rows = with_late_rows(pipeline, **(ACCUMULATING if kind == "accumulating" else {}))
        sketches = rows | Sketches.Globally(LIKE, op_column="op")
        sketches = sketches | RunningTotals() if kind == "totals" else sketches
        results = sketches | Query("kmeans", k=1)
        first = results | beam.Filter(lambda _, at=beam.DoFn.WindowParam: at.start == 0)
        assert_that(first | beam.Map(assign._by_key, windowing.has_partial_panes(first)), check)


def test_parts_are_the_same_at_each_try_and_join_in_any_order():
    one, other = random.Random(0).randbytes(95), random.Random(1).randbytes(31)
    sent = [("a", one), ("a", one), ("b", one), ("a", other)]
    elements = [(about, part) for about, data in sent for part in parts.cut(data, 10)]
    assert elements == [(about, part) for about, data in sent for part in parts.cut(data, 10)]
    for seed in range(20):
        random.Random(seed).shuffle(elements)
        assert sorted(parts.joined(elements)) == sorted(sent)
    with pytest.raises(RuntimeError, match="not all of them"):
        list(parts.joined(elements[1:]))


def test_a_total_is_stored_in_parts_and_waits_for_those_of_a_late_sketch(monkeypatch):
    monkeypatch.setattr(parts, "ELEMENT_BYTES", 100)
    sketch = LIKE.empty()
    sketch.insert([[x] for x in range(50)])
    *most, last = parts.cut(sketch.to_bytes())
    step, cells = totals._LiveTotals(None, 0), [Cell(is_bag) for is_bag in (1, 1, 0, 1, 0)]
    timer = SimpleNamespace(set=lambda *_, **__: None)

    def counts_after(moment, elements):
        for part in elements:
            step.process(("k", (moment, part)), cells[0], timer)
        outputs = list(step.on_ended("k", Timestamp(micros=moment), *cells))
        return [output.value[-1][1].count for output in outputs]

    assert counts_after(999, [*most, last]) == [50]
    assert counts_after(999, most) == []
    assert counts_after(1999, [*most, last]) == [100]
    assert counts_after(999, [last]) == [150]
    assert max(len(data) for _, data in [cells[2].read(), *cells[3].read()]) < 130


def test_a_center_with_no_value_of_a_measure_has_no_null_in_its_arrays():
    """BigQuery refuses such a row."""
    rows = [{"x": 1, "paid": 4.0}, {"x": 2, "paid": 6.0}, {"x": 90, "paid": None}]
    with local_pipeline() as pipeline:
        results = pipeline | beam.Create(rows) | KMeans.Globally(GRID, k=2, measure_columns="paid")
        means = results | CenterRows() | beam.FlatMap(lambda row: row.means)
        assert_that(means | beam.Map(lambda mean: math.isnan(mean) or mean), equal_to([5.0, True]))


def test_a_stored_total_in_parts_goes_on_with_its_panes():
    """It holds the points 0 to 49, in a window that has been corrected twice."""
    frozen = json.loads((ROOT / "tests/frozen/steps-v2/running-total.json").read_text())
    waiting, _, stored, more, panes = cells = [Cell(is_bag) for is_bag in (1, 1, 0, 1, 0)]
    stored.values, more.values = (
        [(moment, base64.b64decode(part)) for moment, part in frozen[name]]
        for name in ("total", "more")
    )
    panes.write(frozen["panes"].encode())
    (late := LIKE.empty()).insert([[100]])
    waiting.add((999, late.to_bytes()))
    (output,) = totals._LiveTotals(None, 0).on_ended("k", Timestamp(micros=999), *cells)
    _, pane, (_, total) = output.value
    assert (pane.index, total.count, total.kmeans(1).centers.round(2)) == (3, 51, [[25.98]])

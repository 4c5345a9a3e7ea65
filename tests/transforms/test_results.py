"""Results into rows, labels and cluster ids."""

import base64
import json
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.testing.test_stream import TestStream as Replay
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import window
from apache_beam.utils.windowed_value import PANE_INFO_UNKNOWN
from scipy.spatial.distance import cdist

from pointsketch.sketches import CoresetSketch, Grid
from pointsketch.transforms import (
    Assign,
    CenterRows,
    KMeans,
    KMeansFn,
    Query,
    Regress,
    Sketches,
    TrackClusters,
)
from pointsketch.transforms.results import in_order, query, track
from tests.scripts import Cell
from tests.support import ROOT, blobs, local_pipeline

GRID = Grid(0, 100, resolution=1, columns=["x"])
MINUTES = beam.WindowInto(window.FixedWindows(60))
DRIFT = [
    window.TimestampedValue((shop, {"x": x + jitter}), 60 * minute)
    for minute, places in enumerate([(10, 50), (51, 90), (11, 89)])
    for x in places
    for jitter in (-1, 1) * (2 if x == places[0] else 1)  # the larger cluster comes first
    for shop in "ab"
]


class Sale(NamedTuple):
    label: str
    x: float


def drift(pipeline, streaming=False):
    if not streaming:
        return pipeline | beam.Create([0]) | beam.FlatMap(lambda _: DRIFT)
    replay = Replay()
    for minute in range(3):
        replay.add_elements(DRIFT[12 * minute :][:12]).advance_watermark_to(60 * minute + 60)
    return pipeline | replay.advance_watermark_to_infinity()


@pytest.mark.parametrize("streaming", [False, True])
def test_ids_follow_clusters_and_are_never_used_again(streaming):
    ids = [(0, 10, 0), (0, 50, 1), (1, 51, 1), (1, 90, 2), (2, 11, 3), (2, 89, 2)]
    with local_pipeline(streaming) as pipeline:
        results = drift(pipeline, streaming) | MINUTES | KMeans.PerKey(GRID, k=2)
        rows = results | TrackClusters() | CenterRows()
        found = rows | beam.Map(lambda r: (r.key, int(r.window_start[15]), *r.center, r.cluster_id))
        assert_that(found, equal_to([(shop, *each) for shop in "ab" for each in ids]))


def test_a_tracked_result_stays_in_its_own_sliding_window():
    with local_pipeline() as pipeline:
        sliding = drift(pipeline) | beam.Values() | beam.WindowInto(window.SlidingWindows(120, 60))
        results = sliding | KMeans.Globally(GRID, k=1) | TrackClusters()
        found = results | beam.Map(lambda r, at=beam.DoFn.WindowParam: (int(at.start), r.count))
        assert_that(found, equal_to([(-60, 12), (0, 24), (60, 24), (120, 12)]))


def test_a_stored_tracker_of_format_1_goes_on():
    state = json.loads((ROOT / "tests/frozen/steps-v1/state.json").read_text())["tracker"].encode()
    result = KMeansFn(GRID, 2).apply([[50], [90]])
    assert track._Tracking(0)("a", state, 120, result)[1].cluster_ids == (1, 2)


def test_a_stored_warm_start_of_format_1_goes_on():
    state = (ROOT / "tests/frozen/steps-v1/warm-start.json").read_bytes()
    sketch = CoresetSketch(GRID)
    sketch.insert([[0], [20], [50], [50], [50]])
    state, _ = query._WarmQuery("kmeans", {"k": 2})("a", state, 120, sketch)
    assert json.loads(state) == [120, [[50], [10]]]


def test_the_stored_parts_of_a_sketch_wait_for_its_last():
    frozen = json.loads((ROOT / "tests/frozen/steps-v2/warm-start-parts.json").read_text())
    follow = in_order._AsTheyCome(query._WarmQuery("kmeans", {"k": 2}))
    stored, waiting = Cell(is_bag=False), Cell()
    waiting.values = [follow._PART.decode(base64.b64decode(part)) for part in frozen["parts"]]
    last = in_order._SketchPart(base64.b64decode(frozen["last"]))
    (output,) = follow.process(("a", (119, (PANE_INFO_UNKNOWN, last))), stored, waiting)
    _, _, (_, result) = output.value
    assert (sorted(result.centers.tolist()), waiting.values) == ([[10], [50]], [])


def test_center_rows_go_to_parquet_and_show_a_failure(tmp_path):
    rows = [("a", {"x": x, "op": "insert"}) for x in (1, 3, 90)] + [("b", {"x": 1, "op": "delete"})]
    with local_pipeline() as pipeline:
        results = pipeline | beam.Create(rows) | KMeans.PerKey(GRID, k=2, op_column="op")
        results | CenterRows() | beam.io.WriteToParquet(f"{tmp_path}/out", shard_name_template="")
    table = pq.read_table(tmp_path / "out").sort_by([("key", "ascending"), ("label", "ascending")])
    assert table["center"].to_pylist() == [[2.0], [90.0], []]
    assert table["size"].to_pylist() == [2, 1, None]
    assert "more deletes" in table["status"][2].as_py()


def test_rows_are_labelled_by_their_key_and_window():
    with local_pipeline() as pipeline:
        rows = drift(pipeline) | MINUTES
        only_a = rows | beam.Filter(lambda pair: pair[0] == "a")
        results = (
            only_a | Sketches.PerKey(CoresetSketch(GRID)) | Query("kmeans", k=2) | TrackClusters()
        )
        found = (
            rows | Assign(results) | beam.MapTuple(lambda key, row: (key, *[*row.values()][:-1]))
        )
        ids = [(10, 0, 0), (50, 1, 1), (51, 0, 1), (90, 1, 2), (11, 0, 3), (89, 1, 2)]
        expected = [
            ("a", x + j, label, 1.0, number)
            for x, label, number in ids
            for j in (-1, 1) * (2 - label)
        ]
        expected += [("b", x, None, None) for _, x, *_ in expected]
        assert_that(found, equal_to(expected))


@pytest.mark.parametrize("make", [pd.DataFrame, pa.table])
def test_a_table_is_labelled_as_brute_force_would(make):
    points = blobs(300, 3)
    table = make({"v": list(points), "id": np.arange(300)})

    def agrees(labelled, result):
        distances = cdist(points, result.centers)
        same = np.array_equal(labelled["label"], distances.argmin(axis=1))
        return type(labelled), same and np.allclose(labelled["distance"], distances.min(axis=1))

    with local_pipeline() as pipeline:
        tables = pipeline | beam.Create([0]) | beam.Map(lambda _: table)
        results = tables | KMeans.Globally(k=4, columns="v")
        checks = tables | Assign(results) | beam.Map(agrees, beam.pvalue.AsSingleton(results))
        assert_that(checks, equal_to([(type(table), True)]))


def test_schemad_rows_keep_a_schema_and_their_own_label():
    with local_pipeline() as pipeline:
        rows = pipeline | beam.Create([Sale("low", 1.0), Sale("high", 90.0)]).with_output_types(
            Sale
        )
        labelled = rows | Assign(rows | KMeans.Globally(GRID, k=2)) | beam.Reshuffle()
        found = labelled | beam.Map(lambda row: (row.label, row.assigned_label))
        assert_that(found, equal_to([("low", 0), ("high", 1)]))


def test_a_regression_predicts():
    with local_pipeline() as pipeline:
        known = pipeline | beam.Create([{"x": x, "y": 1 + 2 * x} for x in range(4)])
        asked = pipeline | "Asked" >> beam.Create([{"x": 10}])
        predicted = asked | Assign(known | Regress.Globally(["x", "y"]))
        assert_that(predicted, equal_to([{"x": 10, "prediction": 21.0}]))

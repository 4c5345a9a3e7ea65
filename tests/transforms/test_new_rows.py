"""`Assign` with a result that the rows had no part in."""

import apache_beam as beam
import numpy as np
import pandas as pd
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.window import FixedWindows, SlidingWindows, TimestampedValue

from pointsketch.sketches import Grid, InputError, KMeansSketch
from pointsketch.transforms import Assign, KCenter, KMeans
from pointsketch.transforms.results.assign import _LabelByLatest
from tests.support import ROOT


def around(middle):
    sketch = KMeansSketch(1, columns=["x"], scale=[10])
    sketch.insert(middle + np.linspace(-1, 1, 1001))
    return sketch.kmeans(1)


def streaming():
    return beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"]))


def test_a_given_result_scores_a_stream():
    rows = [TimestampedValue({"other": 7, "x": x}, 5) for x in (0, 1.9)]
    with streaming() as pipeline:
        stream = pipeline | Stream().add_elements(rows).advance_watermark_to_infinity()
        labelled = stream | beam.WindowInto(FixedWindows(60)) | Assign(around(0))
        found = labelled | beam.Map(lambda row: (round(row["distance"]), round(row["score"], 1)))
        assert_that(found, equal_to([(0, 0), (19, 2)]))


def test_given_results_go_by_key():
    with beam.Pipeline("FnApiRunner") as pipeline:
        rows = pipeline | beam.Create([(key, {"x": 3}) for key in "abc"])
        labelled = rows | Assign({"a": around(0), "b": around(3)})
        found = labelled | beam.MapTuple(
            lambda key, row: (key, row["score"] and round(row["score"]))
        )
        assert_that(found, equal_to([("a", 3), ("b", 0), ("c", None)]))


@pytest.mark.parametrize(
    "make",
    [
        lambda: KMeans.Globally("cosine", k=2, columns=["v"]),
        lambda: KMeans.Globally(Grid.cosine(2), k=2, columns=["v"]),
        lambda: KCenter.Globally(k=2, columns=["v"]),
        lambda: KMeans.Globally("geo", k=2, columns=["lon", "lat"]),
        lambda: KMeans.Globally(Grid.geo(), k=2, columns=["lon", "lat"]),
        lambda: KMeans.Globally(scale="auto", k=2, columns=["plan", "lat"]),
    ],
)
def test_a_transforms_result_predicts_from_the_fields_that_it_read(make):
    usual = {"v": [1.0, 0.0], "lon": 10.0, "lat": 60.0, "plan": "a"}
    rows = [usual, usual, {"v": [0.0, 1.0], "lon": 60.0, "lat": 10.0, "plan": "b"}]
    with beam.Pipeline("FnApiRunner") as pipeline:
        results = pipeline | beam.Create(rows) | make()
        labels = results | beam.Map(lambda result: result.predict(pd.DataFrame(rows)).tolist())
        assert_that(labels, equal_to([[0, 0, 1]]))


def test_what_is_no_result_is_refused():
    with pytest.raises(InputError, match="not KMeansSketch"):
        Assign(KMeansSketch(1))
    with pytest.raises(InputError, match="drop latest"):
        Assign(around(0), latest=True, capacity=5)


def test_bounded_rows_are_labelled_by_the_last_window():
    with beam.Pipeline("FnApiRunner") as pipeline:
        rows = (
            pipeline
            | beam.Create([(70, 20), (5, 10), (130, 50)])
            | beam.MapTuple(lambda time, x: TimestampedValue({"x": x}, time))
            | beam.WindowInto(FixedWindows(60))
        )
        labelled = rows | Assign(rows | KMeans.Globally(k=1), latest=True)
        assert_that(labelled | beam.Map(lambda row: row["distance"]), equal_to([40, 30, 0]))


def distance_and_window(element, window=beam.DoFn.WindowParam):
    row = element[1] if isinstance(element, tuple) else element
    return row["distance"], int(window.start)


@pytest.mark.parametrize("is_keyed", [False, True])
@pytest.mark.parametrize("windows", [FixedWindows(60), SlidingWindows(120, 60)])
def test_a_stream_is_labelled_by_the_latest_result_so_far(is_keyed, windows):
    stream = Stream()
    for time, x in (5, 10), (65, 13), (605, 20):
        stream.advance_watermark_to(time).advance_processing_time(1).advance_watermark_to(time + 1)
        stream.add_elements([TimestampedValue(("a", {"x": x}) if is_keyed else {"x": x}, time + 2)])
    with streaming() as pipeline:
        rows = pipeline | stream.advance_watermark_to_infinity()
        kmeans = KMeans.PerKey(k=1) if is_keyed else KMeans.Globally(k=1)
        results = rows | "Minutes" >> beam.WindowInto(FixedWindows(60)) | kmeans
        labelled = rows | beam.WindowInto(windows) | Assign(results, latest=True)
        expected = [(None, 0), (3, 60), (7, 600)]
        if isinstance(windows, SlidingWindows):
            expected += [(distance, start - 60) for distance, start in expected]
        assert_that(labelled | beam.Map(distance_and_window), equal_to(expected))


def test_the_frozen_state_of_the_latest_result_still_labels():
    rank, result = (
        spec.coder.decode((ROOT / "tests/frozen/latest-v1" / spec.name).read_bytes())
        for spec in (_LabelByLatest._RANK, _LabelByLatest._RESULT)
    )
    assert rank == (59_999_999, 1001, 0)
    assert result.scores([[1.9]]) == pytest.approx([2], abs=0.01)

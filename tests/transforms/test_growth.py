"""The transforms with only k: workers hold parts, and only a total grows."""

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import window

from pointsketch.sketches import KMeansSketch, Updates
from pointsketch.sketches.kmeans import growth
from pointsketch.sketches.kmeans import sketch as module
from pointsketch.transforms import KMeans, KMeansFn, KMedian, RunningTotals, Sketches
from tests.support import blobs, local_pipeline, spans

LIVE, DEAD = blobs(8000, 3), 400 + blobs(8000, 3, seed=1)
BLOCKS = [
    *(Updates(block) for block in np.split(np.vstack([DEAD, LIVE]), 8)),
    *(Updates(block, -1) for block in np.split(DEAD, 4)),
]
SMALL = {"k": 8, "epsilon": 0.05}


def verdict(result):
    cost = np.square(spans(LIVE, result.centers)).sum()
    return result.count, result.warnings, bool(cost < 1.05 * LIVE.size), result.exact


GOOD = len(LIVE), [], True, False


@pytest.mark.parametrize("is_bounded", [True, False])
@pytest.mark.parametrize("fanout", [1, 3])
def test_deletes_find_their_inserts_whichever_worker_had_them(monkeypatch, is_bounded, fanout):
    monkeypatch.setattr(growth, "PART_BYTES", 60_000)
    with local_pipeline() as pipeline:
        pairs = pipeline | beam.Create([(key, block) for key in "ab" for block in BLOCKS])
        stamped = pairs | beam.Map(lambda pair: window.TimestampedValue(pair, 1))
        pairs = stamped | beam.WindowInto(window.FixedWindows(60))
        pairs.is_bounded = is_bounded
        results = pairs | KMeans.PerKey(**SMALL).with_fanout(fanout)
        assert_that(results | beam.Values() | beam.Map(verdict), equal_to([GOOD] * 2))


@pytest.mark.slow
def test_a_first_pass_spares_the_shuffle_most_rows():
    pipeline = local_pipeline()
    points = blobs(100_000, 8)
    _ = pipeline | beam.Create(np.split(points, 4)) | KMedian.Globally(**SMALL)
    (done := pipeline.run()).wait_until_finish()
    counters = done.metrics().query(beam.metrics.MetricsFilter().with_name("bytes_shuffled"))
    assert sum(counter.result for counter in counters["counters"]) < points.nbytes / 10


def test_a_running_total_grows_for_its_windows():
    stamped = [window.TimestampedValue(block, 60 * at) for at, block in enumerate(BLOCKS)]
    with local_pipeline() as pipeline:
        rows = pipeline | beam.Create(range(len(BLOCKS))) | beam.Map(lambda at: stamped[at])
        totals = (
            rows
            | beam.WindowInto(window.FixedWindows(60))
            | Sketches.Globally(KMeansSketch(**SMALL))
            | RunningTotals()
        )
        last = totals | beam.Filter(lambda _, at=beam.DoFn.TimestampParam: at > 60 * 11)
        assert_that(last | beam.Map(lambda total: verdict(total.kmeans(8))), equal_to([GOOD]))


def test_a_bare_combine_fn_stays_within_its_memory(monkeypatch):
    for holder in module, growth:
        monkeypatch.setattr(holder, "PART_BYTES", 60_000)
    fn = KMeansFn(**SMALL)
    total = fn.create_accumulator()
    for block in BLOCKS:
        part = fn.add_input(fn.create_accumulator(), Updates(block.points[::2], block.weights))
        total = fn.merge_accumulators([total, part.to_bytes()])
        total = fn.add_input(total, Updates(block.points[1::2], block.weights))
        assert total.nbytes < 400_000
    assert verdict(fn.extract_output(total)) == GOOD


def test_a_row_of_another_length_is_set_aside():
    rows = [{"v": [1, 1]}, {"v": [3, 3]}, {"v": [9]}]
    with local_pipeline() as pipeline:
        results, bad = pipeline | beam.Create(rows) | KMeans.Globally(k=1).with_exception_handling()
        assert_that(results | beam.Map(lambda r: r.centers.tolist()), equal_to([[[2, 2]]]))
        assert_that(bad | beam.Map(lambda each: each.row), equal_to(rows[2:]), label="bad")

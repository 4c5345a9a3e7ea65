"""`Compare`, on a cluster that comes in one window."""

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.test_stream import TestStream as Replay
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.window import FixedWindows, Sessions, SlidingWindows, TimestampedValue

from pointsketch.sketches import CoresetSketch, Grid, InputError
from pointsketch.transforms import Compare, Sketches
from tests.support import local_pipeline

LIKE = CoresetSketch(Grid(0, 99, resolution=1))
USUAL, NEW = np.full((40, 1), 10), np.full((40, 1), 90)
BLOCKS = [USUAL, USUAL, USUAL, np.vstack([USUAL, NEW])]


def brief(found, window=beam.DoFn.WindowParam):
    changes = [(change.kind, change.center[0]) for change in found.changes]
    return int(window.start), found.count_before, changes


@pytest.mark.parametrize("streaming", [False, True])
def test_each_window_is_compared_with_the_two_before(streaming):
    events = [TimestampedValue(block, 10 * at) for at, block in enumerate(BLOCKS)]
    replay = Replay(coder=beam.coders.PickleCoder())
    for event in events:
        replay = replay.advance_watermark_to(event.timestamp).add_elements([event])
    with local_pipeline(streaming=streaming) as pipeline:
        if streaming:
            rows = pipeline | replay.advance_watermark_to_infinity()
        else:
            rows = pipeline | beam.Create(range(4)) | beam.Map(lambda at: events[at])
        found = rows | beam.WindowInto(FixedWindows(10)) | Sketches.Globally(LIKE) | Compare(20)
        expected = [(0, 0, []), (10, 40, []), (20, 80, []), (30, 80, [("appeared", 90)])]
        assert_that(found | beam.Map(brief), equal_to(expected))


def test_sliding_windows_of_a_key_count_no_row_twice():
    with local_pipeline() as pipeline:
        counts = (
            pipeline
            | beam.Create([(key, at) for key in "ab" for at in range(0, 60, 10)])
            | beam.MapTuple(lambda key, at: TimestampedValue((key, USUAL), at))
            | beam.WindowInto(SlidingWindows(20, 10))
            | Sketches.PerKey(LIKE)
            | Compare(40)
            | beam.MapTuple(lambda key, found: found.count_before // 40)
        )
        assert_that(counts, equal_to([0, 0, 1, 2, 3, 4, 4] * 2))


@pytest.mark.parametrize(
    ("windows", "reason"), [(Sessions(5), "fixed or sliding"), (FixedWindows(60), "shorter")]
)
def test_windows_that_cannot_be_compared_are_refused(windows, reason):
    with pytest.raises(InputError, match=reason):
        beam.Pipeline("FnApiRunner") | beam.Create([LIKE]) | beam.WindowInto(windows) | Compare(20)

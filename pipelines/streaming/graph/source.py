"""Any feed as a Beam source: a splittable DoFn whose restriction is the reader's position.

The runner stores the position in its checkpoint together with all the state downstream, and
finalizes a bundle only after that. Only then are its messages acknowledged.
"""

import json
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.io.iobase import RestrictionProgress, RestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import Duration, Timestamp

from pointsketch.pipelines.connectors.base import Feed, FeedReader, Opening
from pointsketch.pipelines.connectors.messages import Messages, merged
from pointsketch.sketches import Notice
from pointsketch.transforms.rows import times

_PULL_SECONDS = 0.05
_PAUSE = Duration(seconds=0.2)

_START, _DONE = "null", ""
"""A restriction is a position as JSON. These stand for none yet, and for nothing left to do."""

_DRAINING = "draining "
"""Before a position, it says that the runner has asked for an end."""

_LAST_PULL_SECONDS = 10
_CAUGHT_UP = 5 * times.SECOND
"""A feed whose watermark is at most so far behind the wall clock has no backlog."""

_DRAINED_EARLY = Notice(
    "drained-early",
    "the job was drained before it had caught up, so this window may lack rows even if it is final",
    "drain a job only when it has caught up",
)

_readers: dict[tuple[str, int], tuple[FeedReader, str]] = {}
"""This process's open readers, each with the position that it has got to. One is used again only
if the runner asks for just that position, so this saves time and decides nothing."""

_lock = threading.Lock()


class Read(beam.PTransform):
    """Emits `Messages`, with the first of their stamps as the timestamp."""

    def __init__(self, feed: Feed) -> None:
        super().__init__()
        self._feed = feed

    def expand(self, begin: Any) -> beam.PCollection:
        lanes = begin | beam.Create(range(self._feed.cluster_lanes), reshuffle=False)
        return lanes | beam.ParDo(_ReadLane(self._feed)).with_output_types(Messages)


class _Tracker(RestrictionTracker):
    """A claim moves the position on. A split leaves all that follows it to the residual."""

    def __init__(self, position: str) -> None:
        self._position = position

    def current_restriction(self) -> str:
        return self._position

    def current_progress(self) -> RestrictionProgress:
        return RestrictionProgress(completed=0, remaining=1)

    def try_claim(self, position: str) -> bool:
        if self._position == _DONE:
            return False
        self._position = position
        return True

    def try_split(self, fraction_of_remainder: float) -> tuple[str, str] | None:
        if fraction_of_remainder or self._position == _DONE:
            return None
        residual, self._position = self._position, _DONE
        return _DONE, residual

    def check_done(self) -> None:
        if self._position != _DONE:
            raise ValueError("a feed has no end")

    def is_bounded(self) -> bool:
        return False


class _Positions(beam.RestrictionProvider):
    def initial_restriction(self, lane: int) -> str:
        return _START

    def create_tracker(self, position: str) -> _Tracker:
        return _Tracker(position)

    def restriction_size(self, lane: int, position: str) -> int:
        return 1

    def truncate(self, lane: int, position: str) -> str | None:
        return None if position == _DONE else _DRAINING + position.removeprefix(_DRAINING)

    def restriction_coder(self) -> Any:
        return beam.coders.StrUtf8Coder()


class _Watermarks(beam.transforms.core.WatermarkEstimatorProvider):
    def initial_estimator_state(self, lane: int, position: str) -> Timestamp:
        return Timestamp(0)

    def create_watermark_estimator(self, watermark: Timestamp) -> ManualWatermarkEstimator:
        return ManualWatermarkEstimator(watermark)

    def estimator_state_coder(self) -> Any:
        return beam.coders.coders.TimestampCoder()


_POSITION = beam.DoFn.RestrictionParam(_Positions())
_WATERMARK = beam.DoFn.WatermarkEstimatorParam(_Watermarks())


class _ReadLane(beam.DoFn):
    def __init__(self, feed: Feed) -> None:
        super().__init__()
        self._feed = feed
        self._launch = uuid.uuid4().hex

    @beam.DoFn.unbounded_per_element()
    def process(
        self,
        lane: int,
        finalizer: Any = beam.DoFn.BundleFinalizerParam,  # it must come before the restriction
        tracker: Any = _POSITION,
        estimator: Any = _WATERMARK,
    ) -> Iterator[Any]:
        if (start := tracker.current_restriction()) == _DONE:
            return
        if start.startswith(_DRAINING):
            with closing(self._reader(lane, start.removeprefix(_DRAINING))) as reader:
                backlog = _start_of_backlog(reader)
            if tracker.try_claim(_DONE) and backlog:
                yield _timed(backlog.not_before(estimator.current_watermark().micros))
            return
        reader = self._reader(lane, start)
        pulled = reader.pull(_PULL_SECONDS)
        position = json.dumps(pulled.position)
        with _lock:
            _readers[self._launch, lane] = reader, position
        if not tracker.try_claim(position):
            return
        before = estimator.current_watermark().micros
        if len(pulled.messages):
            yield _timed(pulled.messages.not_before(before))
        if pulled.receipt:
            finalizer.register(partial(reader.acknowledge, pulled.receipt))
        # Runners keep times in milliseconds.
        estimator.set_watermark(Timestamp(micros=max(before, pulled.watermark // 1000 * 1000)))
        tracker.defer_remainder(None if len(pulled.messages) else _PAUSE)

    def _reader(self, lane: int, position: str) -> FeedReader:
        with _lock:
            reader, reached = _readers.pop((self._launch, lane), (None, None))
        if reader is not None and reached == position:
            return reader
        if reader is not None:
            reader.close()
        # Even a first start may follow a try that died before its first checkpoint.
        opening = Opening(
            json.loads(position), after_crash=True, lane=lane, lanes=self._feed.cluster_lanes
        )
        return self._feed.open(opening)


def _timed(messages: Messages) -> TimestampedValue:
    return TimestampedValue(messages, Timestamp(micros=int(messages.stamps.min())))


def _start_of_backlog(reader: FeedReader) -> Messages | None:
    """If a drain leaves a backlog: its first messages, with a caveat for every open window.

    A drain fires each timer as if its time had come, so no later step could tell.
    """
    deadline = time.monotonic() + _LAST_PULL_SECONDS
    while time.monotonic() < deadline:
        pulled, now = reader.pull(_PULL_SECONDS), times.now()
        if now - pulled.watermark <= _CAUGHT_UP:
            break
        if messages := pulled.messages:
            return replace(messages, gaps=merged(messages.gaps, {_DRAINED_EARLY: now}))
    return None

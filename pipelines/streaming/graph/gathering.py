"""Gathering a bundle's rows by key and slice, and sketching them before the keyed shuffle."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp

from pointsketch.pipelines.planning.plan import Plan
from pointsketch.pipelines.runtime import metrics
from pointsketch.pipelines.streaming.core.shard import shard_of
from pointsketch.pipelines.streaming.core.slices import SliceRows
from pointsketch.transforms.rows.batch import Batch

_BUNDLE_BYTES = 64_000_000

_LEAST_ROWS = 200
"""For fewer, a sketch's spec alone would outweigh most of what it could save."""

_LEAST_ROWS_IF_OVERDUE = 5000
"""Rows that may be too late stay rows, so that each can be a dead letter, but for a backfill."""


class Gather(beam.DoFn):
    """Takes batches, and emits (shard, slices' rows)."""

    def __init__(self, plan: Plan) -> None:
        super().__init__()
        self._plan = plan

    def start_bundle(self) -> None:
        self._batches: list[Batch] = []
        self._bytes = 0

    def process(self, batch: Batch) -> Iterator[Any]:
        self._batches.append(batch)
        self._bytes += batch.nbytes
        if self._bytes > _BUNDLE_BYTES:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[Any]:
        if not self._batches:
            return
        by_shard = defaultdict(list)
        for part in SliceRows.cut(self._plan, Batch.concatenate(self._batches)):
            by_shard[shard_of(part.slot[0])].append(self._smallest(part))
        self.start_bundle()
        for shard, parts in by_shard.items():
            first_stamp = Timestamp(micros=min(part.stamps[0] for part in parts))
            yield GlobalWindows.windowed_value((shard, parts), first_stamp)

    def _smallest(self, part: SliceRows) -> SliceRows:
        job = self._plan.job
        overdue = not job.cumulative and part.stamps[1] >= part.slot[2] + job.allowed_lateness
        least = _LEAST_ROWS_IF_OVERDUE if overdue else _LEAST_ROWS
        if part.count < least or job.session_gap:  # a session's run may have to be split
            return part
        part = part.smallest(self._plan)
        if part.rows is None:
            metrics.count({"sketched": part.count})
        return part

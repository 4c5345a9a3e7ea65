"""Gathering a bundle's rows by key and slice, and sketching them before the keyed shuffle."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp

from pointsketch.pipelines.planning.plan import Plan
from pointsketch.pipelines.runtime import metrics
from pointsketch.pipelines.streaming.core.shard import shard_of
from pointsketch.pipelines.streaming.core.slices import SliceRows
from pointsketch.transforms.rows import Batch, Tally

_BUNDLE_BYTES = 64_000_000
_ELEMENT_BYTES = 16_000_000
"""An element may pass this by one part of the same size. Dataflow's limit is 80 MB."""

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
        batch = Batch.concatenate(self._batches)
        self.start_bundle()
        by_shard, sizes = defaultdict[int, list[SliceRows]](list), Counter[int]()
        for whole in SliceRows.cut(self._plan, batch):
            shard = shard_of(whole.slot[0])
            for part in self._small_parts(whole):
                by_shard[shard].append(part)
                sizes[shard] += part.nbytes
                if sizes[shard] > _ELEMENT_BYTES:
                    del sizes[shard]
                    yield _element(shard, by_shard.pop(shard))
        yield from (_element(shard, parts) for shard, parts in by_shard.items())

    def _small_parts(self, whole: SliceRows) -> Iterator[SliceRows]:
        """A sketch cannot be cut, so one that is too large travels as its rows."""
        if (smallest := self._smallest(whole)).nbytes <= _ELEMENT_BYTES:
            metrics.count(Tally.of(sketched=smallest.count if smallest.rows is None else 0))
            yield smallest
            return
        assert whole.rows is not None
        step = max(whole.count * _ELEMENT_BYTES // whole.nbytes, 1)
        for at in range(0, whole.count, step):
            yield SliceRows.of(whole.slot, whole.rows[at : at + step])

    def _smallest(self, part: SliceRows) -> SliceRows:
        job = self._plan.job
        overdue = not job.cumulative and part.stamps[1] >= part.slot[2] + job.allowed_lateness
        least = _LEAST_ROWS_IF_OVERDUE if overdue else _LEAST_ROWS
        # A session's run may have to be split, and only a key's state has its guide.
        if part.count < least or job.session_gap or self._plan.grows:
            return part
        return part.smallest(self._plan)


def _element(shard: int, parts: list[SliceRows]) -> Any:
    first_stamp = Timestamp(micros=min(part.stamps[0] for part in parts))
    return GlobalWindows.windowed_value((shard, parts), first_stamp)

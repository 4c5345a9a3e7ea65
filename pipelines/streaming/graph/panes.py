"""The aggregator of windows as a stateful DoFn. All its state is bytes of a fixed layout."""

import math
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.coders import BytesCoder
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp

from pointsketch.pipelines.connectors.messages import NEVER
from pointsketch.pipelines.planning.plan import Plan
from pointsketch.pipelines.results.cluster_ids import ClusterIds
from pointsketch.pipelines.runtime import metrics, monitor
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table import writing
from pointsketch.pipelines.storage.table.rows import Row
from pointsketch.pipelines.streaming.core.aggregator import WindowAggregator
from pointsketch.pipelines.streaming.core.bounds import on_grids
from pointsketch.pipelines.streaming.core.identity import fingerprints_of
from pointsketch.pipelines.streaming.core.shard import Shard
from pointsketch.pipelines.streaming.graph.bag_store import BagStore
from pointsketch.sketches import InputError
from pointsketch.transforms.rows import times

REJECTS = "rejects"

_CLOCK_SKEW = 5 * times.SECOND
"""No watermark is further ahead of a worker's clock, until a drain sends it to the end of time."""

_HELD_BYTES = 64_000_000


class Panes(beam.DoFn):
    """Takes (shard, slices' rows), and emits answers. Late rows and caveats go to `REJECTS`."""

    _SHARD = userstate.ReadModifyWriteStateSpec("shard", BytesCoder())
    _ADDENDS = userstate.BagStateSpec("pieces", BytesCoder())
    _NAMES = userstate.BagStateSpec("clusters", BytesCoder())
    _DUE = userstate.TimerSpec("due", userstate.TimeDomain.WATERMARK)

    def __init__(self, plan: Plan) -> None:
        super().__init__()
        # A shard from an earlier release's savepoint goes on with the sketches that it has.
        plans = dict.fromkeys([plan, on_grids(plan)])
        self._plans = [(fingerprints_of(each), ClusterIds.of(each)) for each in plans]
        self._table = plan.job.sketch_table

    def start_bundle(self) -> None:
        self._rows: list[tuple[Row, bytes]] = []
        self._row_bytes = 0

    def finish_bundle(self) -> None:
        """A bundle's panes make one commit, before the runner keeps the state that gave them."""
        if self._table:
            for notice in writing.commit_panes(self._table, self._rows):
                monitor.warn(notice)
        self.start_bundle()

    def process(
        self,
        element: Any,
        state: Any = beam.DoFn.StateParam(_SHARD),
        bag: Any = beam.DoFn.StateParam(_ADDENDS),
        names: Any = beam.DoFn.StateParam(_NAMES),
        timer: Any = beam.DoFn.TimerParam(_DUE),
    ) -> Iterator[Any]:
        yield from self._step(element[1], NEVER, state, BagStore(bag), BagStore(names), timer)

    @userstate.on_timer(_DUE)
    def on_due(
        self,
        now: Any = beam.DoFn.TimestampParam,
        state: Any = beam.DoFn.StateParam(_SHARD),
        bag: Any = beam.DoFn.StateParam(_ADDENDS),
        names: Any = beam.DoFn.StateParam(_NAMES),
        timer: Any = beam.DoFn.TimerParam(_DUE),
    ) -> Iterator[Any]:
        yield from self._step([], now.micros, state, BagStore(bag), BagStore(names), timer)

    def _step(
        self, parts: Any, watermark: int, state: Any, store: BagStore, names: BagStore, timer: Any
    ) -> Iterator[Any]:
        fingerprint, cluster_ids, shard = self._restored(state.read())
        plan = cluster_ids.plan
        aggregator = WindowAggregator(cluster_ids, shard, store, names)
        if parts:
            turned_away = aggregator.add(parts)
            metrics.count(turned_away.tally)
            yield from (beam.pvalue.TaggedOutput(REJECTS, r) for r in turned_away.rejects)
            if turned_away.caveats:
                yield beam.pvalue.TaggedOutput(REJECTS, turned_away.caveats)
        # A drain ends the input early, so it reports every row and closes no window.
        is_drained = watermark > (now := times.now()) + _CLOCK_SKEW
        clocks = (now, NEVER) if is_drained else (watermark, watermark)
        for report in aggregator.fire(*clocks, flush=is_drained):
            if path := plan.sketch_path(report.branch, report.slot):
                files.write(path, report.sketch)
            if plan.job.sketch_table:
                self._rows.append(report.table_row(plan))
                self._row_bytes += len(self._rows[-1][1])
                if self._row_bytes > _HELD_BYTES:
                    self.finish_bundle()
            yield from report.answers
        store.save()
        names.save()
        state.write(fingerprint + shard.to_bytes())
        if not is_drained and (due := min(aggregator.next_times())) < math.inf:
            # Runners keep times in milliseconds, and a timer must not come before its time.
            timer.set(Timestamp(micros=math.ceil(due / 1000) * 1000))

    def _restored(self, data: bytes | None) -> tuple[bytes, ClusterIds, Shard]:
        for fingerprints, cluster_ids in self._plans:
            if not data:
                return fingerprints[0], cluster_ids, Shard()
            if data.startswith(fingerprints):
                return fingerprints[0], cluster_ids, Shard.from_bytes(data[len(fingerprints[0]) :])
        raise InputError(
            "the restored state is of a job with other input, columns, windows or sketches"
        )

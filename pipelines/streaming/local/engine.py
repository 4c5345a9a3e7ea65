"""Turns each delivery into one transaction: its ids, rows, windows and due results together."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pointsketch.pipelines.connectors.messages import (
    NEVER,
    Caveats,
    Delivery,
    Messages,
    merged,
    restored_caveats,
    stored_caveats,
)
from pointsketch.pipelines.planning.plan import Plan
from pointsketch.pipelines.results.answer import Answer, RowCounts
from pointsketch.pipelines.results.cluster_ids import ClusterIds
from pointsketch.pipelines.streaming.core import bounds, caveats, identity, ids
from pointsketch.pipelines.streaming.core.aggregator import WindowAggregator
from pointsketch.pipelines.streaming.core.decoding import Decoder
from pointsketch.pipelines.streaming.core.shard import Shard, shard_of
from pointsketch.pipelines.streaming.core.slices import SliceRows
from pointsketch.pipelines.streaming.local.checkpoint import Checkpoint, naming_checkpoint
from pointsketch.pipelines.streaming.local.outbox import Outbox
from pointsketch.pipelines.streaming.local.seen import SeenIds
from pointsketch.pipelines.streaming.local.table import LiveTable
from pointsketch.transforms.rows import (
    ID,
    STAMP,
    Batch,
    Tally,
    UpsertRules,
    apply_changes,
    row_keys_of,
    tally_of_repeats,
    times,
)


class Engine:
    """After any error its memory may be ahead of the checkpoint, so it must not be used again."""

    def __init__(
        self, plan: Plan, checkpoint: Checkpoint, on_answer: Callable[[Answer], None] | None
    ) -> None:
        # The state knows each feed by its first address, whatever servers are named now.
        plan, first_addresses = _adopt(checkpoint, plan)
        self._sources = dict(zip(plan.job.inputs, first_addresses, strict=True))
        self._checkpoint, self._on_answer = checkpoint, on_answer
        self._follow(plan)
        plan.tell_of_grids()
        self._seen = SeenIds(checkpoint.database)
        with naming_checkpoint(plan.job.checkpoint):
            self._table = LiveTable(checkpoint.database)
        self._caveats = restored_caveats(checkpoint.fact("caveats", []))
        self.tally = Tally.restored(checkpoint.fact("tally", {}))
        self._positions = checkpoint.fact("positions", {})
        self.shards = defaultdict(Shard, checkpoint.shards())
        self.last_commit = checkpoint.fact("committed", times.now())
        self._watermarks = checkpoint.fact("watermarks") or dict.fromkeys(
            self._sources.values(), NEVER
        )
        self._due = {number: self._aggregator(number).next_times() for number in self.shards}
        self._changed: set[int] = set()
        self._awaits_lengths = plan.may_have_arrays and self.tally["read"] == self.tally["rejected"]

    @property
    def watermark(self) -> int:
        return int(min(self._watermarks.values()))

    def position_of(self, address: str) -> Any:
        return self._positions.get(self._sources[address])

    def take(self, delivery: Delivery, redelivery_horizon: int) -> None:
        """When this returns, the delivery is committed, and may be acknowledged."""
        source = self._sources[delivery.messages.source]
        messages = replace(delivery.messages, source=source).not_before(self.watermark)
        self._watermarks[source] = max(self._watermarks[source], delivery.watermark)
        moved = self._positions.get(source) != delivery.position
        self._positions[source] = delivery.position
        clock = max(delivery.clock, self.watermark)
        if not (len(messages) or moved or self._due_shards(clock, self.watermark)):
            return
        if self._awaits_lengths and (found := self._decoder.coordinates_in(messages)):
            self._settle_lengths(found)
        with self._checkpoint.transaction():
            batch = self._new_rows(self._new_messages(messages, redelivery_horizon))
            if batch is not None and self._plan.job.primary_key:
                batch = self._upserted(batch)
            if batch is not None:
                self._add_in_order(batch)
            self._fire(clock, self.watermark)
            self._store()

    def flush(self) -> None:
        """Put every row that is in no result yet into one."""
        with self._checkpoint.transaction():
            for number in list(self.shards):
                self._fire_shard(number, times.now(), NEVER, flush=True)
            self._store()

    def _follow(self, plan: Plan) -> None:
        self._plan = plan
        self._decoder = Decoder(plan)
        self._cluster_ids = ClusterIds.of(plan)
        self.outbox = Outbox(plan, self._checkpoint, self._on_answer)

    def _settle_lengths(self, coordinates: tuple[str, ...]) -> None:
        """No row has been taken yet, so the job's sketches can still be others."""
        self._awaits_lengths = False
        if coordinates != self._plan.schema.coordinates:
            self._follow(bounds.with_coordinates(self._plan, coordinates))
            current, stored = identity.identity_of(self._plan), self._checkpoint.fact("job")
            current["settings"]["inputs"] = stored["settings"]["inputs"]
            with self._checkpoint.transaction():
                self._checkpoint.set_fact("job", current)

    def _new_messages(self, messages: Messages, redelivery_horizon: int) -> Messages:
        job = self._plan.job
        count = len(messages)
        if redelivery_horizon and len(messages):
            expires = int(messages.published.max()) + redelivery_horizon
            new = self._seen.admit(ids.of_service(messages), NEVER, expires)
            messages = messages if len(new) == count else messages.take(new.tolist())
        if job.id_attribute and len(messages):
            own = ids.of_attribute(messages, job.id_attribute)
            messages = messages.take(self._admit_own(own, messages.stamps).tolist())
        self.tally["repeated"] += count - len(messages)
        return messages

    def _new_rows(self, messages: Messages) -> Batch | None:
        rows = self._decoder.decode(messages)
        self._count(rows.tally, messages.stamps)
        for reject in rows.rejects:
            self.outbox.add_reject(reject)
        self._note(rows.caveats)
        batch = rows.batch
        if batch is None or ID not in batch.arrays:
            return batch
        new = self._admit_own(ids.of_rows(batch), batch.arrays[STAMP])
        self._count(tally_of_repeats(np.delete(batch.arrays[ID], new, axis=0)), batch.arrays[STAMP])
        return batch[new] if len(new) else None

    def _upserted(self, changes: Batch) -> Batch:
        job = self._plan.job
        rules = UpsertRules(self._plan.schema, job.cumulative, ids.own_horizon(job))
        applied = apply_changes(rules, changes, self._table.get(row_keys_of(changes)))
        self._table.put(applied.entries)
        self._count(applied.tally, changes.arrays[STAMP])
        return applied.updates

    def _note(self, arisen: Caveats) -> None:
        """A new kind of caveat is news for the open windows, even if no good row comes with it."""
        if arisen.keys() - self._caveats.keys() - {caveats.TOO_LATE}:
            for number in list(self.shards):
                aggregator = self._aggregator(number)
                aggregator.report_again()
                self._due[number] = aggregator.next_times()
                self._changed.add(number)
        self._caveats = merged(self._caveats, arisen)

    def _count(self, tally: Tally, stamps: np.ndarray) -> None:
        self._note(caveats.arising(self.tally, tally, int(stamps.max(initial=NEVER))))

    def _admit_own(self, own: ids.Ids, stamps: np.ndarray) -> np.ndarray:
        expires = int(stamps.max()) + ids.own_horizon(self._plan.job)
        return self._seen.admit(own, int(stamps.min()), expires)

    def _add_in_order(self, batch: Batch) -> None:
        """Add the rows, stopping wherever a window closes, as a slower reader would have.

        No window closes within `reach` of the stamp of a row that opens or prolongs it.
        """
        reach = max(self._plan.job.allowed_lateness, self._plan.job.settle, 1)
        while len(batch):
            stamps = batch.arrays[STAMP]
            first = int(stamps.min())
            passed = min(first, self.watermark)
            self._fire(passed, passed)
            until = min([first + reach, *(close_at for _, close_at in self._due.values())])
            before = stamps < (until if first < until <= self.watermark else math.inf)
            self._add(batch if before.all() else batch[before])
            batch = batch[~before]

    def _add(self, batch: Batch) -> None:
        by_shard = defaultdict(list)
        for part in SliceRows.cut(self._plan, batch):
            by_shard[shard_of(part.slot[0])].append(part)
        for number, parts in by_shard.items():
            aggregator = self._aggregator(number)
            turned_away = aggregator.add(parts)
            self.tally += turned_away.tally
            self._note(turned_away.caveats)
            for reject in turned_away.rejects:
                self.outbox.add_reject(reject)
            self._due[number] = aggregator.next_times()
            self._changed.add(number)

    def _due_shards(self, clock: int, watermark: int) -> list[int]:
        return [
            number
            for number, (report_at, close_at) in self._due.items()
            if report_at <= max(clock, self.shards[number].clock) or close_at <= watermark
        ]

    def _fire(self, clock: int, watermark: int) -> None:
        for number in self._due_shards(clock, watermark):
            self._fire_shard(number, clock, watermark)

    def _fire_shard(self, number: int, clock: int, watermark: int, flush: bool = False) -> None:
        aggregator = self._aggregator(number)
        for report in aggregator.fire(clock, watermark, flush):
            self.outbox.add_report(report, RowCounts.of(self.tally), self._caveats)
        self._due[number] = aggregator.next_times()
        self._changed.add(number)

    def _aggregator(self, number: int) -> WindowAggregator:
        return WindowAggregator(
            self._cluster_ids, self.shards[number], self._checkpoint, self._checkpoint
        )

    def _store(self) -> None:
        for number in self._changed:
            self._checkpoint.set_shard(number, self.shards[number])
        self._changed.clear()
        self._seen.sweep(self.watermark)
        self._table.sweep(self.watermark)
        self.last_commit = times.now()
        self._checkpoint.set_fact("tally", self.tally.stored())
        self._checkpoint.set_fact("positions", self._positions)
        self._checkpoint.set_fact("caveats", stored_caveats(self._caveats))
        self._checkpoint.set_fact("watermarks", self._watermarks)
        self._checkpoint.set_fact("committed", self.last_commit)


def _adopt(checkpoint: Checkpoint, plan: Plan) -> tuple[Plan, list[str]]:
    """The plan that goes on from the checkpoint, and the inputs with which that began."""
    if stored := checkpoint.fact("job"):
        with naming_checkpoint(plan.job.checkpoint):
            if plan.may_have_arrays and stored["settings"]["columns"] != [*plan.schema.coordinates]:
                plan = bounds.with_coordinates(plan, stored["settings"]["columns"])
            plan = bounds.resumed(plan, identity.specs_of(stored))
            identity.check_same(stored, plan)
    current = identity.identity_of(plan)
    if stored:
        current["settings"] = stored["settings"]
    if current != stored:
        with checkpoint.transaction():
            checkpoint.set_fact("job", current)
    return plan, current["settings"]["inputs"]

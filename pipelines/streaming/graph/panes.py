"""The aggregator of windows as a stateful DoFn. All its state is bytes of a fixed layout."""

import hashlib
import json
import math
import os
import struct
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.coders import BytesCoder
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp

from pointsketch.pipelines.connectors.messages import NEVER
from pointsketch.pipelines.planning.plan import Plan
from pointsketch.pipelines.results import answering
from pointsketch.pipelines.results.cluster_ids import ClusterIds
from pointsketch.pipelines.runtime import metrics
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.streaming.core.aggregator import WindowAggregator
from pointsketch.pipelines.streaming.core.identity import identity_of
from pointsketch.pipelines.streaming.core.shard import Shard
from pointsketch.sketches import InputError

REJECTS = "rejects"

VALUE_BYTES = 8_000_000
"""An addend is stored in parts of at most this size, a tenth of Dataflow's limit for a value."""

_PART = struct.Struct("<q16sII")
"""Before a part's key and bytes: its slice's start, its addend's id, its index, the key's size."""


class BagStore:
    """A shard's addends in one bag, which is read only if need be, and otherwise only added to."""

    def __init__(self, bag: Any) -> None:
        self._bag = bag
        self._parts: defaultdict[tuple[str, int], list[bytes]] | None = None
        self._removed = False

    def add(self, key: str, start: int, addend: bytes) -> None:
        name, addend_id = key.encode(), os.urandom(16)
        for index, at in enumerate(range(0, len(addend), VALUE_BYTES)):
            head = _PART.pack(start, addend_id, index, len(name))
            part = head + name + addend[at : at + VALUE_BYTES]
            self._bag.add(part)
            if self._parts is not None:
                self._parts[key, start].append(part)

    def read(self, key: str, start: int) -> Iterator[bytes]:
        addends = defaultdict[bytes, dict[int, bytes]](dict)
        for part in self._loaded()[key, start]:
            _, addend_id, index, length = _PART.unpack_from(part)
            addends[addend_id][index] = part[_PART.size + length :]
        return (b"".join(parts[i] for i in range(len(parts))) for parts in addends.values())

    def remove(self, key: str, start: int) -> None:
        if self._loaded().pop((key, start), None):
            self._removed = True

    def save(self) -> None:
        """A bag cannot drop one value, so it is written anew if any was removed."""
        if self._removed:
            self._bag.clear()
            for parts in self._loaded().values():
                for part in parts:
                    self._bag.add(part)

    def _loaded(self) -> defaultdict[tuple[str, int], list[bytes]]:
        if self._parts is None:
            self._parts = defaultdict(list)
            for part in self._bag.read():
                start, _, _, length = _PART.unpack_from(part)
                key = part[_PART.size : _PART.size + length].decode()
                self._parts[key, start].append(part)
        return self._parts


class Panes(beam.DoFn):
    """Takes (shard, slices' rows), and emits answers. Rows that are too late go to `REJECTS`."""

    _SHARD = userstate.ReadModifyWriteStateSpec("shard", BytesCoder())
    _ADDENDS = userstate.BagStateSpec("pieces", BytesCoder())
    _NAMES = userstate.BagStateSpec("clusters", BytesCoder())
    _DUE = userstate.TimerSpec("due", userstate.TimeDomain.WATERMARK)

    def __init__(self, plan: Plan) -> None:
        super().__init__()
        self._plan = plan
        self._cluster_ids = ClusterIds.of(plan)
        identity = json.dumps(identity_of(plan), sort_keys=True)
        self._job = hashlib.sha256(identity.encode()).digest()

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
        shard = self._restored(state.read())
        aggregator = WindowAggregator(self._cluster_ids, shard, store, names)
        if parts:
            turned_away = aggregator.add(parts)
            metrics.count(turned_away.tally)
            yield from (beam.pvalue.TaggedOutput(REJECTS, r) for r in turned_away.rejects)
        for report in aggregator.fire(watermark, watermark):
            if path := answering.sketch_path(self._plan, report.branch, report.slot):
                files.write(path, report.sketch)
            yield from report.answers
        store.save()
        names.save()
        state.write(self._job + shard.to_bytes())
        if (due := min(aggregator.next_times())) < math.inf:
            # Runners keep times in milliseconds, and a timer must not come before its time.
            timer.set(Timestamp(micros=math.ceil(due / 1000) * 1000))

    def _restored(self, data: bytes | None) -> Shard:
        if not data:
            return Shard()
        if not data.startswith(self._job):
            raise InputError(
                "the restored state is of a job with other input, columns, windows or sketches"
            )
        return Shard.from_bytes(data[len(self._job) :])

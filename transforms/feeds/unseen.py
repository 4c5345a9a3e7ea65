"""Letting each id of an unbounded source through once, with Beam state."""

import os
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.coders import BytesCoder, TupleCoder, VarIntCoder
from apache_beam.metrics import Metrics
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp
from numpy.typing import NDArray

from pointsketch.sketches.toolkit import Bools, Ints

Ids = NDArray[np.void]
ID_TYPE = np.dtype("V16")

_SHARDS = 16
_CACHED_KEYS = 256


def shards_of(ids: Ids) -> Ints:
    return ids.view(np.uint8)[::16].astype(np.int64) % _SHARDS


class IdSet:
    """Sorted runs, each at least twice as long as the next, so an id costs O(log n) to add."""

    def __init__(self, parts: Iterable[bytes] = ()) -> None:
        self._runs: list[Ids] = []
        self.add(np.frombuffer(b"".join(parts), ID_TYPE))

    def add(self, ids: Ids) -> None:
        run = ids
        while self._runs and len(self._runs[-1]) < 2 * len(run):
            run = np.concatenate([self._runs.pop(), run])
        if len(run):
            self._runs.append(np.sort(run, kind="stable"))

    def holds(self, ids: Ids) -> Bools:
        found = np.zeros(len(ids), bool)
        for run in self._runs:
            found |= run[np.minimum(np.searchsorted(run, ids), len(run) - 1)] == ids
        return found


class KeepUnseen(beam.DoFn):
    """Takes (key, (ids, items)), and emits those of the items that are new.

    Ids are kept in two generations of `horizon` microseconds, so for at least that long. New ids
    are only appended to the state. The worker keeps its own copy of them, and reads the state back
    only if the stored version is not that of its copy, as after a failure.
    """

    _HEAD = userstate.ReadModifyWriteStateSpec(
        "head", TupleCoder([VarIntCoder(), VarIntCoder(), BytesCoder()])
    )
    _EVEN = userstate.BagStateSpec("even", BytesCoder())
    _ODD = userstate.BagStateSpec("odd", BytesCoder())
    _EXPIRY = userstate.TimerSpec("expiry", userstate.TimeDomain.WATERMARK)

    def __init__(self, horizon: int) -> None:
        super().__init__()
        self._horizon = horizon
        self._copies: OrderedDict[bytes, list[IdSet]] = OrderedDict()

    def process(
        self,
        element: Any,
        now: Any = beam.DoFn.TimestampParam,
        head: Any = beam.DoFn.StateParam(_HEAD),
        even: Any = beam.DoFn.StateParam(_EVEN),
        odd: Any = beam.DoFn.StateParam(_ODD),
        expiry: Any = beam.DoFn.TimerParam(_EXPIRY),
    ) -> Iterator[Any]:
        _, (ids, items) = element
        bags = even, odd
        since, current, version = head.read() or (now.micros, 0, b"")
        copy = self._copies.pop(version, None) or [IdSet(bag.read()) for bag in bags]
        if now.micros - since >= self._horizon:
            since, current = now.micros, 1 - current
            bags[current].clear()
            copy[current] = IdSet()
        distinct, first = np.unique(ids, return_index=True)
        new = ~(copy[0].holds(distinct) | copy[1].holds(distinct))
        if new.any():
            bags[current].add(distinct[new].tobytes())
            copy[current].add(distinct[new])
        version = os.urandom(16)
        head.write((since, current, version))
        expiry.set(Timestamp(micros=since + 2 * self._horizon))
        self._copies[version] = copy
        if len(self._copies) > _CACHED_KEYS:
            self._copies.popitem(last=False)
        kept = np.sort(first[new])
        Metrics.counter("pointsketch", "rows_repeated").inc(len(ids) - len(kept))
        if len(unseen := self.kept(items, kept)):
            yield unseen

    def kept(self, items: Any, new: Ints) -> Any:
        """The items at these places."""
        return items.take(new.tolist())

    @userstate.on_timer(_EXPIRY)
    def on_expiry(
        self,
        head: Any = beam.DoFn.StateParam(_HEAD),
        even: Any = beam.DoFn.StateParam(_EVEN),
        odd: Any = beam.DoFn.StateParam(_ODD),
    ) -> None:
        for state in head, even, odd:
            state.clear()

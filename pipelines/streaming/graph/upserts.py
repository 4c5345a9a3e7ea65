"""Turning changes by primary key into inserts and deletes, with Beam's state for each key."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.coders import BytesCoder
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp

from pointsketch.pipelines.planning.plan import Plan
from pointsketch.pipelines.streaming.core import ids
from pointsketch.transforms.rows import live_rows
from pointsketch.transforms.rows.batch import KEY, Batch


class Upsert(beam.PTransform):
    def __init__(self, plan: Plan) -> None:
        super().__init__()
        self._plan = plan

    def expand(self, changes: beam.PCollection) -> beam.PCollection:
        keyed = changes | "ByKey" >> beam.FlatMap(_by_key).with_output_types(tuple[bytes, Any])
        return keyed | "Replace" >> beam.ParDo(_Replace(self._plan))


def _by_key(changes: Any) -> Iterator[Any]:
    places = defaultdict(list)
    for place, key in enumerate(live_rows.keys_of(changes)):
        places[key].append(place)
    for key, chosen in places.items():
        yield key, _with_own_key_names(changes[np.array(chosen)])


def _with_own_key_names(rows: Batch) -> Batch:
    """A row is sent on alone, and should not take its whole batch's names along."""
    if KEY not in rows.arrays:
        return rows
    used, codes = np.unique(rows.arrays[KEY], return_inverse=True)
    names = tuple(rows.key_names[code] for code in used.tolist())
    return Batch(rows.source, rows.rows, rows.weights, {**rows.arrays, KEY: codes}, names)


class _Replace(beam.DoFn):
    _LAST = userstate.ReadModifyWriteStateSpec("last", BytesCoder())
    _EXPIRY = userstate.TimerSpec("expiry", userstate.TimeDomain.WATERMARK)

    def __init__(self, plan: Plan) -> None:
        super().__init__()
        self._rules = live_rows.Rules(plan.schema, plan.job.cumulative, ids.own_horizon(plan.job))

    def process(
        self,
        element: Any,
        last: Any = beam.DoFn.StateParam(_LAST),
        expiry: Any = beam.DoFn.TimerParam(_EXPIRY),
    ) -> Iterator[Any]:
        key, changes = element
        stored = last.read()
        applied = live_rows.apply(self._rules, changes, {key: stored} if stored else {})
        for entry in applied.entries:
            last.write(entry.value)
            if entry.expires is not None:
                expiry.set(Timestamp(micros=entry.expires))
        if len(applied.updates):
            yield applied.updates

    @userstate.on_timer(_EXPIRY)
    def on_expiry(self, last: Any = beam.DoFn.StateParam(_LAST)) -> None:
        if live_rows.is_delete(last.read() or b""):
            last.clear()

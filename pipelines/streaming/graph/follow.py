"""The streaming graph, from messages to answers and dead letters.

A Flink savepoint knows its state by the steps' labels and by their count, so up to the panes
neither may change.
"""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import apache_beam as beam
import numpy as np

from pointsketch.pipelines.connectors.messages import Messages
from pointsketch.pipelines.planning.plan import Plan
from pointsketch.pipelines.streaming.core import ids
from pointsketch.pipelines.streaming.graph.decoding import WITH_IDS, Decode, tell_notices
from pointsketch.pipelines.streaming.graph.gathering import Gather
from pointsketch.pipelines.streaming.graph.panes import REJECTS, Panes
from pointsketch.pipelines.streaming.graph.results import Results
from pointsketch.sketches.toolkit import Ints
from pointsketch.transforms import DropRepeats, Upsert
from pointsketch.transforms.rows import Batch
from pointsketch.transforms.rows.times import SECOND
from pointsketch.transforms.steps import KeepUnseen, shards_of, with_tally_sink

_Keyed = tuple[int, Any]


class DropRedeliveries(beam.PTransform):
    """A redelivery keeps its publish time, so only the ids of that second are looked at."""

    def __init__(self, horizon: int) -> None:
        super().__init__()
        self._horizon = horizon

    def expand(self, messages: beam.PCollection) -> beam.PCollection:
        keyed = messages | beam.FlatMap(_by_second).with_output_types(_Keyed)
        return keyed | "ParDo(DropRepeats)" >> beam.ParDo(KeepUnseen(self._horizon))


def follow(
    messages: beam.PCollection, plan: Plan, panes_name: str = "Panes"
) -> tuple[beam.PCollection, beam.PCollection]:
    """The results, as JSON, and the rejects of `Messages` that are timed by their first stamps."""
    job = plan.job
    if job.id_attribute:
        by_id = beam.FlatMap(_by_attribute, job.id_attribute).with_output_types(_Keyed)
        drop = beam.ParDo(KeepUnseen(ids.own_horizon(job)))
        messages = messages | "ShardMessages" >> by_id | "DropRepeatedMessages" >> drop
    decode = beam.ParDo(Decode(plan))
    decode.label = "ParDo(_Decode)"
    decoded = messages | "Decode" >> decode.with_outputs(REJECTS, WITH_IDS, main="batches")
    decoded.batches.element_type = decoded[WITH_IDS].element_type = Batch
    batches, horizon = decoded.batches, timedelta(microseconds=ids.own_horizon(job))
    if plan.schema.id:  # with no label of its own, since savepoints know its steps by theirs
        drop_rows = with_tally_sink(tell_notices, DropRepeats(plan.schema.id, horizon=horizon))
        once = drop_rows.expand(decoded[WITH_IDS])["batches"]
        batches = (batches, once) | "Rows" >> beam.Flatten()
    if job.primary_key:
        upsert = Upsert(job.primary_key, cumulative=job.cumulative, horizon=horizon)
        batches = (batches | "Upsert" >> with_tally_sink(tell_notices, upsert))["batches"]
    parts = batches | "Gather" >> beam.ParDo(Gather(plan)).with_output_types(_Keyed)
    panes = parts | panes_name >> beam.ParDo(Panes(plan)).with_outputs(REJECTS, main="answers")
    aside = (decoded[REJECTS], panes[REJECTS]) | "Rejects" >> beam.Flatten()
    rejects, caveats = aside | "SortOut" >> beam.Partition(_is_caveats, 2)
    news = (panes.answers, caveats) | "News" >> beam.Flatten()
    return news | "Results" >> Results(), rejects


def _is_caveats(element: Any, _: int) -> int:
    return int(isinstance(element, dict))


def _by_second(messages: Any) -> Iterator[Any]:
    return _keyed_messages(messages, ids.of_service(messages), messages.published // SECOND)


def _by_attribute(messages: Any, name: str) -> Iterator[Any]:
    own = ids.of_attribute(messages, name)
    return _keyed_messages(messages, own, shards_of(own))


def _keyed_messages(messages: Messages, their_ids: ids.Ids, keys: Ints) -> Iterator[Any]:
    for key in np.unique(keys).tolist():
        chosen = np.flatnonzero(keys == key)
        yield key, (their_ids[chosen], messages.take(chosen.tolist()))

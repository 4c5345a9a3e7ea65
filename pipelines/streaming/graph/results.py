"""The last step before the sinks: each answer becomes a line of JSON, with the job's caveats."""

import json
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.coders import BytesCoder
from apache_beam.transforms import userstate

from pointsketch.pipelines.connectors.messages import (
    Caveats,
    merged,
    restored_caveats,
    stored_caveats,
)
from pointsketch.pipelines.formats.writers import to_json
from pointsketch.pipelines.streaming.core import caveats
from pointsketch.pipelines.streaming.core.shard import shard_of

_LANES = 8
"""A key's results all take one lane, and so stay in order. Every lane hears of every caveat."""

_RESULT, _CAVEATS = b"r", b"c"


class Results(beam.PTransform):
    """Takes answers and `Caveats`, and emits bytes."""

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        keyed = elements | "ByLane" >> beam.FlatMap(_by_lane).with_output_types(tuple[int, bytes])
        return keyed | "AddCaveats" >> beam.ParDo(_AddCaveats()).with_output_types(bytes)


def _by_lane(element: Any) -> Iterator[tuple[int, bytes]]:
    if isinstance(element, dict):
        yield from ((lane, _CAVEATS + _encoded(element)) for lane in range(_LANES))
    else:
        yield shard_of(element.key) % _LANES, _RESULT + to_json(element.as_dict()).encode()


def _encoded(known: Caveats) -> bytes:
    return json.dumps(stored_caveats(known)).encode()


def _decoded(data: bytes) -> Caveats:
    return restored_caveats(json.loads(data))


class _AddCaveats(beam.DoFn):
    _KNOWN = userstate.ReadModifyWriteStateSpec("caveats", BytesCoder())

    def process(self, element: Any, state: Any = beam.DoFn.StateParam(_KNOWN)) -> Iterator[bytes]:
        kind, text = element[1][:1], element[1][1:]
        known = _decoded(state.read() or b"[]")
        if kind == _CAVEATS:
            state.write(_encoded(merged(known, _decoded(text))))
        else:
            yield to_json(caveats.added_to(json.loads(text), known)).encode() if known else text

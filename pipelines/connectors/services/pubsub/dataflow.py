"""Pub/Sub through Dataflow's own reader, which also drops redeliveries."""

import os
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp

from pointsketch.pipelines.connectors.messages import Messages
from pointsketch.sketches import InputError

_BATCH_MESSAGES, _BATCH_BYTES = 20_000, 16_000_000


class ReadNatively(beam.PTransform):
    """Emits `Messages`. `kind` is "topic" or "subscription"."""

    def __init__(self, address: str, kind: str, name: str) -> None:
        super().__init__()
        self._address = address
        try:
            self._read = beam.io.ReadFromPubSub(**{kind: name}, with_attributes=True)
        except ValueError as error:
            raise InputError(f"{address}: {error}") from None

    def expand(self, begin: Any) -> beam.PCollection:
        return begin | self._read | beam.ParDo(Collect(self._address)).with_output_types(Messages)


class Collect(beam.DoFn):
    """Takes Beam's messages one by one, and emits those of a bundle together."""

    def __init__(self, address: str) -> None:
        super().__init__()
        self._address = address

    def start_bundle(self) -> None:
        self._received: list[Any] = []
        self._published: list[int] = []
        self._bytes = 0

    def process(self, message: Any, at: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        self._received.append(message)
        self._published.append(at.micros)
        self._bytes += len(message.data or b"")
        if len(self._received) >= _BATCH_MESSAGES or self._bytes >= _BATCH_BYTES:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[Any]:
        if not (received := self._received):
            return
        published = np.array(self._published, np.int64)
        self.start_bundle()
        messages = Messages(
            source=self._address,
            names=[message.message_id or os.urandom(8).hex() for message in received],
            data=[message.data or b"" for message in received],
            keys=[None] * len(received),
            attributes=[dict(message.attributes or {}) for message in received],
            published=published,
            stamps=published,
        )
        yield GlobalWindows.windowed_value(messages, Timestamp(micros=int(published.min())))

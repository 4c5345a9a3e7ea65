"""Reading a topic's partitions as one stream, in the order of their timestamps.

A message's stamp is the latest timestamp so far in its partition. A message is held back until
every partition has got that far. So a replay has the same order, however fast each one comes.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pointsketch.pipelines.config.live import Streaming
from pointsketch.pipelines.connectors.base import Opening, Reader
from pointsketch.pipelines.connectors.messages import NEVER, Delivery, Messages
from pointsketch.pipelines.connectors.services.kafka.client import TIMEOUT, Cluster, library
from pointsketch.pipelines.runtime import monitor
from pointsketch.sketches import InputError
from pointsketch.sketches.toolkit import Ints
from pointsketch.transforms.rows import times

_EARLIEST, _LATEST = -2, -1
"""The times by which Kafka is asked for a partition's first offset and for its end."""

_BATCH_MESSAGES = 20_000
_BATCH_BYTES = 16_000_000
_HELD_BYTES = 32_000_000
"""A partition that is so far ahead of the others is paused."""

_MESSAGE_OVERHEAD = 300
_PROBE_SECONDS = 0.2
_REFRESH_SECONDS = 2


def start_time(start_at: str | None) -> int:
    """What Kafka is asked for, to find the offset at which a new job starts."""
    if start_at in (None, "earliest", "latest"):
        return _LATEST if start_at == "latest" else _EARLIEST
    if (moment := times.from_iso(start_at)) is None or moment < 0:
        raise InputError(f"--start-at: expected earliest, latest or a time, not {start_at!r}")
    return moment // 1000


def _nothing() -> Ints:
    return np.empty(0, np.int64)


@dataclass
class _Partition:
    offset: int
    stamp: int
    """The next offset to deliver, and the last stamp delivered. These two are its position."""

    fetched: int
    reached: int
    """The next offset to fetch, and the stamp below which no more will come."""

    held: NDArray[Any] = field(default_factory=lambda: np.empty(0, object))
    published: Ints = field(default_factory=_nothing)
    stamps: Ints = field(default_factory=_nothing)
    at_end: bool = False
    paused: bool = False

    def hold(self, messages: NDArray[Any], published: Ints) -> None:
        # A producer's clock may be wrong, but no message was published in the future.
        stamps = np.maximum.accumulate(
            np.clip(published, self.reached, max(times.now(), self.reached))
        )
        self.held = np.concatenate([self.held, messages])
        self.published = np.concatenate([self.published, published])
        self.stamps = np.concatenate([self.stamps, stamps])
        self.fetched = messages[-1].offset() + 1
        self.reached = int(stamps[-1])
        self.at_end = False

    def release(self, watermark: int) -> tuple[NDArray[Any], Ints, Ints]:
        count = int(np.searchsorted(self.stamps, watermark, side="right"))
        released = self.held[:count], self.published[:count], self.stamps[:count]
        if count:
            self.offset = self.held[count - 1].offset() + 1
            self.stamp = int(self.stamps[count - 1])
        self.held = self.held[count:].copy()  # a view would keep the released messages alive
        self.published = self.published[count:]
        self.stamps = self.stamps[count:]
        if not len(self.held):  # transaction markers and aborted messages leave gaps
            self.offset = self.fetched
        return released


class TopicReader(Reader):
    def __init__(self, cluster: Cluster, opening: Opening, settings: Streaming) -> None:
        self._cluster = cluster
        self._opening = opening
        self._reads_headers = bool(settings.time_attribute or settings.id_attribute)
        self._consumer = cluster.consumer()
        self._partitions: dict[int, _Partition] = {}
        self._message_bytes = float(_BATCH_BYTES / 16)  # until some have been seen
        self._probed = self._refreshed = time.monotonic()
        self._listed_at = times.now()
        self._unreachable = False
        with cluster.explaining():
            self._start(opening.position, start_time(settings.start_at))

    def pull(self, timeout: float) -> Delivery:
        most = int(min(max(_BATCH_BYTES / self._message_bytes, 1), _BATCH_MESSAGES))
        with self._cluster.explaining():
            self._hold(self._without_events(self._consumer.consume(most, timeout)))
            self._ask_brokers()
            partitions = self._partitions.values()
            watermark = min(
                (partition.reached for partition in partitions), default=self._listed_at
            )
            messages = self._release(watermark)
            self._pause_those_ahead()
        position = {str(number): [p.offset, p.stamp] for number, p in self._partitions.items()}
        caught_up = all(partition.at_end and not len(partition.held) for partition in partitions)
        return Delivery(messages, watermark, watermark if caught_up else 0, position)

    def acknowledge(self, receipt: Any) -> None:
        """The position is stored with the job's state, and nowhere else."""

    def close(self) -> None:
        self._consumer.close()

    def _start(self, position: dict[str, list[int]] | None, start: int) -> None:
        numbers = self._own(self._cluster.partitions(self._consumer))
        if position is None:
            offsets = self._offsets_at(numbers, start)
            if start == _EARLIEST and any(offsets.values()):
                monitor.tell(
                    f"warning: {self._cluster.address} no longer has its first messages, so some "
                    "deletes may lack their inserts"
                )
            self._assign({number: (offset, NEVER) for number, offset in offsets.items()})
            return
        stored = {int(number): (offset, stamp) for number, (offset, stamp) in position.items()}
        if lost := stored.keys() - set(numbers):
            raise self._cluster.error(f"partition {min(lost)} is gone; was the topic made anew?")
        self._assign(dict.fromkeys(numbers, (0, NEVER)) | stored)

    def _own(self, numbers: Sequence[int]) -> list[int]:
        return [number for number in numbers if number % self._opening.lanes == self._opening.lane]

    def _assign(self, starts: dict[int, tuple[int, int]]) -> None:
        for number, (offset, stamp) in starts.items():
            self._partitions[number] = _Partition(offset, stamp, offset, stamp)
        if starts:
            self._consumer.incremental_assign([self._place(n, at) for n, (at, _) in starts.items()])

    def _place(self, number: int, offset: int = _LATEST) -> Any:
        return library().TopicPartition(self._cluster.topic, number, offset)

    def _offsets_at(
        self, numbers: Sequence[int], when: int, timeout: int = TIMEOUT
    ) -> dict[int, int]:
        """Each partition's first offset from a time on, or its end if it has none so late."""
        if not numbers:
            return {}
        found = self._consumer.offsets_for_times([self._place(n, when) for n in numbers], timeout)
        if failed := [place.error for place in found if place.error]:
            raise library().KafkaException(failed[0])
        offsets = {place.partition: place.offset for place in found}
        beyond = [number for number, offset in offsets.items() if offset < 0 <= when]
        return offsets | self._offsets_at(beyond, _LATEST)

    def _without_events(self, fetched: list[Any]) -> list[Any]:
        """The messages, less those before the last event, which are held here and now."""
        first = 0
        for index in [i for i, message in enumerate(fetched) if message.error() is not None]:
            self._hold(fetched[first:index])
            self._note_event(fetched[index])
            first = index + 1
        return fetched[first:]

    def _note_event(self, event: Any) -> None:
        codes, error = library().KafkaError, event.error()
        if error.code() == codes._PARTITION_EOF:
            partition = self._partitions[event.partition()]
            partition.fetched = max(partition.fetched, event.offset())
            partition.at_end = True
        elif error.code() in (codes._AUTO_OFFSET_RESET, codes.OFFSET_OUT_OF_RANGE):
            offset = self._partitions[event.partition()].fetched
            raise self._cluster.error(
                f"offset {offset} of partition {event.partition()} is not in the topic: retention "
                "has removed it, or the topic was made anew. Rows would be lost, so start again "
                "from a snapshot, with new state"
            )
        elif not error.retriable():
            raise library().KafkaException(error)

    def _hold(self, fetched: list[Any]) -> None:
        if not fetched:
            return
        messages = np.fromiter(fetched, object, len(fetched))
        numbers = np.array([message.partition() for message in fetched])
        published = np.array([message.timestamp()[1] for message in fetched], np.int64) * 1000
        published[published < 0] = times.now()  # a message may have no timestamp
        for number in np.unique(numbers).tolist():
            own = numbers == number
            self._partitions[number].hold(messages[own], published[own])
        self._message_bytes = sum(map(len, fetched)) / len(fetched) + _MESSAGE_OVERHEAD

    def _ask_brokers(self) -> None:
        """Look for new partitions, and have the brokers confirm which are read to their ends.

        Only an answer moves the watermark of a quiet partition, so an outage does not.
        """
        if time.monotonic() - self._probed < _PROBE_SECONDS:
            return
        asked_at = times.now()
        try:
            if time.monotonic() - self._refreshed >= _REFRESH_SECONDS:
                numbers = self._own(self._cluster.partitions(self._consumer, _REFRESH_SECONDS))
                self._assign({n: (0, NEVER) for n in numbers if n not in self._partitions})
                self._refreshed = time.monotonic()
                self._listed_at = asked_at
            quiet = [number for number, partition in self._partitions.items() if partition.at_end]
            ends = self._offsets_at(quiet, _LATEST, _REFRESH_SECONDS)
        except library().KafkaException as error:
            if not self._unreachable:
                monitor.tell(f"warning: {self._cluster.error(error.args[0].str())}; trying again")
            self._unreachable = True
        else:
            self._unreachable = False
            for number, end in ends.items():
                partition = self._partitions[number]
                if partition.fetched >= end:
                    partition.reached = max(partition.reached, asked_at)
        self._probed = time.monotonic()

    def _release(self, watermark: int) -> Messages:
        parts = [partition.release(watermark) for partition in self._partitions.values()]
        released = [message for held, _, _ in parts for message in held.tolist()]
        attributes: list[Any] = [{}] * len(released)
        if self._reads_headers:
            attributes = list(map(_headers, released))
        return Messages(
            source=self._cluster.address,
            names=[f"{message.partition()}:{message.offset()}" for message in released],
            data=[message.value() for message in released],
            keys=[message.key() for message in released],
            attributes=attributes,
            published=np.concatenate([_nothing(), *(published for _, published, _ in parts)]),
            stamps=np.concatenate([_nothing(), *(stamps for _, _, stamps in parts)]),
        )

    def _pause_those_ahead(self) -> None:
        for number, partition in self._partitions.items():
            held_bytes = len(partition.held) * self._message_bytes
            if not partition.paused and held_bytes > _HELD_BYTES:
                self._consumer.pause([self._place(number)])
                partition.paused = True
            elif partition.paused and held_bytes <= _HELD_BYTES / 2:
                self._consumer.resume([self._place(number)])
                partition.paused = False


def _headers(message: Any) -> dict[str, str]:
    headers = message.headers() or ()
    return {name: value.decode(errors="backslashreplace") for name, value in headers if value}

"""Reading a topic's partitions as one stream, in the order of their stamps.

A message is held back until every partition's clock has got as far as its stamp. So a replay has
the same order, however fast each partition comes.
"""

import time
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pointsketch.pipelines.config.settings import Settings
from pointsketch.pipelines.connectors.base import FeedReader, Opening
from pointsketch.pipelines.connectors.messages import NEVER, Delivery, Messages
from pointsketch.pipelines.connectors.services.kafka.brokers import EARLIEST, LATEST, Brokers
from pointsketch.pipelines.connectors.services.kafka.client import Cluster, library
from pointsketch.pipelines.connectors.services.kafka.partition import (
    End,
    PartitionState,
    Position,
    Trace,
)
from pointsketch.pipelines.runtime import monitor
from pointsketch.sketches import InputError, Notice
from pointsketch.transforms.rows import times
from pointsketch.transforms.rows.times import SECOND

_BATCH_MESSAGES = 20_000
_BATCH_BYTES = 16_000_000
_HELD_BYTES = 32_000_000
"""A partition that is so far ahead of the others is paused."""

_LOOK_AHEAD = 2048
"""A producer whose clock is fast moves a partition's only with about so many messages in a row."""

_MESSAGE_OVERHEAD = 300
_PROBE_SECONDS = 0.2
_REFRESH_SECONDS = 2
_LONG_TRANSACTION = 30 * SECOND
_USUAL_TOMBSTONE_LIFE = 86_400 * SECOND

_VALUE_SCHEMA, _KEY_SCHEMA = "__value_schema_id", "__key_schema_id"

_HEADLESS = "no longer has its first messages, so some deletes may lack their inserts"
_EXPIRED = "lost messages to retention before they were read"
_TRUNCATED = "was truncated, so rows may be missing, or be counted though it no longer has them"
_REMADE = "was made anew and read again from its start, so rows may be missing or counted twice"
_COMPACTED = "went unread for longer than its delete.retention.ms, so deleted rows may still count"
_ANEW = "to be sure of the totals, start a new job from a snapshot of the rows"


def start_time(start_at: str | None) -> int:
    """What Kafka is asked for, to find the offset at which a new job starts."""
    if start_at in (None, "earliest", "latest"):
        return LATEST if start_at == "latest" else EARLIEST
    if (moment := times.from_iso(start_at)) is None or moment < 0:
        raise InputError(f"--start-at: expected earliest, latest or a time, not {start_at!r}")
    return moment // 1000


class TopicReader(FeedReader):
    def __init__(self, cluster: Cluster, opening: Opening, settings: Settings) -> None:
        self._cluster = cluster
        self._opening = opening
        self._settings = settings
        self._consumer = cluster.consumer()
        self._brokers = Brokers(cluster)
        self._position = Position()
        self._message_bytes = float(_BATCH_BYTES / 16)  # until some have been seen
        self._probed, self._refreshed = 0.0, time.monotonic()
        self._listed_at = times.now()
        self._trouble = ""
        with cluster.explaining():
            self._tombstone_life = self._find_tombstone_life()
            if opening.position is None:
                self._begin(start_time(settings.start_at))
            else:
                self._resume(Position.from_plain(opening.position))

    def pull(self, timeout: float) -> Delivery:
        most = int(min(max(_BATCH_BYTES / self._message_bytes, 1), _BATCH_MESSAGES))
        with self._cluster.explaining():
            self._take(self._consumer.consume(most, timeout))
            self._ask_brokers()
            partitions = self._partitions.values()
            for partition in partitions:
                partition.pass_end(self._look_ahead)
            watermark = min((p.reached for p in partitions), default=self._listed_at)
            messages = self._release(watermark)
            self._pause_those_ahead()
        caught_up = all(partition.at_end and not len(partition.held) for partition in partitions)
        position = self._position.as_plain(self._tombstone_life)
        return Delivery(messages, watermark, watermark if caught_up else 0, position)

    def acknowledge(self, receipt: Any) -> None:
        """The position is stored with the job's state, and nowhere else."""

    def close(self) -> None:
        self._consumer.close()
        self._brokers.close()

    @property
    def _partitions(self) -> dict[int, PartitionState]:
        return self._position.partitions

    @property
    def _look_ahead(self) -> int:
        fitting = int(min(max(_HELD_BYTES / 4 / self._message_bytes, 4), _LOOK_AHEAD))
        return 1 << (fitting.bit_length() - 1)

    # Starting, and starting again

    def _find_tombstone_life(self) -> int | None:
        """For how many microseconds compaction keeps a tombstone, if the topic is compacted."""
        if not (settings := self._brokers.topic_settings()):
            return _USUAL_TOMBSTONE_LIFE if self._settings.primary_key else None
        compacted = "compact" in settings.get("cleanup.policy", "")
        return min(int(settings["delete.retention.ms"]) * 1000, -NEVER) if compacted else None

    def _begin(self, start: int) -> None:
        self._position.cluster, self._position.topic = self._brokers.ids()
        offsets = self._brokers.offsets_at(self._own_numbers(), start)
        expected = self._settings.start_from or self._tombstone_life is not None
        if start == EARLIEST and any(offsets.values()) and not expected:
            self._note_gap(_HEADLESS, NEVER)
        self._assign({n: PartitionState(at, complete_at=times.now()) for n, at in offsets.items()})

    def _resume(self, stored: Position) -> None:
        """Each partition goes on from its last message, to see that this is still the same."""
        cluster, topic = self._brokers.ids()
        if stored.cluster not in (None, cluster):
            raise self._cluster.error("the job's state is from another Kafka cluster")
        self._position, known = stored, stored.partitions
        stored.cluster, stored.partitions = cluster, {}
        numbers = self._own_numbers()
        if self._is_another(topic) or known.keys() - set(numbers):
            self._start_anew(topic)
            return
        stored.topic = topic or stored.topic
        firsts = self._brokers.offsets_at(known, EARLIEST)
        for number, partition in known.items():
            if partition.last and partition.last.offset >= firsts[number]:
                partition.fetched = partition.last.offset
        self._assign(known)
        self._assign_new(numbers)

    def _is_another(self, topic: str | None) -> bool:
        return bool(topic and self._position.topic and topic != self._position.topic)

    def _start_anew(self, topic: str | None) -> None:
        offsets = self._brokers.offsets_at(self._own_numbers(), EARLIEST)
        self._note_gap(_REMADE, times.now())
        self._consumer.unassign()
        self._consumer.close()  # it remembers the old topic's leaders
        self._consumer = self._cluster.consumer()
        self._partitions.clear()
        self._position.topic = topic
        self._position.generation += 1
        self._assign({n: PartitionState(at, complete_at=times.now()) for n, at in offsets.items()})

    def _recover(self, number: int) -> None:
        """Go on in a partition that no longer has the offset or the message that it was at."""
        old = self._partitions[number]
        offset = self._brokers.offsets_at([number], EARLIEST)[number]
        if offset > old.fetched:
            if offset > old.offset:
                self._note_gap(_EXPIRED, times.now())
            old.fetched = max(offset, old.offset)
            partition = old
        else:
            self._note_gap(_TRUNCATED, times.now())
            self._position.generation += 1
            since = old.last.timestamp if old.last else old.stamp // 1000
            offset = self._brokers.offsets_at([number], max(since + 1, 0))[number]
            partition = PartitionState(offset, old.stamp, complete_at=old.complete_at)
        self._consumer.incremental_unassign([self._cluster.place(number)])
        self._assign({number: partition})

    def _note_gap(self, text: str, until: int) -> None:
        gap = Notice("lost-messages", f"the topic {self._cluster.topic} {text}", _ANEW)
        if gap not in self._position.gaps:
            monitor.warn(gap)
        self._position.gaps[gap] = until

    def _own_numbers(self, timeout: float | None = None) -> list[int]:
        lane, lanes = self._opening.lane, self._opening.lanes
        return [number for number in self._brokers.partitions(timeout) if number % lanes == lane]

    def _assign_new(self, numbers: Iterable[int]) -> None:
        new = (number for number in numbers if number not in self._partitions)
        self._assign({number: PartitionState(0, complete_at=times.now()) for number in new})

    def _assign(self, partitions: dict[int, PartitionState]) -> None:
        self._partitions.update(partitions)
        if places := [self._cluster.place(n, p.fetched) for n, p in partitions.items()]:
            self._consumer.incremental_assign(places)

    # Fetching

    def _take(self, fetched: list[Any]) -> None:
        """Hold the messages and heed the events between them, in order."""
        first, astray = 0, set[int]()
        for index in [i for i, message in enumerate(fetched) if message.error() is not None]:
            self._hold(fetched[first:index], astray)
            self._note_event(fetched[index], astray)
            first = index + 1
        self._hold(fetched[first:], astray)
        if astray and self._is_another(topic := self._brokers.ids()[1]):
            self._start_anew(topic)
            return
        for number in astray:
            self._recover(number)

    def _note_event(self, event: Any, astray: set[int]) -> None:
        codes, error = library().KafkaError, event.error()
        if error.code() == codes._PARTITION_EOF:
            partition = self._partitions[event.partition()]
            if event.partition() not in astray:
                partition.fetched = max(partition.fetched, event.offset())
                partition.at_end = True
        elif error.code() in (codes._AUTO_OFFSET_RESET, codes.OFFSET_OUT_OF_RANGE):
            astray.add(event.partition())
        elif error.code() == codes.GROUP_AUTHORIZATION_FAILED:
            pass  # the client looks its group up, though it joins none
        elif not error.retriable():
            raise library().KafkaException(error)

    def _hold(self, fetched: list[Any], astray: set[int]) -> None:
        if not fetched:
            return
        self._message_bytes = sum(map(len, fetched)) / len(fetched) + _MESSAGE_OVERHEAD
        messages = np.fromiter(fetched, object, len(fetched))
        numbers = np.array([message.partition() for message in fetched])
        for number in set(np.unique(numbers).tolist()) - astray:
            partition, own = self._partitions[number], messages[numbers == number]
            if partition.last and own[0].offset() == partition.last.offset:
                if Trace.of(own[0]) != partition.last:
                    astray.add(number)
                    continue
                own = own[1:]
            partition.fetched = max(partition.fetched, partition.offset)
            if len(own):
                self._check_for_lost_tombstones(partition, own)
                partition.hold(own, self._look_ahead)

    def _check_for_lost_tombstones(self, partition: PartitionState, messages: NDArray[Any]) -> None:
        """Compaction drops a tombstone no sooner than its life after the row that it deletes."""
        life = self._tombstone_life
        skips = messages[-1].offset() - partition.fetched >= len(messages)
        if skips and life is not None and times.now() - partition.complete_at > life:
            self._note_gap(_COMPACTED, times.now())

    def _ask_brokers(self) -> None:
        """Look for new partitions, and ask where each ends.

        Only an answer moves the watermark of a quiet partition, so an outage does not.
        """
        if time.monotonic() - self._probed < _PROBE_SECONDS:
            return
        asked_at = times.now()
        try:
            if time.monotonic() - self._refreshed >= _REFRESH_SECONDS:
                self._refresh()
                self._listed_at = asked_at
            passed = [n for n, partition in self._partitions.items() if partition.end is None]
            ends = self._brokers.offsets_at(passed, LATEST, _REFRESH_SECONDS)
            trouble = self._open_transaction()
        except library().KafkaException as error:
            self._tell_trouble(f"{error.args[0].str()}; trying again", again=False)
        else:
            for number, end in ends.items():
                self._partitions[number].end = End(end, asked_at)
            self._tell_trouble(trouble)
        self._probed = time.monotonic()

    def _refresh(self) -> None:
        numbers = self._own_numbers(_REFRESH_SECONDS)
        if self._is_another(topic := self._brokers.ids(_REFRESH_SECONDS)[1]):
            self._start_anew(topic)
        self._position.topic = topic or self._position.topic
        self._assign_new(numbers)
        self._refreshed = time.monotonic()

    def _open_transaction(self) -> str:
        """A partition also lags while the client is busy with others, so its broker is asked."""
        for number, partition in self._partitions.items():
            end = partition.end
            lags = partition.at_end and end and times.now() - end.asked_at > _LONG_TRANSACTION
            if end and lags and self._brokers.committed_end(number, _REFRESH_SECONDS) < end.offset:
                return f"results wait for a transaction that is open in partition {number}"
        return ""

    def _tell_trouble(self, text: str, again: bool = True) -> None:
        """Say it when a trouble begins and, if `again`, when it becomes another."""
        if text and (not self._trouble or (again and text != self._trouble)):
            monitor.warn(Notice("service-trouble", str(self._cluster.error(text))))
        self._trouble = text

    # Delivering

    def _release(self, watermark: int) -> Messages:
        parts = [partition.release(watermark) for partition in self._partitions.values()]
        released = [message for held, _, _ in parts for message in held.tolist()]
        attributes: list[Any] = [{}] * len(released)
        if self._settings.time_attribute or self._settings.id_attribute:
            attributes = list(map(_headers, released))
        data = [message.value() for message in released]
        keys = [message.key() for message in released]
        if self._settings.schema_registry or self._settings.avro_schema:
            data = [_framed(*each, _VALUE_SCHEMA) for each in zip(released, data, strict=True)]
            keys = [_framed(*each, _KEY_SCHEMA) for each in zip(released, keys, strict=True)]
        prefix = f"{self._position.generation}." if self._position.generation else ""
        nothing = np.empty(0, np.int64)
        return Messages(
            source=self._cluster.address,
            names=[f"{prefix}{message.partition()}:{message.offset()}" for message in released],
            data=data,
            keys=keys,
            attributes=attributes,
            published=np.concatenate([nothing, *(published for _, published, _ in parts)]),
            stamps=np.concatenate([nothing, *(stamps for _, _, stamps in parts)]),
            gaps=dict(self._position.gaps),
        )

    def _pause_those_ahead(self) -> None:
        for number, partition in self._partitions.items():
            held_bytes = partition.stamped * self._message_bytes
            if not partition.paused and held_bytes > _HELD_BYTES:
                self._consumer.pause([self._cluster.place(number)])
                partition.paused = True
            elif partition.paused and held_bytes <= _HELD_BYTES / 2:
                self._consumer.resume([self._cluster.place(number)])
                partition.paused = False


def _headers(message: Any) -> dict[str, str]:
    headers = message.headers() or ()
    return {name: value.decode(errors="backslashreplace") for name, value in headers if value}


def _framed(message: Any, data: bytes | None, header: str) -> bytes | None:
    """A writer may put a schema registry's frame in a header. It then goes back before the data."""
    frame = dict(message.headers() or ()).get(header)
    return frame + data if frame and data is not None else data

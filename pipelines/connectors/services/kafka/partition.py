"""One partition's messages, from their fetching to their delivery, and the partition's clock.

A timestamp is whatever its producer said, so none is believed alone. A message moves the clock only
as far as all but one of the next two thousand agree. The brokers move it too: once a partition has
been read as far as its end was at some moment, the clock has reached that moment.
"""

import zlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pointsketch.pipelines.connectors.messages import (
    NEVER,
    Caveats,
    restored_caveats,
    stored_caveats,
)
from pointsketch.pipelines.connectors.services.kafka.brokers import NO_ID
from pointsketch.sketches.toolkit import Ints
from pointsketch.transforms.rows import times

_UNDATED = -NEVER
"""Stands for a timestamp that is missing, or is no date. It holds no clock back."""


class Trace(NamedTuple):
    """What tells a message from another that has since taken its offset."""

    offset: int
    timestamp: int
    checksum: int

    @classmethod
    def of(cls, message: Any) -> "Trace":
        return cls(message.offset(), message.timestamp()[1], zlib.crc32(message.value() or b""))


class End(NamedTuple):
    """The offset after a partition's last message, committed or not, and when that was asked."""

    offset: int
    asked_at: int


def _nothing() -> Ints:
    return np.empty(0, np.int64)


@dataclass
class PartitionState:
    offset: int
    stamp: int = NEVER
    last: Trace | None = None
    """The next offset to deliver, and the last stamp and message delivered: its position."""

    complete_at: int = NEVER
    """When it was last read to its end, or else when its job began."""

    end: End | None = None
    """The end that it has yet to be read to."""

    at_end: bool = False
    paused: bool = False
    held: NDArray[Any] = field(default_factory=lambda: np.empty(0, object))
    _published: Ints = field(default_factory=_nothing)
    _stamps: Ints = field(default_factory=_nothing)
    """Those of the first held messages. The others wait for the messages that follow them."""

    def __post_init__(self) -> None:
        self.fetched = self.offset
        self.reached = self.stamp
        """The next offset to fetch, and the stamp below which no more will come."""

    @property
    def stamped(self) -> int:
        """How many messages wait only for the other partitions."""
        return len(self._stamps)

    def hold(self, messages: NDArray[Any], look_ahead: int) -> None:
        milliseconds = np.array([message.timestamp()[1] for message in messages], np.int64)
        published = milliseconds.clip(-1, _UNDATED // 1000) * 1000
        published[(published < 0) | ~times.are_valid(published)] = _UNDATED
        self.held = np.concatenate([self.held, messages])
        self._published = np.concatenate([self._published, published])
        self.fetched = messages[-1].offset() + 1
        self.at_end = False
        self._stamp_up_to(len(self.held) - look_ahead, look_ahead, times.now())

    def pass_end(self, look_ahead: int) -> None:
        """If all up to `end` is fetched, the clock reaches the moment at which that was the end."""
        if self.end is None or self.fetched < self.end.offset:
            return
        count = len(self.held)
        while count and self.held[count - 1].offset() >= self.end.offset:
            count -= 1
        self._stamp_up_to(count, look_ahead, self.end.asked_at)
        self.reached = max(self.reached, self.end.asked_at)
        self.complete_at, self.end = self.end.asked_at, None

    def release(self, watermark: int) -> tuple[NDArray[Any], Ints, Ints]:
        """The messages up to the watermark, their publish times and their stamps."""
        count = int(np.searchsorted(self._stamps, watermark, side="right"))
        messages, published, stamps = (
            each[:count] for each in (self.held, self._published, self._stamps)
        )
        if count:
            self.last = Trace.of(messages[-1])
            self.offset, self.stamp = self.last.offset + 1, int(stamps[-1])
            self.held = self.held[count:].copy()  # a view would keep the released messages alive
            self._published, self._stamps = self._published[count:], self._stamps[count:]
        if not len(self.held):  # transaction markers and aborted messages leave gaps
            self.offset = self.fetched
        return messages, np.where(published == _UNDATED, stamps, published), stamps

    def _stamp_up_to(self, count: int, look_ahead: int, latest: int) -> None:
        first = len(self._stamps)
        if count <= first:
            return
        said = self._published[first:]
        # The very least may be a stray from the past, after which a stopped clock would leap.
        agreed = np.minimum(said, _second_least(said, look_ahead))[: count - first]
        agreed = agreed.clip(self.reached, max(latest, self.reached))
        self._stamps = np.concatenate([self._stamps, np.maximum.accumulate(agreed)])
        self.reached = int(self._stamps[-1])


def _second_least(values: Ints, width: int) -> Ints:
    """Of the `width` values from each on, which is a power of two. The last value repeats."""
    least = np.pad(values, (0, width - 1), mode="edge")
    second = np.full(len(least), _UNDATED)
    for step in 2 ** np.arange(width.bit_length() - 1):
        seconds = np.minimum(second[:-step], second[step:])
        second = np.minimum(seconds, np.maximum(least[:-step], least[step:]))
        least = np.minimum(least[:-step], least[step:])
    return second


@dataclass
class Position:
    partitions: dict[int, PartitionState] = field(default_factory=dict)
    cluster: str | None = None
    topic: str | None = None
    """The ids that the brokers give them."""

    generation: int = 0
    """How often the topic's offsets have started again."""

    gaps: Caveats = field(default_factory=dict)

    def as_plain(self, tombstone_life: int | None) -> dict[str, Any]:
        """Time passes in coarse steps here, since every new position is a commit."""
        step = max((tombstone_life or -NEVER) // 10, 1)
        partitions = {
            str(number): [p.offset, p.stamp, p.last and [*p.last], p.complete_at // step * step]
            for number, p in self.partitions.items()
        }
        return vars(self) | {"partitions": partitions, "gaps": stored_caveats(self.gaps)}

    @classmethod
    def from_plain(cls, stored: dict[str, Any]) -> Self:
        if "partitions" not in stored:  # the first format has each partition's offset and stamp
            latest = max((stamp for _, stamp in stored.values()), default=NEVER)
            stored = {"partitions": {n: [*place, None, latest] for n, place in stored.items()}}
        partitions = {
            int(number): PartitionState(offset, stamp, last and Trace(*last), complete_at)
            for number, (offset, stamp, last, complete_at) in stored["partitions"].items()
        }
        topic = stored.get("topic")
        ids = stored.get("cluster"), None if topic == NO_ID else topic  # releases stored that
        return cls(
            partitions, *ids, stored.get("generation", 0), restored_caveats(stored.get("gaps", []))
        )

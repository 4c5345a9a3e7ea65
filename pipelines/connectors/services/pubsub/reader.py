"""Pulling from a subscription, with a watermark of our own, since Pub/Sub gives none."""

import contextlib
import queue
import threading
import time
import uuid
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pointsketch.pipelines.connectors.base import FeedReader, Opening
from pointsketch.pipelines.connectors.messages import NEVER, Caveats, Delivery, Messages
from pointsketch.pipelines.connectors.services.pubsub.client import TIMEOUT, service
from pointsketch.pipelines.connectors.services.pubsub.leases import Leases
from pointsketch.pipelines.runtime import monitor
from pointsketch.sketches import Notice
from pointsketch.transforms.rows import times
from pointsketch.transforms.rows.times import SECOND

_PULL_SECONDS = 10
_PULL_MESSAGES = 1000
_PULL_BYTES = 2_000_000
_PULLS_AHEAD = 8
"""No more is read ahead, so a backlog waits in the service and not in memory."""

_LEAST_PULLS = 3

_LAST_ATTEMPT = (
    "has delivered messages as often as its dead-letter policy allows, so others may have gone to "
    "its dead-letter topic unread"
)


@dataclass(frozen=True)
class Terms:
    """A subscription's settings. Times are in seconds."""

    lease: int
    retention: int
    backoff: int = 0
    """Under a retry policy, the longest that a message waits after it is handed back."""

    attempts: int = 0
    """Under a dead-letter policy, how often a message is delivered at most."""

    is_ordered: bool = False
    """Whether a key's messages may be withheld until its earlier ones are acknowledged."""


class Watermark:
    """The oldest publish time that recent pulls gave. An empty pull gives the time of its start.

    Recent means the last few, and all within `doubt`. The watermark moves only when a pull is
    answered, so neither a stall nor an outage moves it.
    """

    def __init__(self, doubt: int) -> None:
        self.value = NEVER
        self.held_until = 0
        self._doubt = doubt
        self._recent = deque[tuple[int, int]]()

    def hold(self, until: int) -> None:
        """Stand still, and then go by later pulls alone."""
        self.held_until = until
        self._recent.clear()

    def note(self, started: int, oldest: int) -> None:
        if started < self.held_until:
            return
        self._recent.append((started, oldest))
        while len(self._recent) > _LEAST_PULLS and self._recent[1][0] <= started - self._doubt:
            self._recent.popleft()
        if len(self._recent) >= _LEAST_PULLS and self._recent[0][0] <= started - self._doubt:
            self.value = max(self.value, min(oldest for _, oldest in self._recent))


@dataclass(frozen=True)
class _Pulled:
    messages: Sequence[Any] = ()
    lease: int | None = None
    watermark: int = NEVER
    empty_at: int = 0


class SubscriptionReader(FeedReader):
    """A thread pulls ahead.

    A dead reader, or a reply that was lost, keeps its messages hidden for one lease. So after a
    crash or a broken pull, the watermark waits that long. It also waits for a retry policy's
    backoff, then and after a clean stop.
    """

    def __init__(
        self,
        address: str,
        name: str,
        terms: Terms,
        doubt: int,
        opening: Opening,
        owned: bool,
    ) -> None:
        self._address = address
        self._name = name
        self._owned = owned
        with service(address) as pubsub:
            self._client = pubsub.SubscriberClient()
        self._leases = Leases(self._client, name, terms.lease)
        self._terms = terms
        self._gaps: Caveats = {}
        self._watermark = Watermark(doubt)
        if opening.after_crash and not owned:
            self._wait_for_a_lease()
        elif opening.position and terms.backoff:
            self._watermark.hold(times.now() + (terms.backoff + 1) * SECOND)
        self._pulled = queue.Queue[_Pulled | Exception](_PULLS_AHEAD)
        self._last = _Pulled()
        self._position = uuid.uuid4().hex
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    @property
    def is_waiting_for_more(self) -> bool:
        return times.now() < self._watermark.held_until

    def pull(self, timeout: float) -> Delivery:
        """Waits out the timeout unless it has plenty, since a commit costs the same for few."""
        deadline = time.monotonic() + timeout
        pulls: list[_Pulled] = []
        while len(pulls) < _PULLS_AHEAD:
            try:
                pulled = self._pulled.get(timeout=max(deadline - time.monotonic(), 0))
            except queue.Empty:
                break
            if isinstance(pulled, Exception):
                raise pulled
            pulls.append(pulled)
            self._last = pulled
        received = [message for pulled in pulls for message in pulled.messages]
        if received:  # the service keeps our place, so this only tells one delivery from another
            self._position = uuid.uuid4().hex
        receipt = [pulled.lease for pulled in pulls if pulled.lease is not None]
        last = self._last
        return Delivery(
            self._messages(received), last.watermark, last.empty_at, self._position, receipt
        )

    def acknowledge(self, receipt: Any) -> None:
        self._leases.acknowledge(receipt)

    def close(self) -> None:
        self._closing.set()
        self._thread.join(_PULL_SECONDS + 1)
        self._leases.close()
        with service(self._address), self._client:
            if self._owned:
                self._client.delete_subscription(subscription=self._name, timeout=TIMEOUT)

    def _messages(self, received: Sequence[Any]) -> Messages:
        published = np.array(list(map(_publish_time, received)), np.int64)
        return Messages(
            source=self._address,
            names=[message.message_id for message in received],
            data=[message.data for message in received],
            keys=[None] * len(received),
            attributes=[dict(m.attributes) if m.attributes else {} for m in received],
            published=published,
            stamps=np.minimum(published, times.now()),
            gaps=dict(self._gaps),
        )

    def _wait_for_a_lease(self) -> None:
        hidden = self._terms.lease + self._terms.backoff
        self._watermark.hold(times.now() + (hidden + 1) * SECOND)

    def _work(self) -> None:
        try:
            with service(self._address):
                self._pull_until_closed()
        except Exception as error:
            self._hand_over(error)

    def _pull_until_closed(self) -> None:
        from google.api_core import exceptions

        # A pull is cancelled if the server sees its deadline before we do.
        timeouts = exceptions.DeadlineExceeded, exceptions.Cancelled
        passing = *timeouts, exceptions.ServerError, exceptions.Aborted, exceptions.TooManyRequests
        most = 8  # until the messages' size is known
        at_once = failing = False
        while not self._closing.is_set():
            started = times.now()
            outstanding = self._leases.oldest_outstanding()
            withheld = outstanding if self._terms.is_ordered else None
            try:
                pulled = self._pull_once(started, withheld, most, at_once)
            except passing as error:
                if not at_once and isinstance(error, timeouts) and _is_deadline_of(started):
                    # An empty pull may block. One that must answer tells that from an outage.
                    self._hand_over(self._empty(started, withheld))
                else:
                    self._wait_for_a_lease()
                    if not failing:
                        text = f"{self._address}: {error}; trying again"
                        monitor.warn(Notice("service-trouble", text))
                    failing = True
                    self._closing.wait(1)
                at_once = True
                continue
            at_once = failing = False
            if pulled.messages:
                size = sum(len(message.data) for message in pulled.messages) / len(pulled.messages)
                most = int(min(max(_PULL_BYTES / (size + 1), 1), _PULL_MESSAGES))
            else:
                self._closing.wait(0.05)
            self._hand_over(pulled)

    def _pull_once(self, started: int, withheld: int | None, most: int, at_once: bool) -> _Pulled:
        """Messages from the time `withheld` on may be waiting, whatever the pull gives."""
        request = {"subscription": self._name, "max_messages": most, "return_immediately": at_once}
        response = self._client.pull(request=request, timeout=_PULL_SECONDS, retry=None)
        received = type(response).pb(response).received_messages  # far quicker than its wrapper
        messages = [item.message for item in received]
        oldest = min([started, *map(_publish_time, messages)])
        self._watermark.note(started, oldest if withheld is None else min(oldest, withheld))
        if not messages:
            return self._empty(started, withheld)
        if 0 < self._terms.attempts <= max(item.delivery_attempt for item in received):
            text = f"{self._address} {_LAST_ATTEMPT}"
            self._gaps = {Notice("lost-messages", text, "publish those again"): started}
        lease = self._leases.hold([item.ack_id for item in received], oldest)
        return _Pulled(messages, lease, self._watermark.value)

    def _empty(self, started: int, withheld: int | None) -> _Pulled:
        return _Pulled(watermark=self._watermark.value, empty_at=started if withheld is None else 0)

    def _hand_over(self, pulled: _Pulled | Exception) -> None:
        while not self._closing.is_set():
            with contextlib.suppress(queue.Full):
                self._pulled.put(pulled, timeout=0.1)
                return


def _is_deadline_of(started: int) -> bool:
    """Whether a pull has only just timed out. After a longer stall, it may have had a reply."""
    return abs(times.now() - started - _PULL_SECONDS * SECOND) < SECOND


def _publish_time(message: Any) -> int:
    moment = message.publish_time
    return int(moment.seconds * SECOND + moment.nanos // 1000)

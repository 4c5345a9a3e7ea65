"""Holding on to messages from their pull until they are acknowledged."""

import itertools
import threading
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pointsketch.pipelines.connectors.services.pubsub.client import TIMEOUT

_AT_ONCE = 1000
"""So many ids keep a request under the service's limit of 512 KB."""

_LONGEST_HOLD = 600
"""In seconds. A job that is stuck for longer gives its messages up, and drops their repeats."""


@dataclass(frozen=True)
class _Outstanding:
    """Messages of one pull that the service still waits for, until it gives up on us."""

    published: int
    until: float


class Leases:
    """One thread sends acknowledgements and renews leases, so a slow solver loses none.

    A call that fails only leads to a redelivery, which is dropped by its id. So none is retried.
    """

    def __init__(self, client: Any, subscription: str, seconds: int) -> None:
        self._client = client
        self._subscription = subscription
        self._seconds = seconds
        self._lock = threading.Lock()
        self._numbers = itertools.count()
        self._held: dict[int, tuple[float, Sequence[str]]] = {}
        self._stored: dict[int, Sequence[str]] = {}
        self._outstanding: dict[int, _Outstanding] = {}
        self._wake = threading.Event()
        self._closing = False
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def hold(self, ack_ids: Sequence[str], published: int) -> int:
        """`published` is the oldest one's time. Returns the number that acknowledges them."""
        with self._lock:
            number, now = next(self._numbers), time.monotonic()
            self._held[number] = now, ack_ids
            self._outstanding[number] = _Outstanding(published, now + _LONGEST_HOLD + self._seconds)
        return number

    def acknowledge(self, numbers: Iterable[int]) -> None:
        with self._lock:
            for number in numbers:
                if held := self._held.pop(number, None):
                    self._stored[number] = held[1]
        self._wake.set()

    def oldest_outstanding(self) -> int | None:
        """The oldest publish time among the messages whose acknowledgement the service lacks."""
        now = time.monotonic()
        with self._lock:
            self._outstanding = {n: o for n, o in self._outstanding.items() if o.until > now}
            return min((each.published for each in self._outstanding.values()), default=None)

    def close(self) -> None:
        """Send the last acknowledgements, and hand the other messages back."""
        self._closing = True
        self._wake.set()
        self._thread.join(TIMEOUT)
        self._send_acknowledgements()
        self._set_deadline(self._held_for(0), 0)

    def _work(self) -> None:
        period = self._seconds / 4
        renewed = time.monotonic()
        while not self._closing:
            self._wake.wait(period)
            self._wake.clear()
            self._send_acknowledgements()
            if time.monotonic() - renewed >= period:
                renewed = time.monotonic()
                self._set_deadline(self._held_for(period), self._seconds)

    def _held_for(self, least: float) -> list[str]:
        now = time.monotonic()
        with self._lock:
            held = list(self._held.values())
        return [id_ for since, ids in held if least <= now - since < _LONGEST_HOLD for id_ in ids]

    def _send_acknowledgements(self) -> None:
        with self._lock:
            stored, self._stored = self._stored, {}
        arrived = self._call(self._client.acknowledge, [*itertools.chain(*stored.values())])
        until = 0.0 if arrived else time.monotonic() + self._seconds
        with self._lock:
            for number in stored.keys() & self._outstanding.keys():
                self._outstanding[number] = replace(self._outstanding[number], until=until)

    def _set_deadline(self, ack_ids: Sequence[str], seconds: int) -> None:
        self._call(self._client.modify_ack_deadline, ack_ids, ack_deadline_seconds=seconds)

    def _call(self, method: Any, ack_ids: Sequence[str], **fields: Any) -> bool:
        """Whether the service took them all."""
        from google.api_core.exceptions import GoogleAPIError

        arrived = True
        for at in range(0, len(ack_ids), _AT_ONCE):
            request = {"subscription": self._subscription, "ack_ids": ack_ids[at : at + _AT_ONCE]}
            try:
                method(request=request | fields, timeout=TIMEOUT, retry=None)
            except GoogleAPIError:
                arrived = False
        return arrived

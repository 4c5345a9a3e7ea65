"""pubsub://projects/PROJECT/topics/NAME and pubsub://projects/PROJECT/subscriptions/NAME."""

import os
import uuid
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pointsketch.pipelines.connectors.base import Feed, Opening, Reader, Service, Topic
from pointsketch.pipelines.connectors.messages import Messages
from pointsketch.pipelines.connectors.services.pubsub.client import TIMEOUT, resource, service
from pointsketch.pipelines.connectors.services.pubsub.reader import SubscriptionReader
from pointsketch.sketches import InputError
from pointsketch.transforms.rows.times import SECOND

_IN_FLIGHT = 2000
_IN_FLIGHT_BYTES = 64_000_000

_LONGEST_LEASE = 600
_LONGEST_RETENTION = 31 * 86_400
"""The service's limits, in seconds. They stand in if we may not look the subscription up."""

_OWN_LEASE = 20
_OWN_RETENTION = 7 * 86_400
_OWN_EXPIRY = 86_400
"""For the subscription that we make to read a topic. Should we crash, the service removes it."""


class PubSubTopic(Topic):
    max_bytes = 10_000_000

    def check(self) -> None:
        _look_up(self.address, resource(self.address, "topics"))

    def send(self, messages: Iterable[tuple[bytes, Mapping[str, str]]]) -> int:
        topic = resource(self.address, "topics")
        pending = deque[tuple[Any, int]]()
        count = pending_bytes = 0
        with service(self.address):
            for data, attributes in messages:
                if len(data) > self.max_bytes:
                    raise InputError(
                        f"a message of {len(data):,} bytes is over Pub/Sub's limit of "
                        f"{self.max_bytes:,}"
                    )
                pending.append((self._publisher.publish(topic, data, **attributes), len(data)))
                pending_bytes += len(data)
                count += 1
                while len(pending) > _IN_FLIGHT or pending_bytes > _IN_FLIGHT_BYTES:
                    future, size = pending.popleft()
                    future.result()
                    pending_bytes -= size
            for future, _ in pending:
                future.result()
        return count

    @cached_property
    def _publisher(self) -> Any:
        with service(self.address) as pubsub:
            return pubsub.PublisherClient()


@dataclass(frozen=True)
class PubSubFeed(Feed):
    def __post_init__(self) -> None:
        resource(self.address, "subscriptions", "topics")
        if self.settings.start_at:
            raise InputError("--start-at is for Kafka; a subscription keeps its own place")

    def check(self) -> None:
        _look_up(self.address, self._name)

    def open(self, opening: Opening) -> Reader:
        # A subscription that looks empty is believed after a tenth of the lateness.
        doubt = min(max(self.settings.allowed_lateness // 10, SECOND), 15 * SECOND)
        if not self._is_topic:
            lease, _ = self._terms()
            return SubscriptionReader(self.address, self._name, lease, doubt, opening.after_crash)
        name = self._subscribe()
        return SubscriptionReader(self.address, name, _OWN_LEASE, doubt, False, owned=True)

    def check_resumable(self) -> None:
        if self._is_topic:
            raise InputError(
                f"{self.address}: a job that resumes needs a subscription, which keeps the "
                "messages while it is down; make one, and read that"
            )

    def redelivery_horizon(self) -> int:
        return (_OWN_RETENTION if self._is_topic else self._terms()[1]) * SECOND

    def dataflow_transform(self) -> Any:
        import apache_beam as beam

        kind = "topic" if self._is_topic else "subscription"
        try:
            read = beam.io.ReadFromPubSub(**{kind: self._name}, with_attributes=True)
        except ValueError as error:
            raise InputError(f"{self.address}: {error}") from None
        address = self.address
        return read | beam.Map(
            lambda received, at=beam.DoFn.TimestampParam: _one_message(received, address, at)
        )

    @property
    def _name(self) -> str:
        return resource(self.address, "subscriptions", "topics")

    @property
    def _is_topic(self) -> bool:
        return "/topics/" in self._name

    def _terms(self) -> tuple[int, int]:
        """The subscription's lease and retention, in seconds."""
        found = _look_up(self.address, self._name)
        if found is None:
            return _LONGEST_LEASE, _LONGEST_RETENTION
        spans = found.message_retention_duration, found.topic_message_retention_duration
        retention = max(int(span.total_seconds()) if span else 0 for span in spans)
        return found.ack_deadline_seconds or _OWN_LEASE, retention or _OWN_RETENTION

    def _subscribe(self) -> str:
        name = f"{self._name.partition('/topics/')[0]}/subscriptions/pointsketch-{uuid.uuid4().hex}"
        request = {
            "name": name,
            "topic": self._name,
            "ack_deadline_seconds": _OWN_LEASE,
            "expiration_policy": {"ttl": {"seconds": _OWN_EXPIRY}},
            "message_retention_duration": {"seconds": _OWN_EXPIRY},
        }
        with service(self.address) as pubsub, pubsub.SubscriberClient() as client:
            client.create_subscription(request=request, timeout=TIMEOUT)
        return name


def _look_up(address: str, name: str) -> Any:
    """Fail at once if it does not exist. One may have the right to use it, but not to see it."""
    with service(address) as pubsub:
        from google.api_core.exceptions import PermissionDenied

        try:
            if "/topics/" in name:
                return pubsub.PublisherClient().get_topic(topic=name, timeout=TIMEOUT, retry=None)
            with pubsub.SubscriberClient() as client:
                return client.get_subscription(subscription=name, timeout=TIMEOUT, retry=None)
        except PermissionDenied:
            return None


def _one_message(received: Any, address: str, published: Any) -> Messages:
    moments = np.array([published.micros])
    name = received.message_id or os.urandom(8).hex()
    attributes = dict(received.attributes or {})
    return Messages(address, [name], [received.data or b""], [None], [attributes], moments, moments)


SERVICE = Service(PubSubFeed, PubSubTopic)

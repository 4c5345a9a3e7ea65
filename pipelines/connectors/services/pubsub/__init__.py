"""pubsub://projects/PROJECT/topics/NAME and pubsub://projects/PROJECT/subscriptions/NAME."""

import uuid
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pointsketch.pipelines.connectors.base import Feed, FeedReader, Opening, Service, Topic
from pointsketch.pipelines.connectors.outgoing import Outgoing
from pointsketch.pipelines.connectors.services.pubsub.client import TIMEOUT, resource, service
from pointsketch.pipelines.connectors.services.pubsub.reader import SubscriptionReader, Terms
from pointsketch.pipelines.runtime import monitor
from pointsketch.sketches import InputError, Notice
from pointsketch.transforms.rows.times import SECOND

_IN_FLIGHT = 2000
_IN_FLIGHT_BYTES = 64_000_000

_LONGEST_LEASE = 600
_LONGEST_RETENTION = 31 * 86_400
"""The service's limits, in seconds. They stand in if we may not look the subscription up."""

_LONGEST_BACKOFF, _USUAL_ATTEMPTS = 600, 5
"""What a retry policy and a dead-letter policy come to if they state nothing."""

_OWN_LEASE = 20
_OWN_RETENTION = 7 * 86_400
_OWN_EXPIRY = 86_400
"""For the subscription that we make to read a topic. Should we crash, the service removes it."""


class PubSubTopic(Topic):
    @property
    def max_bytes(self) -> int:
        return 9_990_000  # the service allows 10 MB for a whole request

    def check(self) -> None:
        _look_up(self.address, resource(self.address, "topics"))

    def send(self, messages: Iterable[Outgoing]) -> int:
        topic = resource(self.address, "topics")
        pending = deque[tuple[Any, int]]()
        count = pending_bytes = 0
        with service(self.address):
            for message in messages:
                data, key = message.data, message.key or ""
                if len(data) > self.max_bytes:
                    raise InputError(
                        f"a message of {len(data):,} bytes is over Pub/Sub's limit of "
                        f"{self.max_bytes:,}"
                    )
                future = self._publisher.publish(topic, data, key, **message.attributes)
                pending.append((future, len(data)))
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
            ordered = pubsub.types.PublisherOptions(enable_message_ordering=True)
            return pubsub.PublisherClient(publisher_options=ordered)


@dataclass(frozen=True)
class PubSubFeed(Feed):
    def __post_init__(self) -> None:
        resource(self.address, "subscriptions", "topics")
        if self.settings.start_at:
            raise InputError("--start-at is for Kafka; a subscription keeps its own place")

    def check(self) -> None:
        if attempts := (_look_up(self.address, self._name) and self._terms().attempts):
            text = (
                f"{self.address} has a dead-letter policy, so a message that is handed "
                f"back {attempts} times, as at restarts, is never counted"
            )
            monitor.warn(Notice("dead-letter-policy", text, "use a subscription without one"))

    def open(self, opening: Opening) -> FeedReader:
        # A subscription that looks empty is believed after a tenth of the lateness.
        doubt = min(max(self.settings.allowed_lateness // 10, SECOND), 15 * SECOND)
        name = self._subscribe() if self._is_topic else self._name
        return SubscriptionReader(self.address, name, self._terms(), doubt, opening, self._is_topic)

    def check_resumable(self) -> None:
        if self._is_topic:
            raise InputError(
                f"{self.address}: a job that resumes needs a subscription, which keeps the "
                "messages while it is down; make one, and read that"
            )

    def redelivery_horizon(self) -> int:
        return self._terms().retention * SECOND

    def dataflow_transform(self) -> Any:
        from pointsketch.pipelines.connectors.services.pubsub.dataflow import ReadNatively

        kind = "topic" if self._is_topic else "subscription"
        return ReadNatively(self.address, kind, self._name)

    @property
    def _name(self) -> str:
        return resource(self.address, "subscriptions", "topics")

    @property
    def _is_topic(self) -> bool:
        return "/topics/" in self._name

    def _terms(self) -> Terms:
        if self._is_topic:
            return Terms(_OWN_LEASE, _OWN_RETENTION)
        found = _look_up(self.address, self._name)
        if found is None:
            return Terms(_LONGEST_LEASE, _LONGEST_RETENTION, is_ordered=True)
        spans = found.message_retention_duration, found.topic_message_retention_duration
        retention = max(map(_seconds, spans))
        backoff = _seconds(found.retry_policy.maximum_backoff) or _LONGEST_BACKOFF
        attempts = found.dead_letter_policy.max_delivery_attempts or _USUAL_ATTEMPTS
        return Terms(
            found.ack_deadline_seconds or _OWN_LEASE,
            retention or _OWN_RETENTION,
            backoff if "retry_policy" in found else 0,
            attempts if found.dead_letter_policy.dead_letter_topic else 0,
            found.enable_message_ordering,
        )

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


def _seconds(span: Any) -> int:
    return int(span.total_seconds()) if span else 0


SERVICE = Service(PubSubFeed, PubSubTopic)

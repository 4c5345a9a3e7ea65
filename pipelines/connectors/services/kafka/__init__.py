"""kafka://HOST:PORT/TOPIC. Several brokers may be named, with commas between."""

from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pointsketch.pipelines.connectors.base import Feed, FeedReader, Opening, Service, Topic
from pointsketch.pipelines.connectors.outgoing import Outgoing
from pointsketch.pipelines.connectors.services.kafka.brokers import Brokers
from pointsketch.pipelines.connectors.services.kafka.client import Cluster
from pointsketch.pipelines.connectors.services.kafka.reader import TopicReader, start_time
from pointsketch.sketches import InputError

_SEND_SECONDS = 330
"""A little longer than the client tries to deliver a message by default."""

_USUAL_MAX_BYTES = 1_000_000


@dataclass(frozen=True)
class KafkaTopic(Topic):
    def __post_init__(self) -> None:
        Cluster.parse(self.address)

    def check(self) -> None:
        _check_topic(self.address, self.settings.kafka_config)

    @cached_property
    def max_bytes(self) -> int:
        """The lesser of the client's limit and the topic's, if the login may see that."""
        cluster = self._cluster
        with cluster.explaining(), closing(Brokers(cluster)) as brokers:
            of_topic = brokers.topic_settings().get("max.message.bytes")
        of_client = cluster.settings.get("message.max.bytes", _USUAL_MAX_BYTES)
        return min(int(of_topic or of_client), int(of_client))

    def send(self, messages: Iterable[Outgoing]) -> int:
        cluster, producer = self._cluster, self._producer
        failures: list[Any] = []

        def note_failure(error: Any, _: Any) -> None:
            failures.append(error)

        count = 0
        with cluster.explaining():
            for message in messages:
                while not _queued(producer, cluster.topic, message, note_failure):
                    producer.poll(0.1)
                count += 1
            unsent = producer.flush(_SEND_SECONDS)
        if failures or unsent:
            raise cluster.error(failures[0].str() if failures else "messages could not be sent")
        return count

    @cached_property
    def _cluster(self) -> Cluster:
        return Cluster.open(self.address, self.settings.kafka_config)

    @cached_property
    def _producer(self) -> Any:
        return self._cluster.producer(max(self.max_bytes, 1000))  # the least that the client takes


@dataclass(frozen=True)
class KafkaFeed(Feed):
    cluster_lanes = 4
    frames_avro = True

    def __post_init__(self) -> None:
        Cluster.parse(self.address)
        start_time(self.settings.start_at)

    def check(self) -> None:
        _check_topic(self.address, self.settings.kafka_config)

    @staticmethod
    def identity_of(address: str) -> str:
        return f"kafka:///{Cluster.parse(address)[1]}"

    def open(self, opening: Opening) -> FeedReader:
        cluster = Cluster.open(self.address, self.settings.kafka_config)
        return TopicReader(cluster, opening, self.settings)


def _check_topic(address: str, config: str | None) -> None:
    cluster = Cluster.open(address, config)
    with cluster.explaining(), closing(Brokers(cluster)) as brokers:
        if not brokers.partitions():
            raise InputError(f"{address}: the topic has no partitions")


def _queued(producer: Any, topic: str, message: Outgoing, on_failure: Any) -> bool:
    headers = list(message.attributes.items())
    try:
        producer.produce(topic, message.data, message.key, headers=headers, on_delivery=on_failure)
    except BufferError:
        return False
    return True


SERVICE = Service(KafkaFeed, KafkaTopic)

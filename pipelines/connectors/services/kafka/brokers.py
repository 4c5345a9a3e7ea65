"""What the brokers are asked about a topic, apart from its messages."""

from collections.abc import Collection
from typing import Any

from pointsketch.pipelines.connectors.services.kafka.client import TIMEOUT, Cluster, library

EARLIEST, LATEST = -2, -1
"""The times by which Kafka is asked for a partition's first offset and for its end."""

NO_ID = "A" * 22
"""Sixteen zero bytes, which a broker gives as the id of a topic that has none yet."""


class Brokers:
    """The methods raise the library's error if no broker answers, or the topic does not exist."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        # To a reader of committed messages, a partition seems to end at an open transaction.
        self._consumer = cluster.consumer(isolation="read_uncommitted")
        self._admin = cluster.admin()

    def close(self) -> None:
        self._consumer.close()

    def partitions(self, timeout: float | None = None) -> list[int]:
        return sorted(self._metadata(timeout).topics[self._cluster.topic].partitions)

    def ids(self, timeout: float | None = None) -> tuple[str | None, str | None]:
        """The cluster's and the topic's, as far as the brokers tell them."""
        kafka, name = library(), self._cluster.topic
        cluster = self._metadata(timeout).cluster_id
        asked = self._admin.describe_topics(
            kafka.TopicCollection([name]), request_timeout=timeout or TIMEOUT
        )
        topic = NO_ID if asked[name].exception() else str(asked[name].result().topic_id)
        return cluster, None if topic == NO_ID else topic

    def committed_end(self, number: int, timeout: float) -> int:
        """Where a partition's first open transaction begins, or its end if there is none."""
        kafka = library()
        (asked,) = self._admin.list_offsets(
            {self._cluster.place(number): kafka.admin.OffsetSpec.latest()},
            isolation_level=kafka.IsolationLevel.READ_COMMITTED,
            request_timeout=timeout,
        ).values()
        return int(asked.result().offset)

    def topic_settings(self) -> dict[str, str]:
        """Empty if the login may not see them."""
        topic = library().admin.ConfigResource("topic", self._cluster.topic)
        (asked,) = self._admin.describe_configs([topic], request_timeout=TIMEOUT).values()
        return {} if asked.exception() else {n: e.value for n, e in asked.result().items()}

    def offsets_at(
        self, numbers: Collection[int], when: int, timeout: float = TIMEOUT
    ) -> dict[int, int]:
        """Each partition's first offset from a time on, or its end if it has none so late."""
        if not numbers:
            return {}
        places = [self._cluster.place(number, when) for number in numbers]
        found = self._consumer.offsets_for_times(places, timeout)
        if failed := [place.error for place in found if place.error]:
            raise library().KafkaException(failed[0])
        offsets = {place.partition: place.offset for place in found}
        beyond = [number for number, offset in offsets.items() if offset < 0 <= when]
        return offsets | self.offsets_at(beyond, LATEST)

    def _metadata(self, timeout: float | None) -> Any:
        try:
            found = self._consumer.list_topics(self._cluster.topic, timeout=timeout or TIMEOUT)
        finally:
            self._consumer.poll(0)  # which reports a failure's cause, such as a refused login
            self._admin.poll(0)
        if (error := found.topics[self._cluster.topic].error) is not None:
            raise library().KafkaException(error)
        return found

"""A Kafka broker on loopback, from the jars that `make build/kafka` fetches."""

from contextlib import closing, contextmanager

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    KafkaError,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    AdminClient,
    NewPartitions,
    NewTopic,
    OffsetSpec,
    ResourcePatternType,
    ResourceType,
)

from tests.services.processes import (
    HOST,
    PATIENCE,
    Server,
    free_port,
    java,
    listens,
    run,
    wait_until,
    write_settings,
)

# What a client needs at `Broker.sasl_address`.
SASL_SETTINGS = {
    "security.protocol": "SASL_PLAINTEXT",
    "sasl.mechanism": "PLAIN",
    "sasl.username": "tester",
    "sasl.password": "a-password-for-tests",
}

ANY_TIMESTAMP = {"message.timestamp.after.max.ms": 2**63 - 1}
"""A topic's setting, which was the default before Kafka 4."""


@contextmanager
def kafka(folder):
    """Yields a running `Broker` with no topics, which keeps its data and its log in the folder."""
    broker = Broker(folder)
    # Any 16 bytes in base64 name a cluster.
    storage = "format", "--cluster-id", "cG9pbnRza2V0Y2gtdGVzdA", "--config", broker.settings_file
    run(java("kafka", "kafka.tools.StorageTool", *storage))
    with broker:
        yield broker


class Broker(Server):
    """One KRaft node, open to all at `address` and to `SASL_SETTINGS` at `sasl_address`.

    After `kill()`, `start()` brings it back at the same addresses with the same data.
    """

    def __init__(self, folder):
        self._port = free_port()
        self.address = f"{HOST}:{self._port}"
        self.sasl_address = f"{HOST}:{free_port()}"
        self.settings_file = write_settings(folder / "kafka.properties", self._settings(folder))
        command = java("kafka", "-Xmx512m", "kafka.Kafka", self.settings_file)
        super().__init__(command, folder / "kafka.log", self._is_serving)

    def create_topic(self, topic, partitions=1, settings=None):
        admin = self._admin()
        request = NewTopic(topic, partitions, config=settings or {})
        admin.create_topics([request])[topic].result(PATIENCE)
        self._wait_for_partitions(topic, partitions)

    def add_partitions(self, topic, total):
        admin = self._admin()
        admin.create_partitions([NewPartitions(topic, total)])[topic].result(PATIENCE)
        self._wait_for_partitions(topic, total)

    def delete_topic(self, topic):
        admin = self._admin()
        admin.delete_topics([topic])[topic].result(PATIENCE)
        wait_until(lambda: topic not in admin.list_topics(timeout=PATIENCE).topics, "its removal")

    def forbid_groups(self):
        """From now on, the login of `SASL_SETTINGS` may use no consumer group."""
        groups = ResourceType.GROUP, "*", ResourcePatternType.LITERAL
        login = f"User:{SASL_SETTINGS['sasl.username']}"
        rule = AclBinding(*groups, login, "*", AclOperation.ALL, AclPermissionType.DENY)
        admin = self._admin()
        admin.create_acls([rule])[rule].result(PATIENCE)

    def delete_records(self, topic, partition, before):
        """Remove the messages below an offset, as retention would."""
        admin = self._admin()
        (deletion,) = admin.delete_records([TopicPartition(topic, partition, before)]).values()
        start = deletion.result(PATIENCE).low_watermark
        # Until the broker has written the new start down, a kill would bring the messages back.
        starts = self.log.parent / "kafka/log-start-offset-checkpoint"
        wait_until(
            lambda: f"{topic} {partition} {start}" in starts.read_text().splitlines(),
            "the deletion to be stored",
        )

    def producer(self, settings=None):
        return Producer(self._client_settings() | {"enable.idempotence": True} | (settings or {}))

    def produce(self, topic, values, partition=None):
        """Store messages (None is a tombstone) in one partition, or else in each in turn."""
        partitions = self._partitions(topic) if partition is None else [partition]
        reports = []
        producer = self.producer()
        for index, value in enumerate(values):
            producer.produce(
                topic,
                value,
                partition=partitions[index % len(partitions)],
                on_delivery=lambda error, message: reports.append(error),
            )
            if len(producer) >= 50_000:  # half of what the client will queue
                producer.flush(PATIENCE)
        assert producer.flush(PATIENCE) == 0, "messages are still unsent"
        assert not any(reports), next(filter(None, reports))

    def messages(self, topic):
        """Every committed message that the topic holds now, in order within each partition."""
        unread = set(self._partitions(topic))
        found = []
        settings = {
            "group.id": "tests",
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "fetch.wait.max.ms": 10,
        }
        with closing(Consumer(self._client_settings() | settings)) as consumer:
            consumer.assign([TopicPartition(topic, number, OFFSET_BEGINNING) for number in unread])
            while unread:
                message = consumer.poll(PATIENCE)
                assert message is not None, f"waited {PATIENCE} s for the end of {topic}"
                if message.error() is None:
                    found.append(message)
                elif message.error().code() == KafkaError._PARTITION_EOF:
                    unread.discard(message.partition())
                else:
                    raise KafkaException(message.error())
        return found

    def _settings(self, folder):
        controller = f"{HOST}:{free_port()}"
        listeners = f"PLAINTEXT://{self.address},SASL_PLAINTEXT://{self.sasl_address}"
        login = (
            "org.apache.kafka.common.security.plain.PlainLoginModule required "
            f'user_{SASL_SETTINGS["sasl.username"]}="{SASL_SETTINGS["sasl.password"]}";'
        )
        return {
            "node.id": 1,
            "process.roles": "broker,controller",
            "log.dirs": folder / "kafka",
            "listeners": f"{listeners},CONTROLLER://{controller}",
            "advertised.listeners": listeners,
            "listener.security.protocol.map": (
                "PLAINTEXT:PLAINTEXT,SASL_PLAINTEXT:SASL_PLAINTEXT,CONTROLLER:PLAINTEXT"
            ),
            "controller.listener.names": "CONTROLLER",
            "controller.quorum.voters": f"1@{controller}",
            "sasl.enabled.mechanisms": "PLAIN",
            "listener.name.sasl_plaintext.plain.sasl.jaas.config": login,
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "allow.everyone.if.no.acl.found": "true",
            "super.users": "User:ANONYMOUS",
            "log.cleaner.backoff.ms": 500,
            "auto.create.topics.enable": "false",
            # Tests send old event times, and remove messages only on purpose.
            "log.retention.ms": -1,
            "log.initial.task.delay.ms": 0,
            "log.flush.start.offset.checkpoint.interval.ms": 500,
            "group.initial.rebalance.delay.ms": 0,
            "offsets.topic.num.partitions": 1,
            "offsets.topic.replication.factor": 1,
            "transaction.state.log.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
        }

    def _client_settings(self):
        return {"bootstrap.servers": self.address, "log_level": 2}

    def _admin(self):
        """A new client. Keep it in a variable: its requests end when it is collected."""
        return AdminClient(self._client_settings())

    def _is_serving(self):
        if not listens(self._port):
            return False
        topics = self._admin().list_topics(timeout=PATIENCE).topics
        return all(self._answers_for(name, len(topics[name].partitions)) for name in topics)

    def _partitions(self, topic):
        found = self._admin().list_topics(topic, timeout=PATIENCE).topics[topic]
        if found.error is not None:
            raise KafkaException(found.error)
        return sorted(found.partitions)

    def _wait_for_partitions(self, topic, count):
        wait_until(lambda: self._answers_for(topic, count), f"{count} partitions of {topic}")

    def _answers_for(self, topic, count):
        """Whether the broker has taken the lead of the topic's partitions."""
        admin = self._admin()
        ends = {TopicPartition(topic, number): OffsetSpec.latest() for number in range(count)}
        return all(end.exception(PATIENCE) is None for end in admin.list_offsets(ends).values())

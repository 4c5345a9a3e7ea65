"""Kafka's addresses and client settings. Secrets stay in their file, and out of messages."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Self

from pointsketch.pipelines.formats.text import decode_document
from pointsketch.pipelines.storage import files
from pointsketch.sketches import InputError

TIMEOUT = 20
"""In seconds, for a call that should answer at once."""

_ADDRESS = re.compile(r"kafka://([\w.:,\[\]-]+)/([\w.-]{1,249})", re.ASCII)
_SECRET = re.compile(r"password|secret|jaas|\.pem$|token|\.config$|passphrase|user")

_REGISTRY_SETTINGS = "basic.auth.", "schema.registry."
"""Confluent's tools keep these in the same file. They are not the Kafka client's."""

_CONSUMER_DEFAULTS = {
    "group.id": "pointsketch",  # the client wants one, but no group is joined
    "fetch.wait.max.ms": 50,
    "fetch.queue.backoff.ms": 20,  # the default of a second would leave a quick reader waiting
    "queued.max.messages.kbytes": 16_384,
}
_CONSUMER_RULES = {
    "enable.auto.commit": "false",
    "enable.partition.eof": "true",
    "auto.offset.reset": "error",
    "allow.auto.create.topics": "false",
}
_PRODUCER_RULES = {"enable.idempotence": "true", "delivery.report.only.error": True}
"""Without these, a row could be lost or counted twice. The file's values do not apply."""


@dataclass(frozen=True)
class Cluster:
    address: str
    servers: str
    topic: str
    settings: Mapping[str, str] = field(default_factory=dict, repr=False)
    troubles: dict[int, str] = field(default_factory=dict, repr=False)
    """The last text of each kind of error that a client met in the background."""

    @staticmethod
    def parse(address: str) -> tuple[str, str]:
        """The servers and the topic."""
        if "@" in address:
            raise InputError("a Kafka address holds no login; put that in --kafka-config")
        if not (found := _ADDRESS.fullmatch(address)):
            raise InputError(f"{address}: expected kafka://HOST:PORT/TOPIC")
        return found[1], found[2]

    @classmethod
    def open(cls, address: str, config: str | None) -> Self:
        return cls(address, *cls.parse(address), read_settings(config) if config else {})

    def consumer(self, isolation: str = "read_committed") -> Any:
        rules = _CONSUMER_RULES | {"isolation.level": isolation}
        with self.explaining() as kafka:
            return kafka.Consumer(_CONSUMER_DEFAULTS | self._shared() | rules)

    def producer(self, max_bytes: int) -> Any:
        with self.explaining() as kafka:
            sizes = {"message.max.bytes": max_bytes}
            return kafka.Producer(self._shared() | _PRODUCER_RULES | sizes)

    def admin(self) -> Any:
        with self.explaining() as kafka:
            return kafka.admin.AdminClient(self._shared() | {"allow.auto.create.topics": False})

    def place(self, partition: int, offset: int = -1) -> Any:
        return library().TopicPartition(self.topic, partition, offset)

    def error(self, text: str) -> InputError:
        return InputError(f"{self.address}: {self.without_secrets(text)}")

    def without_secrets(self, text: str) -> str:
        for name, value in self.settings.items():
            if value and _SECRET.search(name):
                text = text.replace(value, "[hidden]")
        return text

    @contextmanager
    def explaining(self) -> Iterator[Any]:
        """The library. Its errors in the block become an `InputError` that names the address."""
        kafka = library()
        try:
            yield kafka
        except kafka.KafkaException as error:
            reason = error.args[0].str() if hasattr(error.args[0], "str") else str(error)
            raise self.error("; ".join([reason, *self.troubles.values()])) from None

    def _shared(self) -> dict[str, Any]:
        def note(error: Any) -> None:
            self.troubles[error.code()] = error.str()

        # The client's own log could show a setting, so it is off, and errors come through `note`.
        ours = {"bootstrap.servers": self.servers, "log_level": 0, "error_cb": note}
        names = (n for n in self.settings if n != "debug" and not n.startswith(_REGISTRY_SETTINGS))
        return {name: self.settings[name] for name in names} | ours


def library() -> Any:
    try:
        import confluent_kafka.admin
    except ImportError:
        raise InputError(
            "Kafka needs the extra 'kafka': in the checkout, pip install '.[kafka]'"
        ) from None
    return confluent_kafka


def read_settings(path: str) -> dict[str, str]:
    settings = {}
    for number, line in enumerate(decode_document(files.read(path)).splitlines(), 1):
        if not line.strip() or line.lstrip().startswith(("#", "!")):
            continue
        name, equals, value = (part.strip() for part in line.partition("="))
        if not equals or not re.fullmatch(r"[a-z0-9_]+(\.[a-z0-9_]+)+|acks|debug|retries", name):
            raise InputError(f"{path}, line {number}: expected a client setting, as NAME=VALUE")
        settings[name] = value
    return settings

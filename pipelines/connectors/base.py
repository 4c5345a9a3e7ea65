"""What every source and sink offers, whatever its scheme."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

from pointsketch.pipelines.config.live import Connecting
from pointsketch.pipelines.config.settings import Settings
from pointsketch.pipelines.connectors import outgoing
from pointsketch.pipelines.connectors.messages import Delivery
from pointsketch.pipelines.connectors.outgoing import Outgoing
from pointsketch.pipelines.formats.writers import Record, to_json


@dataclass(frozen=True)
class Endpoint(ABC):
    """Making one checks the form of its address, and touches nothing."""

    address: str

    @abstractmethod
    def check(self) -> None:
        """Raise `InputError` if it cannot be used. This is called before any work is done."""


class Sink(Endpoint):
    @abstractmethod
    def write(self, records: Iterable[Record]) -> None:
        """Write all of a finished job's records."""


@dataclass(frozen=True)
class Topic(Sink):
    """A service's sink, which takes messages."""

    settings: Connecting

    @property
    @abstractmethod
    def max_bytes(self) -> int:
        """The most data that one message may hold."""

    @abstractmethod
    def send(self, messages: Iterable[Outgoing]) -> int:
        """Send the messages, wait until all are accepted, and count them."""

    def send_results(self, lines: Iterable[bytes]) -> None:
        """Send results, each a line of JSON of any length."""
        self.send(part for line in lines for part in outgoing.of_result(line, self.max_bytes))

    def write(self, records: Iterable[Record]) -> None:
        self.send_results(to_json(record).encode() for record in records)


class FeedReader(ABC):
    """An open feed."""

    @abstractmethod
    def pull(self, timeout: float) -> Delivery:
        """The next messages, after waiting for up to `timeout` seconds if there are none."""

    @abstractmethod
    def acknowledge(self, receipt: Any) -> None:
        """Tell the service that a delivery is safely stored."""

    @abstractmethod
    def close(self) -> None:
        """Hand back whatever was pulled and not acknowledged."""

    @property
    def is_waiting_for_more(self) -> bool:
        """Whether the service is known to hold messages that it has not yet delivered."""
        return False


@dataclass(frozen=True)
class Opening:
    """How a reader starts."""

    position: Any = None
    """That of the last delivery that was stored, if any was."""

    after_crash: bool = False
    """Whether an earlier reader may have died with messages that it had not acknowledged."""

    lane: int = 0
    lanes: int = 1
    """This many readers share the feed, and this is the one numbered `lane`."""


@dataclass(frozen=True)
class Feed(Endpoint):
    """A service's source, which gives messages without end."""

    settings: Settings

    cluster_lanes: ClassVar[int] = 1
    """How many readers share it on a cluster."""

    frames_avro: ClassVar[bool] = False
    """Whether an Avro record comes behind the five bytes of a schema registry's id."""

    @staticmethod
    def identity_of(address: str) -> str:
        """The part of an address that must stay the same when a job resumes."""
        return address

    @abstractmethod
    def open(self, opening: Opening) -> FeedReader:
        """Raises `InputError` if the feed cannot go on from there."""

    def check_resumable(self) -> None:
        """Raise `InputError` if it would lose messages while its job is down."""

    def redelivery_horizon(self) -> int:
        """For how many microseconds after its publishing a stored message may come again."""
        return 0

    def dataflow_transform(self) -> Any:
        """A Beam transform that gives each message once, as `Messages`, if Dataflow has one."""
        return None


@dataclass(frozen=True)
class Service:
    """What a module in `services` defines."""

    feed: type[Feed]
    topic: type[Topic]

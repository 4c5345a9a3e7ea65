"""The settings of live input, of services and of the runner."""

from typing import Annotated

from pydantic import AfterValidator

from pointsketch.pipelines.config.model import Location, Model, option
from pointsketch.pipelines.config.units import Assignments, Duration
from pointsketch.transforms.rows.times import SECOND


def _checked_registry(address: str) -> str:
    if "@" in address:
        raise ValueError("it holds no login; put basic.auth.user.info in --kafka-config")
    if not address.startswith(("http://", "https://")):
        raise ValueError("expected an address that starts with http:// or https://")
    return address


Registry = Annotated[str, AfterValidator(_checked_registry)]


class Streaming(Model):
    """Live input"""

    checkpoint: Location | None = option(
        None, "PATH", "on one machine: keep the job's state in this file, and resume from it"
    )
    start_at: str | None = option(
        None, "WHEN", "where a new job starts in Kafka: earliest (the default), latest or a time"
    )
    time_attribute: str | None = option(
        None, "NAME", "holds the event time; default: --time-column, else the publish time"
    )
    id_attribute: str | None = option(
        None, "NAME", "names each message, so that a repeat counts once"
    )
    id_horizon: Duration | None = option(
        None,
        "DURATION",
        "how long the rows' own ids are kept; default: 10m, or 7d with --checkpoint or Debezium",
        gt=0,
    )
    early: Duration | None = option(
        None, "DURATION", "also report unfinished windows this often", gt=0
    )
    settle: Duration = option(
        5 * SECOND,
        "DURATION",
        "report a window once it has ended and been quiet this long; default: 5s",
    )
    allowed_lateness: Duration = option(
        600 * SECOND, "DURATION", "how long late rows still correct a window; default: 10m"
    )
    until_idle: Duration | None = option(
        None, "DURATION", "on one machine: stop after this long with no message or work", gt=0
    )
    avro_schema: Location | None = option(
        None, "FILE", "the schema of messages that are Avro records"
    )
    schema_registry: Registry | None = option(
        None, "URL", "the schema registry that holds the schemas of framed Avro and JSON messages"
    )
    status_every: Duration = option(
        60 * SECOND, "DURATION", "on one machine: print a status line this often; default: 1m", gt=0
    )
    metrics_port: int | None = option(
        None, "PORT", "on one machine: serve Prometheus metrics on loopback", ge=0, le=65_535
    )


class Connecting(Model):
    """Services"""

    kafka_config: Location | None = option(
        None, "FILE", "Kafka client settings, such as SASL and TLS, as NAME=VALUE lines"
    )


class Running(Model):
    """The runner"""

    runner_options: Assignments = option(
        {}, "NAME=VALUE,...", "options that only the runner's job server knows, such as Flink's"
    )

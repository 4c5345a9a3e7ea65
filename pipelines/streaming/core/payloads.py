"""The rows in one message's bytes: JSON or Avro, bare or behind a schema registry's framing."""

import io
import json
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import fastavro

from pointsketch.pipelines.connectors import addresses
from pointsketch.pipelines.connectors.messages import Messages
from pointsketch.pipelines.formats import avro, json_lines
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.streaming.core.registry import Registry, SchemaId
from pointsketch.sketches import InputError
from pointsketch.transforms.rows import AVRO_SCHEMA, Tally, Wanted

MAX_MESSAGE_BYTES = 10_000_000
MAX_MESSAGE_ROWS = 1_000_000

_FRAME_BYTES = {0: 5, 1: 17}
"""By its first byte: the length of a frame with the id of the writer's schema, or with its GUID."""


@dataclass(frozen=True, eq=False)
class Payloads:
    job: Job
    avro_schema: Any = None
    registry: Registry | None = None

    @classmethod
    def of(cls, job: Job) -> Self:
        registry = Registry(job.schema_registry, job.kafka_config) if job.schema_registry else None
        if not (path := job.avro_schema):
            return cls(job, None, registry)
        try:
            return cls(job, fastavro.parse_schema(json.loads(files.read(path))), registry)
        except (ValueError, KeyError, TypeError, fastavro.schema.SchemaParseException) as error:
            raise InputError(f"{path} is not an Avro schema: {error}") from None

    def prepared(self, messages: Messages) -> Messages:
        """The messages with framed JSON unframed, and framed keys as JSON.

        All schemas are fetched here, so that an outage stops the job and rejects no message.
        """
        if self.job.primary_key and any(map(_is_framed, messages.keys)):
            messages = replace(messages, keys=list(map(self._plain_key, messages.keys)))
        if not any(map(_is_framed, messages.data)):
            return messages
        return replace(messages, data=[self._unframed_if_json(data) for data in messages.data])

    def rows(self, data: bytes | None, source: str, wanted: Wanted, tally: Tally) -> list[Any]:
        """The rows of a message that is Avro, or one JSON value: a row, or an array of them."""
        envelopes = self.job.envelopes
        if data is None or not (self.avro_schema or data.strip()):
            if envelopes:  # the tombstone that follows a delete
                return []
            if data is None:
                raise InputError("a tombstone names no point to delete; give --primary-key")
            raise InputError("the message is empty")
        if len(data) > MAX_MESSAGE_BYTES:
            raise InputError(f"it is over the limit of {MAX_MESSAGE_BYTES:,} bytes")
        if data.startswith(avro.MAGIC):
            return _limited(avro.records_in(io.BytesIO(data), envelopes))
        schema = self.avro_schema
        if self.registry and _is_framed(data):
            written = self.registry.schema(_schema_id(data))
            records, schema = iter([_framed_record(data, written, schema)]), schema or written
        elif not schema:
            return _json_rows(data, wanted)
        elif addresses.frames_avro(source):
            records = iter([_framed_record(data, schema)])
            tally.seen.add((AVRO_SCHEMA, "", str(_schema_id(data))))
        else:
            records = _bare_records(data, schema)
        return _limited(avro.with_schema(records, schema, envelopes))

    def _unframed_if_json(self, data: bytes | None) -> bytes | None:
        if data is None or not _is_framed(data):
            return data
        if not self.registry:
            is_json = not self.avro_schema and _body(data)[:1] in (b"{", b"[")
            return _body(data) if is_json else data
        self.registry.fetch(_schema_id(data))
        with suppress(InputError):  # `rows` meets it again, and names it
            if self.registry.schema(_schema_id(data)) is None:
                return _body(data)
        return data

    def _plain_key(self, key: bytes | None) -> bytes | None:
        key = self._unframed_if_json(key)
        if key is None or not (self.registry and _is_framed(key)):
            return key
        try:
            value = _framed_record(key, self.registry.schema(_schema_id(key)))
        except Exception:  # it may be a number in binary that only looks framed
            return key
        return json.dumps(value, default=str).encode()


def _is_framed(data: bytes | None) -> bool:
    return bool(data and data[0] in _FRAME_BYTES and len(data) >= _FRAME_BYTES[data[0]])


def _schema_id(data: bytes) -> SchemaId:
    if data[0] == 1:
        return uuid.UUID(bytes=data[1:17])
    return int.from_bytes(data[1:5])


def _body(data: bytes) -> bytes:
    return data[_FRAME_BYTES[data[0]] :]


def _json_rows(data: bytes, wanted: Wanted) -> list[Any]:
    try:
        if _is_framed(data):
            raise InputError("it has a schema registry's framing; give --schema-registry")
        value = json_lines.loads(data.decode("utf-8-sig"), wanted)
    except UnicodeDecodeError:
        raise InputError(
            "it is neither UTF-8 JSON nor an Avro container; bare Avro needs --avro-schema"
        ) from None
    many = isinstance(value, list) and any(isinstance(item, dict | list) for item in value)
    return value if many or value == [] else [value]


def _bare_records(data: bytes, schema: Any) -> Iterator[Any]:
    stream = io.BytesIO(data)
    while stream.tell() < len(data):
        yield fastavro.schemaless_reader(stream, schema, None)


def _framed_record(data: bytes, written: Any, wanted: Any = None) -> Any:
    if not _is_framed(data):
        raise InputError("it lacks the zero byte and the schema id of the Confluent framing")
    stream = io.BytesIO(_body(data))
    record = fastavro.schemaless_reader(stream, written, wanted)
    if stream.read(1):
        raise InputError("it is longer than a record of its schema; give --schema-registry")
    return record


def _limited(records: Iterator[Any]) -> list[Any]:
    kept: list[Any] = []
    for record in records:
        if len(kept) == MAX_MESSAGE_ROWS:
            raise InputError(f"it has more than {MAX_MESSAGE_ROWS:,} rows")
        kept.append(record)
    return kept

"""Replaying files into a topic."""

import json
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from decimal import Decimal
from typing import Any

from pointsketch.pipelines import monitor
from pointsketch.pipelines.config.settings import Reading
from pointsketch.pipelines.rows import numbers
from pointsketch.pipelines.sources.base import Chunk, Split
from pointsketch.pipelines.sources.formats import naming, open_source
from pointsketch.pipelines.sources.json_lines import JsonLines
from pointsketch.pipelines.streaming import client
from pointsketch.sketches import InputError

ID_ATTRIBUTE = "id"

_MOST_BYTES = client.MAX_MESSAGE_BYTES // 2


def replay(
    paths: Sequence[str], topic: str, reading: Reading, rows_per_message: int, rate: float | None
) -> None:
    """Publish the rows as JSON Lines. Each message has its own `id` attribute."""
    run, started, sent = uuid.uuid4().hex[:12], time.monotonic(), 0

    def messages() -> Iterator[tuple[bytes, Mapping[str, str]]]:
        nonlocal sent
        for lines in _grouped(
            (line for path in paths for line in _lines(path, reading)), rows_per_message
        ):
            time.sleep(max(started + sent / rate - time.monotonic(), 0) if rate else 0)
            yield b"\n".join(lines), {ID_ATTRIBUTE: f"{run}-{sent}"}
            sent += len(lines)
            monitor.count({"read": len(lines)})

    with monitor.watch("publishing"):
        count = client.publish(topic, messages())
    monitor.tell(f"published {sent:,} rows in {count:,} messages")


def _grouped(lines: Iterator[bytes], most: int) -> Iterator[list[bytes]]:
    group: list[bytes] = []
    size = 0
    for line in lines:
        if group and (len(group) == most or size + len(line) > _MOST_BYTES):
            yield group
            group, size = [], 0
        group.append(line)
        size += len(line) + 1
    if group:
        yield group


def _lines(path: str, reading: Reading) -> Iterator[bytes]:
    with naming(path):
        source = open_source(path, reading, ())
        if isinstance(source, JsonLines) and not source.document:  # its lines go as they are
            for piece in source.text.pieces(Split(0, None, 0, None)):
                yield from filter(bytes.strip, piece.utf8()[0].splitlines())
            return
        if reading.format == "debezium":
            raise InputError("Debezium envelopes are published from JSON Lines only")
        for chunk in source.head():
            if chunk.rejects:
                raise InputError(str(chunk.rejects[0]))
            yield from (json.dumps(row, default=_spelt).encode() for row in _rows(chunk))


def _rows(chunk: Chunk) -> list[dict[str, Any]]:
    """The rows, with numbers that depend on the file's decimal mark made independent of it."""
    rows: list[dict[str, Any]] = chunk.table.to_pylist()
    for row in rows if chunk.decimal else ():
        for name, value in row.items():
            if (
                value
                and ("," in value or (chunk.decimal != "." and "." in value))
                and numbers.is_number(value.strip())
            ):
                if len(found := numbers.readings(value.strip(), chunk.decimal)) != 1:
                    raise InputError(f"column {name!r}: {numbers.explain(value, chunk.decimal)}")
                row[name] = found.pop()
    return rows


def _spelt(value: Any) -> Any:
    return (
        value.isoformat()
        if isinstance(value, date)
        else float(value)
        if isinstance(value, Decimal)
        else str(value)
    )

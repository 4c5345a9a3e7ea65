"""Replaying files into a topic."""

import json
import time
import uuid
from collections.abc import Iterator
from datetime import date
from decimal import Decimal
from typing import Any

from pointsketch.pipelines.config.settings import ReadingSettings
from pointsketch.pipelines.connectors.base import Topic
from pointsketch.pipelines.connectors.files import InputFiles
from pointsketch.pipelines.connectors.outgoing import Outgoing
from pointsketch.pipelines.formats.base import Split
from pointsketch.pipelines.formats.detection import naming
from pointsketch.pipelines.formats.json_lines import JsonLines
from pointsketch.pipelines.runtime import monitor
from pointsketch.sketches import InputError
from pointsketch.sketches.toolkit import (
    spoken,
)
from pointsketch.transforms.rows import Chunk, numbers

ID_ATTRIBUTE = "id"


def replay(
    inputs: InputFiles,
    topic: Topic,
    reading: ReadingSettings,
    rows_per_message: int,
    rate: float | None,
) -> None:
    """Publish the rows as JSON Lines. Each message has its own `id` attribute."""
    topic.check()
    run = uuid.uuid4().hex[:12]
    started = time.monotonic()
    sent = 0

    def messages() -> Iterator[Outgoing]:
        nonlocal sent
        every_line = (line for path in inputs.paths for line in _lines(inputs, path, reading))
        for lines in _grouped(every_line, rows_per_message, topic.max_bytes // 2):
            time.sleep(max(started + sent / rate - time.monotonic(), 0) if rate else 0)
            yield Outgoing(b"\n".join(lines), {ID_ATTRIBUTE: f"{run}-{sent}"})
            sent += len(lines)
            monitor.advance(len(lines))

    with monitor.watch("publishing"):
        count = topic.send(messages())
    monitor.tell(f"published {sent:,} rows in {count:,} messages")


def _grouped(lines: Iterator[bytes], most: int, most_bytes: int) -> Iterator[list[bytes]]:
    group: list[bytes] = []
    size = 0
    for line in lines:
        if group and (len(group) == most or size + len(line) > most_bytes):
            yield group
            group, size = [], 0
        group.append(line)
        size += len(line) + 1
    if group:
        yield group


def _lines(inputs: InputFiles, path: str, reading: ReadingSettings) -> Iterator[bytes]:
    with naming(path):
        source = inputs.open(path, reading, ())
        if isinstance(source, JsonLines) and not source.document:  # its lines go as they are
            for piece in source.text.pieces(Split(0, None, 0, None)):
                yield from filter(bytes.strip, piece.utf8()[0].splitlines())
            return
        if reading.envelopes:
            raise InputError("change envelopes are published from JSON Lines only")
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
                    reason = spoken(numbers.explain(value, chunk.decimal), monitor.as_flag)
                    raise InputError(f"column {name!r}: {reason}")
                row[name] = found.pop()
    return rows


def _spelt(value: Any) -> Any:
    if isinstance(value, date):
        return value.isoformat()
    return float(value) if isinstance(value, Decimal) else str(value)

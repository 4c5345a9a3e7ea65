"""What a message says about a change besides its rows: its own key, and its place in the feed."""

import json
import re
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pointsketch.pipelines.connectors.messages import Messages
from pointsketch.pipelines.formats import connect
from pointsketch.sketches.toolkit import Ints
from pointsketch.transforms.rows import (
    ORDER,
    TIME,
    Batch,
    Chunk,
    Written,
    find,
    numbers,
    text_of,
    times,
)
from pointsketch.transforms.rows.order import LANE, OFFSET, SENT

_NAME = re.compile(r"([\d.]+:)?\D*(\d{0,19})")
"""Kafka's names are a partition and an offset, and Pub/Sub's are rising numbers."""

_MONGO_KEY = "_id"


def primary_key_in(key: bytes | None, columns: Sequence[str]) -> list[str | None]:
    """The values in a message's key: a JSON object, or for one column also just the value."""
    try:
        text = (key or b"").decode()
    except UnicodeDecodeError:
        text = ""
    try:
        value = json.loads(text, parse_float=Written)
    except (ValueError, RecursionError):
        value = text if text.isprintable() else None
    fields = {}
    if isinstance(value, dict) and value.keys() == {"schema", "payload"}:
        fields, value = connect.fields_of(value["schema"]), value["payload"]
    if not isinstance(value, dict):
        return [_text(value)] if len(columns) == 1 else [None] * len(columns)
    row = connect.plain_row(value, fields, ())
    if row.keys() == {"id"} and [*columns] == [_MONGO_KEY]:  # whose value it gives as JSON text
        with suppress(ValueError, TypeError, RecursionError):
            row["id"] = connect.unwrapped(json.loads(row["id"], parse_float=Written))
        return [_text(row["id"])]
    names = (find(c, list(row)) or find(c.rpartition(".")[2], list(row)) for c in columns)
    return [_text(row[name]) if name else None for name in names]


def with_primary_key(
    chunk: Chunk, columns: Sequence[str], messages: Messages, owners: Ints
) -> Chunk:
    """Where a row lacks its primary key, it takes that of its message."""
    table = chunk.table
    for j, column in enumerate(columns):
        name = find(column, table.column_names)
        if not len(table) or (name and not table[name].null_count):
            continue
        keys = (messages.keys[owner] for owner in owners[chunk.rows - 1].tolist())
        values = pa.array([primary_key_in(key, columns)[j] for key in keys], pa.string())
        if name:
            values = pc.coalesce(numbers.as_text(table[name]), values)
            table = table.drop_columns(name)
        table = table.append_column(name or column, values)
    return replace(chunk, table=table)


def with_arrival(changes: Batch, messages: Messages, senders: Ints) -> Batch:
    """The changes with their messages' places. A delete with no time takes the publish time."""
    places = np.array([_place(messages.source, name) for name in messages.names], np.int64)
    words, published = changes.arrays[ORDER].copy(), messages.published[senders]
    words[:, [LANE, OFFSET]] = places[senders]
    words[:, SENT] = published
    moments = np.where(changes.arrays[TIME] == times.UNKNOWN, published, changes.arrays[TIME])
    return replace(changes, arrays={**changes.arrays, ORDER: words, TIME: moments})


def _place(source: str, name: str) -> tuple[int, int]:
    found = _NAME.match(name)
    assert found is not None  # it matches the empty text
    partition, offset = found.groups()
    return _lane(source, partition) if partition else 0, int(offset or 0) % 2**63


@lru_cache(maxsize=10_000)
def _lane(source: str, partition: str) -> int:
    return zlib.crc32(f"{source} {partition}".encode()) + 1


def _text(value: Any) -> str | None:
    return None if value is None or value == "" else text_of(value)

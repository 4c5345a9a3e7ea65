"""Debezium's envelopes, and what a position is for each of its connectors."""

import json
from collections.abc import Container
from typing import Any

from pointsketch.pipelines.formats import connect
from pointsketch.pipelines.formats.events import Event, Row
from pointsketch.transforms.rows import order

_POSITION_FIELDS = (
    "lsn",  # PostgreSQL
    "file", "pos", "row",  # MySQL and MariaDB
    "commit_lsn", "change_lsn", "event_serial_no",  # SQL Server; Db2 and Informix lack the third
    "scn", "rs_id", "ssn", "lcr_position",  # Oracle
    "ord",  # MongoDB, within the second of ts_ms
    "vgtid",  # Vitess
)  # fmt: skip

_EXACT_FIELDS = "row", "event_serial_no", "rs_id", "lcr_position", "ord"
"""With one of these, a position in the log belongs to one row."""


def event_of(envelope: Any, raw: Container[str]) -> Event | None:
    """None for what changes no row. Raises `ValueError` for what cannot be applied."""
    schema = None
    if isinstance(envelope, dict) and "payload" in envelope and "op" not in envelope:
        schema, envelope = envelope.get("schema"), envelope["payload"]
    if envelope is None:  # the tombstone that follows a delete
        return None
    op = connect.unwrapped(envelope.get("op")) if isinstance(envelope, dict) else None
    if not isinstance(op, str):
        raise ValueError("not a Debezium envelope: it has no op")
    if op == "t":
        raise ValueError(
            "a truncate names no rows, so it cannot be applied; start again from a new snapshot"
        )
    if op not in ("c", "r", "u", "d"):
        raise ValueError(f"unknown Debezium op {op!r}")
    before, after, source = (
        _image(envelope.get(part), connect.fields_of(schema, part), raw)
        for part in ("before", "after", "source")
    )
    source = source or {}
    mark = [[name, source[name]] for name in _POSITION_FIELDS if source.get(name) is not None]
    if "ord" in source and mark:
        mark.append(["ts_ms", source.get("ts_ms")])
    exact = any(source.get(name) is not None for name in _EXACT_FIELDS)
    if source.get("lsn") is not None and op in ("u", "d"):  # only COPY logs many rows at once
        exact = True
    return Event(op, before, after, source, _position(source), mark or None, exact and op != "r")


def _image(value: Any, fields: dict[str, Any], raw: Container[str]) -> Row | None:
    value = connect.unwrapped(value)
    if isinstance(value, str) and value.startswith("{"):  # MongoDB's documents come as text
        value = json.loads(value)
    return connect.plain_row(value, fields, raw) if isinstance(value, dict) else None


def _position(source: Row) -> int | None:
    """A row is locked from its change to the commit, so its changes are logged in their order."""
    if source.get("file") is not None:
        return order.in_binlog(source["file"], source.get("pos"))
    if source.get("ord") is not None:
        # `ord` counts within a second of the cluster's clock. Since Debezium 3.4 the time is the
        # wall clock's, whose seconds begin elsewhere, so arrival must order one millisecond.
        moment = order.number_of(source.get("ts_ms")) or 0
        return moment << 32 | (0 if moment % 1000 else order.number_of(source["ord"]) or 0)
    for name in "lsn", "change_lsn", "commit_lsn", "scn":
        if (number := order.number_of(source.get(name))) is not None:
            return number << 8 | (order.number_of(source.get("event_serial_no")) or 0)
    return None

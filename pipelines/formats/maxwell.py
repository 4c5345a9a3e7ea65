"""Maxwell's records: `data` is the row, and an update's `old` holds the values that it replaced."""

from collections.abc import Container
from typing import Any

from pointsketch.pipelines.formats.events import Event
from pointsketch.transforms.rows import order

_OPS = {"insert": "c", "bootstrap-insert": "r", "update": "u", "delete": "d"}
_NO_ROWS = "bootstrap-start", "bootstrap-complete", "table-create", "table-alter", "database-"


def event_of(record: Any, raw: Container[str]) -> Event | None:
    """None for what changes no row. Raises `ValueError` for what cannot be applied."""
    if record is None:
        return None
    if not isinstance(record, dict) or not isinstance(kind := record.get("type"), str):
        raise ValueError("not a Maxwell record: it has no type")
    if kind.startswith(_NO_ROWS):
        return None
    if kind not in _OPS:
        raise ValueError(f"a Maxwell record of type {kind!r} cannot be applied")
    if not isinstance(data := record.get("data"), dict):
        raise ValueError(f"type {kind!r} needs an object in data")
    op = _OPS[kind]
    before = data if op == "d" else None
    if op == "u" and isinstance(record.get("old"), dict):
        before = data | record["old"]
    source = {name: value for name, value in record.items() if name not in ("data", "old")}
    if (second := order.number_of(record.get("ts"))) is not None:
        source["ts_ms"] = second * 1000
    file, _, offset = str(record.get("position")).rpartition(":")
    position = order.in_binlog(file, offset)
    mark = None
    if record.get("xid") is not None:  # which starts again with the server, so the time goes too
        mark = [record.get(name) for name in ("ts", "xid", "xoffset")]
    exact = record.get("xoffset") is not None or bool(record.get("commit"))
    return Event(op, before, None if op == "d" else data, source, position, mark, exact)

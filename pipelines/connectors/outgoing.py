"""Results as messages: keyed, so that a key's results stay in order, and in parts if too large."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

_NAMING = "problem", "key", "window_start", "window_end", "pane_index"

_LONGEST_KEY = 250
"""In characters. Pub/Sub allows 1,024 bytes."""

_FRAMING_BYTES = 2000
"""What a service may count towards a message besides its data, with the longest key."""


@dataclass(frozen=True)
class Outgoing:
    """A message to send. Those with one `key` are delivered in the order of their sending."""

    data: bytes
    attributes: Mapping[str, str] = field(default_factory=dict)
    key: str | None = None


def of_result(line: bytes, max_bytes: int) -> Iterator[Outgoing]:
    """The result's line of JSON or, if that is too long, objects whose `text` joins up to it."""
    record = json.loads(line)
    key = "/".join(str(record[name]) for name in _NAMING[:2] if record.get(name) is not None)
    key = key[:_LONGEST_KEY]
    if len(line) + _FRAMING_BYTES <= max_bytes:
        yield Outgoing(line, key=key or None)
        return
    naming: dict[str, Any] = {name: record[name] for name in _NAMING if name in record}
    text = json.dumps(record, separators=(",", ":"))
    # The text is ASCII, and quoting it again at most doubles it.
    size = max((max_bytes - _FRAMING_BYTES - len(json.dumps(naming))) // 2, 100)
    starts = range(0, len(text), size)
    for index, start in enumerate(starts):
        part = naming | {"part": index, "parts": len(starts), "text": text[start : start + size]}
        yield Outgoing(json.dumps(part).encode(), key=key or None)

"""Dead letters as messages."""

from dataclasses import replace

from pointsketch.pipelines.connectors.base import Sink, Topic
from pointsketch.transforms.rows.chunk import Reject

_ROOM_FOR_ATTRIBUTES = 100_000


def letter(reject: Reject, sink: Sink | None) -> bytes:
    """A line of JSON, without its record if the two together are too large for a topic."""
    data = reject.to_json().encode()
    if isinstance(sink, Topic) and len(data) > sink.max_bytes - _ROOM_FOR_ATTRIBUTES:
        return replace(reject, record=None).to_json().encode()
    return data

"""Dead letters as messages."""

from dataclasses import replace

from pointsketch.pipelines.connectors.base import Sink, Topic
from pointsketch.transforms.rows import Reject

_USABLE_SHARE = 0.9
"""Of a topic's limit, which also counts what the service adds to a message."""


def letter(reject: Reject, sink: Sink | None) -> bytes:
    """A line of JSON, without its record if the two together are too large for a topic."""
    data = reject.to_json().encode()
    if isinstance(sink, Topic) and len(data) > _USABLE_SHARE * sink.max_bytes:
        return replace(reject, record=None).to_json().encode()
    return data

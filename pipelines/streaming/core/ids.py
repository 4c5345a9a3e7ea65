"""The ids by which a repeat is known, and how long each kind is kept. Each id is 16 bytes."""

from collections.abc import Iterable
from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pointsketch.pipelines.connectors.messages import Messages
from pointsketch.pipelines.planning.job import Job
from pointsketch.transforms.rows import ID, Batch
from pointsketch.transforms.rows.times import SECOND
from pointsketch.transforms.steps import ID_TYPE

Ids = NDArray[np.void]

_SHORT_HORIZON = 600 * SECOND
_LONG_HORIZON = 7 * 86_400 * SECOND
"""The default retention of both Pub/Sub and Kafka."""


def own_horizon(job: Job) -> int:
    """How long the ids that publishers give to messages and rows are kept."""
    if job.id_horizon:
        return job.id_horizon
    return _LONG_HORIZON if job.checkpoint or job.envelopes else _SHORT_HORIZON


def of_service(messages: Messages) -> Ids:
    """A redelivery keeps its name and its time. The time leads, so new ids sort together."""
    ids = _digests(messages.names, messages.source).view(np.uint8).reshape(-1, 16).copy()
    milliseconds = (messages.published // 1000).astype(">i8").view(np.uint8).reshape(-1, 8)
    ids[:, :6] = milliseconds[:, 2:]
    return ids.view(ID_TYPE).ravel()


def of_attribute(messages: Messages, name: str) -> Ids:
    """A message that lacks the attribute is known by its name, so it repeats no other."""
    texts = (
        f"own {attributes[name]}" if name in attributes else f"{messages.source} {own_name}"
        for own_name, attributes in zip(messages.names, messages.attributes, strict=True)
    )
    return _digests(texts, "attribute")


def of_rows(batch: Batch) -> Ids:
    return np.ascontiguousarray(batch.arrays[ID], "<i8").view(ID_TYPE).ravel()


def first_of_each(ids: Ids) -> tuple[Ids, NDArray[Any]]:
    """The distinct ids in order, and where each first stands."""
    return np.unique(ids, return_index=True)


def _digests(texts: Iterable[str], kind: str) -> Ids:
    prefix = f"{kind}\0"
    digests = (blake2b((prefix + text).encode(), digest_size=16).digest() for text in texts)
    return np.frombuffer(b"".join(digests), ID_TYPE)

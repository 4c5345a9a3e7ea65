"""What a service delivers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pointsketch.sketches import Notice
from pointsketch.sketches.toolkit import (
    Ints,
    from_stored,
    to_stored,
)

NEVER = -(2**62)
"""A time before any other, for a watermark that has not moved yet."""

Caveats = dict[Notice, int]
"""Notices about a stream, each with the last stamp that it concerns."""


def merged(*several: Caveats) -> Caveats:
    caveats: Caveats = {}
    for own in several:
        for notice, until in own.items():
            caveats[notice] = max(until, caveats.get(notice, NEVER))
    return caveats


def stored_caveats(caveats: Caveats) -> list[Any]:
    return [[to_stored(notice), until] for notice, until in caveats.items()]


def restored_caveats(stored: list[Any] | dict[str, int]) -> Caveats:
    """Earlier releases stored a table by the notices' text."""
    pairs = stored.items() if isinstance(stored, dict) else stored
    return {from_stored(notice): until for notice, until in pairs}


@dataclass(frozen=True, eq=False)
class Messages:
    """Some messages of one feed, held by column, since most carry just one row.

    Times are microseconds. `published` is the service's own time for a message. `stamps` are the
    same, but never before the feed's watermark: they are the clock by which windows are timed.
    """

    source: str
    names: Sequence[str]
    data: Sequence[bytes | None]
    """None is a tombstone."""

    keys: Sequence[bytes | None]
    attributes: Sequence[Mapping[str, str]]
    published: Ints
    stamps: Ints
    gaps: Caveats = field(default_factory=dict)
    """Each way in which the feed may have lost messages so far, and the last stamp it concerns."""

    def __len__(self) -> int:
        return len(self.names)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """The messages of one feed."""
        return cls(
            source=parts[0].source,
            names=[name for part in parts for name in part.names],
            data=[data for part in parts for data in part.data],
            keys=[key for part in parts for key in part.keys],
            attributes=[attributes for part in parts for attributes in part.attributes],
            published=np.concatenate([part.published for part in parts]),
            stamps=np.concatenate([part.stamps for part in parts]),
            gaps=merged(*(part.gaps for part in parts)),
        )

    def take(self, indices: Sequence[int]) -> Self:
        return replace(
            self,
            names=[self.names[i] for i in indices],
            data=[self.data[i] for i in indices],
            keys=[self.keys[i] for i in indices],
            attributes=[self.attributes[i] for i in indices],
            published=self.published[list(indices)],
            stamps=self.stamps[list(indices)],
        )

    def not_before(self, watermark: int) -> Self:
        return replace(self, stamps=np.maximum(self.stamps, watermark))


@dataclass(frozen=True, eq=False)
class Delivery:
    """What one pull gave, which may be no message."""

    messages: Messages
    watermark: int
    """As far as the feed can tell, all that was published before this has now been delivered."""

    clock: int = 0
    """If the feed had nothing more to give: the time now. It makes results due, but closes none."""

    position: Any = None
    """Where a new reader goes on after this delivery, as plain values that JSON can hold."""

    receipt: Any = None
    """What `acknowledge` needs."""

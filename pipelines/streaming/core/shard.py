"""All that a live job knows about some of its keys, apart from their rows.

Keys are grouped into a fixed number of shards. A key with no open window and no running total is
forgotten, and only its shard remembers which windows have closed. So the state does not grow with
the keys that come and go, and yet no closed window is ever opened again.
"""

import json
import zlib
from dataclasses import dataclass, field
from typing import Any, Self

from pointsketch.pipelines.connectors.messages import NEVER
from pointsketch.pipelines.streaming.core.schedule import OpenWindow, PaneSchedule
from pointsketch.sketches import InputError
from pointsketch.transforms.rows import Interval

SHARDS = 256
VERSION = 1

TOTAL = NEVER
"""Stands for the start of the slice that holds a key's running total of its closed windows."""

CLUSTERS = TOTAL - 1
"""Likewise for the addend that holds a key's clusters and their ids."""

GUIDES = TOTAL - 2
"""And for the one that holds an empty sketch of each branch, with the key's latest guide."""

PAST = TOTAL - 3
"""This and those below it hold the sketches of a key's recent windows, for --compare."""

_MOST_CLOSED_SPANS = 8


def shard_of(key: str | None) -> int:
    return zlib.crc32((key or "").encode()) % SHARDS


@dataclass
class Held:
    """What is stored of a slice: the size of its last sum, and the addends that came since."""

    folded_bytes: int = 0
    new_bytes: int = 0
    new_pieces: int = 0


@dataclass
class KeyState:
    schedule: PaneSchedule = field(default_factory=PaneSchedule)
    slices: dict[int, Held] = field(default_factory=dict)
    total_until: int = NEVER
    """Under --cumulative, rows before this time join the total of the closed windows."""


@dataclass
class Shard:
    """`closed` are the spans of event time in which some key's window has closed, in order."""

    keys: dict[str, KeyState] = field(default_factory=dict)
    closed: list[Interval] = field(default_factory=list)
    clock: int = NEVER
    watermark: int = NEVER
    named_until: dict[str, int] = field(default_factory=dict)
    """The keys whose clusters are stored, and when each is forgotten if it has no other state."""

    unused_id: int = 0
    """No key that was forgotten had a cluster id as high as this."""

    past: dict[str, dict[Interval, int]] = field(default_factory=dict)
    """For each key's recent windows, the start under which its sketches are stored."""

    def close(self, span: Interval) -> None:
        """Remember a span. When there are too many, the oldest two become one."""
        spans: list[Interval] = []
        for start, end in sorted([*self.closed, span]):
            if spans and start <= spans[-1][1]:
                spans[-1] = spans[-1][0], max(spans[-1][1], end)
            else:
                spans.append((start, end))
        if len(spans) > _MOST_CLOSED_SPANS:
            spans[:2] = [(spans[0][0], spans[1][1])]
        self.closed = spans

    def has_closed(self, moment: int) -> bool:
        return any(start <= moment < end for start, end in self.closed)

    def to_bytes(self) -> bytes:
        """JSON; see docs/format.md."""
        fields = {"version": VERSION, **vars(self)}
        fields["keys"] = {key: _plain_key(state) for key, state in self.keys.items()}
        if past := fields.pop("past"):
            fields["past"] = {key: [[*w, at] for w, at in own.items()] for key, own in past.items()}
        return json.dumps(fields, separators=(",", ":")).encode()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        fields = json.loads(data)
        if fields["version"] > VERSION:
            raise InputError("the job's state is from a later release; upgrade pointsketch")
        return cls(
            keys={key: _parsed_key(state) for key, state in fields["keys"].items()},
            closed=[(start, end) for start, end in fields["closed"]],
            clock=fields["clock"],
            watermark=fields["watermark"],
            named_until=fields["named_until"],
            unused_id=fields["unused_id"],
            past={
                key: {(start, end): at for start, end, at in own}
                for key, own in fields.get("past", {}).items()
            },
        )


def _plain_key(state: KeyState) -> dict[str, Any]:
    return {
        "windows": [[*window, vars(open_)] for window, open_ in state.schedule.windows.items()],
        "slices": [[start, vars(held)] for start, held in state.slices.items()],
        "total_until": state.total_until,
    }


def _parsed_key(fields: dict[str, Any]) -> KeyState:
    windows = {(start, end): OpenWindow(**open_) for start, end, open_ in fields["windows"]}
    slices = {start: Held(**held) for start, held in fields["slices"]}
    return KeyState(PaneSchedule(windows), slices, fields["total_until"])

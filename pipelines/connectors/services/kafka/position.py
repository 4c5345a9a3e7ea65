"""Where a reader is in a topic, as a job's state holds it; see docs/format.md."""

from dataclasses import dataclass, field
from typing import Any, Self

from pointsketch.pipelines.connectors.messages import NEVER
from pointsketch.pipelines.connectors.services.kafka.partition import Partition, Trace


@dataclass
class Position:
    partitions: dict[int, Partition] = field(default_factory=dict)
    cluster: str | None = None
    topic: str | None = None
    """The ids that the brokers give them."""

    generation: int = 0
    """How often the topic's offsets have started again."""

    gaps: dict[str, int] = field(default_factory=dict)

    def as_plain(self, tombstone_life: int | None) -> dict[str, Any]:
        """Time passes in coarse steps here, since every new position is a commit."""
        step = max((tombstone_life or -NEVER) // 10, 1)
        partitions = {
            str(number): [p.offset, p.stamp, p.last and [*p.last], p.complete_at // step * step]
            for number, p in self.partitions.items()
        }
        return vars(self) | {"partitions": partitions, "gaps": dict(self.gaps)}

    @classmethod
    def from_plain(cls, stored: dict[str, Any]) -> Self:
        if "partitions" not in stored:  # the first format has each partition's offset and stamp
            latest = max((stamp for _, stamp in stored.values()), default=NEVER)
            stored = {"partitions": {n: [*place, None, latest] for n, place in stored.items()}}
        partitions = {
            int(number): Partition(offset, stamp, last and Trace(*last), complete_at)
            for number, (offset, stamp, last, complete_at) in stored["partitions"].items()
        }
        ids = stored.get("cluster"), stored.get("topic")
        return cls(partitions, *ids, stored.get("generation", 0), dict(stored.get("gaps", {})))

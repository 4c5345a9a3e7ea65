"""Rows of one key and slice, on their way to the state that holds their windows."""

import base64
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

from pointsketch.pipelines.planning.plan import Plan
from pointsketch.pipelines.streaming.core import addends
from pointsketch.transforms.rows import STAMP, Batch, Interval, Reject, Slot


@dataclass(frozen=True, eq=False)
class SliceRows:
    """It holds its `rows`, or else they have been `sketched` into an addend."""

    slot: Slot
    stamps: Interval
    """The first and the last of its rows' stamps."""

    count: int
    deletes: int
    rows: Batch | None
    sketched: bytes = b""

    @classmethod
    def cut(cls, plan: Plan, batch: Batch) -> Iterator[Self]:
        for slot, rows in plan.windowing.cut(batch):
            yield cls.of(slot, rows)

    @classmethod
    def of(cls, slot: Slot, rows: Batch) -> Self:
        stamps = int(rows.arrays[STAMP].min()), int(rows.arrays[STAMP].max())
        return cls(slot, stamps, len(rows), int((rows.weights < 0).sum()), rows)

    @property
    def nbytes(self) -> int:
        return len(self.sketched) if self.rows is None else self.rows.nbytes

    @property
    def addend(self) -> bytes:
        return self.sketched if self.rows is None else addends.of_rows(self.rows)

    def smallest(self, plan: Plan) -> Self:
        """The rows as a sketch, if that takes fewer bytes than its rows."""
        assert self.rows is not None
        sketched = addends.of_sketches(addends.sketch_rows(plan, self.rows))
        if len(sketched) >= self.rows.nbytes:
            return self
        return replace(self, rows=None, sketched=sketched)

    def rejects(self, reason: str, columns: tuple[str, ...]) -> list[Reject]:
        """A dead letter for each row or, if they are sketched, one that holds the addend."""
        key = self.slot[0]
        if self.rows is None:
            addend = base64.b64encode(self.sketched).decode()
            record = {"key": key, "rows": self.count, "piece_base64": addend}
            return [Reject("a sketch of several messages", None, reason, record)]
        records = (self.rows.record(i, columns, key) for i in range(self.count))
        return [Reject(self.rows.source, None, reason, record) for record in records]

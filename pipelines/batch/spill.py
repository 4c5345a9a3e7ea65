"""The changes of files with a primary key, kept in the scratch folder by shards of the keys.

A runner on one machine holds what it shuffles in memory, so the changes go to disk instead. Each
pass of a job then reads them a shard at a time, and all passes see the same rows.
"""

import io
import json
import math
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa

from pointsketch.pipelines.batch.session import Session
from pointsketch.pipelines.storage import files
from pointsketch.transforms.rows import (
    ID,
    ORDER,
    ROW_KEY,
    Batch,
    Tally,
    as_points,
    is_first,
    latest_rows,
    settle,
)
from pointsketch.transforms.rows.order import OFFSET, ROW

SHARD_BYTES = 4_000_000
"""Of input. That is at most about half a million narrow rows, which take 300 MB to sort."""

_MOST_SECTIONS = 64
_PART_BYTES = 64_000_000
_BATCH_ROWS = 65_536
_SPAN = struct.Struct("<QQQ")
"""A part begins with one for each section: its start, its size, and its size unpacked."""


@dataclass(frozen=True)
class Spill:
    session: Session
    shards: int
    """What a pass hands out to its workers."""

    sections: int = 1
    """A shard is fetched in one go, and then sorted in so many parts."""

    @classmethod
    def of(cls, session: Session) -> Self:
        """Each shard opens every part, which on an object store is a request."""
        count = max(math.ceil(session.inputs.total_bytes / SHARD_BYTES), 1)
        is_local = files.is_local(session.scratch.folder)
        sections = 1 if is_local else min(math.isqrt(count), _MOST_SECTIONS)
        return cls(session, math.ceil(count / sections), sections)

    @property
    def tally(self) -> Tally | None:
        """That of the input's rows, once all of them are here."""
        return next(
            (Tally.restored(json.loads(line)) for line in self.session.scratch.lines("spilled")),
            None,
        )

    def finish(self, tallies: Iterable[dict[str, Any]]) -> None:
        total = Tally.total(map(Tally.restored, tallies))
        self.session.scratch.put("spilled", (0,), [json.dumps(total.stored())])

    def write(self, name: str, batches: Iterable[Batch]) -> None:
        """Write one split's changes. A retry writes the same parts, so none is doubled."""
        waiting: list[Batch] = []
        number = 0
        for batch in batches:
            waiting.append(batch)
            if sum(held.nbytes for held in waiting) >= _PART_BYTES:
                self._write_part(f"{name}-{number}", waiting)
                waiting, number = [], number + 1
        if waiting:
            self._write_part(f"{name}-{number}", waiting)

    def updates(self, shard: int, tally: Tally) -> Iterator[Batch]:
        """The inserts and deletes that a shard's changes come to, each under its change's file."""
        for packed in self._fetched(shard):
            if packed:
                yield from self._settled(packed, tally)

    def _settled(self, packed: list[tuple[bytes, int]], tally: Tally) -> Iterator[Batch]:
        unpacked = (pa.decompress(data, size, "lz4", asbytes=True) for data, size in packed)
        changes = Batch.concatenate(list(map(_from_bytes, unpacked)))
        if ID in changes.arrays:
            changes = changes[_in_file_order(changes)]
            first = is_first(changes.arrays[ID])
            tally["repeated"] += int((~first).sum())
            changes = changes[first]
        if self.session.job.cumulative:
            settled = settle(changes, 0, cumulative=True)
            tally += settled.tally
            net = settled.updates
        else:
            net = latest_rows(changes, tally)
        del changes
        by_row, paths = _in_file_order(net), self.session.inputs.paths
        numbers = net.arrays[ORDER][by_row, OFFSET]
        points = as_points(net)
        for rows in np.split(by_row, np.flatnonzero(np.diff(numbers)) + 1):
            for start in range(0, len(rows), _BATCH_ROWS):
                source = paths[net.arrays[ORDER][rows[0], OFFSET]]
                yield replace(points[rows[start : start + _BATCH_ROWS]], source=source)

    def _write_part(self, name: str, batches: list[Batch]) -> None:
        count = self.shards * self.sections
        packed = [(b"", 0)] * count
        for section, rows in Batch.concatenate(batches).sharded(ROW_KEY, count):
            data = _to_bytes(rows)
            packed[section] = pa.compress(data, "lz4", asbytes=True), len(data)
        with files.create(files.join(self.session.scratch.folder, f"changes-{name}")) as file:
            start = count * _SPAN.size
            for data, size in packed:
                file.write(_SPAN.pack(start, len(data), size))
                start += len(data)
            file.writelines(data for data, _ in packed)

    def _fetched(self, shard: int) -> list[list[tuple[bytes, int]]]:
        """For each of the shard's sections, its packed bytes in each part, and their full size."""
        sections: list[list[tuple[bytes, int]]] = [[] for _ in range(self.sections)]
        for path in files.inside(self.session.scratch.folder, "changes-"):
            with files.open_binary(path) as file:
                file.seek(shard * self.sections * _SPAN.size)
                spans = list(_SPAN.iter_unpack(file.read(self.sections * _SPAN.size)))
                file.seek(spans[0][0])
                for section, (_, length, size) in zip(sections, spans, strict=True):
                    if length:
                        section.append((file.read(length), size))
        return sections


def _in_file_order(batch: Batch) -> np.ndarray:
    return np.lexsort((batch.arrays[ORDER][:, ROW], batch.arrays[ORDER][:, OFFSET]))


def _to_bytes(batch: Batch) -> bytes:
    """By column, since most words of an order are constant and so pack to nothing."""
    data = io.BytesIO()
    data.write(json.dumps([list(batch.arrays), batch.key_names]).encode() + b"\n")
    for array in batch.rows, batch.weights, *batch.arrays.values():
        np.save(data, np.asfortranarray(array))
    return data.getvalue()


def _from_bytes(packed: bytes) -> Batch:
    data = io.BytesIO(packed)
    roles, key_names = json.loads(data.readline())
    rows, weights = np.load(data), np.load(data)
    arrays = {role if isinstance(role, str) else tuple(role): np.load(data) for role in roles}
    return Batch("", rows, weights, arrays, tuple(key_names))

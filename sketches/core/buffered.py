"""Sketches that stay small, and answer exactly, while they hold few distinct rows."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from pointsketch.sketches.base.arrays import Columns, Ints
from pointsketch.sketches.base.errors import (
    MORE_DELETES,
    InputError,
    NoAnswerError,
    refuse_many_unmatched,
)
from pointsketch.sketches.base.limits import MAX_TABLE_BYTES, whole
from pointsketch.sketches.core import packing
from pointsketch.sketches.core.results import EMPTY
from pointsketch.sketches.core.sketch import Sketch
from pointsketch.sketches.core.spec import Spec
from pointsketch.sketches.core.updates import Updates, as_weights, is_sparse, total
from pointsketch.sketches.tables import peeling
from pointsketch.sketches.tables.records import Block, Layout, Rows
from pointsketch.sketches.tables.store import Shapes

RECOVERY_SHARE = 1 / 6
"""The most of a sketch's memory that goes to recovering few rows whole."""

_MOST_RECOVERY_BUCKETS = 8192
_BLOCK_ROWS, _BLOCK_VALUES = 11_000, 6_000_000
"""The most that is added to the tables at a time. Larger blocks leave the cache between one step
and the next, and smaller ones meet each bucket too few times."""

_DIRECT_ROWS = 512
_MOST_PIECES = 512


def recovery_size(layout: Layout, memory: int) -> tuple[int, int]:
    """The buckets of the recovery table, and the bytes of `memory` that are left beside it."""
    buckets = min(int(memory * RECOVERY_SHARE) // layout.saved_bytes, _MOST_RECOVERY_BUCKETS)
    buckets = max(buckets // peeling.PARTS, 1) * peeling.PARTS
    return buckets, memory - buckets * layout.saved_bytes


@dataclass(frozen=True, kw_only=True)
class BufferedSpec(Spec):
    """The spec of a sketch whose updates are rows of unsigned integers."""

    recovery_buckets: int

    def __post_init__(self) -> None:
        super().__post_init__()
        whole("recovery_buckets", self.recovery_buckets, peeling.PARTS, 2**20)

    @property
    @abstractmethod
    def bits(self) -> tuple[int, ...]:
        """The number of bits, from 1 to 32, in each column of a row."""

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(self.bits, self.seed)

    def shapes(self) -> Shapes:
        return {"recovery": (self.recovery_buckets, self.layout.width)}

    @cached_property
    def block_rows(self) -> int:
        """An odd number of cache lines to a column, so that columns do not share cache sets."""
        return min(_BLOCK_ROWS, _BLOCK_VALUES // len(self.bits)) // 32 * 32 + 16

    @cached_property
    def buffer_rows(self) -> int:
        """The most rows to keep in the buffer: about as many bytes as the tables take, packed."""
        table_bytes = min(8 * max(map(math.prod, self.shapes().values())), MAX_TABLE_BYTES)
        return max(table_bytes // 4 // (4 * len(self.bits) + 8), 1)


def _sliceable_rows(updates: Updates) -> int:
    """The number of rows, if the updates are just a matrix that lies in memory row by row."""
    points = updates.points
    if updates.groups is not None or updates.positions is not None:
        return 0
    if is_sparse(points):
        return int(points.shape[0]) if points.ndim == 2 and points.format == "csr" else 0
    plain = isinstance(points, np.ndarray) and points.ndim == 2 and points.flags.c_contiguous
    return len(points) if plain else 0


def _sliced(updates: Updates, rows: slice) -> Updates:
    """Some of the rows, without their weights. Any kept values are words by now."""
    kept = None if updates.kept is None else updates.kept[:, rows]
    return Updates(updates.points[rows], kept=kept)


B = TypeVar("B", bound=BufferedSpec, covariant=True)


class BufferedSketch(Sketch[B]):
    """A sketch held as a buffer of rows plus tables, either of which may be empty.

    Rows move from the buffer to the tables when that is cheaper. This is a representation only.
    What decides results and saved bytes is whether the recovery table of the net multiset decodes:
    if it does, the sketch is those rows; if not, it is its tables.
    """

    def _start(self, spec: Any) -> None:
        super()._start(spec)
        self._buffer: list[Rows] = []
        self._buffered = 0

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._buffered * (4 * len(self._spec.bits) + 8)

    @abstractmethod
    def _encode(self, updates: Updates) -> Columns:
        """The updates' rows, in a new array. Raises `BadRowsError`."""

    @abstractmethod
    def _absorb(self, block: Block) -> None:
        """Add a block to the subclass's own tables."""

    def _live_rows(self) -> Rows | None:
        """All the live rows, in order, if they are few. If not, None: the tables are then current.

        A few may have negative weights, having been deleted more often than inserted. Raises
        `NoAnswerError` if many have, or if there are no rows.
        """
        rows = self._settle()
        if self._count == 0 and rows is not None and not len(rows):
            raise NoAnswerError(EMPTY)
        if self._count <= 0:
            raise NoAnswerError(MORE_DELETES)
        if rows is not None:
            refuse_many_unmatched(rows.unmatched, self._count)
        return rows

    def _update(self, updates: Updates) -> None:
        if (count := _sliceable_rows(updates)) > self._spec.block_rows:
            self._update_by_blocks(updates, as_weights(updates.weights, count))
        else:
            self._add_rows(self._encode(updates), updates.weights)

    def _update_by_blocks(self, updates: Updates, weights: Ints) -> None:
        """Take each block to the tables while it is in the cache. A bad row undoes the others."""
        for start in range(0, len(weights), self._spec.block_rows):
            block = slice(start, start + self._spec.block_rows)
            try:
                columns = self._encode(_sliced(updates, block))
            except InputError:
                if start:
                    self._update_by_blocks(_sliced(updates, slice(start)), -weights[:start])
                self._encode(updates)  # which counts the bad rows from the first
                raise
            self._add_rows(columns, weights[block])

    def _add_rows(self, columns: Columns, weights: Any) -> None:
        rows = Rows(columns, as_weights(weights, columns.shape[1]))
        self._count += total(rows.weights)
        self._hold(rows)

    def _merge(self, other: Self, sign: int) -> None:
        super()._merge(other, sign)
        for rows in list(other._buffer):
            self._hold(Rows(rows.columns, sign * rows.weights))

    def _hold(self, rows: Rows) -> None:
        if len(rows) > self._spec.buffer_rows or (len(rows) >= _DIRECT_ROWS and self._tables):
            self._tabulate(rows)
            return
        self._buffer.append(rows)
        self._buffered += len(rows)
        if self._buffered > self._spec.buffer_rows:
            if self._tables or self._nets_to_more_than(self._spec.buffer_rows // 2):
                self._flush()
        elif len(self._buffer) > _MOST_PIECES:
            self._buffer = [Rows.concatenate(self._buffer)]

    def _nets_to_more_than(self, most: int) -> bool:
        """Rows that differ in the first column cannot cancel, which often spares a full sort."""
        firsts = np.concatenate([rows.columns[0] for rows in self._buffer])
        weights = np.concatenate([rows.weights for rows in self._buffer])
        values, places = np.unique(firsts, return_inverse=True)
        totals = np.zeros(len(values), np.int64)
        np.add.at(totals, places, weights)
        return int(np.count_nonzero(totals)) > most or len(self._net_buffer()) > most

    def _net_buffer(self) -> Rows:
        nothing = Rows(np.empty((len(self._spec.bits), 0), np.uint32), np.empty(0, np.int64))
        rows = Rows.concatenate([nothing, *self._buffer]).net()
        self._buffer, self._buffered = [rows], len(rows)
        return rows

    def _flush(self) -> None:
        if self._buffered:
            self._tabulate(Rows.concatenate(self._buffer))
        self._buffer, self._buffered = [], 0

    def _tabulate(self, rows: Rows) -> None:
        layout = self._spec.layout
        for start in range(0, len(rows), self._spec.block_rows):
            block = layout.pack(rows[start : start + self._spec.block_rows])
            peeling.add(self._tables["recovery"], layout, block.checksums, block.weighted)
            self._absorb(block)

    def _settle(self) -> Rows | None:
        """Return the net rows if the recovery table decodes; otherwise empty the buffer."""
        layout = self._spec.layout
        if self._tables or self._buffered > 2 * self._spec.recovery_buckets:
            self._flush()  # which is quicker than sorting so many rows to see if they cancel
            peeled = peeling.peel(self._tables["recovery"], layout)
            return None if peeled is None else peeled[0].net()
        rows = self._net_buffer()
        if len(rows) < 2 or self._would_decode(rows):
            return rows
        self._flush()
        return None

    def _would_decode(self, rows: Rows) -> bool:
        layout = self._spec.layout
        table = np.zeros(self._spec.shapes()["recovery"], np.int64)
        block = layout.pack(rows)
        peeling.add(table, layout, block.checksums, block.weighted)
        return peeling.peel(table, layout) is not None

    def _travelling_rows(self) -> Rows:
        """The buffer, which is sorted only if some of its rows may cancel."""
        if self._buffer and all((rows.weights > 0).all() for rows in self._buffer):
            return Rows.concatenate(self._buffer)
        return self._net_buffer()

    def _sections(self, canonical: bool) -> dict[str, bytes]:
        if not canonical:
            return super()._sections(canonical) | {
                "rows": packing.pack_rows(self._travelling_rows())
            }
        rows = self._settle()
        return super()._sections(canonical) if rows is None else {"rows": packing.pack_rows(rows)}

    def _restore(self, sections: dict[str, memoryview]) -> None:
        data = sections.pop("rows", None)
        super()._restore(sections)
        if data is not None:
            rows = packing.unpack_rows(data, self._spec.bits)
            if not sections and sum(rows.weights.tolist()) != self._count:
                raise InputError("its count does not match its rows")
            self._buffer, self._buffered = [rows], len(rows)

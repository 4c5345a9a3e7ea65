"""A uniform sample of the distinct live rows, which depends on neither their order nor sharding."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from pointsketch.sketches.base.arrays import Ints, Reals
from pointsketch.sketches.base.jit import inline, kernel
from pointsketch.sketches.tables.hashing import mix, salts

_ANY_HASH = 2**63 - 1


@dataclass(frozen=True, eq=False)
class Pilot:
    """The `size` distinct rows of least hash among all that were inserted or deleted.

    Each has its net weight. A deleted row keeps its place, since what it pushed out is gone, so
    a pilot of a stream that is mostly deleted has few live rows.
    """

    size: int
    hashes: Ints
    """In rising order, as are the rows and their weights."""

    rows: Reals
    weights: Ints
    slots: Ints
    """A number for the key and window of each row; of the least, if it came in several."""

    @classmethod
    def of(
        cls,
        rows: Reals,
        weights: Ints,
        size: int,
        limit: int = _ANY_HASH,
        slots: Ints | None = None,
    ) -> Self:
        """The pilot of a contiguous matrix.

        It saves work to pass the `limit` of a pilot with which this one is going to be merged.
        """
        hashes = row_hashes(rows)
        wanted = np.flatnonzero(hashes <= min(limit, _enough(hashes, size)))
        slots = np.zeros(len(wanted), np.int64) if slots is None else slots[wanted]
        least, first, totals, slots = _least(hashes[wanted], weights[wanted], slots, size)
        return cls(size, least, _take(rows, wanted[first]), totals, slots)

    @classmethod
    def merged(cls, parts: Iterable[Self]) -> Self:
        """The pilot of all the rows of one or more pilots."""
        parts = list(parts)
        if len(parts) == 1:
            return parts[0]
        size = min(part.size for part in parts)
        hashes, weights, slots = np.hstack([[p.hashes, p.weights, p.slots] for p in parts])
        least, first, totals, slots = _least(hashes, weights, slots, size)
        rows = np.empty(
            (len(least), parts[0].rows.shape[1]), np.result_type(*(p.rows for p in parts))
        )
        start = 0
        for part in parts:
            places = np.flatnonzero((first >= start) & (first < start + len(part.hashes)))
            _copy_rows(part.rows, first[places] - start, rows, places)
            start += len(part.hashes)
        return cls(size, least, rows, totals, slots)

    def first(self, size: int) -> Self:
        """The smaller pilot of the same rows."""
        return type(self)(
            size, self.hashes[:size], self.rows[:size], self.weights[:size], self.slots[:size]
        )

    @property
    def limit(self) -> int:
        """The greatest hash that can still enter."""
        return int(self.hashes[-1]) if len(self.hashes) == self.size else _ANY_HASH

    @property
    def points(self) -> Reals:
        """The live rows. Any first few of them are a uniform sample too."""
        live = self.weights > 0
        return self.rows if live.all() else self.rows[live]

    @property
    def distinct(self) -> float:
        """The estimated number of distinct live rows in all."""
        return int(np.count_nonzero(self.weights > 0)) * _ANY_HASH / self.limit


def _enough(hashes: Ints, size: int) -> int:
    """A limit that leaves at least `size` distinct hashes, and if it can, not many more to sort."""
    guess = min(_ANY_HASH // max(len(hashes), 1) * 2 * size, _ANY_HASH)
    if guess < _ANY_HASH and len(np.unique(hashes[hashes <= guess])) >= size:
        return guess
    return _ANY_HASH


class PilotCollector:
    """A pilot in the making. Few of a long stream's rows are copied, and those seldom."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._parts: list[Pilot] = []
        self._held = 0

    def add(self, rows: Reals, weights: Ints, slots: Ints | None = None) -> None:
        limit = self._parts[0].limit if self._parts else _ANY_HASH
        contiguous = rows if rows.flags.forc else np.ascontiguousarray(rows)
        self.merge(Pilot.of(contiguous, weights, self._size, limit, slots))

    def merge(self, part: Pilot) -> None:
        self._parts.append(part)
        self._held += len(part.hashes)
        if self._held > 2 * self._size:
            self.pilot()

    def pilot(self) -> Pilot | None:
        """The pilot of all that was added, if anything was."""
        if not self._parts:
            return None
        self._parts = [Pilot.merged(self._parts)]
        self._held = len(self._parts[0].hashes)
        return self._parts[0]


def _least(hashes: Ints, weights: Ints, slots: Ints, size: int) -> tuple[Ints, Ints, Ints, Ints]:
    """The least distinct hashes, where each first occurs, the sum of its weights, and its slot."""
    distinct, first, inverse = np.unique(hashes, return_index=True, return_inverse=True)
    totals = np.zeros(len(distinct), np.int64)
    np.add.at(totals, inverse, weights)
    least = slots[first]
    np.minimum.at(least, inverse, slots)
    return distinct[:size], first[:size], totals[:size], least[:size]


def _take(rows: Reals, chosen: Ints) -> Reals:
    if rows.flags.c_contiguous:
        return rows[chosen]
    return np.ascontiguousarray(rows.T.take(chosen, axis=1).T)


def row_hashes(rows: Reals) -> Ints:
    """For each row of a contiguous matrix, the sum of its values' hashes, in 63 bits."""
    keys = salts(0, "pilot", rows.shape[1])
    sums = _hash_rows(rows, keys) if rows.flags.c_contiguous else _hash_columns(rows.T, keys)
    return sums & _ANY_HASH


@kernel
def _copy_rows(source: Reals, chosen: Ints, target: Reals, places: Ints) -> None:
    for i in range(len(chosen)):
        row, into = source[chosen[i]], target[places[i]]
        for j in range(len(row)):
            into[j] = row[j]


@inline
def _hash(value: float, key: int) -> int:
    """The same for a float32 and its float64, and for 0 and −0."""
    return mix(np.float64(np.float64(value) + 0.0).view(np.int64) ^ key)


@kernel
def _hash_rows(rows: Reals, keys: Ints) -> Ints:
    sums = np.empty(len(rows), np.int64)
    for i in range(len(rows)):
        row, total = rows[i], 0
        for j in range(len(keys)):
            total += _hash(row[j], keys[j])
        sums[i] = total
    return sums


@kernel
def _hash_columns(columns: Reals, keys: Ints) -> Ints:
    sums = np.zeros(columns.shape[1], np.int64)
    for j in range(len(keys)):
        column, key = columns[j], keys[j]
        for i in range(len(sums)):
            sums[i] += _hash(column[i], key)
    return sums

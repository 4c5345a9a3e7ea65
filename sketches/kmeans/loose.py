"""Rows that are kept whole, since no stage of the guide reaches them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Ints, Reals
from pointsketch.sketches.base.errors import InputError
from pointsketch.sketches.base.jit import kernel
from pointsketch.sketches.guided.pilot import row_hashes
from pointsketch.sketches.tables.hashing import mix
from pointsketch.sketches.tables.sums import Points

_VALUES, _WEIGHTS = ("<i2", "<f4", "<f8"), ("<i1", "<i4", "<i8")
"""A file has the first of each that loses nothing."""

_HEAD = 2


@dataclass(frozen=True, eq=False)
class LooseRows:
    """Coordinates, the words of any kept values, and a signed multiplicity, all row by row."""

    points: Reals
    kept: Points
    weights: Ints

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, chosen: slice | Ints | Bools) -> Self:
        return type(self)(self.points[chosen], self.kept[chosen], self.weights[chosen])

    @classmethod
    def none(cls, dimension: int, words: int) -> Self:
        return cls(
            np.empty((0, dimension), np.float32),
            np.empty((0, words), np.uint32),
            np.empty(0, np.int64),
        )

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    @property
    def nbytes(self) -> int:
        return self.points.nbytes + self.kept.nbytes + self.weights.nbytes

    def net(self) -> Self:
        """Each distinct row once, in order of hash, without those whose weights cancel."""
        if not len(self):
            return self
        hashes = self._hashes()
        order = np.argsort(hashes)
        twins = np.flatnonzero(hashes[order[1:]] == hashes[order[:-1]])
        one, other = self[order[twins]], self[order[twins + 1]]
        same = (one.points == other.points).all(axis=1) & (one.kept == other.kept).all(axis=1)
        starts = np.delete(np.arange(len(self)), twins[same] + 1)
        totals = np.add.reduceat(self.weights[order], starts)
        rows = order[starts[totals != 0]]
        return type(self)(self.points[rows] + 0, self.kept[rows], totals[totals != 0])  # no −0

    def fingerprint(self) -> int:
        """A weighted sum of the rows' hashes, to be taken modulo 2^64."""
        return int(_mixed_sum(self._hashes(), self.weights))

    def _hashes(self) -> Ints:
        hashes = row_hashes(np.ascontiguousarray(self.points))
        if self.kept.shape[1]:
            hashes += row_hashes(np.ascontiguousarray(self.kept, np.float64)) * 3
        return hashes

    def to_bytes(self) -> bytes:
        if not len(self):
            return b""
        (value, points), (weight, weights) = (
            _narrowest(self.points, _VALUES),
            _narrowest(self.weights, _WEIGHTS),
        )
        return bytes([value, weight]) + weights + points + self.kept.astype("<u4").tobytes()

    @classmethod
    def from_bytes(cls, data: memoryview, dimension: int, words: int) -> Self:
        if len(data) <= _HEAD or data[0] >= len(_VALUES) or data[1] >= len(_WEIGHTS):
            raise InputError("its loose rows do not match its spec")
        value, weight = np.dtype(_VALUES[data[0]]), np.dtype(_WEIGHTS[data[1]])
        count, rest = divmod(
            len(data) - _HEAD, weight.itemsize + value.itemsize * dimension + 4 * words
        )
        at = _HEAD + count * weight.itemsize
        points = np.frombuffer(data, value, count * dimension, at).reshape(count, dimension)
        points = points.astype(np.result_type(value, np.float32))
        if rest or not (np.abs(points) < np.float64(1e155)).all():
            raise InputError("its loose rows do not match its spec")
        kept = np.frombuffer(data, "<u4", count * words, at + points.size * value.itemsize)
        weights = np.frombuffer(data, weight, count, _HEAD).astype(np.int64)
        return cls(points, kept.astype(np.uint32).reshape(count, words), weights)


def _narrowest(values: Reals | Ints, types: Sequence[str]) -> tuple[int, bytes]:
    """The index of the first type that holds the values, and their bytes in it."""
    with np.errstate(all="ignore"):
        for code, narrow in enumerate(types[:-1]):
            if all((some.astype(narrow) == some).all() for some in (values[:8], values)):
                return code, values.astype(narrow).tobytes()
    return len(types) - 1, values.astype(types[-1]).tobytes()


@kernel
def _mixed_sum(hashes: Ints, weights: Ints) -> np.uint64:
    total = np.uint64(0)
    for i in range(len(hashes)):
        total += np.uint64(mix(hashes[i])) * np.uint64(weights[i])
    return total

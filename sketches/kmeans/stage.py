"""One stage of a guide: anchors, a reach for each, and the steps to which their points are rounded.

A stage is its bytes, and is named by their digest. The layout is in docs/format.md.
"""

import hashlib
import struct
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Floats, Ints, Reals
from pointsketch.sketches.base.errors import InputError
from pointsketch.sketches.base.jit import kernel
from pointsketch.sketches.base.limits import MAX_DIMENSION
from pointsketch.sketches.core import packing
from pointsketch.sketches.core.distances import Singles
from pointsketch.sketches.kmeans.search import Index
from pointsketch.sketches.kmeans.sizes import MOST_ANCHORS
from pointsketch.sketches.tables import field
from pointsketch.sketches.tables.sums import Points

NAME_BITS, OFFSET_BITS = 45, 15

MIDDLE = 2 ** (OFFSET_BITS - 1)
"""The offset of a point that lies on its anchor. No reach is as many steps."""

_REACH_UNIT = 2**7
"""A reach is a whole number of these steps."""

_HEAD = struct.Struct("<IIIIi")  # columns, heads, anchors, probes, the exponent of the unit
_GRAIN, _STEP, _REACH, _PLACE = range(4)
_LEAST_EXPONENT, _MOST_EXPONENT = -500, 520


@dataclass(frozen=True, eq=False)
class Offsets:
    """Where some points lie: each one's anchor, and its rounded offset from that, plus `MIDDLE`."""

    owners: Ints
    offsets: Points


class Stage:
    """Heads and anchors lie at `origin` + 2^unit · a row of float32. Raises `InputError`."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        digest = hashlib.sha256(data).digest()
        self.name = int.from_bytes(digest[:8], "little") >> 64 - NAME_BITS
        if len(data) < _HEAD.size:
            raise InputError("a stage of its guide is too short")
        self.dimension, heads, anchors, probes, unit = _HEAD.unpack_from(data)
        start, shape = _HEAD.size + 8 * self.dimension, (heads + anchors, _PLACE + self.dimension)
        sound = 0 < self.dimension <= MAX_DIMENSION and 0 < heads <= MOST_ANCHORS
        sound &= 0 < anchors <= MOST_ANCHORS and _LEAST_EXPONENT <= unit <= _MOST_EXPONENT
        if not (sound and probes and len(data) >= start + packing.least_bytes(shape)):
            raise InputError("a stage of its guide has impossible sizes")
        table = np.zeros(shape, np.int64)
        packing.unpack(memoryview(data)[start:], table)
        table = field.signed(table)
        self._origin = np.frombuffer(data, "<f8", self.dimension, _HEAD.size).astype(np.float64)
        _check(table, self._origin, heads)
        places = np.ldexp(table[:, _PLACE:].astype(np.float64), table[:, _GRAIN, None])
        self._heads, self._anchors = np.split(places.astype(np.float32), [heads])
        self._probes, self._factor = probes, 2.0**-unit
        self.steps: Floats = np.ldexp(1.0, table[heads:, _STEP])
        self._limits = np.square(table[heads:, _REACH] * _REACH_UNIT)
        # On a multiple of its step, so that whole numbers are not rounded while the step is small.
        whole = self._origin + self._anchors.astype(np.float64) / self._factor
        self.anchors: Floats = np.rint(whole / self.steps[:, None]) * self.steps[:, None]
        self.reaches: Floats = self.steps * np.sqrt(self._limits)
        edges = self.anchors + np.array([-1, 1])[:, None, None] * self.reaches[:, None]
        self.box: Floats = np.array([edges[0].min(axis=0), edges[1].max(axis=0)])

    @staticmethod
    @lru_cache(maxsize=256)
    def parsed(data: bytes) -> "Stage":
        """A shared instance, since every part of a job has the same stages."""
        return Stage(data)

    @classmethod
    def of(
        cls, frame: "Frame", heads: "Lattice", anchors: "Lattice", reaches: Floats, probes: int
    ) -> Self:
        """The stage whose anchors reach at least so far, in the points' own units."""
        widest = (MIDDLE // _REACH_UNIT - 1) * _REACH_UNIT
        steps = np.frexp(np.maximum(reaches, 2.0**_LEAST_EXPONENT * widest) / widest)[1]
        lengths = np.ceil(np.ldexp(reaches, -steps) / _REACH_UNIT).clip(min=1).astype(np.int64)
        count, dimension = heads.places.shape
        table = np.vstack(
            [
                np.column_stack([heads.grains, np.zeros((count, 2), np.int64), heads.places]),
                np.column_stack([anchors.grains, steps, lengths, anchors.places]),
            ]
        )
        table[:count, _REACH] = 1  # so that no row of the table is empty
        head = _HEAD.pack(dimension, count, len(reaches), probes, frame.unit)
        return cls(head + frame.origin.astype("<f8").tobytes() + packing.pack(table % field.P))

    def __len__(self) -> int:
        return len(self.anchors)

    def __reduce__(self) -> tuple[Any, ...]:
        return Stage.parsed, (self.data,)

    def place(self, points: Reals, among: Ints) -> tuple[Bools, Offsets]:
        """Which of the points with these indices it reaches, and where those lie."""
        reached, singles = _framed(points, among, self.box, self._origin, self._factor)
        if not len(singles):
            return reached, Offsets(among[:0], np.empty((0, self.dimension), np.uint32))
        owners = self._index.owners(singles)
        cells = self.anchors, 1 / self.steps, self._limits
        return reached, Offsets(*_rounded(points, among, owners, *cells, reached))

    def points(self, owners: Ints, offsets: Floats) -> Floats:
        """The inverse of `place`, which also takes means of offsets."""
        return np.asarray(self.anchors[owners] + (offsets - MIDDLE) * self.steps[owners, None])

    @cached_property
    def _index(self) -> Index:
        return Index.of(self._anchors, self._heads, self._probes)


@dataclass(frozen=True, eq=False)
class Frame:
    """The map from points to their offsets from `origin`, in units of 2^unit."""

    origin: Floats
    unit: int

    @classmethod
    def around(cls, points: Floats) -> Self:
        """Floats are densest near 0, so the origin is the middle of the bulk.

        Most points are then within a unit of it, and float32 has as much room above as below.
        """
        origin = np.quantile(points[:1024], 0.5, axis=0, method="lower")
        extents = np.abs(points - origin).max(axis=1)
        usual = np.quantile(extents[extents > 0], 0.5, method="lower") if extents.any() else 0.0
        return cls(origin, max(int(np.frexp(usual)[1]), _LEAST_EXPONENT))

    def apply(self, points: Floats) -> Floats:
        return np.asarray((points - self.origin) * 2.0**-self.unit)


@dataclass(frozen=True, eq=False)
class Lattice:
    """Places in a frame, each row in whole multiples of 2^grain, so that they take few bytes."""

    places: Ints
    grains: Ints

    @classmethod
    def near(cls, places: Floats, tolerances: Floats) -> Self:
        """The coarsest in which no value moves by more than its tolerance, if float32 allows."""
        finest = np.frexp(np.abs(places).max(axis=1))[1] - 24
        wanted = np.frexp(np.maximum(tolerances, 2.0**-100))[1]
        grains = np.maximum(np.maximum(wanted, finest), -100).astype(np.int64)
        return cls(np.rint(np.ldexp(places, -grains[:, None])).astype(np.int64), grains)

    def __getitem__(self, chosen: Bools) -> Self:
        return type(self)(self.places[chosen], self.grains[chosen])

    @property
    def singles(self) -> Singles:
        return np.ldexp(self.places.astype(np.float64), self.grains[:, None]).astype(np.float32)


def _check(table: Ints, origin: Floats, heads: int) -> None:
    """A stage may come from a stranger's file, and the kernels rely on these."""
    own = table[heads:]
    sound = (np.abs(origin) < 1e160).all() and np.abs(table[:, _PLACE:]).max() <= 2**24
    sound &= -100 <= table[:, _GRAIN].min() <= table[:, _GRAIN].max() <= 64
    sound &= own[:, _STEP].min() >= _LEAST_EXPONENT and own[:, _STEP].max() <= _MOST_EXPONENT
    if not (sound and 0 < own[:, _REACH].min() <= own[:, _REACH].max() < MIDDLE // _REACH_UNIT):
        raise InputError("a stage of its guide is out of range")


@kernel
def _framed(
    points: Reals, among: Ints, box: Floats, origin: Floats, factor: float
) -> tuple[Bools, Singles]:
    """Which of the points are in the box, and those in the frame."""
    inside = np.empty(len(among), np.bool_)
    singles, count = np.empty((len(among), len(origin)), np.float32), 0
    low, high = box[0], box[1]
    for i in range(len(among)):
        row, within = np.uint64(among[i]), True
        for j in range(len(origin)):
            value = np.float64(points[row, np.uint64(j)])
            within &= (value >= low[j]) & (value <= high[j])
            singles[np.uint64(count), np.uint64(j)] = (value - origin[j]) * factor
        inside[i] = within
        count += within
    return inside, singles[:count]


@kernel
def _rounded(
    points: Reals,
    among: Ints,
    owners: Ints,
    anchors: Floats,
    factors: Floats,
    limits: Ints,
    reached: Bools,
) -> tuple[Ints, Points]:
    """Round the points that are marked as `reached`, and unmark those that lie too far."""
    dimension = anchors.shape[1]
    kept, offsets = np.empty(len(owners), np.int64), np.empty((len(owners), dimension), np.uint32)
    tried = count = 0
    for i in range(len(among)):
        if not reached[i]:
            continue
        row, owner = np.uint64(among[i]), np.uint64(min(owners[tried], len(anchors) - 1))
        factor, square = factors[owner], np.int64(0)
        for j in range(dimension):
            gap = (np.float64(points[row, np.uint64(j)]) - anchors[owner, np.uint64(j)]) * factor
            offset = np.int32(np.rint(min(max(gap, -MIDDLE), MIDDLE)))
            offsets[np.uint64(count), np.uint64(j)] = offset + MIDDLE
            square += np.int32(offset * offset)
        reached[i] = square <= limits[owner]
        kept[count] = owner
        count += reached[i]
        tried += 1
    return kept[:count], offsets[:count]

"""A guide: anchors that were fitted to a sample once, and are then part of a sketch's spec."""

import base64
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from pointsketch.sketches.base.arrays import Columns, Floats, Ints
from pointsketch.sketches.base.errors import InputError
from pointsketch.sketches.base.jit import kernel
from pointsketch.sketches.base.limits import MAX_DIMENSION, positive, whole
from pointsketch.sketches.guided.anchors import Anchors, Shorts, Tiles, reach_of
from pointsketch.sketches.tables.simd import SQUARE, squared_gaps
from pointsketch.sketches.tables.sums import LIMB_BITS, LIMBS, Points, by_row

MAX_ANCHORS = 2**15

OUTER = 2.0
"""A point is in the outer cell if its squared distance is this many times the typical one. In high
dimension almost none is that the guide was fitted for, so a new cluster gets cells of its own."""


def text_of(offsets: Shorts) -> str:
    """Anchors as a spec keeps them."""
    return base64.b64encode(offsets.astype("<i2").tobytes()).decode()


@dataclass(frozen=True, eq=False)
class Places:
    """Where some grid points lie among the anchors."""

    points: Points
    owners: Ints
    """Each point's anchor."""

    limbs: Ints
    """Its squared distance to that anchor, exactly, in parts. The unit is 1 / `fineness` steps."""

    squares: Floats
    """The same in steps."""

    def __getitem__(self, chosen: Ints) -> "Places":
        return Places(*(getattr(self, each.name)[chosen] for each in fields(self)))


@dataclass(frozen=True)
class FixedGuide:
    """Anchor a lies at `middle` + 2^`shift` · its row of `anchors`, in steps of the grid.

    `anchors` are 16-bit integers, little-endian, row by row, in base 64. `typical` is the mean
    squared distance to their anchors of the sample's points that were left out of the fit.
    """

    middle: tuple[int, ...]
    shift: int
    typical: float
    anchors: str

    def __post_init__(self) -> None:
        whole("the guide's dimension", len(self.middle), 1, MAX_DIMENSION)
        whole("the guide's shift", self.shift, -15, 31)
        positive("the guide's typical distance", self.typical)
        whole("the number of anchors", len(self), 1, MAX_ANCHORS)

    @classmethod
    def of(cls, middle: Ints, shift: int, offsets: Shorts, typical: float = 1.0) -> Self:
        return cls(tuple(middle.tolist()), shift, typical, text_of(offsets))

    def __len__(self) -> int:
        return len(self._offsets)

    def check(self, bits: tuple[int, ...]) -> None:
        """Refuse a guide, read from a file, that was not made for columns of these sizes."""
        fits = len(bits) == len(self.middle) and max(bits) - min(self.shift, 0) <= 32
        if not fits or any(
            not 0 <= at < 2**size for at, size in zip(self.middle, bits, strict=True)
        ):
            raise InputError("the guide does not fit the grid")

    @property
    def outer(self) -> float:
        """The squared distance from its anchor beyond which a point is in the outer cell."""
        return OUTER * self.typical

    @property
    def fineness(self) -> int:
        """Anchors lie on a lattice that is this many times finer than the grid."""
        return 1 << max(-self.shift, 0)

    @cached_property
    def lattice(self) -> Points:
        """The anchors, in units of 1 / `fineness` steps."""
        offsets = self._offsets.astype(np.int64) << max(self.shift, 0)
        return np.asarray((self._middle * self.fineness + offsets).clip(0, 2**32 - 1), np.uint32)

    @property
    def points(self) -> Floats:
        """The anchors, in steps of the grid."""
        return self.lattice / self.fineness

    def place(self, columns: Columns) -> Places:
        """Find the anchors of grid points, which are the first columns of these rows."""
        columns = columns[: len(self.middle)]
        points = by_row(columns)
        owners = self._owners(columns, points)
        measured = _squared_distances(points, self.fineness, self.lattice, owners)
        return Places(points, owners, *measured)

    def squares_to_middle(self, points: Points) -> Floats:
        """Each grid point's squared distance to the middle."""
        middle, owners = self._middle[None].astype(np.uint32), np.zeros(len(points), np.int64)
        return _squared_distances(points, 1, middle, owners)[1]

    def _owners(self, columns: Columns, points: Points) -> Ints:
        """The anchors of the same points, given both by column and by row."""
        return self._search.nearest(Tiles.framed(columns, self._middle, self.shift))[0]

    def _decoded(self, text: str) -> Shorts:
        values = np.frombuffer(base64.b64decode(text, validate=True), "<i2")
        if np.abs(values.astype(np.int32)).max(initial=0) > reach_of(len(self.middle)):
            raise InputError("an anchor is out of range")
        return values.astype(np.int16).reshape(-1, len(self.middle))

    @cached_property
    def _offsets(self) -> Shorts:
        return self._decoded(self.anchors)

    @cached_property
    def _middle(self) -> Ints:
        return np.array(self.middle, np.int64)

    @cached_property
    def _search(self) -> Anchors:
        return Anchors(self._offsets)

    def __reduce__(self) -> tuple[type[Self], tuple[Any, ...]]:
        """Leave out the arrays that are derived from the fields."""
        return type(self), tuple(getattr(self, each.name) for each in fields(self))


@kernel
def _squared_distances(
    points: Points, fineness: int, anchors: Points, owners: Ints
) -> tuple[Ints, Floats]:
    """Exactly, in limbs and in units of 1 / `fineness` steps; and in steps, to float precision."""
    count, dimension = points.shape
    limbs, squares = np.empty((count, LIMBS), np.int64), np.empty(count)
    factor, runs, unit = np.uint32(fineness), dimension // SQUARE * SQUARE, 1 / fineness**2
    mask = 2**LIMB_BITS - 1
    for i in range(count):
        owner, low, high = np.uint64(owners[i]), np.int64(0), np.int64(0)
        if runs:
            at = np.int64(owner) * dimension
            low, high = squared_gaps(points, i * dimension, factor, anchors, at, runs)
        for j in range(runs, dimension):
            fine, there = np.uint32(points[i, np.uint64(j)] * factor), anchors[owner, np.uint64(j)]
            gap = np.uint64(np.uint32(max(fine, there) - min(fine, there)))
            low += np.int64(gap * gap & np.uint64(2**32 - 1))
            high += np.int64(gap * gap >> np.uint64(32))
        # The sum is high · 2^32 + low. From here on it is high · 2^40 + low.
        low += (high & 255) << 32
        high = (high >> 8) + (low >> 2 * LIMB_BITS)
        limbs[i, 0], limbs[i, 1] = low & mask, low >> LIMB_BITS & mask
        limbs[i, 2], limbs[i, 3] = high & mask, high >> LIMB_BITS
        upper = float(high) * 2**LIMB_BITS + (low >> LIMB_BITS & mask)
        squares[i] = (upper * 2**LIMB_BITS + (low & mask)) * unit
    return limbs, squares

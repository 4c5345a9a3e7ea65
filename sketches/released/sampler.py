"""The thin sampler of a guided sketch whose sums carry the answer."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pointsketch.sketches.base.arrays import Floats, Ints
from pointsketch.sketches.base.jit import kernel
from pointsketch.sketches.base.limits import whole
from pointsketch.sketches.base.numba_internals import trailing_zeros
from pointsketch.sketches.guided.guide import Places
from pointsketch.sketches.released.far import ZONES
from pointsketch.sketches.released.tree_guide import TreeGuide
from pointsketch.sketches.tables.hashing import below, mix, salts
from pointsketch.sketches.tables.records import Block, Layout, scatter
from pointsketch.sketches.tables.sampler import STRATA, SamplingTable
from pointsketch.sketches.tables.store import Tables

_PARTS, _MOST_SPREAD = 8, 256
"""One part of the columns is for the points in outer cells, and one for the far points."""


@dataclass(frozen=True)
class ThinSampler(SamplingTable):
    """One level, so a point goes to one bucket. Repeats are left to the sums."""

    groups: tuple[int, ...]
    spread: int
    strata: int
    guide: TreeGuide

    repeat_buckets = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        whole("levels", len(self.groups), 1, 1)
        whole("groups", self.groups[0], _PARTS, 2**20)

    @classmethod
    def sized(cls, guide: TreeGuide, columns: int) -> Self:
        """The sampler with at most this many columns, and nearly as many."""
        groups = -(-columns // (_PARTS * _MOST_SPREAD)) * _PARTS
        return cls((groups,), max(columns // groups, 1), STRATA, guide)

    def add_placed(self, tables: Tables, layout: Layout, block: Block, places: Places) -> None:
        """As `add`, for a block whose places are known."""
        scatter(tables["sampler"], self._addresses_at(layout, block, places), block.weighted)

    def _addresses(self, layout: Layout, block: Block) -> Ints:
        return self._addresses_at(layout, block, self.guide.place(block.columns))

    def _addresses_at(self, layout: Layout, block: Block, places: Places) -> Ints:
        salt, reach = salts(layout.seed, "thin sampler", 1)[0], self.guide.reach
        part = self.groups[0] // _PARTS * self.spread
        edges = reach, ZONES[0] * reach
        return _addresses(
            block.checksums, places.squares, *edges, salt, part, self._columns, self.strata
        )


@kernel
def _addresses(
    checksums: Ints,
    squares: Floats,
    outer: float,
    far: float,
    salt: int,
    part: int,
    columns: int,
    strata: int,
) -> Ints:
    addresses = np.empty((1, len(checksums)), np.int64)
    for i in range(len(checksums)):
        hashed = mix(checksums[i] ^ salt)
        first = 0 if squares[i] > far else part if squares[i] > outer else 2 * part
        column = first + below(hashed, part if squares[i] > outer else columns - 2 * part)
        addresses[0, i] = trailing_zeros(hashed | 1 << (strata - 1)) * columns + column
    return addresses

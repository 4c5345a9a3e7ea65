"""The sampler of a guided sketch, whose groups follow the distance from the anchors."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pointsketch.sketches.base.arrays import Ints
from pointsketch.sketches.base.errors import InputError
from pointsketch.sketches.base.jit import kernel
from pointsketch.sketches.base.limits import whole
from pointsketch.sketches.base.numba_internals import trailing_zeros
from pointsketch.sketches.guided.guide import FixedGuide, Places
from pointsketch.sketches.tables import repeats
from pointsketch.sketches.tables.hashing import below, mix, salts
from pointsketch.sketches.tables.records import Block, Layout, scatter
from pointsketch.sketches.tables.sampler import STRATA, SamplingTable, table_size
from pointsketch.sketches.tables.store import Tables

_EDGES = np.array(
    [1, 1.125, 1.25, 1.375, 1.5, 1.75, 2, 2.5, 3, 4, 6, 8, 12, 16, 32, 64]
    + [4.0**power for power in range(4, 11)]
)
"""The squared distances, over the typical one, at which a new band begins. They are closest where
the edge of a crowd lies in high dimension."""

_BANDS = len(_EDGES) + 1
_MOST_SPREAD = 256


@dataclass(frozen=True)
class GuidedSampler(SamplingTable):
    """At the first level a point's group follows from its anchor, and at the others from its band.

    So the first level gives a uniform sample, and the others give about as many points from each
    band of distance, and thus nearly all from a band that has few.
    """

    groups: tuple[int, ...]
    spread: int
    strata: int
    repeat_buckets: int
    guide: FixedGuide

    def __post_init__(self) -> None:
        super().__post_init__()
        whole("levels", len(self.groups), 1, 32)
        whole("repeat_buckets", self.repeat_buckets, repeats.PARTS, 2**20)
        for groups in self.groups[1:]:
            whole("bands", groups, _BANDS, _BANDS)

    @classmethod
    def sized(cls, guide: FixedGuide, layout: Layout, memory: int, band_levels: int) -> Self:
        """The sampler that takes at most `memory` bytes, even if every band is crowded."""
        levels = 1 + band_levels
        columns, repeat_buckets = table_size(layout, max(memory, 1), levels)
        spread = min(int(columns) // (levels * _BANDS), _MOST_SPREAD)
        if not spread:
            raise InputError(
                f"this memory is too little for {len(layout.bits)} columns; allow more"
            )
        uniform = int(columns) // spread - band_levels * _BANDS
        return cls((uniform, *[_BANDS] * band_levels), spread, STRATA, repeat_buckets, guide)

    def add_placed(self, tables: Tables, layout: Layout, block: Block, places: Places) -> None:
        """As `add`, for a block whose places are known."""
        scatter(tables["sampler"], self.addresses_at(layout, block, places), block.weighted)
        repeats.add(tables["repeats"], layout, block)

    def _addresses(self, layout: Layout, block: Block) -> Ints:
        return self.addresses_at(layout, block, self.guide.place(block.columns))

    def addresses_at(self, layout: Layout, block: Block, places: Places) -> Ints:
        """Each row's bucket at each level, for a block whose places are known."""
        groups = np.empty((len(self.groups), len(block)), np.int64)
        groups[0] = places.owners % self.groups[0]
        groups[1:] = np.searchsorted(_EDGES * self.guide.typical, places.squares)
        groups += np.cumsum((0, *self.groups[:-1]))[:, None]
        level_salts = salts(layout.seed, "guided levels", len(self.groups))
        return _addresses(
            groups, block.checksums, level_salts, self.spread, self.strata, self._columns
        )


@kernel
def _addresses(
    groups: Ints, checksums: Ints, salts: Ints, spread: int, strata: int, columns: int
) -> Ints:
    addresses = np.empty(groups.shape, np.int64)
    for level in range(len(groups)):
        for i in range(len(checksums)):
            hashed = mix(checksums[i] ^ salts[level])
            stratum = trailing_zeros(hashed | 1 << (strata - 1))
            addresses[level, i] = (
                stratum * columns + groups[level, i] * spread + below(hashed, spread)
            )
    return addresses

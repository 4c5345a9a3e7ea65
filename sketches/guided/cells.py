"""Exact sums over the cells of a guide. Each anchor has an inner cell and an outer one."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Floats, Ints
from pointsketch.sketches.base.jit import kernel
from pointsketch.sketches.clustering.clouds import Clouds
from pointsketch.sketches.guided.guide import FixedGuide, Places
from pointsketch.sketches.tables import sums
from pointsketch.sketches.tables.records import Rows


def shape(guide: FixedGuide) -> tuple[int, int]:
    return 2 * len(guide), sums.width_of(len(guide.middle), 1)


def indices(guide: FixedGuide, places: Places) -> Ints:
    """Each point's row of the table: the inner cells come first."""
    return _indices(places.owners, places.squares, guide.outer, len(guide))


@kernel
def _indices(owners: Ints, squares: Floats, outer: float, anchors: int) -> Ints:
    found = np.empty(len(owners), np.int64)
    for i in range(len(owners)):
        found[i] = owners[i] + (anchors if squares[i] > outer else 0)
    return found


def add(table: Ints, guide: FixedGuide, places: Places, weights: Ints) -> None:
    sums.add(table, indices(guide, places), places.limbs, places.points, weights)


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells that hold any points, in order of index."""

    indices: Ints
    counts: Ints
    means: Floats
    variances: Floats
    """The mean squared distance of a cell's points from their mean."""

    offsets: Floats
    """The squared distance of the mean from the anchor."""

    @classmethod
    def without(cls, table: Ints, guide: FixedGuide, known: Rows, bits: int) -> Self:
        """The cells of all the points but the `known` ones. Raises `NoAnswerError`."""
        table = table.copy()
        add(table, guide, guide.place(known.columns), -known.weights)
        return cls.read(table, guide, np.arange(len(table)) % len(guide), bits)

    @classmethod
    def read(cls, table: Ints, guide: FixedGuide, anchors: Ints, bits: int) -> Self:
        """The cells of a table whose rows belong to these anchors. Raises `NoAnswerError`."""
        used = np.flatnonzero(table[:, 0])
        found = sums.Sums.read(table[used], len(guide.middle), bits)
        live = found.counts > 0
        used, counts, limbs = used[live], found.counts[live], found.limbs[live]
        # Both are exact modulo 2^64, and a sum of offsets from an anchor is far smaller.
        gaps = found.coordinates[live] * guide.fineness
        gaps -= counts[:, None] * guide.lattice[anchors[used]]
        variances, offsets = sums.spreads(counts, limbs, gaps)
        unit, means = guide.fineness**-2, found.coordinates[live] / counts[:, None]
        return cls(used, counts, means, variances.clip(min=0) * unit, offsets * unit)

    @property
    def single(self) -> Bools:
        """Whether a cell holds copies of just one grid point, which is then its mean."""
        return np.asarray((self.means == np.rint(self.means)).all(axis=1) & (self.variances == 0))

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def clouds(self) -> Clouds:
        return Clouds(self.means, self.counts.astype(np.float64), self.variances)

    @property
    def drift(self) -> float:
        """The share of a point's squared distance from its anchor that its cell has in common."""
        by_chance = self.variances / np.maximum(self.counts - 1, 1)
        shares = (self.offsets - by_chance) / np.maximum(self.offsets + self.variances, 1e-300)
        return float((self.counts - 1) @ shares) / max(float((self.counts - 1).sum()), 1.0)

    def find(self, rows: Ints) -> Ints:
        """The place here of each of these rows of the table, or -1 if it is not here."""
        return find(self.indices, rows)


def radii(guide: FixedGuide, cells: Cells) -> Floats:
    """How far each cell's points can lie from its mean. An outer cell has no limit."""
    return np.where(cells.indices < len(guide), 2 * guide.outer**0.5, np.inf)


def find(keys: Ints, wanted: Ints) -> Ints:
    """The place of each of `wanted` among sorted `keys`, which are not negative, or else -1."""
    places = np.searchsorted(keys, wanted)
    return np.where(np.append(keys, -1)[places] == wanted, places, -1)

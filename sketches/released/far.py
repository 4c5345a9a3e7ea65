"""Cells for the points that lie far from their anchors, so that unforeseen clusters stay apart.

A far point is in its anchor's outer cell, and also in a cube of a shifted grid on a projection.
The cube is about as wide as the point is far. Cubes are kept in peeling tables, one for each zone
of distance and each width. A query takes a zone's finest cubes that decode out of the outer cells;
if none decode, the zone's points stay where they are, so every point is in exactly one cell.
"""

from dataclasses import dataclass

import numpy as np

from pointsketch.sketches.base.arrays import Columns, Floats, Ints
from pointsketch.sketches.base.limits import whole
from pointsketch.sketches.guided.guide import FixedGuide, Places
from pointsketch.sketches.tables import field, peeling, sums
from pointsketch.sketches.tables.hashing import salts
from pointsketch.sketches.tables.projection import Projection
from pointsketch.sketches.tables.records import Layout, Rows, padded, weigh
from pointsketch.sketches.tables.store import Shapes, Tables

AXES = 6

ZONES = np.array([2.0**2, 2.0**6, 2.0**10, 2.0**14, 2.0**20])
"""The squared distances, over the guide's reach, at which each zone begins."""

WIDTHS = (-1, 2)
"""A cube's side is the point's distance, rounded down to a power of 2, times 2 to these powers."""

_KEY_BITS = (15, 32, 13)
"""A cube's key is its anchor, and a 45-bit hash of its side and its place."""

_KEY_WORDS = 3


@dataclass(frozen=True)
class FarCells:
    """The geometry: the axes on which cubes are taken, and the buckets of each table."""

    projection: Projection
    buckets: int

    def __post_init__(self) -> None:
        whole("buckets", self.buckets, peeling.PARTS, 2**20)

    def shapes(self) -> Shapes:
        shape = self.buckets, padded(_KEY_WORDS + sums.LIMBS + self.projection.dimension)
        return {_name(zone, width): shape for zone in range(len(ZONES)) for width in WIDTHS}

    def add(
        self, tables: Tables, seed: int, guide: FixedGuide, places: Places, weights: Ints
    ) -> None:
        far = np.flatnonzero(places.squares > ZONES[0] * guide.outer)
        if not len(far):
            return
        zones = _zones(guide, places.squares[far])
        for zone in np.unique(zones):
            members = far[zones == zone]
            some = places[members]
            records = np.zeros((len(members), self.shapes()[_name(0, WIDTHS[0])][1]), np.int64)
            moments = np.hstack([some.limbs, some.points])
            records[:, _KEY_WORDS : _KEY_WORDS + moments.shape[1]] = moments
            weighted, layout = weigh(records, weights[members]), Layout.of(_KEY_BITS, seed)
            for width in WIDTHS:
                block = layout.pack(Rows(self._keys(some, width, seed), weights[members]))
                weighted[:, :_KEY_WORDS] = block.weighted[:, :_KEY_WORDS]
                peeling.add(tables[_name(zone, width)], layout, block.checksums, weighted)

    def decode(
        self, tables: Tables, seed: int, guide: FixedGuide, sampled: Places
    ) -> tuple[Ints, Ints, Ints]:
        """The cubes' anchors, their rows of sums, and each sampled point's cube or -1."""
        layout, width = Layout.of(_KEY_BITS, seed), sums.width_of(self.projection.dimension, 1)
        anchors, rows = np.empty(0, np.int64), np.empty((0, width), np.int64)
        zones, homes = _zones(guide, sampled.squares), np.full(len(sampled.squares), -1)
        for zone in range(len(ZONES)):
            for side in (side for side in WIDTHS if _name(zone, side) in tables):
                if peeled := peeling.peel(tables[_name(zone, side)], layout):
                    cubes, totals = peeled
                    members = np.flatnonzero(zones == zone)
                    keys = self._keys(sampled[members], side, seed)
                    known = {
                        key.tobytes(): len(rows) + at for at, key in enumerate(cubes.columns.T)
                    }
                    homes[members] = [known.get(key.tobytes(), -1) for key in keys.T]
                    anchors = np.append(anchors, cubes.columns[0].astype(np.int64) % len(guide))
                    moments = totals[:, _KEY_WORDS : _KEY_WORDS + width - 1]
                    rows = np.vstack([rows, np.column_stack([cubes.weights % field.P, moments])])
                    break
        return anchors, rows, homes

    def _keys(self, places: Places, width: int, seed: int) -> Columns:
        axes = self.projection.apply(np.ascontiguousarray(places.points.T), seed, "far cells")
        octaves = (np.frexp(places.squares)[1].astype(np.int64) - 1) // 2
        sides = np.clip(octaves + width - self.projection.dropped_bits, 0, 33)
        shifts = salts(seed, "far shifts", len(axes)) & 2**33 - 1
        factors = salts(seed, "far cubes", len(axes) + 1) | 1
        hashes = factors[1:] @ ((axes + shifts[:, None]) >> sides) + factors[0] * sides
        return np.array([places.owners, hashes >> 32, hashes >> 19 & 2**13 - 1]).astype(np.uint32)


def _zones(guide: FixedGuide, squares: Floats) -> Ints:
    """Each point's zone, or -1 if it is not far."""
    return np.searchsorted(ZONES * guide.outer, squares) - 1


def _name(zone: int, width: int) -> str:
    return f"far {zone} {'fine' if width == WIDTHS[0] else 'coarse'}"

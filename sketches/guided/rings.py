"""Exact counts of the points in narrow rings around each anchor, which bound their distances."""

import numpy as np

from pointsketch.sketches.base.arrays import Floats, Ints
from pointsketch.sketches.base.jit import kernel
from pointsketch.sketches.guided import cells as cell_sums
from pointsketch.sketches.guided.cells import Cells
from pointsketch.sketches.guided.guide import OUTER, FixedGuide, Places
from pointsketch.sketches.kcenter.summary import Balls, Hull, groups_of
from pointsketch.sketches.tables import field
from pointsketch.sketches.tables.records import Rows

_EDGES = np.array(
    [(1 + eighth / 8) * 2.0**power for power in range(-6, 10) for eighth in range(8)]
    + [(1 + half / 2) * 2.0**power for power in range(10, 80) for half in range(2)]
)
"""The squared distance, over the typical one, at which each ring ends. Radii are 3 to 6% apart up
to 32 times the typical one, and about 20% from there to beyond any grid."""

_FIRST_OUTER = int(np.searchsorted(_EDGES, OUTER, side="right"))
_KEPT_APART = 8
"""For a query that sets z points aside, rings are told apart for this many times z points."""


def shape(guide: FixedGuide, groups: int) -> tuple[int, int]:
    """A row for each group and anchor, and a last one for the rings around the guide's middle."""
    return groups * len(guide) + 1, len(_EDGES)


def add(table: Ints, guide: FixedGuide, places: Places, rows: Rows) -> None:
    """Add rows that are a grid point, and perhaps a group."""
    last = len(table) - 1
    _add(table, _owners(guide, places, rows) % last, _rings(guide, places.squares), rows.weights)
    around_middle = _rings(guide, guide.squares_to_middle(places.points))
    _add(table, np.full(len(rows), last), around_middle, rows.weights)


def balls(table: Ints, guide: FixedGuide, known: Rows, cells: Cells, outliers: int) -> Balls:
    """Balls for all the points but the `known` ones, which `cells` lack as well.

    A ball is the points of one cell and group, but the furthest few have a ball for each ring.
    """
    places, table = guide.place(known.columns), table.copy()
    add(table, guide, places, Rows(known.columns, -known.weights))
    counts, widest = field.signed(table[:-1]), np.flatnonzero(table[-1]).max(initial=0)
    owners, rings = np.nonzero(counts > 0)
    beyond = np.cumsum(counts.clip(min=0).sum(axis=0)[::-1])[::-1]
    apart = int(np.count_nonzero(beyond > _KEPT_APART * outliers))
    keys, inverse = np.unique(_keys(owners, rings, apart), return_inverse=True)
    sizes, last = np.zeros((2, len(keys)), np.int64)
    np.add.at(sizes, inverse, counts[owners, rings])
    np.maximum.at(last, inverse, rings)

    groups, anchors = np.divmod(keys // len(_EDGES), len(guide))
    squares, middles = _EDGES[last] * guide.typical, guide.points[anchors]
    found = cells.find(np.where(last >= _FIRST_OUTER, len(guide), 0) + anchors)
    has_cell = np.flatnonzero(found >= 0)  # all have, unless deletes were unmatched
    centroids, offsets = middles.copy(), np.zeros(len(keys))
    centroids[has_cell], offsets[has_cell] = (
        cells.means[found[has_cell]],
        cells.offsets[found[has_cell]],
    )
    radii, blurs = np.sqrt(squares), np.sqrt(np.maximum(squares - offsets, 0))
    single = has_cell[cells.single[found[has_cell]]]
    middles[single], radii[single], blurs[single] = centroids[single], 0, 0

    known_rings = _rings(guide, places.squares)
    homes = cell_sums.find(keys, _keys(_owners(guide, places, known), known_rings, apart))
    return Balls(
        middles=middles,
        radii=radii,
        counts=sizes,
        groups=groups,
        centroids=centroids,
        blurs=blurs,
        homes=np.where(known_rings >= _FIRST_OUTER, homes, -1),
        hull=Hull(np.array([guide.middle], float), float(np.sqrt(_EDGES[widest] * guide.typical))),
        unmatched=-int(counts[counts < 0].sum()),
    )


def _owners(guide: FixedGuide, places: Places, rows: Rows) -> Ints:
    return groups_of(rows, len(guide.middle)) * len(guide) + places.owners


def _rings(guide: FixedGuide, squares: Floats) -> Ints:
    return np.searchsorted(_EDGES[:-1] * guide.typical, squares)


def _keys(owners: Ints, rings: Ints, apart: int) -> Ints:
    """One number for each ball. Rings below `apart` count as the first of their cell."""
    merged = np.where(rings >= _FIRST_OUTER, _FIRST_OUTER, 0)
    return owners * len(_EDGES) + np.where(rings >= apart, rings, merged)


@kernel
def _add(table: Ints, owners: Ints, rings: Ints, weights: Ints) -> None:
    for i in range(len(owners)):
        row = table[owners[i]]
        row[rings[i]] = field.add(row[rings[i]], field.to_residue(weights[i]))

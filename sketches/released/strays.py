"""Recovering far points that share a cell, by peeling the sampler and the cells in turn.

Once the sampled points are taken out of a cell, one point may be left, and the sums give it up.
Taking that one out of the sampler may leave another alone in its bucket, and so on.
"""

from dataclasses import replace

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Ints
from pointsketch.sketches.guided import cells as cell_sums
from pointsketch.sketches.guided.cells import Cells
from pointsketch.sketches.guided.sketch import GuidedSpec
from pointsketch.sketches.tables.records import Rows, scatter
from pointsketch.sketches.tables.sample import Sample
from pointsketch.sketches.tables.store import Tables

_MOST_ROUNDS = 12
_UNEXPLAINED = 0.005
"""Points explain a cell if they leave this share of its scatter, which is half of a default ε."""

_MOST_POINTS = 64
"""A cell with more points than this is left to the sample."""


def with_strays(sample: Sample, spec: GuidedSpec, tables: Tables) -> tuple[Sample, Rows]:
    """The sample, in which the points of each mixed outer cell that comes apart are certain.

    The rows that follow are stand-ins for points that are left, and lie close to them.
    """
    guide, bits = spec.guide, max(spec.grid.bits)

    def left_by(known: Rows) -> Cells:
        return Cells.without(tables["cells"], guide, known, bits)

    def in_cells(rows: Rows, indices: Ints) -> Bools:
        return np.isin(cell_sums.indices(guide, guide.place(rows.columns)), indices)

    cells = left_by(sample.rows[:0])
    is_outer = cells.indices >= len(guide)
    wide = is_outer & (cells.variances > guide.outer) & (cells.counts <= _MOST_POINTS)
    if sample.unmatched or not wide.any():
        return sample, sample.rows[:0]
    mixed, outer = cells.indices[wide], cells.indices[is_outer]
    known = sample.rows[in_cells(sample.rows, outer)]
    sampled = len(known)
    for _ in range(_MOST_ROUNDS):
        cells = left_by(known)
        single = (cells.indices >= len(guide)) & cells.single
        found = Rows(np.ascontiguousarray(cells.means[single].T, np.uint32), cells.counts[single])
        known = Rows.concatenate([known, found])
        freed = _alone_without(known, spec, tables)
        freed = freed[in_cells(freed, outer)]
        known = Rows.concatenate([known, freed])
        if not len(found) + len(freed):
            break
    cells = left_by(known)
    apart = np.setdiff1d(mixed, cells.indices[cells.variances > guide.outer])
    twins = [known[:0]]
    for at in cells.find(np.setdiff1d(mixed, apart)):
        if len(found := _twins(cells, at, known[in_cells(known, cells.indices[[at]])])):
            twins.append(found)
            apart = np.append(apart, cells.indices[at])
    extra = known[sampled:]
    completed = with_certain(sample, in_cells(sample.rows, apart), extra[in_cells(extra, apart)])
    return completed, Rows.concatenate(twins)


def _twins(cells: Cells, at: int, known: Rows) -> Rows:
    """Known points of a cell whose clusters explain nearly all of its scatter, or else none."""
    count, mean, points = int(cells.counts[at]), cells.means[at], known.columns.T.astype(np.float64)
    scatter = left = count * cells.variances[at]
    chosen: list[int] = []
    while count > 1 and len(known) and abs(left) > _UNEXPLAINED * scatter:
        after = left - count / (count - 1) * np.square(points - mean).sum(axis=1)
        chosen.append(int(np.abs(after).argmin()))
        left, mean = after[chosen[-1]], (count * mean - points[chosen[-1]]) / (count - 1)
        count -= 1
    if abs(left) > _UNEXPLAINED * scatter:
        return known[:0]
    return Rows(known.columns[:, chosen].copy(), np.ones(len(chosen), np.int64))


def _alone_without(known: Rows, spec: GuidedSpec, tables: Tables) -> Rows:
    """The rows that have a bucket to themselves once the `known` ones are taken out of it."""
    layout, table = spec.layout, tables["sampler"]
    block = layout.pack(Rows(known.columns, -known.weights))
    addresses = spec.sampler.addresses_at(layout, block, spec.guide.place(known.columns))
    touched, places = np.unique(addresses, return_inverse=True)
    buckets = table[touched]
    scatter(buckets, places.reshape(addresses.shape), block.weighted)
    rows = layout.singletons(buckets)[1]
    rows = rows[np.unique(layout.pack(rows).checksums, return_index=True)[1]]
    return rows[rows.weights > 0]


def with_certain(sample: Sample, chosen: Bools, extra: Rows) -> Sample:
    """The sample in which its `chosen` points, and `extra` ones, stand only for themselves."""
    copies = extra.weights.astype(np.float64)
    return replace(
        sample,
        rows=Rows.concatenate([sample.rows, extra]),
        chances=np.append(np.where(chosen, 1.0, sample.chances), np.ones(len(extra))),
        weights=np.append(np.where(chosen, sample.copies, sample.weights), copies),
        classes=np.pad(sample.classes, [(0, 0), (0, len(extra))]),
        copies=np.append(sample.copies, copies),
    )
